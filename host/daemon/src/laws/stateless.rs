//! Transforms and window operators, whose answer is one for each row.

use std::collections::BTreeSet;

use mullion_model::operator::{TransformCalls, WindowCalls};
use mullion_model::{Bounds, Windows};
use mullion_sandbox::Operator;
use serde_json::{Value, json};

use super::Law;
use super::answer::{Answer, Breach, Verdict};
use super::rows::{Row, iso};
use super::subject::{Instances, Subject};

const SLICES: Law = Law { statement: "a window has every slice within its bounds", check: slices_fit };

pub fn window_laws(operator: &Operator) -> Vec<Law> {
    operator.description().slices.then_some(SLICES).into_iter().collect()
}

pub fn apply(
    subject: &Subject,
    instances: &mut Instances,
    rows: &[Row],
    batch: usize,
) -> Result<Answer, Breach> {
    let (mut answers, mut rejections) = (Vec::new(), Vec::new());
    for rows in rows.chunks(batch) {
        let reply = subject.with_rows(rows, |rows| instances.take_turn().apply(rows))?;
        let mut made = vec![Vec::new(); rows.len()];
        for (&parent, row) in reply.parents.iter().zip(subject.written(reply.written, reply.parents.len())) {
            made[parent as usize].push(row);
        }
        for rejection in reply.rejections {
            made[rejection.row as usize].push("rejected".into());
            rejections.push(rejection.reason);
        }
        answers.extend(made);
    }
    Ok(Answer { value: answers.into(), rejections })
}

pub fn assign(
    subject: &Subject,
    instances: &mut Instances,
    rows: &[Row],
    batch: usize,
) -> Result<Answer, Breach> {
    let mut rows = rows.to_vec();
    if subject.operator.description().ordinals {
        rows.iter_mut().zip(0..).for_each(|(row, ordinal)| row.time = ordinal);
    }
    let (mut answers, mut rejections) = (Vec::new(), Vec::new());
    for rows in rows.chunks(batch) {
        let accepted = subject.until_accepted(rows, |rows| instances.take_turn().assign(rows))?;
        let mut made = vec![Value::from("rejected"); rows.len()];
        if let Some(assignment) = accepted.reply {
            let windows = describe(subject, instances, &assignment.windows)?;
            for (index, &pick) in accepted.picks.iter().enumerate() {
                let mut own: Vec<_> =
                    assignment.of(index).iter().map(|&it| windows[it as usize].clone()).collect();
                own.sort_by_cached_key(Value::to_string);
                made[pick as usize] = own.into();
            }
        }
        answers.extend(made);
        rejections.extend(accepted.rejections);
    }
    Ok(Answer { value: answers.into(), rejections })
}

fn describe(subject: &Subject, instances: &mut Instances, windows: &Windows) -> Result<Vec<Value>, Breach> {
    // Nothing is ever emitted for a slice itself.
    let has_rows = !subject.operator.description().slices && !windows.is_empty();
    let mut described = if has_rows {
        subject.written(instances.take_turn().columns(windows)?, windows.len())
    } else {
        vec![json!({}); windows.len()]
    };
    for (index, window) in described.iter_mut().enumerate() {
        (window["window_start"], window["window_end"]) =
            (iso(windows.starts[index]), iso(windows.ends[index]));
        if windows.kept_until(index).0 != windows.ends[index] {
            window["keep_until"] = iso(windows.kept_until(index).0);
        }
        if !windows.label(index).is_empty() {
            window["label"] = String::from_utf8_lossy(windows.label(index)).into();
        }
    }
    Ok(described)
}

fn slices_fit(subject: &Subject, instances: &mut Instances, rows: &[Row]) -> Verdict {
    let Some(assignment) = subject.until_accepted(rows, |rows| instances.take_turn().assign(rows))?.reply
    else {
        return Ok(());
    };
    let slices: BTreeSet<_> =
        assignment.picks.iter().map(|&it| assignment.windows.bounds(it as usize)).collect();
    let mut holders = Vec::new();
    for &slice in &slices {
        let windows = instances.take_turn().windows_of_slice(slice)?;
        holders.push((0..windows.len()).map(|index| windows.bounds(index)).collect::<BTreeSet<_>>());
    }
    let show = |bounds: &Bounds| format!("from {} to {}", iso(bounds.start.0), iso(bounds.end.0));
    let overlap = |one: &Bounds, other: &Bounds| one.start < other.end && other.start < one.end;
    for window in holders.iter().flatten().collect::<BTreeSet<_>>() {
        let mut pairs = slices.iter().zip(&holders);
        if let Some((slice, _)) = pairs.find(|(slice, own)| overlap(slice, window) && !own.contains(window)) {
            return Err(Breach(format!("the window {} lacks the slice {}", show(window), show(slice))));
        }
    }
    Ok(())
}
