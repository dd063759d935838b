//! A key's map. Its encoding is part of the stored format.

use std::collections::BTreeMap;
use std::ops::Bound;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// What an entry or a timer counts towards the limit on a key's state, besides its bytes.
pub(super) const ITEM_BYTES: usize = 16;
/// The least that a tree with any item allocates.
pub(super) const TREE_NODE: usize = 256;
/// What the tree and the allocator add to an entry.
const ENTRY_OVERHEAD: usize = 80;

/// Values by name, in order of name.
///
/// One that is stored apart is encoded as if it were empty, and notes what changes in it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StateMap {
    entries: BTreeMap<Vec<u8>, Vec<u8>>,
    /// Of all names and values.
    bytes: usize,
    /// Present while it is stored apart, until it has changed so much that it is better stored afresh.
    changed: Option<Box<Changed>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Changed {
    /// One may be listed more than once.
    names: Vec<Vec<u8>>,
    /// Of those names, and of the values that were put.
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
        self.note_change(&name, value.len());
        self.bytes += name_bytes + value.len();
        self.entries.insert(name, value).inspect(|old| self.bytes -= name_bytes + old.len())
    }

    /// Removes an entry, and returns its value.
    pub fn remove(&mut self, name: &[u8]) -> Option<Vec<u8>> {
        let old = self.entries.remove(name)?;
        self.bytes -= name.len() + old.len();
        self.note_change(name, 0);
        Some(old)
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

    /// What it counts towards the limit on a key's state.
    pub fn size(&self) -> usize {
        self.bytes + self.len() * ITEM_BYTES
    }

    /// About the bytes that it has allocated.
    pub fn memory(&self) -> usize {
        let entries = if self.is_empty() { 0 } else { TREE_NODE + self.bytes + self.len() * ENTRY_OVERHEAD };
        entries + self.changed.as_ref().map_or(0, |changed| changed.memory())
    }

    /// The part of [`StateMap::memory`] that the store holds too.
    pub fn stored_memory(&self) -> usize {
        self.changed.as_ref().map_or(0, |changed| self.memory() - changed.memory())
    }

    /// Says whether the store holds all of it, as it is now, outside its record.
    pub fn set_stored_apart(&mut self, apart: bool) {
        self.changed = apart.then(Box::default);
    }

    /// Each entry that has changed since it was stored apart, with no value if it is gone. `None` where that is not known.
    pub fn changes(&self) -> Option<impl Iterator<Item = (&[u8], Option<&[u8]>)>> {
        let mut names: Vec<&[u8]> = self.changed.as_ref()?.names.iter().map(Vec::as_slice).collect();
        names.sort_unstable();
        names.dedup();
        Some(names.into_iter().map(|name| (name, self.get(name))))
    }

    fn note_change(&mut self, name: &[u8], value_bytes: usize) {
        self.changed.take_if(|changed| changed.names.len() > self.entries.len());
        if let Some(changed) = &mut self.changed {
            changed.names.push(name.to_vec());
            changed.bytes += name.len() + value_bytes;
        }
    }
}

impl Changed {
    fn memory(&self) -> usize {
        self.bytes + self.names.len() * ENTRY_OVERHEAD
    }
}

impl Serialize for StateMap {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let inline = if self.changed.is_some() { 0 } else { self.len() };
        serializer.collect_map(self.entries.iter().take(inline))
    }
}

impl<'de> Deserialize<'de> for StateMap {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let entries = BTreeMap::<Vec<u8>, Vec<u8>>::deserialize(deserializer)?;
        let bytes = entries.iter().map(|(name, value)| name.len() + value.len()).sum();
        Ok(Self { entries, bytes, changed: None })
    }
}
