//! What the store holds for one key of a process step. Its encoding is part of the stored format.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;
use std::time::Duration;

use anyhow::{Result, bail};
use mullion_model::Timestamp;
use mullion_model::dead_letter::Origin;
use mullion_model::process::{Clock, KeyState};
use mullion_state::{Changes, Damaged, Overflow, Record, Snapshot, StateTag, StepId};
use serde::{Deserialize, Serialize};

use super::map_log::MapLog;

/// The end of the input wakes all keys whose timer is at most this. Only stuck keys have a later one.
pub(super) const LAST_WAKE: Timestamp = Timestamp(i64::MAX - 1);

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct KeyRecord {
    /// What `state` means. Absent before the key's first row.
    pub(crate) tag: Option<StateTag>,
    pub(crate) state: KeyState,
    /// The term in which its migration failed. The key is left alone until a later term migrates it.
    pub(super) stuck: Option<u64>,
    /// The latest time among the rows that the operator has had.
    pub(super) latest: Option<Timestamp>,
    pub(super) chain: Option<Chain>,
    held: BinaryHeap<Reverse<HeldRow>>,
    held_bytes: usize,
    /// What the store holds of the map, where that is large.
    map_log: MapLog,
}

/// Timers that fire one after another, with no row of the key and no move of the watermark between them.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Chain {
    /// The watermark that lets them fire.
    pub(super) until: Timestamp,
    /// How many more may.
    pub(super) left: u64,
}

/// A row that waits for the watermark.
#[derive(Serialize, Deserialize)]
pub(super) struct HeldRow {
    pub(super) time: Timestamp,
    /// Its place among all rows of the step.
    pub(super) number: u64,
    /// Its place among the rows of its worker.
    pub(super) ordinal: u64,
    /// Which of the step's input schemas `bytes` are of.
    pub(super) layout: u32,
    /// Its columns, encoded like a key's.
    pub(super) bytes: Vec<u8>,
    #[serde(skip)]
    pub(super) origin: Option<Origin>,
}

impl KeyRecord {
    pub(super) fn hold(&mut self, row: HeldRow) {
        self.held_bytes += row.bytes.len();
        self.held.push(Reverse(row));
    }

    pub(super) fn next_held(&self) -> Option<Timestamp> {
        self.held.peek().map(|row| row.0.time)
    }

    pub(super) fn take_held(&mut self) -> Option<HeldRow> {
        self.held.pop().map(|row| row.0).inspect(|row| self.held_bytes -= row.bytes.len())
    }

    pub(super) fn held_rows(&self) -> usize {
        self.held.len()
    }

    /// The watermark at which `ttl` clears it.
    pub(super) fn expiry(&self, ttl: Option<Duration>) -> Option<Timestamp> {
        Some(self.latest?.plus(ttl?))
    }

    /// Drops all but the rows that the operator has yet to see.
    pub(super) fn clear(&mut self) {
        (self.state, self.latest, self.chain) = Default::default();
    }

    /// Empties the record. It keeps the extent of its map log, which the next checkpoint has to remove.
    pub(super) fn forget(&mut self) {
        *self = Self { map_log: self.map_log, ..Self::default() };
    }

    /// When it must be looked at next, or `None` if there is nothing to keep.
    pub(super) fn wake(&self, ttl: Option<Duration>) -> Option<Timestamp> {
        if self.stuck.is_some() {
            return Some(Timestamp::MAX);
        }
        let end = (!self.state.is_empty()).then_some(LAST_WAKE);
        let wakes = [self.next_held(), self.state.next_timer(Clock::Event), self.expiry(ttl), end];
        wakes.into_iter().flatten().min().map(|wake| wake.min(LAST_WAKE))
    }

    /// The time of its next processing-time timer.
    pub(super) fn alarm(&self) -> Option<Timestamp> {
        self.state.next_timer(Clock::Processing).filter(|_| self.stuck.is_none())
    }
}

impl Record for KeyRecord {
    fn memory(&self) -> usize {
        self.state.memory() + self.held.capacity() * size_of::<HeldRow>() + self.held_bytes
    }

    fn overflowed_memory(&self) -> usize {
        self.state.map.stored_memory()
    }

    fn write_overflow(&mut self, overflow: Overflow<'_>, changes: &mut Changes) -> Result<()> {
        self.map_log.write(&mut self.state.map, overflow, changes)
    }

    fn read_overflow(&mut self, overflow: Overflow<'_>, snapshot: &Snapshot) -> Result<()> {
        if self.held_bytes != self.held.iter().map(|row| row.0.bytes.len()).sum::<usize>() {
            bail!(Damaged::new("a key's waiting rows do not have the size that it notes"));
        }
        self.map_log.read(&mut self.state.map, overflow, snapshot)
    }
}

/// The second store of a step, which finds its keys by their processing-time timers.
pub(crate) fn alarms_of(step: StepId) -> StepId {
    StepId(step.0 | 1 << 31)
}

/// A key's entry in the step's second store, whose timers are in processing time.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Alarm;

impl Record for Alarm {
    fn memory(&self) -> usize {
        0
    }
}

impl Ord for HeldRow {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.time, self.number).cmp(&(other.time, other.number))
    }
}

impl PartialOrd for HeldRow {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for HeldRow {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for HeldRow {}
