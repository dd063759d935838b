//! What one piece of rows does to its keys' windows, kept so that it can be undone if an aggregate fails.

use mullion_model::{Blobs, Bounds, Timestamp};
use mullion_state::Slot;

use super::record::{KeyCounter, Window};
use crate::window::emit::RowHeaders;

/// How to take back one row's effect on one of its key's windows.
pub(super) enum Undo {
    Created,
    Extended { bounds: Bounds, emitted: bool },
    Merged(Vec<Window>),
    Counted(KeyCounter),
}

/// What one piece of rows has done so far.
#[derive(Default)]
pub(super) struct Update {
    /// The keys that had no state. Those that still have none must be released from the cache.
    pub(super) loaded: Vec<Slot>,
    /// For each pair of row and window: the row, its key, and the window as it was assigned.
    pub(super) picks: Vec<u32>,
    pub(super) places: Vec<(Slot, Bounds)>,
    pub(super) undo: Vec<(Slot, usize, Undo)>,
    pub(super) withdrawn_keys: Blobs,
    pub(super) withdrawn: RowHeaders,
    /// The count windows that are full, each with the time of the row that filled it and the key's counter then.
    pub(super) filled: Vec<(Slot, Bounds, Timestamp, KeyCounter)>,
    /// A key that has to expire before the next row can be placed.
    pub(super) overdue: Option<Slot>,
}
