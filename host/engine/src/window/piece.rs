//! The rows that one call to the aggregates takes.

use mullion_model::Timestamp;
use mullion_model::key::{KeyHash, Keys};
use mullion_model::operator::Assignment;
use mullion_state::WARM_KEYS;

use crate::batch::Batch;

/// A piece ends before it has more pairs of row and window than this.
pub(super) const MOST_PAIRS: usize = 1 << 17;

/// Some rows of a batch, with their windows.
pub(super) struct Piece<'a> {
    pub(super) batch: &'a Batch,
    pub(super) keys: &'a Keys,
    pub(super) rows: &'a [u32],
    pub(super) assignment: &'a Assignment,
}

impl Piece<'_> {
    /// The hashes of the next [`WARM_KEYS`] rows, to prefetch, once for each stretch of that many.
    #[inline]
    pub(super) fn keys_ahead(&self, position: usize) -> Option<impl Iterator<Item = KeyHash>> {
        let ahead =
            || self.rows[position..].iter().take(WARM_KEYS).map(|&row| self.keys.hashes[row as usize]);
        position.is_multiple_of(WARM_KEYS).then(ahead)
    }
}

/// What became of a piece.
#[derive(Default)]
pub(super) struct Placement {
    /// This many of its first rows are done.
    pub(super) rows: usize,
    pub(super) late: Vec<u32>,
    /// The next row has to wait until the clock has reached this.
    pub(super) advance_to: Option<Timestamp>,
}
