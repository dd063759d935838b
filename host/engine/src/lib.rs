//! The engine: it takes records from a source through a pipeline's steps to its sinks, and swaps operators on the way.
//!
//! Work goes in rounds. The [`feed`] has chunks decoded and stamps them with watermarks; the [`driver`] takes the
//! chunks that are ready through every step, with all workers on one step at a time; each sink's worker takes
//! the rows on a thread of its own. Between two rounds nothing is in flight, so a checkpoint or a swap is simply
//! something that the driver does there.

mod batch;
mod board;
pub mod change_plan;
mod checkpoint;
mod driver;
mod engine;
mod feed;
#[doc(hidden)]
pub mod fuzzing;
mod handle;
pub mod hop;
mod intake;
mod lineup;
mod options;
mod output;
mod plan;
mod process;
mod program;
pub mod request;
mod roster;
mod shadow;
mod share;
#[allow(dead_code, unused_imports)]
mod sinks;
mod source_progress;
mod standing;
pub mod status;
mod step;
mod swap;
mod transform;
mod wall_clock;
pub mod watermark;
mod watermarks;
mod window;
mod workers;
mod worklist;

pub use engine::{Engine, Outcome};
pub use handle::Handle;
pub use intake::Inlet;
pub use lineup::{Changed, Lineup};
pub use options::Options;
pub use plan::Plan;
pub use request::Change;
pub use share::Share;
pub use sinks::{Destination, NamedSink};
pub use wall_clock::WallClock;
