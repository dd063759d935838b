//! The rules of time in their plainest form: one record at a time, and every window keeps its records.

use std::collections::BTreeMap;

use super::case::{Case, Record, Window};

/// Each window's records in order of arrival, by key, start and end.
pub type Windows = BTreeMap<(String, i64, i64), Vec<Record>>;

#[derive(Default)]
pub struct Outcome {
    pub windows: Windows,
    pub late: Vec<Record>,
}

pub fn run(case: &Case) -> Outcome {
    let (mut outcome, mut watermark) = (Outcome::default(), i64::MIN);
    // For each key of a count or global window: its records, and the latest time among them.
    let mut tallies: BTreeMap<String, (i64, i64)> = BTreeMap::new();
    for record in &case.records {
        let has_expired = |end: i64| case.emit != "complete" && end - 1 + case.lateness <= watermark;
        let key = || record.key.clone();
        match case.window {
            Window::Sliding { size, slide, offset } => {
                let starts = (record.ts - size + 1..=record.ts).filter(|start| (start - offset) % slide == 0);
                let (expired, open): (Vec<i64>, Vec<i64>) =
                    starts.partition(|start| has_expired(start + size));
                if open.is_empty() && !expired.is_empty() {
                    outcome.late.push(record.clone());
                }
                for start in open {
                    outcome.windows.entry((key(), start, start + size)).or_default().push(record.clone());
                }
            }
            Window::Session { gap } => {
                let (start, end) = (record.ts, record.ts + gap.unwrap_or(record.gap));
                let touches = |(key, from, to): &&(String, i64, i64)| {
                    *key == record.key && *from <= end && start <= *to && !has_expired(*to)
                };
                let touched: Vec<_> = outcome.windows.keys().filter(touches).cloned().collect();
                let start = touched.iter().map(|session| session.1).fold(start, i64::min);
                let end = touched.iter().map(|session| session.2).fold(end, i64::max);
                if has_expired(end) {
                    outcome.late.push(record.clone());
                } else {
                    let old = touched.iter().flat_map(|session| outcome.windows.remove(session).unwrap());
                    let records = old.chain([record.clone()]).collect();
                    outcome.windows.insert((key(), start, end), records);
                }
            }
            Window::Count { .. } | Window::Global => {
                let (ordinal, latest) = tallies.entry(key()).or_insert((0, i64::MIN));
                if case.ttl.is_some_and(|ttl| *ordinal > 0 && *latest + ttl <= watermark) {
                    (*ordinal, *latest) = (0, i64::MIN);
                }
                for (start, end) in holding(case.window, *ordinal) {
                    let records = outcome.windows.entry((key(), start, end)).or_default();
                    // A key that starts afresh replaces its earlier rows.
                    if *ordinal == start.max(0) {
                        records.clear();
                    }
                    records.push(record.clone());
                }
                (*ordinal, *latest) = (*ordinal + 1, (*latest).max(record.ts).max(watermark + 1));
            }
        }
        watermark = watermark.max(record.ts - case.delay - 1);
    }
    outcome
}

/// The count or global windows that hold a key's record with this ordinal.
fn holding(window: Window, ordinal: i64) -> Vec<(i64, i64)> {
    let Window::Count { size, slide } = window else { return vec![super::GLOBAL] };
    let ends = (ordinal + 1..=ordinal + size).filter(|end| end % slide == 0);
    ends.map(|end| ((end - size).max(0), end)).collect()
}
