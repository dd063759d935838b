//! The import `state-map`, for an operator that runs natively. A test's calls have one key.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Bound;

use crate::bindings::process::mullion::operator::state_map::Entries;
use crate::bindings::types::Blobs;

pub(super) type Map = BTreeMap<Vec<u8>, Vec<u8>>;

thread_local! {
    static LENT: RefCell<Map> = const { RefCell::new(BTreeMap::new()) };
}

/// Makes a call in which the imports work on `map`.
pub(super) fn lend<T>(map: &mut Map, call: impl FnOnce() -> T) -> T {
    LENT.set(std::mem::take(map));
    let reply = call();
    *map = LENT.take();
    reply
}

pub(crate) fn get(_: u32, name: &[u8]) -> Option<Vec<u8>> {
    LENT.with_borrow(|map| map.get(name).cloned())
}

pub(crate) fn put(_: u32, name: &[u8], value: &[u8]) {
    LENT.with_borrow_mut(|map| map.insert(name.into(), value.into()));
}

pub(crate) fn remove(_: u32, name: &[u8]) {
    LENT.with_borrow_mut(|map| map.remove(name));
}

pub(crate) fn clear(_: u32) {
    LENT.take();
}

pub(crate) fn size(_: u32) -> u64 {
    LENT.with_borrow(|map| map.len() as u64)
}

pub(crate) fn scan(_: u32, start: &[u8], end: Option<&[u8]>, backwards: bool, limit: u32) -> Entries {
    let end = end.map_or(Bound::Unbounded, |end| Bound::Excluded(end.max(start)));
    LENT.with_borrow(|map| {
        let mut range = map.range::<[u8], _>((Bound::Included(start), end));
        listed(
            std::iter::from_fn(|| if backwards { range.next_back() } else { range.next() })
                .take(limit as usize),
        )
    })
}

pub(super) fn listed<'a>(entries: impl Iterator<Item = (&'a Vec<u8>, &'a Vec<u8>)>) -> Entries {
    let (mut names, mut values) = (Blobs::new(), Blobs::new());
    for (name, value) in entries {
        names.push(name);
        values.push(value);
    }
    Entries { names, values }
}
