//! Counts a window step's rows, and times each batch of them from when the watermark passed its windows.

use std::time::Instant;

use mullion_model::{Change, Timestamp};

use crate::batch::Batch;
use crate::status::Latency;

#[derive(Clone, Default)]
pub(crate) struct WindowMetrics {
    pub(crate) processed: u64,
    pub(crate) late_updates: u64,
    pub(crate) latency: Latency,
}

impl WindowMetrics {
    /// Takes in rows that have been handed to the sinks. `passages` say when the feed reached each watermark.
    pub(crate) fn note(&mut self, batch: &Batch, passages: &[(Timestamp, Instant)]) {
        let mut first_rows = batch.rows.len as u64;
        for (row, mark) in batch.rows.marks.iter().enumerate() {
            first_rows -= u64::from(mark.change != Change::Insert);
            let had_fired = batch.times[row] <= batch.watermarks[row];
            self.late_updates += u64::from(mark.change == Change::Replace && had_fired);
        }
        self.processed += first_rows;
        let passage = |&time: &i64| passages.iter().find(|(watermark, _)| watermark.0 >= time);
        if let Some((_, passed)) = batch.times.first().and_then(passage) {
            self.latency.observe(passed.elapsed().as_secs_f64(), first_rows);
        }
    }
}
