//! The process step: it hands each key's rows and timers to a process operator.
//!
//! The result is that of taking one record at a time and firing every timer as the watermark passes it. Keys do not
//! affect each other, so a batch is done key by key, and its rows are put back in that order at the end.
//!
//! - A *visit* takes one key through its rows and due timers. A *run* is some of its rows with no timer between them.
//! - A *wave* gives every visited key its next run or timer, all in one call.
//! - An ordered operator's rows are *held* until the watermark reaches them.
//! - An *alarm* is a key's next processing-time timer.
//! - The *term* counts starts and switches. A key whose migration failed is *stuck* until the next term.

mod held;
mod logic;
mod map_log;
mod outputs;
mod record;
mod round;
mod shard;
mod step;
mod step_type;
mod turn;
mod visit;
mod waves;

pub(crate) use record::{KeyRecord, alarms_of};
pub(crate) use step::ProcessProgress;
pub(crate) use step_type::Process;
#[cfg(test)]
pub(crate) use {logic::ProcessLogic, step::ProcessInstances};
