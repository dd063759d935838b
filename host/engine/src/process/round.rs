//! What the shards of a process step work on together.

use mullion_model::key::Keys;
use mullion_model::{Schema, Timestamp};

use crate::batch::Batch;

/// What all workers do at once: one batch if there is one, and then the way to a watermark.
pub(super) struct Round<'a> {
    pub(super) input: Option<(&'a Batch, &'a Keys)>,
    /// The number of the batch's first row among all rows of the step.
    pub(super) first_number: u64,
    /// Which of `layouts` is the batch's schema.
    pub(super) layout: u32,
    pub(super) layouts: &'a [Schema],
    /// The watermark before and after it.
    pub(super) floor: Timestamp,
    pub(super) goal: Timestamp,
    pub(super) now: Timestamp,
    pub(super) latest_time: Timestamp,
}

impl Round<'_> {
    /// The first watermark of the stream that is at or past `time`.
    pub(super) fn first_watermark_from(&self, time: Timestamp) -> Timestamp {
        let watermarks = self.input.map_or(&[][..], |(batch, _)| &batch.watermarks);
        let first = watermarks.get(watermarks.partition_point(|&watermark| watermark < time.0));
        first.map_or(self.goal, |&watermark| Timestamp(watermark))
    }
}
