//! The one routine that carries a proposal out, whoever has asked for it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mullion_model::Diagnostic;
use mullion_state::{Snapshot, StepId};

use super::shared::{Handle, Shadow};
use crate::checkpoint::{Holdup, Manifest, Stored, Waiter};
use crate::deployment::Assets;
use crate::driver::{Change, Changed, Command, Inspection, Refusal};
use crate::graph::StepChange;
use crate::planner::{Candidate, Cause, DesiredPipeline, Obstacle, Planner, Proposal};
use crate::program::step_type;
use crate::request::RequestError;
use crate::shadow::ShadowInput;
use crate::step::{ProgramStep, Progress, Restore};

const POLL: Duration = Duration::from_millis(20);
/// How long a request waits for a source that is in trouble at the start of the run.
const OPENING_PATIENCE: Duration = Duration::from_secs(5);

/// What a change does besides the steps' part. Only `apply` has any.
pub(super) trait Rewiring {
    /// Adds the sources and sinks, last of all that can fail before the driver gets the change.
    fn add_to(&mut self, _change: &mut Change) -> Result<(), RequestError> {
        Ok(())
    }

    /// Puts the sources back as they were, after a refusal.
    fn undo(&mut self, _change: Change) {}
}

impl Rewiring for () {}

pub(super) struct Done {
    pub(super) changed: Changed,
    /// Why no checkpoint is known to hold the change.
    pub(super) doubt: Option<String>,
}

impl Handle {
    /// Runs `work` on things as they are now. With `waits`, it runs it again for as long as an earlier migration is in
    /// its way.
    pub(super) fn with_planner<T>(
        &self,
        waits: bool,
        work: impl Fn(Planner<'_>, &Inspection, DesiredPipeline) -> Result<T, Obstacle>,
    ) -> Result<T, Obstacle> {
        loop {
            let now = self.inspect()?;
            let snapshot = || Ok(self.checkpoint(true, None)?.snapshot);
            let mut planner = Planner::new(&self.run.sandbox, Some(&now.program));
            planner.state.clone_from(&now.state);
            planner.sinks.clone_from(&now.sinks);
            planner.snapshot = &snapshot;
            let mut current = DesiredPipeline::of(&now.program);
            for (step, shadow) in &*self.shadows.lock() {
                current.shadows.insert(step.clone(), shadow.candidate.clone());
                current.assets = current.assets.with(&shadow.assets);
            }
            match work(planner, &now, current) {
                Err(Obstacle::Sweeping) if waits => self.wait_for_sweep()?,
                done => return done,
            }
        }
    }

    fn inspect(&self) -> Result<Inspection, RequestError> {
        let asked = Instant::now();
        loop {
            if let Some(inspection) = self.ask(Command::Inspect)? {
                return Ok(inspection);
            }
            let trouble = self.status().sources.into_iter().find_map(|source| source.trouble);
            if let Some(trouble) = trouble.filter(|_| asked.elapsed() > OPENING_PATIENCE) {
                let waiting = Diagnostic::new(format!("the run has yet to open its sources: {trouble}"));
                return Err(RequestError::Unavailable(
                    waiting.help("try again, or start it with a mended file"),
                ));
            }
            std::thread::sleep(POLL);
        }
    }

    pub(super) fn wait_for_sweep(&self) -> Result<(), RequestError> {
        loop {
            let now = self.inspect()?;
            if now.state.values().all(|step| step.unmigrated() == 0) {
                return Ok(());
            }
            if let Some(holdup) = now.holdup {
                let stuck = Diagnostic::new(format!(
                    "an earlier migration has not reached all the state, and {holdup}"
                ));
                return Err(RequestError::Refused(
                    stuck.help("roll back, or swap to an operator that migrates from both versions"),
                ));
            }
            std::thread::sleep(POLL);
        }
    }

    /// Starts what a proposal needs, has the driver switch to it, and waits for a checkpoint that holds it. The caller
    /// holds the lock for changes.
    pub(super) fn carry_out(
        &self,
        proposal: Proposal,
        rewiring: &mut dyn Rewiring,
    ) -> Result<Done, RequestError> {
        let Proposal { program, edits, shadows, assets, .. } = proposal;
        let (running, program) = (self.run.registry.program(), Arc::new(program));
        let cause_of = |step: &str| {
            edits.iter().find(|(edit, _)| program.steps[edit.step].name() == step).map(|(edit, _)| edit.cause)
        };
        let mut change = Change::new(program.clone());
        for step in &program.steps {
            let old = running.step(step.id());
            if cause_of(step.name()).is_some() || !old.is_some_and(|old| step.runs_like(old)) {
                self.start_step(step, old.map(|old| &**old), &mut change)?;
            }
        }
        if let Err(error) = rewiring.add_to(&mut change) {
            rewiring.undo(change);
            return Err(error);
        }
        let changed = match self.ask(|reply| Command::Change(Box::new(change), reply))? {
            Ok(changed) => changed,
            Err(Refusal { error, change }) => {
                rewiring.undo(*change);
                return Err(error);
            }
        };
        for (edit, _) in &edits {
            let step = &program.steps[edit.step];
            let entry = &step.deployed.slots[edit.slot].name;
            tracing::info!(step = step.name(), entry, sha256 = edit.entry.code, "swapped");
        }

        self.shadows.lock().retain(|name, shadow| {
            if shadows.get(name).is_some_and(|wanted| wanted.since == shadow.candidate.since) {
                return true;
            }
            let (old, new, cause) = (running.step_named(name), program.step_named(name), cause_of(name));
            if cause == Some(Cause::Promote)
                || cause.is_none() && old.zip(new).is_some_and(|(old, new)| new.runs_like(old))
            {
                shadow.input.close();
                return false;
            }
            shadow.input.drop_because("its step was swapped");
            // It stays in the status only where the user has not touched its step, and so may wonder.
            cause.is_none() && Arc::ptr_eq(&running.pipeline, &program.pipeline)
        });
        for (index, step) in program.steps.iter().enumerate() {
            if let Some(candidate) =
                shadows.get(step.name()).filter(|_| !self.shadows.lock().contains_key(step.name()))
            {
                self.start_shadow(index, candidate, &assets)?;
            }
        }

        // The switch has happened, so a checkpoint that does not come is no refusal.
        let doubt = match self.checkpoint(false, None) {
            Ok(Stored { holdup, .. }) => {
                holdup.map(|holdup| format!("{holdup}, so no checkpoint holds this yet"))
            }
            Err(_) => Some("the run ended before it confirmed that a checkpoint holds this".into()),
        };
        Ok(Done { changed, doubt })
    }

    /// Starts a step's operators here, so that the stream need not wait for that.
    fn start_step(
        &self,
        step: &ProgramStep,
        old: Option<&ProgramStep>,
        change: &mut Change,
    ) -> anyhow::Result<()> {
        let workers = step.workers_of(self.run.options.workers);
        let logic = step_type(&step.spec).logic(step, workers)?;
        let next = match old {
            None => StepChange::Start(logic.restore(Restore::of(
                step,
                &Progress::default(),
                &Snapshot::default(),
            ))?),
            Some(old) if step.deployed.has_state() && old.workers_of(self.run.options.workers) != workers => {
                change.reopened.push((step.id(), logic));
                return Ok(());
            }
            Some(_) => StepChange::Switch(logic),
        };
        change.steps.insert(step.id(), next);
        Ok(())
    }

    fn start_shadow(&self, index: usize, candidate: &Candidate, assets: &Assets) -> Result<(), RequestError> {
        let trial = self.with_planner(true, |planner, _, mut current| {
            current.assets = current.assets.with(assets);
            planner.propose(&current.with_edits(vec![candidate.edit(index, Cause::Swap)]))
        });
        let mut step = ProgramStep::clone(&trial.map_err(Obstacle::without_place)?.program.steps[index]);
        // It shares the step's other operators with the running program, and must not add to their counters and cost.
        step.operators.iter_mut().for_each(|operator| *operator = operator.twin());
        let (input, inbox) = ShadowInput::new(candidate.status(), self.run.options.memory().shadow());
        let Stored { snapshot, holdup } = self.checkpoint(true, Some((step.id(), input.clone())))?;
        if let Some(holdup) = holdup {
            input.close();
            return Err(no_rows_to_compare(&holdup));
        }
        let start = || -> anyhow::Result<()> {
            let progress = Manifest::read(&snapshot)?.progress;
            let machine =
                step_type(&step.spec).logic(&step, 1)?.restore(Restore::of(&step, &progress, &snapshot))?;
            inbox.start(machine, step.output.shape.window_key.clone())
        };
        start()?;
        let own = assets
            .only([&*candidate.entry.code, &candidate.entry.settings])
            .map_err(RequestError::Refused)?;
        self.shadows
            .lock()
            .insert(step.name().into(), Shadow { candidate: candidate.clone(), assets: own, input });
        Ok(())
    }

    /// Refuses to promote a shadow that has been dropped.
    pub(super) fn check_promotions(&self, proposal: &Proposal) -> Result<(), RequestError> {
        let shadows: &BTreeMap<_, _> = &self.shadows.lock();
        for (edit, _) in proposal.edits.iter().filter(|(edit, _)| edit.cause == Cause::Promote) {
            let step = proposal.program.steps[edit.step].name();
            shadows.get(step).map_or(Ok(()), |shadow| shadow.ensure_running(step))?;
        }
        Ok(())
    }

    pub(super) fn checkpoint(
        &self,
        needs_state: bool,
        shadow: Option<(StepId, ShadowInput)>,
    ) -> Result<Stored, RequestError> {
        self.ask(|reply| Command::Checkpoint(Waiter { needs_state, shadow, reply }))
    }
}

pub(super) fn no_rows_to_compare(holdup: &Holdup) -> RequestError {
    let message = match holdup {
        Holdup::Paused => "a paused pipeline has no rows to compare".into(),
        Holdup::StalledSink(_) => format!("{holdup}, so there are no rows to compare"),
    };
    RequestError::Refused(Diagnostic::new(message).help("swap without --shadow"))
}
