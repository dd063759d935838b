//! The rows that `pipeline.toml` must give, worked out from the events by the manual alone.

use std::collections::BTreeMap;

use mullion_harness::{Scratch, Table, assert_same_table, final_table, millis};
use serde::Deserialize;
use serde_json::{Value, json};

const MINUTE: i64 = 60_000;
const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;

#[derive(Deserialize)]
struct Event {
    key: String,
    ts: i64,
    value: f64,
    zone: String,
}

/// One key's windows: the start, the end, and the events in order of arrival.
type Windows<'a> = Vec<(i64, i64, Vec<&'a Event>)>;

fn by_time<'a>(events: &[&'a Event]) -> Vec<&'a Event> {
    let mut sorted = events.to_vec();
    sorted.sort_by_key(|event| event.ts);
    sorted
}

fn sliding<'a>(events: &[&'a Event]) -> Windows<'a> {
    let (slide, mut windows) = (20 * MINUTE, BTreeMap::<i64, Vec<_>>::new());
    for &event in events {
        (0..3).for_each(|back| windows.entry((event.ts / slide - back) * slide).or_default().push(event));
    }
    windows.into_iter().map(|(start, events)| (start, start + HOUR, events)).collect()
}

fn sessions<'a>(events: &[&'a Event]) -> Windows<'a> {
    let (gap, events) = (10 * MINUTE, by_time(events));
    let visits = events.chunk_by(|one, next| next.ts - one.ts <= gap);
    visits.map(|visit| (visit[0].ts, visit[visit.len() - 1].ts + gap, visit.to_vec())).collect()
}

fn fours<'a>(events: &[&'a Event]) -> Windows<'a> {
    (0..).zip(events.chunks(4)).map(|(index, four)| (4 * index, 4 * index + 4, four.to_vec())).collect()
}

fn local_days<'a>(events: &[&'a Event]) -> Windows<'a> {
    let mut days = BTreeMap::new();
    for &event in events {
        let offset = if event.zone == "Asia/Seoul" { 9 * HOUR } else { -8 * HOUR };
        let date = (event.ts + offset) / DAY;
        let (start, end, events) = days.entry(date).or_insert((i64::MAX, i64::MIN, Vec::new()));
        *start = (date * DAY - offset).min(*start);
        *end = (date * DAY - offset + DAY).max(*end);
        events.push(event);
    }
    days.into_values().collect()
}

fn values(events: &[&Event]) -> Vec<f64> {
    let mut values = Vec::from_iter(events.iter().map(|event| event.value));
    values.sort_by(f64::total_cmp);
    values
}

fn total(events: &[&Event]) -> Value {
    json!({ "count": events.len(), "sum": values(events).iter().sum::<f64>() })
}

fn stats(events: &[&Event]) -> Value {
    let (values, in_time, count) = (values(events), by_time(events), events.len());
    let sum = values.iter().sum::<f64>();
    let mean = sum / count as f64;
    let variance = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / count as f64;
    json!({
        "count": count, "sum_value": sum, "avg_value": mean, "stddev_value": variance.sqrt(),
        "min_value": values[0], "max_value": values[count - 1],
        "first_value": in_time[0].value, "last_value": in_time[count - 1].value,
    })
}

fn median(events: &[&Event]) -> Value {
    let values = values(events);
    json!({ "p50": values[values.len() / 2].midpoint(values[(values.len() - 1) / 2]) })
}

/// Each has `first_time` and `last_time`.
fn bursts(events: &[&Event]) -> Vec<Vec<i64>> {
    let (mut bursts, mut recent) = (Vec::new(), Vec::new());
    for event in by_time(events) {
        recent.retain(|&time| event.ts - time <= 20 * MINUTE);
        recent.push(event.ts);
        if recent.len() == 3 {
            bursts.push(vec![recent[0], event.ts]);
            recent.clear();
        }
    }
    bursts
}

/// Each has `fired`, `count`, `entries` and `time`. A record adds an entry, and its timer removes one.
fn tallies(events: &[&Event]) -> Vec<Vec<i64>> {
    let all = events.len() as i64;
    let records = (1..).zip(events).map(|(count, event)| vec![0, count, count, event.ts]);
    let timers = (1..).zip(by_time(events)).map(|(fired, event)| vec![1, all, all - fired, event.ts + DAY]);
    records.chain(timers).collect()
}

/// Each has `fired`, `count` and `entries`.
fn alarms(events: &[&Event]) -> Vec<Vec<i64>> {
    let marked = events.iter().filter(|event| event.value == 666.0);
    marked.flat_map(|_| [vec![0, 1, 1], vec![1, 1, 0]]).collect()
}

/// Checks what is in `out` after all of `events.jsonl`.
pub fn assert_rows(scratch: &Scratch) {
    let events: Vec<Event> =
        serde_json::from_value(scratch.rows("events.jsonl").into()).expect("they are events");
    let mut keys = BTreeMap::<&str, Vec<&Event>>::new();
    events.iter().for_each(|event| keys.entry(&event.key).or_default().push(event));
    let rows = |step: &str| {
        eprintln!("checking `{step}`");
        scratch.rows(format!("out/{step}.jsonl"))
    };

    let assert_windows =
        |step, windows: for<'a> fn(&[&'a Event]) -> Windows<'a>, row: fn(&[&Event]) -> Value| {
            let mut expected = Table::new();
            for (&key, events) in &keys {
                for (start, end, events) in windows(events) {
                    expected.insert((vec![key.to_owned()], start, end), row(&events));
                }
            }
            assert_same_table(&final_table(&rows(step), &["key"]), &expected);
        };
    assert_windows("moving", sliding, stats);
    assert_windows("moving", sliding, median);
    assert_windows("updated", sliding, stats);
    assert_windows("visits", sessions, stats);
    assert_windows("fours", fours, stats);
    assert_windows("days", local_days, stats);
    assert_windows("swapped", sliding, total);
    assert_windows("failing", sliding, total);
    for step in ["moving", "visits", "fours", "swapped", "failing"] {
        assert_eq!(rows(step).len(), final_table(&rows(step), &["key"]).len(), "a row came twice");
    }

    let assert_process = |step, columns: &[&str], expected: fn(&[&Event]) -> Vec<Vec<i64>>| {
        let rows = rows(step);
        for (&key, events) in &keys {
            let cells = |row: &Value| Vec::from_iter(columns.iter().map(|&column| millis(&row[column])));
            assert_eq!(
                Vec::from_iter(rows.iter().filter(|row| row["key"] == key).map(cells)),
                expected(events)
            );
        }
    };
    assert_process("bursts", &["first_time", "last_time"], bursts);
    assert_process("tallies", &["fired", "count", "entries", "time"], tallies);
    assert_process("alarms", &["fired", "count", "entries"], alarms);
    assert_eq!(scratch.read("out/dead-letters.jsonl"), "");
}
