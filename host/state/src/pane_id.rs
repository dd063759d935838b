//! What names a pane. Its encoding is part of the stored format.

use std::sync::Arc;

use mullion_model::{Bounds, Timestamp};
use serde::{Deserialize, Serialize};

/// Names one of the window operators that a step has had.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct AssignerId(pub u32);

impl AssignerId {
    /// The assigner of panes that hold the host's own notes. Of a key's parts there, the last alone counts.
    pub const NOTES: Self = Self(u32::MAX);
    /// The assigner of blocks: slices that are kept merged, in memory alone, until one of them changes.
    pub const BLOCKS: Self = Self(u32::MAX - 1);
}

/// A window or a slice, as one window operator assigned it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PaneId {
    /// The operator that assigned it.
    pub assigner: AssignerId,
    /// Its span.
    pub bounds: Bounds,
    /// The end that counts for its expiry.
    pub kept_until: Timestamp,
    /// Its label, or no bytes.
    pub label: Arc<[u8]>,
}
