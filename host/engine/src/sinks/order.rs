//! What a worker is told to do, and what it reports.

use std::sync::Arc;

use mullion_model::Timestamp;
use mullion_model::sink::{CommitId, Prepared};

use super::retained::SinkBatch;
use crate::hop::TimedRows;
use crate::watermark::Frontier;

pub(super) enum Order {
    Write(Arc<SinkBatch>),
    /// These three are only for a hop.
    Forward(TimedRows),
    LackUntil(Timestamp),
    Reach(Frontier),
    Hurry,
    Prepare(CommitId),
    /// All after this is for the successor.
    Leave,
    /// These two are never queued. They go ahead of the queue when they are due.
    Commit(Prepared),
    Flush,
}

impl Order {
    pub(super) fn batch(&self) -> Option<&SinkBatch> {
        if let Self::Write(batch) = self { Some(batch) } else { None }
    }
}

/// What a worker has just done.
pub(super) enum Done {
    Opened,
    Took { rows: u64 },
    Flushed,
    Prepared(Prepared),
    Committed,
    Other,
}
