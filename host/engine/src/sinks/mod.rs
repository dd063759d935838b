//! The sinks of a run: a queue and a thread for each, so that the driver never waits inside a call to one.
//!
//! A *sink* is a name in the pipeline, and keeps its [`queue`] for as long as it has that name. A [`worker`] is the
//! thread that serves the queue with one connector. When `apply` changes the sink, a *successor* waits for the queue.
//! It gets it once the worker has delivered its rows and left, or takes it from a worker that is stuck, together with
//! the rows that are [`retained`] for that case. A successor gives up rows only with the user's consent.

mod destination;
mod monitor;
mod order;
mod queue;
mod retained;
mod set;
mod shutdown;
mod state;
#[cfg(test)]
mod tests;
mod worker;

pub(crate) use destination::SinkChange;
pub use destination::{Destination, NamedSink};
pub(crate) use monitor::SinkMonitor;
pub(crate) use queue::{DroppedRows, SinkStopped};
pub(crate) use set::{Preparing, Sinks};
pub(crate) use shutdown::SinkShutdown;
pub(crate) use state::Undelivered;
