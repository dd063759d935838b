//! Works out the program that follows from swapping some operators, or why there is none. It changes nothing.

mod file;
mod history;
mod misfit;
mod state;

use std::sync::Arc;

use mullion_model::operator::{Kind, Settings};
use mullion_model::pipeline::Pipeline;
use mullion_model::{Diagnostic, Timestamp};
use mullion_sandbox::Sandbox;
use mullion_state::Snapshot;

use crate::board::StateFigures;
use crate::plan::{Loader, Plan, StepPlan};
use crate::program::Program;
use crate::request::{RequestError, StateFate};
use crate::roster::{Assets, Entry, Roster, StepRoster};
use crate::sinks::SinkMonitor;
use crate::status::VersionRecord;
pub(crate) use file::Reading;
pub(crate) use misfit::Fitting;

const HISTORY_LENGTH: usize = 256;

/// What brings an operator in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    Swap,
    Promote,
    Rollback,
    File,
}

impl Cause {
    /// As a history has it.
    fn name(self) -> &'static str {
        ["swap", "promote", "rollback", "file"][self as usize]
    }

    pub(crate) fn named(name: &str) -> Self {
        [Self::Swap, Self::Promote, Self::Rollback]
            .into_iter()
            .find(|it| it.name() == name)
            .unwrap_or(Self::File)
    }
}

/// One slot gets another entry.
#[derive(Clone)]
pub(crate) struct Edit {
    pub(crate) step: usize,
    pub(crate) slot: usize,
    pub(crate) entry: Entry,
    pub(crate) cause: Cause,
    pub(crate) reset_state: bool,
}

/// Why there is no next program.
pub(crate) enum Obstacle {
    Refused(Diagnostic),
    /// There will be once an earlier migration has reached all the state.
    Sweeping,
    /// Something failed that is no fault of the swap.
    Failed(anyhow::Error),
}

impl From<Diagnostic> for Obstacle {
    fn from(refusal: Diagnostic) -> Self {
        Self::Refused(refusal)
    }
}

/// At the start of a run.
impl From<Obstacle> for anyhow::Error {
    fn from(obstacle: Obstacle) -> Self {
        match obstacle {
            Obstacle::Refused(refusal) => refusal.into(),
            Obstacle::Sweeping => unfinished_migration().into(),
            Obstacle::Failed(error) => error,
        }
    }
}

impl From<Obstacle> for RequestError {
    fn from(obstacle: Obstacle) -> Self {
        match obstacle {
            Obstacle::Refused(refusal) => Self::Refused(Diagnostic { place: None, ..refusal }),
            Obstacle::Sweeping => Self::Refused(unfinished_migration()),
            Obstacle::Failed(error) => crate::handle::failed(error),
        }
    }
}

fn unfinished_migration() -> Diagnostic {
    Diagnostic::new("an earlier migration is not done").help("run the pipeline as it was until it is")
}

/// What the edits meet.
pub(crate) struct Situation<'a> {
    pub(crate) sandbox: &'a Sandbox,
    pub(crate) pipeline: Arc<Pipeline>,
    pub(crate) roster: Roster,
    /// Those of the roster and of the edits.
    pub(crate) assets: Assets,
    /// Absent at the start of a run.
    pub(crate) running: Option<&'a Program>,
    /// For each step.
    pub(crate) figures: Vec<StateFigures>,
    pub(crate) sinks: Vec<Arc<SinkMonitor>>,
    /// Gives the state to try a migration on.
    pub(crate) snapshot: &'a dyn Fn() -> anyhow::Result<Snapshot>,
}

pub(crate) struct Proposal {
    pub(crate) program: Program,
    /// For each edit.
    pub(crate) fates: Vec<StateFate>,
    pub(crate) warnings: Vec<String>,
}

impl Situation<'_> {
    pub(crate) fn propose(&self, edits: &[Edit]) -> Result<Proposal, Obstacle> {
        let mut roster = self.roster.clone();
        edits.iter().for_each(|edit| self.apply(edit, &mut roster.steps[edit.step]));
        let known = self.running.map(Program::configured).unwrap_or_default();
        let mut loader = Loader { sandbox: self.sandbox, assets: &self.assets, known };
        let mut plan = Plan::of(&self.pipeline, &roster, &mut loader)?;
        if let Some(running) = self.running {
            plan.keep_unchanged(&running.plan);
        }
        self.check_sinks(&plan)?;

        let (mut fates, mut warnings) = (vec![StateFate::TakenOver; edits.len()], Vec::new());
        for (index, (step, step_plan)) in roster.steps.iter_mut().zip(&plan.steps).enumerate() {
            self.check_key(index, step, step_plan)?;
            for slot in 0..step.slots.len() {
                let edit = edits.iter().position(|edit| (edit.step, edit.slot) == (index, slot));
                let fate = self.carry_state(
                    index,
                    slot,
                    step,
                    step_plan,
                    edit.map(|edit| &edits[edit]),
                    &mut loader,
                    &mut warnings,
                )?;
                edit.into_iter().for_each(|edit| fates[edit] = fate);
                self.record(index, slot, step, step_plan, edit.map(|edit| edits[edit].cause))?;
            }
        }
        let program = Program::new(self.pipeline.clone(), roster, plan, &mut loader)?;
        for (edit, &fate) in edits.iter().zip(&fates) {
            self.check_older_states(&program, edit, &mut warnings)?;
            if fate == StateFate::Migrated {
                self.try_migration(&program, edit)?;
            }
        }
        Ok(Proposal { program, fates, warnings })
    }

    fn apply(&self, edit: &Edit, step: &mut StepRoster) {
        let slot = &mut step.slots[edit.slot];
        let old = slot.live.clone();
        (slot.refusal, step.shadow) = (None, None);
        slot.tried.retain(|tried| *tried != edit.entry);
        step.retired.retain(|(rule, _)| !self.figures[edit.step].spent_rules.contains(rule));
        if old.entry == edit.entry {
            return;
        }
        (slot.live.entry, slot.previous) = (edit.entry.clone(), Some(old.entry.clone()));
        if edit.cause == Cause::Rollback {
            slot.note_tried(old.entry.clone());
        }
        if slot.kind == Kind::Window {
            step.retired.push((step.rule, old));
            step.rule.0 += 1;
        }
    }

    fn check_sinks(&self, plan: &Plan) -> Result<(), Diagnostic> {
        for (sink, running) in self.sinks.iter().filter_map(|sink| Some((sink, self.running?))) {
            let (before, after) = (running.plan.shape(&sink.input), plan.shape(&sink.input));
            let needs = sink.needs.iter().filter_map(|name| before.schema.field(name));
            if let Some(lost) =
                needs.into_iter().find(|&field| after.schema.field(&field.name) != Some(field))
            {
                let (name, column, data_type) = (&sink.name, &lost.name, lost.data_type);
                return Err(Diagnostic::new(format!(
                    "sink `{name}` needs the {data_type} column `{column}`, which would be gone"
                )));
            }
            if before.window_key != after.window_key {
                return Err(Diagnostic::new(format!(
                    "sink `{}` tells rows apart by key and window, which would change",
                    sink.name
                )));
            }
        }
        Ok(())
    }

    fn check_key(&self, index: usize, step: &mut StepRoster, plan: &StepPlan) -> Result<(), Diagnostic> {
        if !step.has_state() || *step.key.get_or_insert_with(|| plan.key.clone()) == plan.key {
            return Ok(());
        }
        let listed = |key: &mullion_model::Schema| {
            Vec::from_iter(key.fields().iter().map(|field| format!("{}: {}", field.name, field.data_type)))
                .join(", ")
        };
        let (name, stored) = (&step.name, step.key.as_ref().map(listed).unwrap_or_default());
        Err(Diagnostic::new(format!(
            "the key of step `{name}` would be ({}), and its state is keyed by ({stored})",
            listed(&plan.key)
        ))
        .at(&self.pipeline.steps[index].place)
        .help(format!("keep the key, or run with --drop-step {name} to start the step empty")))
    }

    /// Notes what a slot now runs.
    fn record(
        &self,
        index: usize,
        slot: usize,
        step: &mut StepRoster,
        plan: &StepPlan,
        cause: Option<Cause>,
    ) -> Result<(), Diagnostic> {
        let outgoing = &self.roster.steps[index].slots[slot].live.entry;
        let (configured, slot) = (&plan.operators[slot], &mut step.slots[slot]);
        slot.live = configured.setup.clone();
        let (cause, before) = match cause {
            Some(cause) => (cause.name(), self.assets.settings(outgoing)?),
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
                &self.assets.settings(&slot.live.entry)?,
                &slot.secret_settings,
            ),
        });
        Ok(())
    }
}
