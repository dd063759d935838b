//! How members agree on what they run, and learn of each other. No record of the stream passes through here.
//!
//! The compacted [`control_topic`] holds numbered [`revisions`] of the pipeline, each with its [`definition`] and its
//! operators. [`admission`] and [`changes`] add revisions, and every task follows the latest. On the topic of
//! [`messages`], members report their part of the [`status`], and send [`requests`] to each other's tasks. The
//! [`listener`] reads both topics into a member's [`state`], and [`run`] is the member's life from start to stop.

mod admission;
mod changes;
mod control_topic;
mod definition;
#[cfg(test)]
mod fixture;
pub(crate) mod fuzzing;
mod listener;
mod members;
mod messages;
mod requests;
mod revisions;
mod run;
mod state;
mod status;
mod status_sum;

pub(crate) use run::bootstrap;
pub use state::Control;
