//! When each figure last moved. Counts tell how much has happened; these tell what has stopped happening.

use std::time::{Duration, Instant};

/// A value, and since when it has stood.
#[derive(Clone, Copy, Default)]
pub(super) struct Pulse<T = u64> {
    pub(super) value: T,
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

/// What has become of the records that the source or a step got.
#[derive(Clone, Default)]
pub(super) struct Intake {
    /// Of those that were neither late nor dead letters.
    pub(super) taken: Pulse,
    /// Of the dead letters and the late records.
    lost: Pulse<(u64, u64)>,
    /// What `lost` was when the last record was taken.
    lost_before: (u64, u64),
}

/// The records that have come to nothing since the last that did not.
#[derive(Clone, Copy)]
pub(super) struct Loss {
    pub(super) dead: u64,
    pub(super) late: u64,
    /// Since the last of them.
    pub(super) silence: Duration,
}

impl Intake {
    /// Takes the totals after a round. One good record makes up for the rest of its round.
    pub(super) fn set(&mut self, taken: u64, dead: u64, late: u64, now: Instant) {
        if taken != self.taken.value {
            self.lost_before = (dead, late);
        }
        self.taken.set(taken, now);
        self.lost.set((dead, late), now);
    }

    pub(super) fn loss(&self) -> Option<Loss> {
        let ((dead, late), (dead_before, late_before)) = (self.lost.value, self.lost_before);
        let (dead, late) = (dead.saturating_sub(dead_before), late.saturating_sub(late_before));
        (dead + late > 0).then_some(Loss { dead, late, silence: self.lost.silence()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loss_lasts_until_a_record_is_taken() {
        let mut intake = Intake::default();
        let mut after = |taken, dead, late| {
            intake.set(taken, dead, late, Instant::now());
            intake.loss().map(|loss| (loss.dead, loss.late))
        };
        assert_eq!(after(0, 2, 0), Some((2, 0)));
        assert_eq!(after(1, 5, 1), None);
        assert_eq!(after(1, 6, 4), Some((1, 3)));
        assert_eq!(after(1, 6, 4), Some((1, 3)));
        assert_eq!(after(2, 6, 4), None);
    }
}
