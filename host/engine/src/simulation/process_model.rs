//! What a process step with the [`Tracker`] gives if it takes one record at a time, and fires each timer as the
//! watermark passes it.

use std::collections::{BTreeMap, BTreeSet};

use super::fakes::{Cause, Tracker};
use super::records::{Quality, Record};

/// One row of the step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Report {
    pub(super) columns: [i64; 3],
    /// Absent for a processing-time timer.
    pub(super) time: Option<i64>,
    pub(super) partial: bool,
}

#[derive(Clone, Default)]
struct State {
    total: i64,
    /// The map has one entry for each.
    event_timers: BTreeSet<i64>,
    processing_timers: BTreeSet<i64>,
    latest: Option<i64>,
}

#[derive(Clone)]
pub(super) struct ProcessModel {
    pub(super) tracker: Tracker,
    pub(super) ordered: bool,
    pub(super) ttl: Option<i64>,
    now: i64,
    states: BTreeMap<i64, State>,
    /// By time, and then by arrival.
    held: Vec<Record>,
    /// By key.
    pub(super) reports: BTreeMap<i64, Vec<Report>>,
    /// The values of the late records, and of those that are dead letters.
    pub(super) late: Vec<i64>,
    pub(super) dead: Vec<i64>,
}

impl ProcessModel {
    pub(super) fn new(tracker: Tracker, ordered: bool, ttl: Option<i64>) -> Self {
        Self {
            tracker,
            ordered,
            ttl,
            now: 0,
            states: BTreeMap::new(),
            held: Vec::new(),
            reports: BTreeMap::new(),
            late: Vec::new(),
            dead: Vec::new(),
        }
    }

    /// Drops all state, but not the held records.
    pub(super) fn reset(&mut self) {
        self.states.clear();
    }

    pub(super) fn take(&mut self, record: Record) {
        self.advance(record.watermark);
        if !self.ordered {
            self.on_row(record);
        } else if record.time <= record.watermark {
            self.late.push(record.value);
        } else {
            self.held.insert(self.held.partition_point(|held| held.time <= record.time), record);
        }
    }

    pub(super) fn advance(&mut self, watermark: i64) {
        while self.held.first().is_some_and(|held| held.time <= watermark) {
            let record = self.held.remove(0);
            self.fire_event_timers(record.time - 1, watermark == i64::MAX);
            self.on_row(record);
        }
        self.fire_event_timers(watermark, watermark == i64::MAX);
        if watermark == i64::MAX {
            self.tick(i64::MAX);
        }
    }

    pub(super) fn tick(&mut self, now: i64) {
        self.now = now;
        Vec::from_iter(self.states.keys().copied())
            .into_iter()
            .for_each(|key| self.fire_processing_timers(key, now));
    }

    fn on_row(&mut self, record: Record) {
        if record.quality == Quality::Poison {
            return self.dead.push(record.value);
        }
        let state = self.states.entry(record.key).or_default();
        state.latest = state.latest.max(Some(record.time));
        if record.quality == Quality::Rejected {
            return self.dead.push(record.value);
        }
        state.total += record.value;
        state.event_timers.insert(record.time + self.tracker.event_timer);
        state.processing_timers.extend(self.tracker.processing_timer.map(|after| self.now + after));
        self.report(record.key, Cause::Row, Some(record.time), record.partial);
    }

    /// Also clears the keys whose `ttl` runs out. At the end of the input, those fire their other timers first.
    fn fire_event_timers(&mut self, watermark: i64, has_ended: bool) {
        for key in Vec::from_iter(self.states.keys().copied()) {
            let expiry = self.states[&key].latest.zip(self.ttl).map(|(latest, ttl)| latest + ttl);
            let until = watermark.min(expiry.unwrap_or(i64::MAX));
            while let Some(time) = pop_until(&mut self.states.get_mut(&key).unwrap().event_timers, until) {
                self.report(key, Cause::EventTimer, Some(time), false);
            }
            if expiry.is_some_and(|expiry| expiry <= watermark) {
                if has_ended {
                    self.fire_processing_timers(key, i64::MAX);
                }
                self.states.remove(&key);
            }
        }
    }

    fn fire_processing_timers(&mut self, key: i64, now: i64) {
        while pop_until(&mut self.states.get_mut(&key).unwrap().processing_timers, now).is_some() {
            self.report(key, Cause::ProcessingTimer, None, false);
        }
    }

    fn report(&mut self, key: i64, cause: Cause, time: Option<i64>, partial: bool) {
        if self.tracker.keeps_columns && !matches!(cause, Cause::Row) {
            return;
        }
        let state = &self.states[&key];
        let columns = [cause as i64, state.total, state.event_timers.len() as i64];
        self.reports.entry(key).or_default().push(Report { columns, time, partial });
    }
}

fn pop_until(timers: &mut BTreeSet<i64>, time: i64) -> Option<i64> {
    if *timers.first()? <= time { timers.pop_first() } else { None }
}
