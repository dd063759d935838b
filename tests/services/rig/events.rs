//! Events, and their windows worked out the slow and plain way.

use std::collections::BTreeMap;

use mullion_harness::{Table, assert_same_table, final_table};
use serde_json::{Value, json};

#[derive(Clone, Debug)]
pub struct Event {
    pub key: String,
    pub ts: i64,
    pub value: i64,
}

impl Event {
    pub fn new(key: &str, ts: i64, value: i64) -> Self {
        Self { key: key.into(), ts, value }
    }

    pub fn json(&self) -> String {
        json!({ "key": self.key, "ts": self.ts, "value": self.value }).to_string()
    }
}

/// Events of one key, a second apart, each with its second as its value.
pub fn ticks(seconds: std::ops::Range<i64>) -> Vec<Event> {
    seconds.map(|second| Event::new("a", second * 1000, second)).collect()
}

/// A hundred events a second, with distinct times, and out of order by less than half a second.
pub fn traffic(seed: u64, count: usize, keys: u32) -> Vec<Event> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut events: Vec<_> = (0..count as i64)
        .map(|n| Event::new(&format!("k{}", random.u32(..keys)), n * 10, random.i64(-1000..1000)))
        .collect();
    events.chunks_mut(50).for_each(|block| random.shuffle(block));
    events
}

pub fn json_lines(events: &[Event]) -> String {
    events.iter().map(|event| event.json() + "\n").collect()
}

pub fn tumbling(events: &[Event]) -> Table {
    sliding(events, 10_000, 10_000)
}

pub fn sliding(events: &[Event], size: i64, slide: i64) -> Table {
    let mut windows = BTreeMap::<_, Vec<_>>::new();
    for event in events {
        let last = event.ts - event.ts.rem_euclid(slide);
        for start in (0..size / slide).map(|back| last - back * slide) {
            windows.entry((vec![event.key.clone()], start, start + size)).or_default().push(event);
        }
    }
    windows.into_iter().map(|(identity, events)| (identity, stats(&events))).collect()
}

pub fn sessions(events: &[Event], gap: i64) -> Table {
    let mut sorted: Vec<_> = events.iter().collect();
    sorted.sort_by_key(|event| (&event.key, event.ts));
    let visits = sorted.chunk_by(|a, b| a.key == b.key && b.ts - a.ts <= gap);
    visits
        .map(|visit| {
            ((vec![visit[0].key.clone()], visit[0].ts, visit[visit.len() - 1].ts + gap), stats(visit))
        })
        .collect()
}

fn stats(events: &[&Event]) -> Value {
    json!({ "count": events.len(), "sum_value": events.iter().map(|event| event.value as f64).sum::<f64>() })
}

/// Asserts that the rows are the expected windows, each once.
#[track_caller]
pub fn assert_each_once(rows: &[Value], expected: &Table) {
    assert_same_table(&final_table(rows, &["key"]), expected);
    assert_eq!(rows.len(), expected.len(), "some rows come twice");
}
