//! Counts a window step's rows, and times each batch of them from when the watermark passed its windows.

use std::collections::VecDeque;
use std::time::Instant;

use mullion_model::{Change, Timestamp};
use parking_lot::Mutex;

use crate::batch::Batch;
use crate::status::Latency;

/// When the feed reached each watermark that the steps have yet to settle on. Its queue bounds their number.
#[derive(Default)]
pub(crate) struct Passages(Mutex<VecDeque<(Timestamp, Instant)>>);

impl Passages {
    pub(crate) fn reach(&self, watermark: Timestamp) {
        let mut passages = self.0.lock();
        if passages.back().is_none_or(|(last, _)| *last < watermark) {
            passages.push_back((watermark, Instant::now()));
        }
    }

    pub(crate) fn settle(&self, watermark: Timestamp) {
        self.0.lock().retain(|(reached, _)| *reached > watermark);
    }

    fn of(&self, time: Timestamp) -> Option<Instant> {
        self.0.lock().iter().find(|(reached, _)| *reached >= time).map(|(_, when)| *when)
    }
}

#[derive(Clone, Default)]
pub(crate) struct WindowFigures {
    pub(crate) processed: u64,
    pub(crate) late_updates: u64,
    pub(crate) latency: Latency,
}

impl WindowFigures {
    /// Takes in rows that have been handed to the sinks. Only a batch with marks is looked at row by row.
    pub(crate) fn note(&mut self, batch: &Batch, passages: &Passages) {
        let mut first_rows = batch.rows.len as u64;
        for (row, mark) in batch.rows.marks.iter().enumerate() {
            first_rows -= u64::from(mark.change != Change::Insert);
            let had_fired = batch.times[row] <= batch.watermarks[row];
            self.late_updates += u64::from(mark.change == Change::Replace && had_fired);
        }
        self.processed += first_rows;
        if let Some(passed) = batch.times.first().and_then(|&time| passages.of(Timestamp(time))) {
            self.latency.observe(passed.elapsed().as_secs_f64(), first_rows);
        }
    }
}
