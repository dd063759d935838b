//! The traits behind which the rest of the engine sees a step.

use std::any::Any;
use std::sync::Arc;

use anyhow::{Context, Result};
use mullion_model::operator::Fault;
use mullion_model::{Diagnostic, Timestamp};
use mullion_state::{Changes, Commit, Snapshot, StateTag, StepId};
use serde_json::Value;

use super::plan::{Edge, ProgramStep};
use super::progress::{Progress, StateMetrics};
use crate::batch::Batch;
use crate::output::Output;
use crate::watermark::Frontier;
use crate::workers::Workers;

/// The accumulators or keys that a migration is tried on.
pub(crate) const MIGRATION_SAMPLE: usize = 256;

/// One kind of step: how it is checked, and how it is made.
pub(crate) trait StepType: Sync {
    /// Checks that the step fits its input, and says what its rows are like.
    fn output(&self, step: &ProgramStep) -> Result<Edge, Diagnostic>;

    /// Starts instances of its operators for each of `workers`.
    fn logic(&self, step: &ProgramStep, workers: usize) -> Result<Box<dyn Logic>, Fault>;

    /// What is allowed, but probably not what the user wants.
    fn warning(&self, _step: &ProgramStep) -> Option<String> {
        None
    }

    /// Checks that its operators can work beside the retired ones.
    fn check_retired(&self, _step: &ProgramStep) -> Result<(), Diagnostic> {
        Ok(())
    }

    /// Migrates a sample of the stored state that is tagged `from`, and returns the first fault.
    fn try_migration(
        &self,
        _step: &ProgramStep,
        _from: StateTag,
        _state: &Snapshot,
    ) -> Result<Option<Fault>> {
        Ok(None)
    }
}

/// All of a step but its state: its settings, and running instances of its operators.
pub(crate) trait Logic: Any + Send {
    /// The step, with this logic and the state that a checkpoint holds for it.
    fn restore(self: Box<Self>, from: Restore<'_>) -> Result<Box<dyn Step>>;
}

/// What a checkpoint holds for one step.
#[derive(Clone, Copy)]
pub(crate) struct Restore<'a> {
    pub(crate) id: StepId,
    pub(crate) name: &'a str,
    pub(crate) progress: &'a Progress,
    pub(crate) snapshot: &'a Snapshot,
    /// The state was stored under other operators.
    pub(crate) is_swapped: bool,
    /// The pipeline has given no row before.
    pub(crate) is_first_run: bool,
}

impl<'a> Restore<'a> {
    /// For a step that was stored as it is, or not at all, in a pipeline that has run.
    pub(crate) fn of(step: &'a ProgramStep, progress: &'a Progress, snapshot: &'a Snapshot) -> Self {
        Self { id: step.id(), name: step.name(), progress, snapshot, is_swapped: false, is_first_run: false }
    }
}

/// A running step: a state machine with no thread and no clock. Rows and time come in at numbered ports. Those calls
/// only take note, and [`Step::work`] does what follows from them.
pub(crate) trait Step: Send {
    /// Queues rows.
    fn push(&mut self, port: usize, batches: &[Arc<Batch>]);

    /// Says how far a port's input has come, after all the rows that were pushed so far.
    fn advance(&mut self, port: usize, frontier: Frontier);

    /// Sets the processing time.
    fn tick(&mut self, _now: Timestamp) {}

    /// Whether it can have work when only the clock has moved.
    fn watches_clock(&self) -> bool {
        false
    }

    /// Says that its input lacks records up to `time`, so that windows which start by then are partial.
    fn lack_until(&mut self, _time: Timestamp) {}

    /// Whether it has rows that are not yet part of its state. No checkpoint can be taken then.
    fn has_rows(&self) -> bool;

    /// Whether it has nothing to do.
    fn is_settled(&self) -> bool {
        !self.has_rows()
    }

    /// Does a bounded amount of work: first on its rows, and then on what time has made due.
    fn work(&mut self, workers: &Workers) -> Result<Output>;

    /// How far its output has come, after all the rows that it has given so far.
    fn frontier(&self) -> Frontier;

    /// Does all of a switch that can fail, and changes nothing in the step.
    fn prepare_switch(&self, _logic: &mut dyn Logic) -> Result<()> {
        Ok(())
    }

    /// Goes on with prepared logic. The old instances take its place, for another thread to drop.
    fn switch(&mut self, logic: &mut dyn Logic);

    /// Hands what has changed to a checkpoint. If it returns anything, [`Step::install`] comes before the next call.
    fn freeze(&mut self, _changes: &mut Changes) -> Result<Option<Box<dyn Frozen>>> {
        Ok(None)
    }

    /// Learns that `snapshot` holds what it froze.
    fn install(&mut self, _frozen: &mut dyn Frozen, _snapshot: &Snapshot) {}

    /// What it holds for one key, as rows.
    fn lookup(&mut self, _key: &[u8]) -> Result<Vec<Value>> {
        Ok(Vec::new())
    }

    /// Whether it has stored keys to migrate, which [`Step::sweep`] does a few at a time.
    fn sweeps(&self) -> bool {
        false
    }

    fn sweep(&mut self) -> Result<()> {
        Ok(())
    }

    /// Lets go of cached keys that are on disk too, until the rest fit `budget`.
    fn shrink_to(&mut self, _budget: usize) {}

    /// The least watermark at which it has something to emit.
    fn next_close(&self) -> Option<Timestamp> {
        None
    }

    fn metrics(&self) -> StateMetrics {
        StateMetrics::default()
    }
}

/// A step's part of a checkpoint, on its way to the store.
pub(crate) trait Frozen: Any + Send {
    /// Runs on the checkpoint's thread, while the step goes on.
    fn write(&mut self, step: &ProgramStep, commit: &mut Commit<'_>, progress: &mut Progress) -> Result<()>;
}

/// Gives a step its own type of [`Logic`] or [`Frozen`] back.
pub(crate) fn downcast<T: Any>(value: &mut dyn Any) -> Result<&mut T> {
    value.downcast_mut().context("a step cannot change its kind")
}
