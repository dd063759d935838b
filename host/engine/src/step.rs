//! A running step, of any kind.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, bail};
use mullion_model::Timestamp;
use mullion_state::{AssignerId, Snapshot};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::batch::Batch;
use crate::board::StateFigures;
use crate::output::Output;
use crate::process::{ProcessLogic, ProcessProgress, ProcessStep};
use crate::roster::StepRoster;
use crate::transform::{TransformLogic, TransformStep};
use crate::window::{self, WindowLogic, WindowProgress, WindowStep};
use crate::workers::Workers;

/// Instances of a step's operators, one set for each worker.
pub(crate) enum StepLogic {
    Transform(Vec<TransformLogic>),
    Window(Vec<WindowLogic>),
    Process(Vec<ProcessLogic>),
}

/// A switch to other operators that can no longer fail.
pub(crate) enum Switch {
    Transform(Vec<TransformLogic>),
    Window(window::Switch),
    Process(Vec<ProcessLogic>),
}

pub(crate) enum Step {
    Transform(TransformStep),
    Window(WindowStep),
    Process(ProcessStep),
}

/// How far the steps with state have come, by name.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub(crate) windows: BTreeMap<String, WindowProgress>,
    pub(crate) processes: BTreeMap<String, ProcessProgress>,
}

impl Progress {
    pub(crate) fn forget(&mut self, step: &str) {
        self.windows.remove(step);
        self.processes.remove(step);
    }

    /// As much of a step's figures as a swap goes by, for those at the start of a run.
    pub(crate) fn figures(&self, step: &str) -> StateFigures {
        let of_windows = self.windows.get(step).map(|progress| &progress.remains);
        let remains = of_windows.or_else(|| self.processes.get(step).map(|progress| &progress.remains));
        let Remains { unmigrated, set_aside, spent_rules } = remains.cloned().unwrap_or_default();
        StateFigures { stale_in_panes: unmigrated, stuck: set_aside, spent_rules, ..StateFigures::default() }
    }
}

/// What a step's state still needs of earlier operators. The counts may be too high, and are never too low.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Remains {
    unmigrated: u64,
    set_aside: u64,
    spent_rules: Vec<AssignerId>,
}

impl Remains {
    pub(crate) fn of(figures: &StateFigures) -> Self {
        let spent_rules = figures.spent_rules.clone();
        Self { unmigrated: figures.unmigrated(), set_aside: figures.set_aside(), spent_rules }
    }
}

/// What the steps with state have in common.
pub(crate) trait Stateful {
    /// The watermark of its output.
    fn watermark(&self) -> Timestamp;
    /// Nothing falls due before the watermark reaches this.
    fn next_close(&self) -> Option<Timestamp>;
    /// Whether keys are being migrated, which [`Stateful::sweep`] does a little of.
    fn sweeps(&self) -> bool;
    fn sweep(&mut self) -> Result<()>;
    /// Lets go of cached keys that are on disk too, until the rest fit `budget`.
    fn shrink_to(&mut self, budget: usize);
    fn figures(&self) -> StateFigures;
    /// What it holds for one key.
    fn peek(&mut self, key: &[u8]) -> Result<Vec<Value>>;
}

impl Step {
    /// The step as `snapshot` holds it. `swapped` says that it was stored under other operators.
    pub(crate) fn open(
        StepRoster { id, name, .. }: &StepRoster,
        logic: StepLogic,
        progress: &mut Progress,
        snapshot: &Snapshot,
        swapped: bool,
    ) -> Result<Self> {
        Ok(match logic {
            StepLogic::Transform(logic) => Self::Transform(TransformStep::new(logic)),
            StepLogic::Window(logic) => {
                let progress = progress.windows.remove(name).unwrap_or_default();
                Self::Window(WindowStep::open(*id, logic, progress, snapshot, swapped)?)
            }
            StepLogic::Process(logic) => {
                let progress = progress.processes.remove(name).unwrap_or_default();
                Self::Process(ProcessStep::open(*id, logic, progress, snapshot, swapped)?)
            }
        })
    }

    pub(crate) fn window(&self) -> Option<&WindowStep> {
        if let Self::Window(step) = self { Some(step) } else { None }
    }

    pub(crate) fn window_mut(&mut self) -> Option<&mut WindowStep> {
        if let Self::Window(step) = self { Some(step) } else { None }
    }

    pub(crate) fn process_mut(&mut self) -> Option<&mut ProcessStep> {
        if let Self::Process(step) = self { Some(step) } else { None }
    }

    pub(crate) fn stateful(&self) -> Option<&dyn Stateful> {
        match self {
            Self::Transform(_) => None,
            Self::Window(step) => Some(step),
            Self::Process(step) => Some(step),
        }
    }

    pub(crate) fn stateful_mut(&mut self) -> Option<&mut dyn Stateful> {
        match self {
            Self::Transform(_) => None,
            Self::Window(step) => Some(step),
            Self::Process(step) => Some(step),
        }
    }

    /// The least watermark at which it has something to emit.
    pub(crate) fn next_close(&self) -> Option<Timestamp> {
        self.stateful()?.next_close()
    }

    pub(crate) fn feed(&mut self, batches: &[Arc<Batch>]) {
        match self {
            Self::Transform(step) => step.feed(batches),
            Self::Window(step) => step.feed(batches),
            Self::Process(step) => step.feed(batches),
        }
    }

    /// Every window that starts by `time` may lack records.
    pub(crate) fn lack_until(&mut self, time: Timestamp) {
        if let Self::Window(step) = self {
            step.lack_until(time);
        }
    }

    /// Tells it the processing time. It only takes note; what falls due shows in [`Step::is_settled`].
    pub(crate) fn tick(&mut self, now: Timestamp) {
        match self {
            Self::Transform(_) => {}
            Self::Window(step) => step.tick(now),
            Self::Process(step) => step.tick(now),
        }
    }

    /// Whether it can have work when only the clock has moved.
    pub(crate) fn watches_clock(&self) -> bool {
        match self {
            Self::Transform(_) => false,
            Self::Window(step) => step.watches_clock(),
            Self::Process(_) => true,
        }
    }

    /// Whether it is in the middle of rows that it was fed. No checkpoint can be taken then.
    pub(crate) fn has_rows(&self) -> bool {
        match self {
            Self::Transform(step) => step.has_rows(),
            Self::Window(step) => step.has_rows(),
            Self::Process(step) => step.has_rows(),
        }
    }

    /// Whether it has nothing to do while its input is at `watermark`.
    pub(crate) fn is_settled(&self, watermark: Timestamp) -> bool {
        match self {
            Self::Transform(step) => !step.has_rows(),
            Self::Window(step) => step.is_settled(watermark),
            Self::Process(step) => step.is_settled(watermark),
        }
    }

    /// Does a bounded amount of work on its rows, and then towards `watermark`.
    pub(crate) fn work(&mut self, workers: &Workers, watermark: Timestamp) -> Result<Output> {
        match self {
            Self::Transform(step) => step.work(workers),
            Self::Window(step) => step.work(workers, watermark),
            Self::Process(step) => step.work(workers, watermark),
        }
    }

    pub(crate) fn prepare_switch(&self, logic: StepLogic) -> Result<Switch> {
        match (self, logic) {
            (Self::Transform(_), StepLogic::Transform(logic)) => Ok(Switch::Transform(logic)),
            (Self::Window(step), StepLogic::Window(logic)) => Ok(Switch::Window(step.prepare_switch(logic)?)),
            (Self::Process(_), StepLogic::Process(logic)) => Ok(Switch::Process(logic)),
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
            (Self::Process(step), Switch::Process(logic)) => Some(StepLogic::Process(step.switch(logic))),
            _ => None,
        }
    }
}
