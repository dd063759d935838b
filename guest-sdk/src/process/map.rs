//! A key's map, which the host holds.

use std::marker::PhantomData;
use std::ops::{Bound, RangeBounds};

use super::key_state::{decoded, encoded};
use super::name::{Name, from_bytes, to_bytes};
use crate::State;
#[cfg(target_arch = "wasm32")]
use crate::bindings::process::mullion::operator::state_map as imports;
#[cfg(not(target_arch = "wasm32"))]
use crate::testing::maps as imports;

/// A scan fetches one entry, and then twice as many each time up to this.
const LARGEST_PAGE: u32 = 256;
const DAMAGED: &str = "an entry's bytes do not fit the operator's map";

/// The entries of one key, sorted by name. Each method is a call to the host.
pub struct StateMap<'a, N, E> {
    key: u32,
    marker: PhantomData<(&'a (), N, E)>,
}

impl<'a, N: Name, E: State> StateMap<'a, N, E> {
    pub(super) fn of(key: u32) -> Self {
        Self { key, marker: PhantomData }
    }

    /// The entry with this name.
    pub fn get(&self, name: &N) -> Option<E> {
        imports::get(self.key, &to_bytes(name)).map(|bytes| decoded(&bytes).expect(DAMAGED))
    }

    /// Adds or replaces an entry.
    pub fn put(&self, name: &N, entry: &E) {
        imports::put(self.key, &to_bytes(name), &encoded(entry));
    }

    /// Removes an entry, if it is there.
    pub fn remove(&self, name: &N) {
        imports::remove(self.key, &to_bytes(name));
    }

    /// Removes all entries.
    pub fn clear(&self) {
        imports::clear(self.key);
    }

    /// The number of entries.
    pub fn len(&self) -> u64 {
        imports::size(self.key)
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The entry with the least name.
    pub fn first(&self) -> Option<(N, E)> {
        self.range(..).next()
    }

    /// The entry with the greatest name.
    pub fn last(&self) -> Option<(N, E)> {
        self.range_backwards(..).next()
    }

    /// The entries whose names are in `range`, in rising order. They are fetched in pages as they are needed,
    /// so a change to an entry that is still to come may be missed; those that have come may be changed freely.
    pub fn range<R: RangeBounds<N>>(&self, range: R) -> impl Iterator<Item = (N, E)> + use<'a, N, E, R> {
        self.scan(range, false)
    }

    /// The same in falling order.
    pub fn range_backwards<R: RangeBounds<N>>(
        &self,
        range: R,
    ) -> impl Iterator<Item = (N, E)> + use<'a, N, E, R> {
        self.scan(range, true)
    }

    fn scan<R: RangeBounds<N>>(
        &self,
        range: R,
        backwards: bool,
    ) -> impl Iterator<Item = (N, E)> + use<'a, N, E, R> {
        let mut start = match range.start_bound() {
            Bound::Included(name) => to_bytes(name),
            Bound::Excluded(name) => just_after(&to_bytes(name)),
            Bound::Unbounded => Vec::new(),
        };
        let mut end = match range.end_bound() {
            Bound::Included(name) => Some(just_after(&to_bytes(name))),
            Bound::Excluded(name) => Some(to_bytes(name)),
            Bound::Unbounded => None,
        };
        let (key, mut next_limit) = (self.key, Some(1));
        let pages = std::iter::from_fn(move || {
            let limit = next_limit.take()?;
            let page = imports::scan(key, &start, end.as_deref(), backwards, limit);
            if page.names.len() == limit as usize {
                next_limit = Some(LARGEST_PAGE.min(2 * limit));
                let last = page.names.get(page.names.len() - 1);
                if backwards { end = Some(last.to_vec()) } else { start = just_after(last) }
            }
            let entry = |(name, entry)| from_bytes(name).zip(decoded(entry)).expect(DAMAGED);
            Some(page.names.iter().zip(page.values.iter()).map(entry).collect::<Vec<_>>())
        });
        pages.flatten()
    }
}

fn just_after(name: &[u8]) -> Vec<u8> {
    [name, &[0]].concat()
}
