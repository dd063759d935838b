//! Keyed state, and the store that checkpoints it.
//!
//! State has two layouts. [`Panes`] hold the accumulators of windows that all keys share: they are never
//! read to be updated, and reach the disk as sorted runs of partial accumulators. [`Keyed`] holds one record
//! for each key, with a timer, behind a write-back cache.
//!
//! A worker owns the state of its key groups and reads the disk through a [`Snapshot`] of the last
//! checkpoint. To take the next one it hands over what changed, goes on working, and later installs the result.

mod address;
mod cells;
mod damaged;
mod export;
mod flush;
mod folder;
#[doc(hidden)]
pub mod fuzzing;
mod join;
mod keyed;
mod pane_id;
mod panes;
mod parts;
mod run;
mod steps;
mod store;
mod table;

pub use address::{Address, StepId};
pub use damaged::Damaged;
pub use export::{export, import};
pub use flush::{Fold, Folded, PaneFlush, PaneUpdate, sample_panes};
pub use folder::FORMAT_VERSION;
pub use join::Joined;
pub use keyed::{Keyed, Overflow, Record, Slot, sample_records};
pub use pane_id::{AssignerId, PaneId};
pub use panes::{EntryCounts, Panes};
pub use parts::{Cell, Parts, PartsColumn, SlotId, StateTag};
pub use store::{Changelog, Changes, Commit, Header, Snapshot, Store};
pub use table::{KeySet, Table, WARM_KEYS};
