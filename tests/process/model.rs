//! What the operators must give, worked out one record at a time with none of the engine's code.

use std::collections::{BTreeMap, BTreeSet};

use crate::rig::{DELAY, Record, guest_step, watermarked};

/// The columns of the test guest.
pub const REPORT: [&str; 5] = ["fired", "count", "entries", "time", "watermark"];

/// The test guest in a step.
#[derive(Clone, Copy, Debug, Default)]
pub struct Guest {
    pub timer: i64,
    pub repeat: Option<i64>,
    pub ordered: bool,
    pub ttl: Option<i64>,
}

#[derive(Default)]
struct Key {
    count: i64,
    entries: i64,
    timers: BTreeSet<i64>,
    latest: Option<i64>,
    held: Vec<(i64, f64)>,
    /// The watermark of its latest row or timer.
    watermark: i64,
    reports: Vec<[i64; 5]>,
}

impl Guest {
    pub fn step(&self, name: &str, more: &str) -> String {
        let repeat = self.repeat.map(|span| format!(", repeat = {span}")).unwrap_or_default();
        let ttl = self.ttl.map(|ttl| format!("ttl = \"{ttl}ms\"\n")).unwrap_or_default();
        guest_step(name, &format!("timer = {}, ordered = {}{repeat}{more}", self.timer, self.ordered)) + &ttl
    }

    /// Its rows, key after key. A record that is `skipped` only moves the watermark.
    pub fn reports(&self, records: &[Record], skipped: impl Fn(&Record) -> bool) -> Vec<(String, [i64; 5])> {
        let mut keys: BTreeMap<&str, Key> = BTreeMap::new();
        for (record @ Record(name, time, value), watermark) in watermarked(records) {
            if !skipped(record) {
                let key = keys.entry(name).or_default();
                if !self.ordered {
                    self.on_row(key, *time, *value, watermark);
                } else if *time > watermark {
                    key.held.insert(key.held.partition_point(|held| held.0 <= *time), (*time, *value));
                }
            }
            keys.values_mut().for_each(|key| self.advance(key, watermark.max(time - DELAY - 1), i64::MAX));
        }
        let latest = records.iter().map(|record| record.1).max().unwrap();
        keys.values_mut().for_each(|key| self.advance(key, i64::MAX, latest));
        keys.into_iter()
            .flat_map(|(name, key)| key.reports.into_iter().map(move |row| (name.into(), row)))
            .collect()
    }

    fn on_row(&self, key: &mut Key, time: i64, value: f64, watermark: i64) {
        (key.count, key.entries, key.watermark) = (key.count + 1, key.entries + 1, watermark);
        key.latest = key.latest.max(Some(time));
        _ = if value < 0.0 {
            key.timers.remove(&(time + self.timer))
        } else {
            key.timers.insert(time + self.timer)
        };
        key.reports.push([0, key.count, key.entries, time, watermark]);
    }

    /// Timers past `last_row` learn that the input has ended.
    fn advance(&self, key: &mut Key, watermark: i64, last_row: i64) {
        loop {
            let expiry = key.latest.zip(self.ttl).map(|(latest, ttl)| latest + ttl);
            let next = [key.held.first().map(|held| held.0), key.timers.first().copied(), expiry];
            match next.into_iter().zip(0..).filter_map(|(time, kind)| Some((time?, kind))).min() {
                Some((time, 0)) if time <= watermark => {
                    let value = key.held.remove(0).1;
                    self.on_row(key, time, value, time - 1);
                }
                Some((time, 1)) if time <= watermark => {
                    key.timers.remove(&time);
                    (key.entries, key.watermark) = (0.max(key.entries - 1), key.watermark.max(time));
                    key.timers.extend(self.repeat.filter(|_| time <= last_row).map(|span| time + span));
                    let told = if time <= last_row { key.watermark } else { i64::MAX };
                    key.reports.push([1, key.count, key.entries, time, told]);
                }
                Some((time, _)) if time <= watermark => {
                    (key.count, key.entries, key.timers, key.latest) = Default::default();
                }
                _ => return,
            }
        }
    }
}

/// The records that are late for an ordered operator.
pub fn late(records: &[Record]) -> Vec<Record> {
    watermarked(records)
        .filter(|(record, watermark)| record.1 <= *watermark)
        .map(|late| late.0.clone())
        .collect()
}

/// Each key's times in order, but for the late ones.
fn timelines(records: &[Record]) -> BTreeMap<String, Vec<i64>> {
    let mut times: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (Record(key, time, _), _) in watermarked(records).filter(|(record, watermark)| record.1 > *watermark)
    {
        times.entry(key.clone()).or_default().push(*time);
    }
    times.values_mut().for_each(|times| times.sort_unstable());
    times
}

/// The `count`, `first_time` and `last_time` of each burst.
pub fn bursts(records: &[Record], count: usize, within: i64) -> Vec<(String, [i64; 3])> {
    let mut rows = Vec::new();
    for (key, times) in timelines(records) {
        let mut first = 0;
        while let Some(run) = times.get(first..first + count) {
            let is_burst = run[count - 1] - run[0] <= within;
            rows.extend(is_burst.then(|| (key.clone(), [count as i64, run[0], run[count - 1]])));
            first += if is_burst { count } else { 1 };
        }
    }
    rows
}

/// The `last_time` and `count` before each silence.
pub fn silences(records: &[Record], after: i64) -> Vec<(String, [i64; 2])> {
    let mut rows = Vec::new();
    for (key, times) in timelines(records) {
        let spells = times.chunk_by(|time, next| next - time <= after);
        rows.extend(spells.map(|spell| (key.clone(), [spell[spell.len() - 1], spell.len() as i64])));
    }
    rows
}

/// The records that `dedupe` passes, and those that it calls late, by an account that never forgets.
pub fn firsts(records: &[Record], within: i64) -> (Vec<Record>, Vec<Record>) {
    let (mut passed, mut late): (Vec<Record>, _) = (Vec::new(), Vec::new());
    for (record, watermark) in watermarked(records) {
        if record.1 + within <= watermark {
            late.push(record.clone());
        } else if !passed.iter().any(|other| (other.1 - record.1).abs() <= within && other.0 == record.0) {
            passed.push(record.clone());
        }
    }
    (passed, late)
}
