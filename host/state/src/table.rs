//! Keys with their accumulators, in memory.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use mullion_model::Blobs;
use mullion_model::key::{KeyGroup, KeyHash};
use smallvec::SmallVec;

use crate::cells::Cells;
use crate::parts::StateTag;

/// hashbrown tells entries apart by a hash's top bits, which the keys of one group share.
#[inline]
pub(crate) fn spread(hash: KeyHash) -> u64 {
    hash.0 ^ (hash.0 << 32)
}

/// Whether two keys are equal. Most are short, and for those a call to `memcmp` costs more than the comparison.
#[inline]
pub(crate) fn same_key(one: &[u8], other: &[u8]) -> bool {
    #[inline(always)]
    fn ends_agree<const N: usize>(one: &[u8], other: &[u8]) -> bool {
        (one.first_chunk::<N>() == other.first_chunk()) & (one.last_chunk::<N>() == other.last_chunk())
    }
    one.len() == other.len()
        && match one.len() {
            4..=8 => ends_agree::<4>(one, other),
            9..=16 => ends_agree::<8>(one, other),
            17..=32 => ends_agree::<16>(one, other),
            _ => one == other,
        }
}

/// How many keys to [`Table::warm`] at a time: their memory must still be in the nearest cache when it is used.
pub const WARM_KEYS: usize = 64;

/// The values that some hashes probably lead to. A loop with no branch on what it reads lets the processor wait for
/// many cache misses at once, where a look-up waits for one after another.
#[inline]
pub(crate) fn likely<T: Copy>(
    index: &HashTable<T>,
    hashes: impl Iterator<Item = KeyHash>,
) -> SmallVec<[T; WARM_KEYS]> {
    hashes.filter_map(|hash| index.find(spread(hash), |_| true).copied()).collect()
}

/// Distinct keys, numbered in the order in which they came.
#[derive(Clone, Debug, Default)]
pub struct KeySet {
    index: HashTable<u32>,
    keys: Blobs,
    hashes: Vec<KeyHash>,
}

impl KeySet {
    pub(crate) fn with_capacity(keys: usize) -> Self {
        Self {
            index: HashTable::with_capacity(keys),
            keys: Blobs::with_capacity(keys, keys * 16),
            hashes: Vec::with_capacity(keys),
        }
    }

    /// The key's number, which is the next one if the key is new.
    #[inline]
    pub fn insert(&mut self, hash: KeyHash, key: &[u8]) -> u32 {
        let Self { index, keys, hashes } = self;
        match index.entry(
            spread(hash),
            |&at| same_key(keys.get(at as usize), key),
            |&at| spread(hashes[at as usize]),
        ) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(vacant) => {
                vacant.insert(hashes.len() as u32);
                keys.push(key);
                hashes.push(hash);
                hashes.len() as u32 - 1
            }
        }
    }

    /// The key's number, if it is here.
    #[inline]
    pub fn find(&self, hash: KeyHash, key: &[u8]) -> Option<u32> {
        self.index.find(spread(hash), |&at| same_key(self.keys.get(at as usize), key)).copied()
    }

    /// The keys by number.
    #[inline]
    pub fn keys(&self) -> &Blobs {
        &self.keys
    }

    /// Their hashes by number.
    #[inline]
    pub fn hashes(&self) -> &[KeyHash] {
        &self.hashes
    }

    /// How many there are.
    #[inline]
    pub fn len(&self) -> usize {
        self.hashes.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.hashes.is_empty()
    }

    fn truncate(&mut self, len: usize) {
        for (number, &hash) in self.hashes.iter().enumerate().skip(len) {
            if let Ok(entry) = self.index.find_entry(spread(hash), |&at| at as usize == number) {
                entry.remove();
            }
        }
        self.keys.truncate(len);
        self.hashes.truncate(len);
    }

    fn memory(&self) -> usize {
        self.index.allocation_size() + self.keys.memory() + self.hashes.capacity() * size_of::<KeyHash>()
    }
}

/// What one pane has gathered since it was last sealed: for each key, one accumulator for each aggregate.
///
/// An update has three steps, so that a guest's failure leaves no trace: [`Table::claim`] each key, read the
/// accumulators, and then either set them all and [`Table::accept`], or [`Table::revert`].
#[derive(Debug)]
pub struct Table {
    pub(crate) tags: Arc<[StateTag]>,
    pub(crate) keys: KeySet,
    pub(crate) columns: Vec<Cells>,
    /// For each key, the number under which the current update knows it, plus one; or 0.
    claims: Vec<u32>,
    claimed: Vec<u32>,
    /// The keys that were here before the current update.
    accepted: usize,
    by_group: OnceLock<GroupOrder>,
}

impl Table {
    pub(crate) fn new(tags: Arc<[StateTag]>) -> Self {
        let columns = vec![Cells::default(); tags.len()];
        let (claims, claimed) = (Vec::new(), Vec::new());
        Self {
            tags,
            keys: KeySet::default(),
            columns,
            claims,
            claimed,
            accepted: 0,
            by_group: OnceLock::new(),
        }
    }

    /// Brings the entries of some keys into the processor's cache, ahead of their claims.
    pub fn warm(&self, hashes: impl Iterator<Item = KeyHash>) {
        let first = |bytes: &[u8]| bytes.first().copied().unwrap_or(0);
        let touch =
            |entry: u32| first(self.keys.keys.get(entry as usize)) ^ self.claims[entry as usize] as u8;
        std::hint::black_box(
            likely(&self.keys.index, hashes).into_iter().fold(0, |all, entry| all ^ touch(entry)),
        );
    }

    /// Takes a key into the current update. Returns its entry, and the number under which the update knows it,
    /// which is `next` if this is its first claim.
    #[inline]
    pub fn claim(&mut self, hash: KeyHash, key: &[u8], next: u32) -> (u32, u32) {
        let entry = self.keys.insert(hash, key);
        if entry as usize == self.claims.len() {
            self.claims.push(0);
        }
        let claim = &mut self.claims[entry as usize];
        if *claim == 0 {
            *claim = next + 1;
            self.claimed.push(entry);
        }
        (entry, *claim - 1)
    }

    /// One accumulator, which is empty for a new key.
    #[inline]
    pub fn get(&self, column: usize, entry: u32) -> &[u8] {
        self.columns[column].get(entry as usize)
    }

    /// Replaces one accumulator.
    #[inline]
    pub fn set(&mut self, column: usize, entry: u32, accumulator: &[u8]) {
        self.columns[column].set(entry as usize, accumulator);
    }

    /// Adds bytes to the end of one accumulator.
    pub fn append(&mut self, column: usize, entry: u32, bytes: &[u8]) {
        self.columns[column].append(entry as usize, bytes);
    }

    /// Ends the update, and keeps its new keys.
    pub fn accept(&mut self) {
        if self.accepted < self.keys.len() {
            self.accepted = self.keys.len();
            self.by_group.take();
        }
        self.revert();
    }

    /// Ends the update, and forgets its new keys.
    pub fn revert(&mut self) {
        std::mem::take(&mut self.claimed).into_iter().for_each(|entry| self.claims[entry as usize] = 0);
        self.claims.truncate(self.accepted);
        self.keys.truncate(self.accepted);
    }

    pub(crate) fn len(&self) -> usize {
        self.accepted
    }

    /// The entries of some key groups, group after group.
    pub(crate) fn entries_of(&self, groups: Range<usize>) -> &[u32] {
        let order = self.by_group.get_or_init(|| GroupOrder::of(self.keys.hashes()));
        &order.entries[order.starts[groups.start] as usize..order.starts[groups.end] as usize]
    }

    pub(crate) fn memory(&self) -> usize {
        // Each key has a claim, and soon a place in the order by group.
        let bookkeeping = size_of::<Self>() + 2 * self.claims.capacity() * size_of::<u32>();
        bookkeeping + self.keys.memory() + self.columns.iter().map(Cells::memory).sum::<usize>()
    }
}

#[derive(Debug)]
struct GroupOrder {
    entries: Vec<u32>,
    starts: Vec<u32>,
}

impl GroupOrder {
    fn of(hashes: &[KeyHash]) -> Self {
        let (starts, entries) =
            order_by(KeyGroup::COUNT, hashes.iter().map(|hash| u32::from(hash.group().0)));
        Self { entries, starts }
    }
}

/// A stable counting sort. Returns where each of `buckets` starts and the last ends, and the items' positions in
/// sorted order.
pub(crate) fn order_by(
    buckets: usize,
    items: impl ExactSizeIterator<Item = u32> + Clone,
) -> (Vec<u32>, Vec<u32>) {
    let mut starts = vec![0; buckets + 1];
    items.clone().for_each(|bucket| starts[bucket as usize + 1] += 1);
    (1..=buckets).for_each(|bucket| starts[bucket] += starts[bucket - 1]);
    let (mut next, mut order) = (starts.clone(), vec![0; items.len()]);
    for (position, bucket) in items.enumerate() {
        order[next[bucket as usize] as usize] = position as u32;
        next[bucket as usize] += 1;
    }
    (starts, order)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_of_any_length_differ_in_any_byte() {
        for len in 0..40 {
            let key = vec![7; len];
            assert!(same_key(&key, &key.clone()) && !same_key(&key, &vec![7; len + 1]));
            for place in 0..len {
                let mut other = key.clone();
                other[place] = 8;
                assert!(!same_key(&key, &other), "byte {place} of {len}");
            }
        }
    }
}
