//! Aggregates. Accumulators are compared by the rows that they finish as, since equal states may differ in bytes.

use mullion_model::operator::{AggregateCalls, Partials};
use mullion_model::{Blobs, Bounds, Windows};
use serde_json::Value;

use super::answer::{Answer, Breach, Verdict, agree};
use super::rows::Row;
use super::subject::{Instances, Subject};
use super::{Law, WHOLE};

/// A long case is cut at about this many places.
const CUTS: usize = 6;

pub const LAWS: [Law; 3] = [
    Law { statement: "any split and merge gives the same result", check: merges },
    Law { statement: "merging with an empty accumulator changes nothing", check: has_identity },
    Law { statement: "groups in one batch do not affect each other", check: keeps_groups_apart },
];

pub fn play(
    subject: &Subject,
    instances: &mut Instances,
    rows: &[Row],
    batch: usize,
) -> Result<Answer, Breach> {
    let mut calls = Calls::new(subject, instances, rows);
    let accumulator = calls.fold(rows, batch)?;
    Ok(Answer { value: calls.finish(&[&accumulator])?, rejections: calls.rejections })
}

fn merges(subject: &Subject, instances: &mut Instances, rows: &[Row]) -> Verdict {
    let mut calls = Calls::new(subject, instances, rows);
    let whole = calls.result_of(rows)?;
    let cuts: Vec<_> = (1..rows.len()).step_by(rows.len().div_ceil(CUTS)).collect();
    for (index, &cut) in cuts.iter().enumerate() {
        let (a, rest) = (calls.fold(&rows[..cut], WHOLE)?, calls.fold(&rows[cut..], WHOLE)?);
        let merged = calls.merge(&[&a, &rest])?;
        agree(
            ("added together", &whole),
            (&format!("split after row {cut}, and merged"), &calls.finish(&[&merged])?),
        )?;

        let Some(&next) = cuts.get(index + 1) else { break };
        let (b, c) = (calls.fold(&rows[cut..next], WHOLE)?, calls.fold(&rows[next..], WHOLE)?);
        let (ab, bc) = (calls.merge(&[&a, &b])?, calls.merge(&[&b, &c])?);
        let groupings: [(&str, &[&[u8]]); 3] =
            [("a b c", &[&a, &b, &c]), ("(a b) c", &[&ab, &c]), ("a (b c)", &[&a, &bc])];
        for (grouping, parts) in groupings {
            let way = format!("split after rows {cut} and {next}, and merged as {grouping}");
            agree(("added together", &whole), (&way, &calls.finish(parts)?))?;
        }
        let grown = calls.add(ab, &rows[next..])?;
        let way = format!("split after row {cut}, merged after row {next}, and added to");
        agree(("added together", &whole), (&way, &calls.finish(&[&grown])?))?;
    }
    Ok(())
}

fn has_identity(subject: &Subject, instances: &mut Instances, rows: &[Row]) -> Verdict {
    let mut calls = Calls::new(subject, instances, rows);
    let all = calls.fold(rows, WHOLE)?;
    let alone = calls.finish(&[&all])?;
    for (way, parts) in
        [("merged into an empty one", [&[], &all[..]]), ("with an empty one merged in", [&all, &[]])]
    {
        agree(("alone", &alone), (way, &calls.finish(&parts)?))?;
    }
    Ok(())
}

fn keeps_groups_apart(subject: &Subject, instances: &mut Instances, rows: &[Row]) -> Verdict {
    let accepted = subject.until_accepted(rows, |rows| {
        let targets: Vec<_> = rows.picks.iter().map(|pick| pick % 2).collect();
        instances.take_turn().add(rows, &targets, &Blobs::from_iter([[]; 2]))
    })?;
    let mut calls = Calls::new(subject, instances, rows);
    for (group, shared) in accepted.reply.iter().flat_map(Blobs::iter).enumerate() {
        if accepted.picks.iter().any(|&pick| pick as usize % 2 == group) {
            let own: Vec<_> = rows.iter().skip(group).step_by(2).cloned().collect();
            let way = format!("the {} rows alone", ["odd", "even"][group]);
            agree((&way, &calls.result_of(&own)?), ("beside another group", &calls.finish(&[shared])?))?;
        }
    }
    Ok(())
}

/// A migration may lose detail, so only the second trip must lose nothing.
pub fn migrates(subject: &Subject, instances: &mut Instances, rows: &[Row]) -> Verdict {
    let description = subject.operator.description();
    let mut calls = Calls::new(subject, instances, rows);
    for old in description.migrates_back_to.iter().filter(|old| description.migrates_from.contains(old)) {
        let mut state = Blobs::from_iter([calls.fold(rows, WHOLE)?]);
        let mut trip = || -> Result<Value, Breach> {
            let back = calls.instances.take_turn().migrate_back(old, &state)?;
            state = calls.instances.take_turn().migrate(old, &back)?;
            calls.finish(&[state.bytes()])
        };
        agree((&format!("once through version {}", old.version), &trip()?), ("twice", &trip()?))?;
    }
    Ok(())
}

/// The calls on one key and one window.
struct Calls<'a> {
    subject: &'a Subject,
    instances: &'a mut Instances,
    window: Windows,
    rejections: Vec<String>,
}

impl<'a> Calls<'a> {
    /// For a window that holds these rows.
    fn new(subject: &'a Subject, instances: &'a mut Instances, rows: &[Row]) -> Self {
        let (times, mut window) = (rows.iter().map(|row| row.time), Windows::default());
        window.push(Bounds::new(times.clone().min().unwrap_or(0), times.max().unwrap_or(0) + 1), &[]);
        Self { subject, instances, window, rejections: Vec::new() }
    }

    fn result_of(&mut self, rows: &[Row]) -> Result<Value, Breach> {
        let accumulator = self.fold(rows, WHOLE)?;
        self.finish(&[&accumulator])
    }

    fn fold(&mut self, rows: &[Row], batch: usize) -> Result<Vec<u8>, Breach> {
        rows.chunks(batch).try_fold(Vec::new(), |accumulator, rows| self.add(accumulator, rows))
    }

    fn add(&mut self, accumulator: Vec<u8>, rows: &[Row]) -> Result<Vec<u8>, Breach> {
        let (kept, given) =
            if self.appends() { (&accumulator[..], &[][..]) } else { (&[][..], &accumulator[..]) };
        let given = Blobs::from_iter([given]);
        let accepted = self.subject.until_accepted(rows, |rows| {
            self.instances.take_turn().add(rows, &vec![0; rows.picks.len()], &given)
        })?;
        self.rejections.extend(accepted.rejections);
        Ok([kept, accepted.reply.unwrap_or(given).bytes()].concat())
    }

    fn merge(&mut self, parts: &[&[u8]]) -> Result<Vec<u8>, Breach> {
        if self.appends() || parts.iter().all(|part| part.is_empty()) {
            return Ok(parts.concat());
        }
        Ok(self.instances.take_turn().merge(&one_run(parts))?.bytes().to_vec())
    }

    /// A window that has taken no row does not exist.
    fn finish(&mut self, parts: &[&[u8]]) -> Result<Value, Breach> {
        if parts.iter().all(|part| part.is_empty()) {
            return Ok(Value::Null);
        }
        let key = self.subject.layout.keys(1);
        let columns = self.instances.take_turn().finish(&one_run(parts), &key, &self.window)?;
        Ok(self.subject.written(columns, 1).remove(0))
    }

    /// Whether the host joins accumulators itself.
    fn appends(&self) -> bool {
        self.subject.operator.description().whole_window
    }
}

fn one_run(parts: &[&[u8]]) -> Partials {
    Partials { accumulators: parts.iter().collect(), offsets: vec![0, parts.len() as u32] }
}
