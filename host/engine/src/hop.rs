//! The two ends of a hop, which takes a stream from one stage of a cluster to the next, with its times and watermarks.

use std::sync::Arc;

use anyhow::Result;
use mullion_model::sink::Sink;
use mullion_model::source::Source;
use mullion_model::{Rows, Timestamp};

use crate::watermark::Frontier;

/// Rows, with what an engine knows of each.
#[derive(Clone, Debug)]
pub struct TimedRows {
    /// The rows.
    pub rows: Rows,
    /// Each row's time.
    pub times: Vec<i64>,
    /// The watermark just before each row.
    pub watermarks: Vec<i64>,
    /// The source's partition and each row's offset there, where they still stand for its records.
    pub origin: Option<(Arc<str>, Vec<u64>)>,
}

impl TimedRows {
    /// The rows at `indices`, in that order.
    pub fn take(&self, indices: &[u32]) -> Result<Self> {
        let origin =
            self.origin.as_ref().map(|(partition, offsets)| (partition.clone(), pick(offsets, indices)));
        let (times, watermarks) = (pick(&self.times, indices), pick(&self.watermarks, indices));
        Ok(Self { rows: self.rows.take(indices)?, times, watermarks, origin })
    }
}

/// The values at `indices`, in that order.
pub(crate) fn pick<T: Copy>(values: &[T], indices: &[u32]) -> Vec<T> {
    indices.iter().map(|&index| values[index as usize]).collect()
}

/// The sending end of a hop.
pub trait HopSender: Sink {
    /// Takes a step's or a source's rows, in place of [`Sink::write`].
    fn forward(&mut self, rows: &TimedRows) -> Result<()>;

    /// Before the rows that it bears on: the stream lacks records up to this time, so that every window which starts
    /// by then is partial.
    fn lack_until(&mut self, time: Timestamp) -> Result<()>;

    /// Before each `prepare`: how far the stream has come with all its rows so far.
    fn reach(&mut self, frontier: Frontier);
}

/// The receiving end of a hop. It has one partition. A chunk that cannot be decoded ends the run.
pub type HopReceiver = dyn Source<Result<Received>>;

/// A decoded chunk of a hop.
#[derive(Debug)]
pub struct Received {
    /// The rows, with the watermarks of all senders merged.
    pub rows: TimedRows,
    /// The merged watermark after them.
    pub watermark: Timestamp,
    /// The stream lacks records up to this time; see [`HopSender::lack_until`].
    pub lacks_until: Option<Timestamp>,
}
