//! One worker's share of a process step: how its keys leave the store, are migrated, and go back.

use std::ops::Range;

use anyhow::{Context, Result};
use mullion_model::key::{self, KeyHash};
use mullion_model::process::KeyState;
use mullion_model::{Rows, Timestamp};
use mullion_state::{Keyed, Slot, Snapshot, StepId};

use super::logic::ProcessLogic;
use super::outputs::{CallOutput, Position};
use super::record::{Alarm, KeyRecord, LAST_WAKE, alarms_of};
use super::visit::{Arrival, LONGEST_RUN, Visit};
use crate::output::Output;

/// A turn ends once it has made this many rows, so that a large firing flows on in parts.
const ROWS_PER_TURN: usize = 256 << 10;
const KEYS_PER_SWEEP: usize = 256;

pub(super) struct Shard {
    pub(super) groups: Range<usize>,
    pub(super) logic: ProcessLogic,
    pub(super) keyed: Keyed<KeyRecord>,
    pub(super) alarms: Keyed<Alarm>,
    /// Its rows of the batch at hand that are still to do, once it has looked.
    pub(super) waiting: Option<Vec<Arrival>>,
    /// The rows that are being visited, key after key.
    pub(super) queue: Vec<Arrival>,
    pub(super) rows_seen: u64,
    pub(super) term: u64,
    /// Its parts of the step's counts. Those that a checkpoint held are all the first worker's.
    pub(super) keys: i64,
    pub(super) stuck: i64,
    pub(super) stuck_reason: Option<String>,
    pub(super) call_outputs: Vec<CallOutput>,
    pub(super) produced_rows: usize,
    pub(super) output: Output,
}

impl Shard {
    pub(super) fn open(
        step: StepId,
        groups: Range<usize>,
        logic: ProcessLogic,
        snapshot: &Snapshot,
    ) -> Result<Self> {
        Ok(Self {
            keyed: Keyed::open(step, groups.clone(), snapshot.clone())?,
            alarms: Keyed::open(alarms_of(step), groups.clone(), snapshot.clone())?,
            groups,
            logic,
            waiting: None,
            queue: Vec::new(),
            rows_seen: 0,
            term: 0,
            keys: 0,
            stuck: 0,
            stuck_reason: None,
            call_outputs: Vec::new(),
            produced_rows: 0,
            output: Output::default(),
        })
    }

    /// Whether it has rows to take, or something may be due at this watermark and time.
    pub(super) fn has_work(&self, watermark: Timestamp, now: Timestamp) -> bool {
        self.waiting.as_ref().is_some_and(|rows| !rows.is_empty())
            || self.keyed.is_due(watermark.min(LAST_WAKE))
            || self.alarms.is_due(now)
    }

    pub(super) fn must_yield(&self) -> bool {
        self.output.stall.is_some() || self.produced_rows >= ROWS_PER_TURN
    }

    pub(super) fn begin(&self, slot: Slot, rows: Range<usize>, floor: Timestamp) -> Visit {
        let record = self.keyed.peek(slot);
        Visit {
            slot,
            rows,
            position: Position { watermark: floor, number: 0 },
            stride: LONGEST_RUN,
            fired: 0,
            timed_out: false,
            was_stored: record.tag.is_some(),
            had_alarm: record.alarm().is_some(),
        }
    }

    pub(super) fn key_columns(&self, slots: &[Slot]) -> Result<Rows> {
        let keys = slots.iter().map(|&slot| self.keyed.key(slot));
        key::decode(&self.logic.key, keys).context("a stored key does not fit the step's key columns")
    }

    /// Moves keys' states out of their records, which costs the same however large they are.
    pub(super) fn lend(&mut self, slots: &[Slot]) -> Vec<KeyState> {
        slots.iter().map(|&slot| std::mem::take(&mut self.keyed.get(slot).1.state)).collect()
    }

    pub(super) fn take_back(&mut self, slots: &[Slot], states: Vec<KeyState>) {
        slots.iter().zip(states).for_each(|(&slot, state)| self.keyed.get(slot).1.state = state);
    }

    /// Puts a key back in the store, and the rows that it has not had back among those that wait.
    pub(super) fn end(&mut self, visit: &Visit) -> Result<()> {
        self.waiting.iter_mut().for_each(|rows| rows.extend(&self.queue[visit.rows.clone()]));
        let (key, record) = self.keyed.get(visit.slot);
        if visit.had_alarm || record.alarm().is_some() {
            let alarm = self.alarms.load(KeyHash::of(key), key)?;
            self.alarms.settle(alarm, record.alarm());
        }
        let wake = record.wake(self.logic.ttl);
        if wake.is_none() {
            record.forget();
        }
        self.keys += i64::from(wake.is_some()) - i64::from(visit.was_stored);
        self.keyed.settle(visit.slot, wake);
        Ok(())
    }

    /// Brings keys' states to the running version, or marks them as stuck. Those from before a reset are dropped.
    pub(super) fn upgrade(&mut self, slots: impl Iterator<Item = Slot>) {
        let mut stale = Vec::new();
        for slot in slots {
            let (record, running) = (self.keyed.get(slot).1, self.logic.tag);
            self.stuck -= i64::from(record.stuck.take_if(|term| *term != self.term).is_some());
            match record.tag {
                Some(tag) if tag == running || record.stuck.is_some() => continue,
                Some(tag) if tag.slot == running.slot && !record.state.is_empty() => {
                    stale.push((tag.version, slot));
                    continue;
                }
                Some(tag) if tag.slot != running.slot => record.clear(),
                _ => {}
            }
            record.tag = Some(running);
        }
        stale.sort_unstable();
        for same_version in stale.chunk_by(|one, next| one.0 == next.0) {
            self.migrate(same_version[0].0, &same_version.iter().map(|stale| stale.1).collect::<Vec<_>>());
        }
    }

    fn migrate(&mut self, version: u32, slots: &[Slot]) {
        let mut states = self.lend(slots);
        let mut migrated = self.logic.migrate(version, &mut states);
        if slots.len() == 1 && migrated.as_ref().is_err_and(|fault| fault.timed_out) {
            migrated = self.logic.migrate(version, &mut states);
        }
        self.take_back(slots, states);
        match (migrated, slots) {
            (Ok(()), _) => slots.iter().for_each(|&slot| self.keyed.get(slot).1.tag = Some(self.logic.tag)),
            (Err(fault), &[slot]) => {
                self.keyed.get(slot).1.stuck = Some(self.term);
                (self.stuck, self.output.faults) = (self.stuck + 1, self.output.faults + 1);
                self.stuck_reason = Some(format!("its state could not be migrated: {fault}"));
            }
            (Err(_), _) => slots.chunks(slots.len().div_ceil(2)).for_each(|half| self.migrate(version, half)),
        }
    }

    /// Migrates the next few keys of a scan, and works out afresh when they wake.
    pub(super) fn sweep(&mut self, floor: Timestamp) -> Result<()> {
        let slots = self.keyed.scan_next(KEYS_PER_SWEEP)?;
        let visits: Vec<_> = slots.iter().map(|&slot| self.begin(slot, 0..0, floor)).collect();
        self.upgrade(slots.into_iter());
        visits.iter().try_for_each(|visit| self.end(visit))
    }
}
