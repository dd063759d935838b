//! Rows that go from one engine of a cluster to another, with their time.

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::{Rows, Timestamp};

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
pub fn pick<T: Copy>(values: &[T], indices: &[u32]) -> Vec<T> {
    indices.iter().map(|&index| values[index as usize]).collect()
}

/// How far in time a stream has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reached {
    /// Its watermark.
    pub watermark: Timestamp,
    /// Its partition of the source is idle, and so holds no time back.
    pub is_idle: bool,
}

impl Reached {
    /// Before anything is known.
    pub const NOTHING: Self = Self { watermark: Timestamp::MIN, is_idle: false };
}

/// A sink that hands a stream to other engines.
pub trait Relay {
    /// Takes a step's or the source's rows, in place of [`Sink::write`](crate::sink::Sink::write).
    fn forward(&mut self, rows: &TimedRows) -> Result<()>;

    /// Before the rows that it bears on: the stream lacks records up to this time, so that every window which starts
    /// by then is partial.
    fn lack_until(&mut self, time: Timestamp) -> Result<()>;

    /// Before each `prepare`: how far the stream has come with all its rows so far.
    fn reach(&mut self, reached: Reached);
}

/// Rows from other engines that are fetched but not yet decoded.
pub struct RelayedChunk {
    /// Where to go on after them.
    pub position: String,
    /// The watermark after them.
    pub watermark: Timestamp,
    /// The latest time that a sender has given to [`Relay::lack_until`] in this chunk, or else [`Timestamp::MIN`].
    pub lacks_until: Timestamp,
    /// Decodes them, on any thread.
    pub decode: Box<dyn FnOnce() -> Result<TimedRows> + Send>,
}
