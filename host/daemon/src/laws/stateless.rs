//! Transforms and window operators, whose answer is one for each row.

use std::collections::{BTreeMap, BTreeSet};

use mullion_model::operator::{TransformCalls, WindowCalls};
use mullion_model::{Bounds, Windows};
use mullion_sandbox::Operator;
use serde_json::{Value, json};

use super::Law;
use super::answer::{Answer, Breach, Verdict};
use super::rows::{Row, iso};
use super::subject::{Instances, Subject};

const HOLDS: Law = Law { statement: "a window holds the time of its row", check: windows_hold_rows };
const SLICES: Law = Law { statement: "a window has every slice within its bounds", check: slices_fit };

pub fn window_laws(operator: &Operator) -> Vec<Law> {
    [HOLDS].into_iter().chain(operator.description().slices.then_some(SLICES)).collect()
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
    let rows = as_assigned(subject, rows);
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

/// The rows with the times that `assign` gets, which for count windows are ordinals.
fn as_assigned(subject: &Subject, rows: &[Row]) -> Vec<Row> {
    let mut rows = rows.to_vec();
    if subject.operator.description().ordinals {
        rows.iter_mut().zip(0..).for_each(|(row, ordinal)| row.time = ordinal);
    }
    rows
}

fn columns(subject: &Subject, instances: &mut Instances, windows: &Windows) -> Result<Vec<Value>, Breach> {
    if windows.is_empty() || subject.operator.description().writes.is_empty() {
        return Ok(Vec::new());
    }
    Ok(subject.written(instances.take_turn().columns(windows)?, windows.len()))
}

/// Nothing is ever emitted for a slice itself, so each stands for its windows.
fn describe_slices(
    subject: &Subject,
    instances: &mut Instances,
    slices: &Windows,
) -> Result<Vec<Value>, Breach> {
    let all = (0..slices.len()).map(|index| slices.bounds(index));
    let mut described = BTreeMap::new();
    for slice in BTreeSet::from_iter(all.clone()) {
        let windows = instances.take_turn().windows_of_slice(slice)?;
        let columns = columns(subject, instances, &windows)?;
        described.insert(slice, json!({ "windows": windows.len(), "columns": columns }));
    }
    Ok(all.map(|slice| described[&slice].clone()).collect())
}

fn describe(subject: &Subject, instances: &mut Instances, windows: &Windows) -> Result<Vec<Value>, Breach> {
    let mut described = if subject.operator.description().slices {
        describe_slices(subject, instances, windows)?
    } else {
        columns(subject, instances, windows)?
    };
    described.resize(windows.len(), json!({}));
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

fn windows_hold_rows(subject: &Subject, instances: &mut Instances, rows: &[Row]) -> Verdict {
    let (rows, description) = (as_assigned(subject, rows), subject.operator.description());
    let accepted = subject.until_accepted(&rows, |rows| instances.take_turn().assign(rows))?;
    let Some(assignment) = accepted.reply else { return Ok(()) };
    let show = |time: i64| if description.ordinals { time.into() } else { iso(time) };
    for (index, &row) in accepted.picks.iter().enumerate() {
        let time = rows[row as usize].time;
        let mut windows = assignment.of(index).iter().map(|&pick| assignment.windows.bounds(pick as usize));
        if let Some(Bounds { start, end }) = windows.find(|it| !(it.start.0..it.end.0).contains(&time)) {
            let what = if description.slices { "slice" } else { "window" };
            let (row, time, start, end) = (row + 1, show(time), show(start.0), show(end.0));
            return Err(Breach(format!(
                "row {row}, at {time}, was given the {what} from {start} up to {end}"
            )));
        }
    }
    Ok(())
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
