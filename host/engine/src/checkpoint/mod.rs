//! A checkpoint is one atomic write of all that has changed, taken when no rows are on their way. It is also how state
//! leaves memory, so the store never holds anything but a checkpoint.

mod coordinator;
mod manifest;
mod writer;

pub(crate) use coordinator::{Checkpointer, Completed, Holdup, Stored, Waiter};
pub(crate) use manifest::Manifest;
pub(crate) use writer::Finished;
