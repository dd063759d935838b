//! One turn of a shard: it picks the keys that have rows or due timers, and visits them.

use anyhow::Result;
use mullion_model::Timestamp;
use mullion_model::key::{KeyHash, Keys};
use mullion_state::Slot;

use super::held;
use super::outputs::Position;
use super::record::{HeldRow, LAST_WAKE};
use super::round::Round;
use super::shard::Shard;
use super::visit::{Arrival, Visit};
use crate::batch::Batch;

/// The keys with due timers that are visited together.
const KEYS_AT_ONCE: usize = 1024;
/// Where no batch is at hand, a turn ends after this many keys, so that a large firing can be checkpointed.
const KEYS_PER_TURN: usize = 64 << 10;

impl Shard {
    /// Takes its rows and brings all its keys to the round's goal, unless it has to yield first. Either way it ends
    /// every visit that it begins.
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

    fn visit_all(&mut self, visits: Vec<Visit>, round: &Round<'_>) -> Result<()> {
        self.upgrade(visits.iter().map(|visit| visit.slot));
        self.run_waves(visits, round)?;
        self.waiting.iter_mut().for_each(|rows| rows.sort_unstable_by_key(|row| row.row));
        Ok(())
    }
}
