//! The thread that runs the graph. All that happens to a step happens here, in order.
//!
//! Its [loop](run) does one bounded thing at a time and serves [commands](command) in between. It never waits inside a
//! step, a sink or a checkpoint, so control does not wait behind data.

mod changes;
mod checkpoints;
mod command;
mod rounds;
mod run;
mod state;

pub(crate) use command::{AttachedSource, Change, Changed, Command, Inspection, Refusal};
pub(crate) use state::{Driver, Parts, SourceState};
