//! Brings together each key's partial accumulators from several tables and runs.

use std::sync::Arc;

use mullion_model::key::KeyHash;

use crate::parts::{Parts, PartsColumn, StateTag};
use crate::run::Loaded;
use crate::table::{KeySet, Table, order_by};

/// The number of keys to expect may come from the disk, so it is not trusted with more memory than this.
const MOST_RESERVED: usize = 1 << 20;

pub(crate) enum Entries<'a> {
    Memory(&'a Table),
    Disk(Arc<[StateTag]>, Loaded),
}

impl Entries<'_> {
    pub(crate) fn tags(&self) -> &Arc<[StateTag]> {
        match self {
            Self::Memory(table) => &table.tags,
            Self::Disk(tags, _) => tags,
        }
    }

    #[inline]
    pub(crate) fn accumulator(&self, column: usize, entry: u32) -> &[u8] {
        match self {
            Self::Memory(table) => table.get(column, entry),
            Self::Disk(_, loaded) => loaded.columns[column].get(entry as usize),
        }
    }
}

/// One entry of one source.
#[derive(Clone, Copy)]
pub(crate) struct Found {
    pub(crate) key: u32,
    pub(crate) source: u32,
    pub(crate) entry: u32,
}

/// A join that is being fed, oldest source first.
pub(crate) struct Join<'a> {
    tags: &'a [StateTag],
    /// Only these keys count.
    wanted: Option<&'a KeySet>,
    pub(crate) keys: KeySet,
    /// Each with the position of its pane in the caller's list.
    pub(crate) sources: Vec<(u32, Entries<'a>)>,
    pub(crate) found: Vec<Found>,
}

impl<'a> Join<'a> {
    pub(crate) fn new(tags: &'a [StateTag], wanted: Option<&'a KeySet>, expected: usize) -> Self {
        let expected = expected.min(MOST_RESERVED);
        let (keys, found) = (KeySet::with_capacity(expected), Vec::with_capacity(expected));
        Self { tags, wanted, keys, sources: Vec::new(), found }
    }

    /// Whether any of these accumulators still has an aggregate.
    pub(crate) fn wants(&self, tags: &[StateTag]) -> bool {
        tags.iter().any(|stored| self.tags.iter().any(|tag| tag.slot == stored.slot))
    }

    pub(crate) fn add_table(&mut self, pane: usize, table: &'a Table, entries: impl Iterator<Item = u32>) {
        if self.wants(&table.tags) {
            let (keys, hashes) = (table.keys.keys(), table.keys.hashes());
            entries.for_each(|entry| self.add(hashes[entry as usize], keys.get(entry as usize), entry));
            self.sources.push((pane as u32, Entries::Memory(table)));
        }
    }

    pub(crate) fn add_loaded(&mut self, pane: usize, tags: &Arc<[StateTag]>, loaded: Loaded) {
        for (entry, key) in loaded.keys.iter().enumerate() {
            let hash = KeyHash::of(key);
            if self.wanted.is_none_or(|wanted| wanted.find(hash, key).is_some()) {
                self.add(hash, key, entry as u32);
            }
        }
        self.sources.push((pane as u32, Entries::Disk(tags.clone(), loaded)));
    }

    #[inline]
    fn add(&mut self, hash: KeyHash, key: &[u8], entry: u32) {
        self.found.push(Found { key: self.keys.insert(hash, key), source: self.sources.len() as u32, entry });
    }

    /// The partial accumulators of each key, by its number in `keys`.
    pub(crate) fn parts(&self) -> Parts {
        let (starts, order) = order_by(self.keys.len(), self.found.iter().map(|found| found.key));
        let column = |&tag: &StateTag| {
            let place = |(_, entries): &(u32, Entries<'_>)| {
                let column = entries.tags().iter().position(|stored| stored.slot == tag.slot)?;
                Some((column, entries.tags()[column].version))
            };
            let places: Vec<_> = self.sources.iter().map(place).collect();
            let accumulator = |found: &Found| {
                let (column, version) = places[found.source as usize]?;
                Some((version, self.sources[found.source as usize].1.accumulator(column, found.entry)))
            };
            let typical =
                self.found.first().and_then(accumulator).map_or(0, |(_, bytes)| bytes.len().min(256));
            let mut parts = PartsColumn::new(tag, self.keys.len(), order.len(), order.len() * typical);
            for row in starts.windows(2) {
                let found =
                    order[row[0] as usize..row[1] as usize].iter().map(|&at| &self.found[at as usize]);
                found.filter_map(accumulator).for_each(|(version, bytes)| parts.push(version, bytes));
                parts.end_row();
            }
            parts
        };
        Parts { columns: self.tags.iter().map(column).collect() }
    }

    pub(crate) fn finish(self) -> Joined {
        let panes = self.sources.iter().map(|source| source.0).collect();
        Joined { parts: self.parts(), keys: self.keys, found: self.found, panes }
    }
}

/// The keys of some panes, each with all its partial accumulators.
pub struct Joined {
    /// The keys. A key's number is its row in `parts`.
    pub keys: KeySet,
    /// In the order of the panes, and within one oldest first.
    pub parts: Parts,
    found: Vec<Found>,
    panes: Vec<u32>,
}

impl Joined {
    /// Which key was found in which pane, as its number and the pane's position in the list that was joined.
    pub fn occurrences(&self) -> impl Iterator<Item = (usize, usize)> {
        self.found.iter().map(|found| (found.key as usize, self.panes[found.source as usize] as usize))
    }
}
