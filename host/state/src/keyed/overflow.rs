//! Numbered entries of the store that belong to one key's record, for what is too large to rewrite with it.

use anyhow::Result;
use mullion_model::key::KeyHash;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::address::{Address, StepId};
use crate::damaged::Damaged;
use crate::store::{Changes, Snapshot};

/// One key's segments. Its record knows how many there are.
#[derive(Clone, Copy)]
pub struct Overflow<'a> {
    pub(super) step: StepId,
    pub(super) key: &'a [u8],
}

impl Overflow<'_> {
    /// Adds or replaces a segment.
    pub fn put(self, number: u32, segment: &impl Serialize, changes: &mut Changes) -> Result<()> {
        changes.put(self.address(number), segment)
    }

    /// Removes a segment.
    pub fn remove(self, number: u32, changes: &mut Changes) {
        changes.remove(self.address(number));
    }

    /// A segment that must be there.
    pub fn get<T: DeserializeOwned>(self, number: u32, snapshot: &Snapshot) -> Result<T> {
        Ok(snapshot
            .get(&self.address(number))?
            .ok_or_else(|| Damaged::new("a part of a key's state is missing"))?)
    }

    fn address(self, number: u32) -> Address {
        Address::overflow(self.step, KeyHash::of(self.key).group(), self.key, number)
    }
}
