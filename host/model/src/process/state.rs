//! What a process operator keeps for one key. Its encoding is part of the stored format.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::map::{ITEM_BYTES, StateMap, TREE_NODE};
use crate::Timestamp;

/// What a timer goes by. The numbers are those of the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Clock {
    /// The watermark.
    Event = 0,
    /// The host's clock.
    Processing = 1,
}

/// A timer of some key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timer {
    /// What it goes by.
    pub clock: Clock,
    /// When it is due.
    pub time: Timestamp,
}

/// A key's value, map and timers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyState {
    /// No bytes where it has none.
    pub value: Vec<u8>,
    /// The guest reads and writes it through an import.
    pub map: StateMap,
    /// Those in event time come first.
    pub timers: BTreeSet<Timer>,
}

impl KeyState {
    /// Whether there is nothing to keep.
    pub fn is_empty(&self) -> bool {
        self.value.is_empty() && self.map.is_empty() && self.timers.is_empty()
    }

    /// The time of its earliest timer on a clock.
    #[inline]
    pub fn next_timer(&self, clock: Clock) -> Option<Timestamp> {
        let first = match clock {
            Clock::Event => self.timers.first(),
            Clock::Processing if self.timers.last()?.clock != clock => None,
            Clock::Processing => self.timers.range(Timer { clock, time: Timestamp::MIN }..).next(),
        };
        first.filter(|timer| timer.clock == clock).map(|timer| timer.time)
    }

    /// What it counts towards the limit on a key's state.
    pub fn size(&self) -> u64 {
        (self.value.len() + self.map.size() + self.timers.len() * ITEM_BYTES) as u64
    }

    /// About the bytes that it has allocated.
    pub fn memory(&self) -> usize {
        let timers = if self.timers.is_empty() { 0 } else { TREE_NODE + self.timers.len() * ITEM_BYTES };
        self.value.len() + self.map.memory() + timers
    }
}
