//! What the tests stand on: services, topics, a pipeline to vary, and events with their expected windows.

pub mod events;
mod hashes;
mod instance;
mod job;
pub mod reader;
mod strict;
mod tamperer;
pub mod topic;

pub use hashes::Hashes;
pub use instance::Instance;
pub use job::Job;
pub use strict::Strict;
pub use tamperer::Tamperer;
pub use topic::{Cluster, Topic};

/// The address of a service that all tests share.
fn shared(variable: &str) -> String {
    std::env::var(variable)
        .unwrap_or_else(|_| panic!("{variable} is not set: eval \"$(scripts/services up)\""))
}

/// A name that no other test and no earlier run has used.
pub fn unique(prefix: &str) -> String {
    format!("{prefix}-{:012x}", fastrand::u64(..1 << 48))
}
