//! Where the engine's threads post how they are doing, so that `status` never has to wait for any of them.

mod diagnosis;
mod latency;
mod parts;
mod pulse;
mod recent;
mod registry;
mod report;

pub(crate) use parts::{SourceMetrics, SourceMonitor, StepMetrics};
pub(crate) use registry::StatusRegistry;
