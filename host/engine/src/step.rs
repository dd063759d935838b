//! A running step, of either kind.

use std::sync::Arc;

use anyhow::{Result, bail};
use mullion_model::Timestamp;
use mullion_state::{Snapshot, StepId};

use crate::batch::Batch;
use crate::output::Output;
use crate::transform::{TransformLogic, TransformStep};
use crate::window::{self, Logic, WindowProgress, WindowStep};
use crate::workers::Workers;

/// Instances of a step's operators, one set for each worker.
pub(crate) enum StepLogic {
    Transform(Vec<TransformLogic>),
    Window(Vec<Logic>),
}

/// A switch to other operators that can no longer fail.
pub(crate) enum Switch {
    Transform(Vec<TransformLogic>),
    Window(window::Switch),
}

pub(crate) enum Step {
    Transform(TransformStep),
    Window(WindowStep),
}

impl Step {
    /// The step as `snapshot` holds it. `swapped` says that it was stored under other operators.
    pub(crate) fn open(
        id: StepId,
        logic: StepLogic,
        progress: Option<WindowProgress>,
        snapshot: &Snapshot,
        swapped: bool,
    ) -> Result<Self> {
        Ok(match logic {
            StepLogic::Transform(logic) => Self::Transform(TransformStep::new(logic)),
            StepLogic::Window(logic) => {
                Self::Window(WindowStep::open(id, logic, progress.unwrap_or_default(), snapshot, swapped)?)
            }
        })
    }

    pub(crate) fn window(&self) -> Option<&WindowStep> {
        if let Self::Window(step) = self { Some(step) } else { None }
    }

    pub(crate) fn window_mut(&mut self) -> Option<&mut WindowStep> {
        if let Self::Window(step) = self { Some(step) } else { None }
    }

    /// The least watermark at which it has something to emit.
    pub(crate) fn next_close(&self) -> Option<Timestamp> {
        match self {
            Self::Transform(_) => None,
            Self::Window(step) => step.next_close(),
        }
    }

    pub(crate) fn feed(&mut self, batches: &[Arc<Batch>]) {
        match self {
            Self::Transform(step) => step.feed(batches),
            Self::Window(step) => step.feed(batches),
        }
    }

    /// Tells it the processing time. It only takes note; what falls due shows in [`Step::is_settled`].
    pub(crate) fn tick(&mut self, now: Timestamp) {
        match self {
            Self::Transform(_) => {}
            Self::Window(step) => step.tick(now),
        }
    }

    /// Whether it can have work when only the clock has moved.
    pub(crate) fn watches_clock(&self) -> bool {
        match self {
            Self::Transform(_) => false,
            Self::Window(step) => step.watches_clock(),
        }
    }

    /// Whether it is in the middle of rows that it was fed. No checkpoint can be taken then.
    pub(crate) fn has_rows(&self) -> bool {
        match self {
            Self::Transform(step) => step.has_rows(),
            Self::Window(step) => step.has_rows(),
        }
    }

    /// Whether it has nothing to do while its input is at `watermark`.
    pub(crate) fn is_settled(&self, watermark: Timestamp) -> bool {
        self.window().map_or(!self.has_rows(), |step| step.is_settled(watermark))
    }

    /// Does a bounded amount of work on its rows, and then towards `watermark`.
    pub(crate) fn work(&mut self, workers: &Workers, watermark: Timestamp) -> Result<Output> {
        match self {
            Self::Transform(step) => step.work(workers),
            Self::Window(step) => step.work(workers, watermark),
        }
    }

    pub(crate) fn prepare_switch(&self, logic: StepLogic) -> Result<Switch> {
        match (self, logic) {
            (Self::Transform(_), StepLogic::Transform(logic)) => Ok(Switch::Transform(logic)),
            (Self::Window(step), StepLogic::Window(logic)) => Ok(Switch::Window(step.prepare_switch(logic)?)),
            _ => bail!("a swap cannot change a step's kind"),
        }
    }

    /// Returns the old instances, for another thread to drop.
    pub(crate) fn switch(&mut self, switch: Switch) -> Option<StepLogic> {
        match (self, switch) {
            (Self::Transform(step), Switch::Transform(logic)) => {
                Some(StepLogic::Transform(step.switch(logic)))
            }
            (Self::Window(step), Switch::Window(switch)) => Some(StepLogic::Window(step.switch(switch))),
            _ => None,
        }
    }
}
