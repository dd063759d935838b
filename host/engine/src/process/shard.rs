//! One worker's share of a process step: which keys it visits, and how they go back into the store.

use std::ops::Range;

use anyhow::Result;
use mullion_model::Timestamp;
use mullion_model::key::{KeyHash, Keys};
use mullion_state::{Keyed, Slot, Snapshot, StepId};

use super::logic::ProcessLogic;
use super::products::{Position, Product};
use super::record::{Alarm, HeldRow, KeyRecord, LAST_WAKE};
use super::visit::{Arrival, LONGEST_RUN, Visit};
use super::{Round, alarms_of, held};
use crate::batch::Batch;
use crate::output::Output;

/// The keys with due timers that are visited together.
const KEYS_AT_ONCE: usize = 1024;
/// Where no batch is at hand, a turn ends after this many keys, so that a large firing can be checkpointed.
const KEYS_PER_TURN: usize = 64 << 10;
/// A turn ends once it has made this many rows, so that a large firing flows on in parts.
const ROWS_PER_TURN: usize = 256 << 10;
const KEYS_PER_SWEEP: usize = 256;

pub(super) struct Shard {
    groups: Range<usize>,
    pub(super) logic: ProcessLogic,
    pub(super) keyed: Keyed<KeyRecord>,
    pub(super) alarms: Keyed<Alarm>,
    /// Its rows of the batch at hand that are still to do, once it has looked.
    pub(super) waiting: Option<Vec<Arrival>>,
    /// The rows that are being visited, key after key.
    pub(super) queue: Vec<Arrival>,
    rows_seen: u64,
    pub(super) term: u64,
    /// Its parts of the step's counts. Those that a checkpoint held are all the first worker's.
    pub(super) keys: i64,
    pub(super) stuck: i64,
    pub(super) stuck_reason: Option<String>,
    pub(super) products: Vec<Product>,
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
            products: Vec::new(),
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

    /// Takes its rows and brings all its keys to the round's goal, unless it has to yield first. No visit outlasts it.
    pub(super) fn work(&mut self, round: &Round<'_>) -> Result<()> {
        self.produced_rows = 0;
        if let Some((batch, keys)) = round.input {
            let visits = self.admit(batch, keys, round)?;
            self.visit_all(visits, round)?;
        }
        let mut visited = 0;
        while !self.must_yield() && (round.input.is_some() || visited < KEYS_PER_TURN) {
            let visits: Vec<_> =
                self.pop_due(round)?.into_iter().map(|slot| self.begin(slot, 0..0, round.floor)).collect();
            if visits.is_empty() {
                break;
            }
            visited += visits.len();
            self.visit_all(visits, round)?;
        }
        Ok(())
    }

    fn own_rows(&mut self, batch: &Batch, keys: &Keys, round: &Round<'_>) -> Vec<Arrival> {
        let own = (0..batch.rows.len).filter(|&row| self.groups.contains(&keys.hashes[row].group().0.into()));
        let arrival = |(row, ordinal): (usize, u64)| {
            let watermark = Timestamp(batch.watermarks[row]).max(round.floor);
            let position = Position { watermark, number: round.first_number + row as u64 };
            Arrival { row: row as u32, time: Timestamp(batch.times[row]), position, ordinal }
        };
        let rows: Vec<_> = own.zip(self.rows_seen..).map(arrival).collect();
        self.rows_seen += rows.len() as u64;
        rows
    }

    /// Sorts its waiting rows by key, and starts a visit to each key in the order of their first rows.
    fn admit(&mut self, batch: &Batch, keys: &Keys, round: &Round<'_>) -> Result<Vec<Visit>> {
        let mut rows = self.waiting.replace(Vec::new()).unwrap_or_else(|| self.own_rows(batch, keys, round));
        if self.logic.ordered {
            let late: Vec<u32> =
                rows.extract_if(.., |row| row.time <= row.position.watermark).map(|row| row.row).collect();
            if !late.is_empty() {
                self.output.late.push(batch.rows.take(&late)?);
            }
        }
        let load = |(index, row): (usize, &Arrival)| {
            Ok((
                self.keyed.load(keys.hashes[row.row as usize], keys.bytes.get(row.row as usize))?,
                index as u32,
            ))
        };
        let mut by_key: Vec<(Slot, u32)> = rows.iter().enumerate().map(load).collect::<Result<_>>()?;
        by_key.sort_unstable();
        let mut runs: Vec<&[(Slot, u32)]> = by_key.chunk_by(|one, next| one.0 == next.0).collect();
        runs.sort_unstable_by_key(|run| run[0].1);

        self.queue.clear();
        let mut visits = Vec::with_capacity(runs.len());
        for run in runs {
            let start = self.queue.len();
            self.queue.extend(run.iter().map(|&(_, index)| rows[index as usize]));
            visits.push(self.begin(run[0].0, start..self.queue.len(), round.floor));
        }
        if self.logic.ordered {
            self.hold(&mut visits, batch, round)?;
        }
        Ok(visits)
    }

    /// Moves the visits' rows into their keys' records, to wait for the watermark.
    fn hold(&mut self, visits: &mut [Visit], batch: &Batch, round: &Round<'_>) -> Result<()> {
        let rows = batch.rows.take(&self.queue.iter().map(|row| row.row).collect::<Vec<_>>())?;
        let encoded = held::encode(&rows, &round.layouts[round.layout as usize]);
        for visit in visits {
            let record = self.keyed.get(visit.slot).1;
            for index in std::mem::take(&mut visit.rows) {
                let Arrival { row, time, position, ordinal } = self.queue[index];
                let (bytes, origin) = (encoded.get(index).to_vec(), batch.origin(row));
                record.hold(HeldRow {
                    time,
                    number: position.number,
                    ordinal,
                    layout: round.layout,
                    bytes,
                    origin,
                });
            }
        }
        Ok(())
    }

    /// Some keys that may have something due, each once.
    fn pop_due(&mut self, round: &Round<'_>) -> Result<Vec<Slot>> {
        let mut slots = Vec::new();
        while slots.len() < KEYS_AT_ONCE
            && let Some(alarm) = self.alarms.pop_due(round.now)?
        {
            let key = self.alarms.get(alarm).0;
            slots.push(self.keyed.load(KeyHash::of(key), key)?);
            self.alarms.settle(alarm, None);
        }
        let by_clock = !slots.is_empty();
        while !by_clock
            && slots.len() < KEYS_AT_ONCE
            && let Some(slot) = self.keyed.pop_due(round.goal.min(LAST_WAKE))?
        {
            slots.push(slot);
        }
        Ok(slots)
    }

    fn begin(&self, slot: Slot, rows: Range<usize>, floor: Timestamp) -> Visit {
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

    fn visit_all(&mut self, visits: Vec<Visit>, round: &Round<'_>) -> Result<()> {
        self.upgrade(visits.iter().map(|visit| visit.slot));
        self.run_waves(visits, round)?;
        self.waiting.iter_mut().for_each(|rows| rows.sort_unstable_by_key(|row| row.row));
        Ok(())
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
    fn upgrade(&mut self, slots: impl Iterator<Item = Slot>) {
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

    /// Migrates the next few keys of a tour, and works out afresh when they wake.
    pub(super) fn sweep(&mut self, floor: Timestamp) -> Result<()> {
        let slots = self.keyed.tour_on(KEYS_PER_SWEEP)?;
        let visits: Vec<_> = slots.iter().map(|&slot| self.begin(slot, 0..0, floor)).collect();
        self.upgrade(slots.into_iter());
        visits.iter().try_for_each(|visit| self.end(visit))
    }
}
