//! One pipeline on several machines. Kafka does the distributed part: its consumer group assigns the work, its
//! transactions commit it, and its compacted topics hold the state.
//!
//! The [`topology`] cuts the pipeline into stages wherever rows must be regrouped. A [`task`] is one partition of a
//! stage, and is an ordinary engine. Its checkpoint is one transaction that holds its [`changelog`], the rows that it
//! [`relay`]s to later stages, and its Kafka [`outputs`]. A [`member`] runs the tasks that the group gives it,
//! and its [`control`] agrees with the others on what those run.

mod brokers;
mod changelog;
mod control;
mod distribute;
#[doc(hidden)]
pub mod fuzzing;
mod member;
mod membership;
mod outputs;
mod relay;
mod restore;
mod task;
mod tasks;
mod topics;
mod topology;
mod transaction;

pub use control::Control;
pub use distribute::distribute;
pub use outputs::keep_leftovers;
pub use topology::{Stage, Topology};
