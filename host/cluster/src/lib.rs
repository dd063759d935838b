//! One pipeline on several machines. Kafka does the distributed part: its consumer group assigns the work, its
//! transactions commit it, and its compacted topics hold the state.
//!
//! The [`topology`] cuts the pipeline into stages wherever rows must be regrouped by key, and a [`hop`] takes them from
//! one stage to the next. A [`task`] is one partition of a stage, and is an ordinary engine. Its checkpoint is one
//! [`transaction`] that holds its [`changelog`], the rows for its hops, and its Kafka [`outputs`]. A [`member`] runs
//! the tasks that its [`membership`] of the consumer groups gives it, and [`control`] agrees with the other members on
//! what those tasks run.

mod brokers;
mod changelog;
mod consumer;
mod control;
mod distribute;
#[doc(hidden)]
pub mod fuzzing;
mod hop;
mod member;
mod membership;
mod outputs;
mod restore;
mod supported;
mod task;
mod tasks;
mod topics;
mod topology;
mod transaction;

pub use control::Control;
pub use distribute::distribute;
pub use outputs::keep_leftovers;
pub use topology::{Stage, Topology};
