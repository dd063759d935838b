//! What a process operator keeps for one key. Its encoding is part of the stored format.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use serde::{Deserialize, Serialize};

use crate::Timestamp;

/// What an entry or a timer counts towards the limit on a key's state, besides its bytes.
const ITEM_BYTES: usize = 16;
/// What the tree and the allocator add to an entry.
const ENTRY_OVERHEAD: usize = 64;
/// The least that a tree with any item allocates.
const TREE_NODE: usize = 256;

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

/// Values by name, in order of name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StateMap {
    entries: BTreeMap<Vec<u8>, Vec<u8>>,
    /// Of all names and values.
    bytes: usize,
}

impl StateMap {
    /// The number of entries.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether it has no entry.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The value of an entry.
    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        self.entries.get(name).map(Vec::as_slice)
    }

    /// Adds or replaces an entry, and returns the value that it had.
    pub fn put(&mut self, name: Vec<u8>, value: Vec<u8>) -> Option<Vec<u8>> {
        let name_bytes = name.len();
        self.bytes += name_bytes + value.len();
        self.entries.insert(name, value).inspect(|old| self.bytes -= name_bytes + old.len())
    }

    /// Removes an entry, and returns its value.
    pub fn remove(&mut self, name: &[u8]) -> Option<Vec<u8>> {
        self.entries.remove(name).inspect(|old| self.bytes -= name.len() + old.len())
    }

    /// The entries whose names are at least `start` and less than `end`.
    pub fn range(
        &self,
        start: &[u8],
        end: Option<&[u8]>,
    ) -> impl DoubleEndedIterator<Item = (&[u8], &[u8])> + use<'_> {
        let end = end.map_or(Bound::Unbounded, |end| Bound::Excluded(end.max(start)));
        let entries = self.entries.range::<[u8], _>((Bound::Included(start), end));
        entries.map(|(name, value)| (name.as_slice(), value.as_slice()))
    }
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
        (self.value.len() + self.map.bytes + (self.map.len() + self.timers.len()) * ITEM_BYTES) as u64
    }

    /// About the bytes that it has allocated.
    pub fn memory(&self) -> usize {
        let trees = usize::from(!self.map.is_empty()) + usize::from(!self.timers.is_empty());
        self.size() as usize + self.map.len() * ENTRY_OVERHEAD + trees * TREE_NODE
    }
}
