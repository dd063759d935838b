//! An operator's own counters, bounded in number and in length of name.

use std::collections::BTreeMap;

use crate::text::is_name;

const MAX_COUNTERS: usize = 64;
const MAX_NAME_BYTES: usize = 64;

#[derive(Clone, Default)]
pub(crate) struct Counters(BTreeMap<String, u64>);

impl Counters {
    /// What the log says of a count that is dropped.
    pub const REFUSAL: &str =
        "dropped a count: an operator may have 64 counters, with names of 1 to 64 bytes";

    /// Returns whether the count was kept.
    pub fn add(&mut self, name: &str, amount: u64) -> bool {
        if let Some(total) = self.0.get_mut(name) {
            *total = total.saturating_add(amount);
        } else if self.0.len() < MAX_COUNTERS && is_name(name, MAX_NAME_BYTES) {
            self.0.insert(name.to_owned(), amount);
        } else {
            return false;
        }
        true
    }

    /// Adds all of another's counts, and returns whether all were kept.
    pub fn absorb(&mut self, other: &Self) -> bool {
        other.0.iter().filter(|(name, amount)| !self.add(name, **amount)).count() == 0
    }

    pub fn totals(&self) -> &BTreeMap<String, u64> {
        &self.0
    }
}
