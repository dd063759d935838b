//! The rows that a connector has taken and not yet delivered, kept so that its successor can have them.
//!
//! Rows are delivered in order, so the undelivered ones are the last that were taken. Two prefixes of them matter:
//! the *forgotten* rows, which are only counted, and the *staged* rows, which the last token can deliver.

use std::collections::VecDeque;
use std::sync::Arc;

use mullion_model::Rows;
use mullion_model::pipeline::Stream;
use mullion_model::sink::{Prepared, Start};

use super::destination::NamedSink;

/// Rows on their way to a sink.
pub(super) struct SinkBatch {
    pub(super) rows: Rows,
    /// The memory that they keep from being freed.
    pub(super) bytes: u64,
    input: Arc<Stream>,
}

impl SinkBatch {
    pub(super) fn new(rows: Rows, input: Arc<Stream>) -> Self {
        let columns: usize = rows.columns.iter().map(|column| column.array().get_array_memory_size()).sum();
        let bytes = columns + size_of_val(&rows.marks[..]) + size_of_val(&rows.as_of[..]) + size_of::<Self>();
        Self { rows, bytes: bytes as u64, input }
    }

    pub(super) fn count(&self) -> u64 {
        self.rows.len as u64
    }

    /// Whether a successor can take these rows. A sink that is removed has none.
    pub(super) fn fits(&self, successor: Option<&NamedSink>) -> bool {
        successor
            .is_some_and(|next| next.input == *self.input && next.destination.sink().takes(&self.rows.schema))
    }
}

#[derive(Default)]
pub(super) struct Retained {
    /// Rows that were beyond the limit of memory, or that an earlier run staged. They come before `batches`.
    forgotten: u64,
    batches: VecDeque<Arc<SinkBatch>>,
    batch_rows: u64,
    bytes: u64,
    staged: Option<Staged>,
}

struct Staged {
    rows: u64,
    token: Arc<Prepared>,
    input: Stream,
}

impl Retained {
    /// For a run that resumes a token with so many rows.
    pub(super) fn of_earlier_run(rows: u64, token: &Prepared, input: &Stream) -> Self {
        let mut retained = Self { forgotten: rows, ..Self::default() };
        retained.stage(token, input);
        retained
    }

    pub(super) fn rows(&self) -> u64 {
        self.forgotten + self.batch_rows
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(super) fn push(&mut self, batch: Arc<SinkBatch>) {
        self.batch_rows += batch.count();
        self.bytes += batch.bytes;
        self.batches.push_back(batch);
    }

    /// Forgets the oldest rows until the others fit in `limit` bytes.
    pub(super) fn shrink_to(&mut self, limit: u64) {
        while self.bytes > limit {
            self.forgotten += self.pop_oldest();
        }
    }

    /// Notes that a token holds all rows so far.
    pub(super) fn stage(&mut self, token: &Prepared, input: &Stream) {
        let rows = self.rows();
        self.staged =
            (rows > 0).then(|| Staged { rows, token: Arc::new(token.clone()), input: input.clone() });
    }

    /// Notes that the staged rows are delivered, but for the last `left`.
    pub(super) fn deliver_staged(&mut self, left: u64) {
        let Some(staged) = &mut self.staged else { return };
        let mut delivered = staged.rows.saturating_sub(left);
        staged.rows -= delivered;
        if staged.rows == 0 {
            self.staged = None;
        }
        while delivered > self.forgotten && !self.batches.is_empty() {
            self.forgotten += self.pop_oldest();
        }
        delivered = delivered.min(self.forgotten);
        self.forgotten -= delivered;
    }

    /// The rows that a successor could get neither from the token nor from memory.
    pub(super) fn lost_to(&self, successor: Option<&NamedSink>) -> u64 {
        let by_token = self.adopted_by(successor).map_or(0, |staged| staged.rows);
        let unfit =
            self.batches.range(self.batches_within(by_token)..).filter(|batch| !batch.fits(successor));
        self.forgotten.saturating_sub(by_token) + unfit.map(|batch| batch.count()).sum::<u64>()
    }

    /// Returns how a successor is to open, and the rows that it must be sent again. What it adopts with the token
    /// stays here until it has delivered that.
    pub(super) fn hand_over(&mut self, successor: Option<&NamedSink>) -> (Start, VecDeque<Arc<SinkBatch>>) {
        let Some(staged) = self.adopted_by(successor) else {
            return (Start::Fresh, std::mem::take(self).batches);
        };
        let (start, by_token) = (Start::Inherited((*staged.token).clone()), staged.rows);
        let later = self.batches.split_off(self.batches_within(by_token));
        self.forgotten = self.forgotten.min(by_token);
        self.batch_rows -= later.iter().map(|batch| batch.count()).sum::<u64>();
        self.bytes -= later.iter().map(|batch| batch.bytes).sum::<u64>();
        (start, later)
    }

    fn adopted_by(&self, successor: Option<&NamedSink>) -> Option<&Staged> {
        let (staged, next) = (self.staged.as_ref()?, successor?);
        (next.input == staged.input && next.destination.sink().adopts(&staged.token.token)).then_some(staged)
    }

    /// How many batches lie within the first `rows` undelivered rows.
    fn batches_within(&self, rows: u64) -> usize {
        let mut end = self.forgotten;
        let is_within = |batch: &&Arc<SinkBatch>| {
            end += batch.count();
            end <= rows
        };
        self.batches.iter().take_while(is_within).count()
    }

    /// Returns the number of rows in the batch that it has dropped.
    fn pop_oldest(&mut self) -> u64 {
        let Some(batch) = self.batches.pop_front() else { return 0 };
        self.batch_rows -= batch.count();
        self.bytes -= batch.bytes;
        batch.count()
    }
}
