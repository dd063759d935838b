//! The store's keys. They are part of the stored format.
//!
//! The first byte says what an entry is. Numbers are big-endian, so that addresses sort as they do.

use std::ops::Range;

use mullion_model::Timestamp;
use mullion_model::key::KeyGroup;
use mullion_model::sink::CheckpointId;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// Names a step's state. A step that is dropped and added again gets another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct StepId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct RunId {
    pub(crate) checkpoint: CheckpointId,
    pub(crate) ordinal: u32,
}

/// The key of one entry of the store, or a prefix of several.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address(pub(crate) Vec<u8>);

/// Longer keys are hashed, since the store's own are limited.
const LONGEST_PLAIN_KEY: usize = 255;

impl Address {
    pub(crate) fn header() -> Self {
        Self(vec![b'h'])
    }

    /// How far the store has followed a changelog. It is this machine's alone.
    pub(crate) fn bookmark() -> Self {
        Self(vec![b'_'])
    }

    /// The engine's account of the pipeline: its operators, positions and watermarks.
    pub fn manifest() -> Self {
        Self(vec![b'm'])
    }

    /// The prefix of all components and settings.
    pub fn assets() -> Self {
        Self(vec![b'A'])
    }

    /// A component or an operator's settings, by its digest.
    pub fn asset(sha256: &str) -> Self {
        Self::assets().then(sha256.as_bytes())
    }

    /// The prefix of what all sinks have prepared.
    pub fn sinks() -> Self {
        Self(vec![b'S'])
    }

    /// What one sink has prepared.
    pub fn sink(name: &str) -> Self {
        Self::sinks().then_key(name.as_bytes())
    }

    /// The name that [`Address::sink`] was given, unless that was too long to keep.
    pub(crate) fn sink_name(&self) -> Option<String> {
        let name = self.0.strip_prefix(&*Self::sink("").0)?;
        Some(String::from_utf8_lossy(name).into())
    }

    /// The prefix of the pages that a checkpoint wrote. New pages sort last, which spares the store work.
    pub(crate) fn pages(checkpoint: CheckpointId) -> Self {
        Self(vec![b'P']).then(&checkpoint.0.to_be_bytes())
    }

    pub(crate) fn page(run: RunId, page: usize) -> Self {
        Self::pages(run.checkpoint).then(&run.ordinal.to_be_bytes()).then(&(page as u32).to_be_bytes())
    }

    /// The prefix of all of a step's entries, but for its pages.
    pub(crate) fn step(step: StepId) -> Self {
        Self(vec![b'k']).then(&step.0.to_be_bytes())
    }

    /// The ranges of a step's entries for some key groups, but for its pages. The first holds its runs.
    pub(crate) fn of_groups(step: StepId, groups: Range<usize>) -> impl Iterator<Item = Range<Self>> {
        let kinds = if groups.is_empty() { &b""[..] } else { b"raktx" };
        kinds.iter().map(move |&kind| {
            let prefix = Self::step(step).then(&[kind]);
            prefix.clone().then(&[groups.start as u8])..prefix.after_group(KeyGroup((groups.end - 1) as u8))
        })
    }

    pub(crate) fn runs(step: StepId) -> Self {
        Self::step(step).then(b"r")
    }

    pub(crate) fn run(step: StepId, group: KeyGroup, run: RunId) -> Self {
        Self::runs(step)
            .then(&[group.0])
            .then(&run.checkpoint.0.to_be_bytes())
            .then(&run.ordinal.to_be_bytes())
    }

    pub(crate) fn records(step: StepId) -> Self {
        Self::step(step).then(b"k")
    }

    pub(crate) fn record(step: StepId, group: KeyGroup, key: &[u8]) -> Self {
        Self::records(step).then(&[group.0]).then_key(key)
    }

    pub(crate) fn overflow(step: StepId, group: KeyGroup, key: &[u8], segment: u32) -> Self {
        Self::step(step).then(b"a").then(&[group.0]).then_key(key).then(&segment.to_be_bytes())
    }

    pub(crate) fn timers(step: StepId, group: KeyGroup) -> Self {
        Self::step(step).then(b"t").then(&[group.0])
    }

    /// Sorts before every timer of the group at `time` or later.
    pub(crate) fn timers_from(step: StepId, group: KeyGroup, time: Timestamp) -> Self {
        Self::timers(step, group).then(&(time.0 ^ i64::MIN).to_be_bytes())
    }

    pub(crate) fn timer(step: StepId, group: KeyGroup, time: Timestamp, key: &[u8]) -> Self {
        Self::timers_from(step, group, time).then_key(key)
    }

    /// The prefix of a step's windows that could not be finished.
    pub fn all_set_aside(step: StepId) -> Self {
        Self::step(step).then(b"x")
    }

    /// One window that could not be finished.
    pub fn set_aside(step: StepId, group: KeyGroup, key: &[u8], start: Timestamp, end: Timestamp) -> Self {
        Self::all_set_aside(step)
            .then(&[group.0])
            .then(&start.0.to_be_bytes())
            .then(&end.0.to_be_bytes())
            .then_key(key)
    }

    /// The first address past all of `group`'s under this prefix.
    pub(crate) fn after_group(self, group: KeyGroup) -> Self {
        self.then(&[group.0]).after_prefix()
    }

    /// The first address past all that start with this one.
    pub(crate) fn after_prefix(mut self) -> Self {
        while self.0.pop_if(|last| *last == u8::MAX).is_some() {}
        self.0.last_mut().into_iter().for_each(|last| *last += 1);
        self
    }

    /// Capitals mark large values, which are kept apart from the index.
    pub(crate) fn is_large(&self) -> bool {
        self.0.first().is_some_and(u8::is_ascii_uppercase)
    }

    pub(crate) fn then(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }

    fn then_key(self, key: &[u8]) -> Self {
        if key.len() <= LONGEST_PLAIN_KEY {
            self.then(&[0]).then(key)
        } else {
            self.then(&[1]).then(&Sha256::digest(key))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timers_sort_by_time_across_1970() {
        let timer = |time| Address::timer(StepId(1), KeyGroup(7), Timestamp(time), b"key");
        assert!([i64::MIN, -256, -1, 0, 1, 256, i64::MAX].map(timer).is_sorted());
    }

    #[test]
    fn the_end_of_a_prefix_carries_over_full_bytes() {
        assert_eq!(Address(vec![b'k', 1, 255, 255]).after_prefix(), Address(vec![b'k', 2]));
    }
}
