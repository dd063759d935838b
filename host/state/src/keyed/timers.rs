//! Finds the timers of keys that are on disk alone.
//!
//! For each key group it knows a place in the stored timers before which all keys are cached or gone. Scans start
//! there, so they never wade through the timers that have already fired.

use std::ops::Range;

use anyhow::Result;
use mullion_model::Timestamp;
use mullion_model::key::KeyGroup;
use smallvec::SmallVec;

use crate::address::{Address, StepId};
use crate::store::{Snapshot, decode};

pub(super) type Key = SmallVec<[u8; 24]>;

const KEYS_PER_SCAN: usize = 1024;

pub(super) struct StoredTimers {
    step: StepId,
    /// For each group, the time and address of the first timer that may still count.
    next: Vec<Option<(Timestamp, Address)>>,
    earliest: Option<(Timestamp, KeyGroup)>,
}

impl StoredTimers {
    pub(super) fn open(step: StepId, groups: Range<usize>, snapshot: &Snapshot) -> Result<Self> {
        let mut timers = Self { step, next: vec![None; KeyGroup::COUNT], earliest: None };
        for group in groups.map(|group| KeyGroup(group as u8)) {
            if let Some(first) = snapshot.values::<Timestamp>(Address::timers(step, group)).next() {
                timers.note(group, first?);
            }
        }
        Ok(timers)
    }

    /// No key that is on disk alone has an earlier timer.
    pub(super) fn earliest(&self) -> Option<Timestamp> {
        self.earliest.map(|(time, _)| time)
    }

    /// A key with this timer has left the cache.
    pub(super) fn note(&mut self, group: KeyGroup, wake: Timestamp) {
        let next = &mut self.next[usize::from(group.0)];
        if next.as_ref().is_none_or(|(time, _)| wake <= *time) {
            *next = Some((wake, Address::timers_from(self.step, group, wake)));
            self.earliest = self.earliest.into_iter().chain([(wake, group)]).min();
        }
    }

    /// The keys of some timers that are due at `time`. The caller brings them into the cache.
    pub(super) fn take_due(&mut self, time: Timestamp, snapshot: &Snapshot) -> Result<Vec<Key>> {
        let mut keys = Vec::new();
        let Some((_, group)) = self.earliest else { return Ok(keys) };
        let next = &mut self.next[usize::from(group.0)];
        let end = Address::timers(self.step, group).after_prefix();
        for timer in next.take().into_iter().flat_map(|(_, from)| snapshot.scan(from..end.clone())) {
            let (address, value) = timer?;
            let (wake, key): (Timestamp, Key) = decode(&value)?;
            if wake > time || keys.len() == KEYS_PER_SCAN {
                *next = Some((wake, address));
                break;
            }
            keys.push(key);
        }
        let firsts = self
            .next
            .iter()
            .zip(0..=u8::MAX)
            .filter_map(|(next, group)| Some((next.as_ref()?.0, KeyGroup(group))));
        self.earliest = firsts.min();
        Ok(keys)
    }
}
