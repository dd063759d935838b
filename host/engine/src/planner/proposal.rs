//! From a desired pipeline to the program that runs it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use mullion_model::operator::{Kind, Settings};
use mullion_model::{Diagnostic, Shape, Timestamp};
use mullion_sandbox::Sandbox;
use mullion_state::{Snapshot, StepId};

use super::desired::{Candidates, Cause, DesiredPipeline, Edit};
use super::history;
use super::obstacle::Obstacle;
use crate::deployment::{Assets, DeployedStep};
use crate::operator::{Configured, Loader};
use crate::program::{HopInput, Program, WiringError};
use crate::request::StateFate;
use crate::sinks::SinkMonitor;
use crate::status::VersionRecord;
use crate::step::{ProgramStep, StateMetrics};

const HISTORY_LENGTH: usize = 256;

/// What a desired pipeline meets.
pub(crate) struct Planner<'a> {
    pub(super) sandbox: &'a Sandbox,
    pub(crate) hop: Option<HopInput>,
    /// Absent at the start of a run.
    pub(super) running: Option<&'a Program>,
    /// A step that is not here has no state.
    pub(crate) state: BTreeMap<StepId, StateMetrics>,
    /// The sinks that go on as they are.
    pub(crate) sinks: Vec<Arc<SinkMonitor>>,
    /// Gives the state to try a migration on.
    pub(crate) snapshot: &'a dyn Fn() -> anyhow::Result<Snapshot>,
    /// The operators that were configured so far, by any proposal.
    known: RefCell<Vec<Arc<Configured>>>,
}

pub(crate) struct Proposal {
    pub(crate) program: Program,
    /// Each with what it does to its slot's state.
    pub(crate) edits: Vec<(Edit, StateFate)>,
    /// Those that run beside it.
    pub(crate) shadows: Candidates,
    /// Those of the program and of the shadows.
    pub(crate) assets: Assets,
    pub(crate) warnings: Vec<String>,
}

impl<'a> Planner<'a> {
    /// One that meets no state and no sinks.
    pub(crate) fn new(sandbox: &'a Sandbox, running: Option<&'a Program>) -> Self {
        Self {
            sandbox,
            hop: running.and_then(|running| running.hop.clone()),
            running,
            state: BTreeMap::new(),
            sinks: Vec::new(),
            snapshot: &|| Ok(Snapshot::default()),
            known: RefCell::new(running.map(Program::configured).unwrap_or_default()),
        }
    }

    pub(crate) fn propose(&self, desired: &DesiredPipeline) -> Result<Proposal, Obstacle> {
        let mut deployment = desired.deployment.clone();
        desired.edits.iter().for_each(|edit| self.edit(edit, &mut deployment.steps[edit.step]));
        let known = &mut *self.known.borrow_mut();
        let loader = &mut Loader { sandbox: self.sandbox, assets: &desired.assets, known };
        let mut program = Program::wire(desired.pipeline.clone(), self.hop.clone(), deployment, loader)
            .map_err(|WiringError { error, swapped_step }| match swapped_step {
                Some(step) => Obstacle::misfit(step, None, error),
                None => error.into(),
            })?;
        self.check_sinks(&program)?;

        let (mut edits, mut warnings) = (Vec::new(), Vec::new());
        for (index, step) in program.steps.iter_mut().enumerate() {
            let step = Arc::make_mut(step);
            self.keep_unchanged_operators(step);
            let fates = self.carry_state(desired, index, step, loader, &mut warnings)?;
            for (slot, fate) in fates.into_iter().enumerate() {
                record_version(desired, index, step, slot)?;
                edits.extend(desired.edit_of(index, slot).map(|edit| (edit.clone(), fate)));
            }
        }
        for (edit, fate) in &edits {
            self.check_migration(&program.steps[edit.step], edit, *fate, &mut warnings)?;
        }
        let shadows = self.keep_shadows(desired, &mut program, &mut warnings);
        program.assets = desired.assets.only(program.deployment().needed_assets())?;
        Ok(Proposal { program, edits, shadows, assets: desired.assets.clone(), warnings })
    }

    pub(super) fn state_of(&self, step: StepId) -> StateMetrics {
        self.state.get(&step).cloned().unwrap_or_default()
    }

    fn edit(&self, edit: &Edit, step: &mut DeployedStep) {
        let spent = self.state_of(step.id).spent_assigners;
        step.retired.retain(|(assigner, _)| !spent.contains(assigner));
        let slot = &mut step.slots[edit.slot];
        slot.refusal = None;
        slot.tried.retain(|tried| *tried != edit.entry);
        let old = slot.live.clone();
        if old.entry == edit.entry {
            return;
        }
        slot.live.entry = edit.entry.clone();
        slot.previous = Some(old.entry.clone());
        if edit.cause == Cause::Rollback {
            slot.note_tried(old.entry.clone());
        }
        // A step that starts empty has no windows for the old operator to close.
        if slot.kind == Kind::Window && step.key.is_some() {
            step.retired.push((step.assigner, old));
            step.assigner.0 += 1;
        }
    }

    /// Takes over the running operators that stay as they are, so that their counters go on.
    fn keep_unchanged_operators(&self, step: &mut ProgramStep) {
        let Some(old) = self.running.and_then(|running| running.step(step.id())) else { return };
        for (operator, slot) in step.operators.iter_mut().zip(old.deployed.slots_of(&step.spec)) {
            if let Some(same) = slot.map(|slot| &old.operators[slot]).filter(|old| old.is_like(operator)) {
                *operator = same.clone();
            }
        }
    }

    fn check_sinks(&self, next: &Program) -> Result<(), Diagnostic> {
        let Some(running) = self.running else { return Ok(()) };
        self.sinks
            .iter()
            .try_for_each(|sink| check_sink(sink, &running.shape(&sink.input), &next.shape(&sink.input)))
    }

    /// A shadow is compared with its step, and so goes when that changes.
    fn keep_shadows(
        &self,
        desired: &DesiredPipeline,
        program: &mut Program,
        warnings: &mut Vec<String>,
    ) -> Candidates {
        let mut shadows = Candidates::new();
        for (index, step) in program.steps.iter_mut().enumerate() {
            let cause = desired.edits.iter().find(|edit| edit.step == index).map(|edit| edit.cause);
            let old = self.running.and_then(|running| running.step(step.id()));
            let stays = cause.is_none() && old.is_some_and(|old| step.runs_like(old));
            let shadow = desired.shadows.get(step.name());
            if shadow.is_some() && !stays && cause != Some(Cause::Promote) {
                warnings.push(format!("the shadow of `{}` is dropped", step.name()));
            }
            let shadow = shadow.filter(|_| stays);
            Arc::make_mut(step).deployed.shadow = shadow.map(|shadow| shadow.entry.code.clone());
            shadows.extend(shadow.map(|shadow| (step.name().to_owned(), shadow.clone())));
        }
        shadows
    }
}

/// Whether a sink that was made for rows like `before` can take rows like `after`.
pub(super) fn check_sink(sink: &SinkMonitor, before: &Shape, after: &Shape) -> Result<(), Diagnostic> {
    let name = &sink.name;
    let mut needs = sink.needs.iter().filter_map(|column| before.schema.field(column));
    if let Some(lost) = needs.find(|&field| after.schema.field(&field.name) != Some(field)) {
        let (column, data_type) = (&lost.name, lost.data_type);
        return Err(Diagnostic::new(format!(
            "sink `{name}` needs the {data_type} column `{column}`, which would be gone"
        )));
    }
    if before.window_key != after.window_key {
        return Err(Diagnostic::new(format!(
            "sink `{name}` tells rows apart by key and window, which would change"
        )));
    }
    Ok(())
}

/// Notes what a slot now runs.
fn record_version(
    desired: &DesiredPipeline,
    index: usize,
    step: &mut ProgramStep,
    slot: usize,
) -> Result<(), Diagnostic> {
    let outgoing = &desired.deployment.steps[index].slots[slot].live.entry;
    let cause = desired.edit_of(index, slot).map(|edit| edit.cause);
    let (configured, slot) = (&step.operators[slot], &mut step.deployed.slots[slot]);
    slot.live = configured.setup.clone();
    let (cause, before) = match cause {
        Some(cause) => (cause.name(), desired.assets.settings(outgoing)?),
        None if slot.history.is_empty() => ("start", Settings::new()),
        None => return Ok(()),
    };
    let manifest = configured.operator.component().manifest();
    slot.history.drain(..slot.history.len().saturating_sub(HISTORY_LENGTH - 1));
    slot.history.push(VersionRecord {
        operator: manifest.name.clone(),
        version: manifest.version.clone(),
        sha256: slot.live.entry.code.clone(),
        time: Timestamp::now().to_string(),
        cause: cause.into(),
        settings: history::changes(
            &before,
            &desired.assets.settings(&slot.live.entry)?,
            &slot.secret_settings,
        ),
    });
    Ok(())
}
