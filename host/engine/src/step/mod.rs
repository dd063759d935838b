//! What all kinds of step have in common. A new kind implements [`StepType`], [`Logic`] and [`Step`] in a module of
//! its own, and gets a line in [`step_type`](crate::program::step_type).

mod machine;
mod plan;
mod progress;

pub(crate) use machine::{Frozen, Logic, MIGRATION_SAMPLE, Restore, Step, StepType, downcast};
pub use plan::Edge;
pub(crate) use plan::ProgramStep;
pub(crate) use progress::{Progress, Remains, StateMetrics, StepProgress};
