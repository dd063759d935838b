//! The engine: it takes records from a pipeline's sources through its steps to its sinks, and changes any of these on
//! the way. `docs/architecture.md` follows a record, a checkpoint and a change through it.
//!
//! Work goes in rounds. The [`feed`] has chunks decoded and stamps them with watermarks. The [`driver`] takes the
//! chunks that are ready through the [`graph`], with all workers on one step at a time. Each of the [`sinks`] takes its
//! rows on a thread of its own. Between two rounds nothing is on its way, so a [`checkpoint`] or a change is simply
//! something that the driver does there.

mod batch;
pub mod change_plan;
mod checkpoint;
mod cluster;
mod deployment;
mod driver;
mod engine;
mod feed;
#[doc(hidden)]
pub mod fuzzing;
mod graph;
mod handle;
pub mod hop;
mod memory;
mod metrics;
mod operator;
mod options;
mod output;
mod planner;
mod process;
mod program;
pub mod request;
mod shadow;
#[cfg(test)]
mod simulation;
mod sinks;
pub mod status;
mod step;
mod transform;
mod union;
mod wall_clock;
pub mod watermark;
mod window;
mod workers;
mod worklist;

pub use cluster::{Changed, ClusterDeployment, Share};
pub use engine::{Engine, Outcome};
pub use feed::NamedSource;
pub use handle::Handle;
pub use options::Options;
pub use program::{HopInput, Program};
pub use request::Change;
pub use sinks::{Destination, NamedSink};
pub use step::Edge;
pub use wall_clock::WallClock;
