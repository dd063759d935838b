//! When each figure last moved. Counts tell how much has happened; these tell what has stopped happening.

use std::time::{Duration, Instant};

/// A value, and since when it has stood.
#[derive(Clone, Copy, Default)]
pub(super) struct Pulse<T = u64> {
    value: T,
    moved: Option<Instant>,
}

impl<T: PartialEq> Pulse<T> {
    pub(super) fn set(&mut self, value: T, now: Instant) {
        if self.value != value {
            *self = Self { value, moved: Some(now) };
        }
    }

    /// How long it has stood still, or `None` if it has never moved.
    pub(super) fn silence(&self) -> Option<Duration> {
        self.moved.map(|moved| moved.elapsed())
    }
}

#[derive(Clone, Default)]
pub(super) struct Pulses {
    pub(super) records: Pulse,
    pub(super) dead: Pulse,
    pub(super) watermark: Pulse<Option<String>>,
    pub(super) steps: Vec<StepPulses>,
}

#[derive(Clone, Default)]
pub(super) struct StepPulses {
    /// Of the rows that were neither late nor dead letters.
    pub(super) taken: Pulse,
    pub(super) emitted: Pulse,
    pub(super) late: Pulse,
    pub(super) dead: Pulse,
}
