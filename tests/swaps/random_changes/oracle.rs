//! What a step's rows should be, worked out from the records alone.

use std::collections::BTreeMap;
use std::rc::Rc;

use mullion_harness::{Table, millis};
use serde_json::Value;

use crate::services::events::{Event, sessions, sliding};

#[derive(Clone, Copy, PartialEq)]
pub enum Window {
    Sliding { size: i64, slide: i64 },
    Session { gap: i64 },
}

/// What a step computed for a part of its life.
#[derive(Clone)]
pub struct Period {
    /// The records that a window step takes, or that any other step gives.
    pub records: Rc<Vec<Event>>,
    pub window: Option<Window>,
    pub is_keyed: bool,
    /// Of a union: the streams that it had.
    pub inputs: Option<Vec<String>>,
    /// No record of this time or a later one had been sent when the period began.
    pub from: i64,
    /// The step's watermark in a checkpoint from before the period ended.
    pub until: i64,
}

/// Asserts that each row is right or `_partial`, and that the rows which lie wholly within a period are all there,
/// once, and not `_partial`. Returns the number of the latter.
pub fn check(name: &str, periods: &[Period], rows: &[Value]) -> usize {
    if periods[0].window.is_some() {
        check_windows(name, periods, rows)
    } else {
        check_records(name, periods, rows)
    }
}

fn check_records(name: &str, periods: &[Period], rows: &[Value]) -> usize {
    let all = periods.iter().flat_map(|period| period.records.iter());
    let possible = BTreeMap::from_iter(all.map(|record| (record.ts, record)));
    let time = |row: &Value| row["id"].as_i64().unwrap();
    for row in rows {
        let is_right = possible.get(&time(row)).is_some_and(|record| {
            let copy_is_right = row["copy"].is_null() || row["copy"] == record.value;
            row["key"] == record.key && row["value"] == record.value as f64 && copy_is_right
        });
        assert!(is_right, "`{name}` gave {row}");
    }

    let mut checked = 0;
    for period in periods {
        let span = period.from..=period.until;
        let mut missing = BTreeMap::<i64, i64>::new();
        for record in period.records.iter().filter(|record| span.contains(&record.ts)) {
            *missing.entry(record.ts).or_default() += 1;
        }
        for row in rows.iter().filter(|row| span.contains(&time(row))) {
            // An input that joins a union later may be behind the others.
            if period.inputs.as_ref().is_none_or(|inputs| inputs.iter().any(|input| row["_input"] == *input))
            {
                assert!(row["_partial"].is_null(), "`{name}` was whole in {span:?}, and gave {row}");
                *missing.entry(time(row)).or_default() -= 1;
                checked += 1;
            }
        }
        let wrong = Vec::from_iter(missing.iter().filter(|(_, count)| **count != 0).take(5));
        assert!(wrong.is_empty(), "`{name}` in {span:?} lacks these ids so many times: {wrong:?}");
    }
    checked
}

fn check_windows(name: &str, periods: &[Period], rows: &[Value]) -> usize {
    let identity = |row: &Value| {
        let key = row["key"].as_str().unwrap_or_default().to_owned();
        (vec![key], millis(&row["window_start"]), millis(&row["window_end"]))
    };
    let rows = Vec::from_iter(rows.iter().map(|row| (identity(row), row)));
    let tables = Vec::from_iter(periods.iter().map(windows_of));
    for (identity, row) in rows.iter().filter(|(_, row)| row["_partial"].is_null()) {
        let expected = tables.iter().find_map(|table| table.get(identity));
        let expected = expected.unwrap_or_else(|| panic!("`{name}` has no window like {row}"));
        for (statistic, expected) in expected.as_object().unwrap() {
            // Each aggregate is `stats`, under a prefix of its own.
            let columns = row.as_object().unwrap().iter().filter(|(column, _)| column.ends_with(statistic));
            let values = Vec::from_iter(columns.map(|(_, value)| value));
            assert!(
                !values.is_empty() && values.iter().all(|value| *value == expected),
                "`{name}` should have {expected} as each {statistic} in {row}"
            );
        }
    }

    let mut checked = 0;
    for (period, table) in periods.iter().zip(&tables) {
        let reach = if let Some(Window::Session { gap }) = period.window { gap } else { 0 };
        let is_within = |start: i64, end: i64| start - reach >= period.from && end <= period.until;
        let mut missing = table.clone();
        missing.retain(|(_, start, end), _| is_within(*start, *end));
        for (identity, row) in rows.iter().filter(|((_, start, end), _)| is_within(*start, *end)) {
            assert!(row["_partial"].is_null(), "`{name}` was whole from {}, and gave {row}", period.from);
            assert!(missing.remove(identity).is_some(), "`{name}` repeats {row}");
            checked += 1;
        }
        assert_eq!(missing.keys().next(), None, "`{name}` lacks this window");
    }
    checked
}

fn windows_of(period: &Period) -> Table {
    let mut records = Vec::clone(&period.records);
    if !period.is_keyed {
        records.iter_mut().for_each(|record| record.key.clear());
    }
    match period.window.unwrap() {
        Window::Sliding { size, slide } => sliding(&records, size, slide),
        Window::Session { gap } => sessions(&records, gap),
    }
}
