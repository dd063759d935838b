//! Swaps, shadows, promotions and rollbacks. Each is compiled, checked and started here, and only then shown to the driver.

use std::sync::Arc;
use std::time::Duration;

use mullion_model::pipeline::Pipeline;
use mullion_model::{Diagnostic, Timestamp};
use mullion_sandbox::Component;

use super::edits::{self, report};
use super::{Handle, Shadow, failed, lookup};
use crate::driver::{Command, Stored, Waiter};
use crate::program::Program;
use crate::request::{Change, Effect, RequestError, Swap, SwapMode, SwapReport};
use crate::roster::{Assets, StepRoster};
use crate::shadow::Tap;
use crate::status::ShadowStatus;
use crate::swap::{Cause, Edit, Obstacle, Proposal, Situation};

const SWEEP_POLL: Duration = Duration::from_millis(20);

impl Handle {
    /// Carries out a change, unless its step is at another revision than `expected`. One that goes live returns once
    /// a checkpoint holds it.
    pub fn change(&self, change: &Change, expected: Option<&str>) -> Result<SwapReport, RequestError> {
        let loaded = edits::load(&self.0.board.program(), &self.0.sandbox, change)?;
        let _changing = self.0.changing.lock();
        let (step, slots) = lookup::slots_named(&self.0.board.program(), change.target())?;
        edits::check_revision(&self.status().steps[step], expected)?;
        match (change, self.shadow_in(step, &slots)) {
            (Change::Swap(swap), _) => self.swap(swap, loaded),
            (Change::Promote(target), None) => Err(edits::no_shadow(target)),
            (Change::Promote(target), Some(shadow)) => {
                shadow.ensure_running(target)?;
                let Shadow { slot, entry, assets, .. } = shadow;
                self.go_live(&Edit { step, slot, entry, cause: Cause::Promote, reset_state: false }, &assets)
            }
            (Change::Rollback(target), None) => {
                self.go_live(&edits::of_rollback(&self.0.board.program(), target)?, &Assets::default())
            }
            (Change::Rollback(_), Some(shadow)) => {
                let ShadowStatus { operator, version, sha256, .. } = shadow.tap.status();
                self.amend(step, |step| step.shadow = None)?;
                self.forget_shadow(step);
                let roster = &self.0.board.program().roster.steps[step];
                Ok(edits::shadow_dropped(roster, shadow.slot, operator, version, sha256))
            }
        }
    }

    fn swap(&self, swap: &Swap, loaded: Option<Component>) -> Result<SwapReport, RequestError> {
        let running = self.0.board.program();
        let (edit, assets, mut warnings) = edits::of_swap(&running, loaded, swap)?;
        let mut report = match swap.mode {
            SwapMode::Live | SwapMode::ResetState => self.go_live(&edit, &assets)?,
            SwapMode::DryRun => {
                let proposal = self.propose(&edit, &assets)?;
                self.note_tried(&edit, None)?;
                report(&running, &proposal, &edit, Effect::Checked)
            }
            SwapMode::Shadow => self.start_shadow(&edit, assets, Timestamp::now())?,
        };
        report.warnings.append(&mut warnings);
        Ok(report)
    }

    /// Applies the entries of the pipeline file that have changed since it was last read. A refusal shows in `status`.
    pub fn reload(&self, file: &Pipeline) -> Result<(), RequestError> {
        let _changing = self.0.changing.lock();
        for setting in self.0.board.program().pipeline.differences(file) {
            tracing::warn!(setting, "this change to the pipeline file is no swap, and needs a restart");
        }
        loop {
            let mut reading =
                self.in_situation(&Assets::default(), |mut situation| situation.read_file(file))?;
            let program = reading.proposal.program;
            self.switch(program, &reading.edits, &mut reading.proposal.warnings)?;
            reading.proposal.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            if !reading.waits {
                return Ok(());
            }
            self.wait_for_sweep()?;
        }
    }

    /// Runs `work` on the situation as it is now, and again for as long as it has to wait for a sweep.
    pub(super) fn in_situation<T>(
        &self,
        assets: &Assets,
        work: impl Fn(Situation<'_>) -> Result<T, Obstacle>,
    ) -> Result<T, RequestError> {
        // Early in a run, what the sinks need may not be known yet.
        if self.0.board.figures.lock().checkpoint.is_none() {
            self.ask(Command::Ping)?;
        }
        loop {
            let running = self.0.board.program();
            let figures = self.0.board.figures.lock().steps.iter().map(|step| step.state.clone()).collect();
            let situation = Situation {
                sandbox: &self.0.sandbox,
                pipeline: running.pipeline.clone(),
                roster: running.roster.clone(),
                assets: running.assets.with(assets),
                running: Some(&running),
                figures,
                sinks: self.0.board.sinks(),
                snapshot: &|| Ok(self.checkpoint(true, None)?.snapshot),
            };
            match work(situation) {
                Ok(done) => return Ok(done),
                Err(Obstacle::Sweeping) => self.wait_for_sweep()?,
                Err(obstacle) => return Err(obstacle.into()),
            }
        }
    }

    fn wait_for_sweep(&self) -> Result<(), RequestError> {
        loop {
            let figures = self.0.board.figures.lock().clone();
            if figures.steps.iter().all(|step| step.state.unmigrated() == 0) {
                return Ok(());
            }
            if figures.pause_reason.is_some() {
                let stuck = Diagnostic::new(
                    "an earlier migration has not reached all the state, and the pipeline is paused",
                );
                return Err(RequestError::Refused(
                    stuck.help("roll back, or swap to an operator that migrates from both versions"),
                ));
            }
            std::thread::sleep(SWEEP_POLL);
            self.0.commands.send(Command::Wake).map_err(|_| RequestError::Ended)?;
        }
    }

    fn propose(&self, edit: &Edit, assets: &Assets) -> Result<Proposal, RequestError> {
        self.in_situation(assets, |situation| situation.propose(std::slice::from_ref(edit)))
    }

    fn go_live(&self, edit: &Edit, assets: &Assets) -> Result<SwapReport, RequestError> {
        let proposal = self.propose(edit, assets)?;
        let mut report = report(&self.0.board.program(), &proposal, edit, Effect::Live);
        report.pause_seconds =
            self.switch(proposal.program, std::slice::from_ref(edit), &mut report.warnings)?.as_secs_f64();
        Ok(report)
    }

    /// Has the driver switch to `program`, and waits for a checkpoint that holds it. Returns how long the stream stood still.
    pub(super) fn switch(
        &self,
        program: Program,
        edits: &[Edit],
        warnings: &mut Vec<String>,
    ) -> Result<Duration, RequestError> {
        let running = self.0.board.program();
        let is_changed =
            |&step: &usize| edits.iter().any(|edit| edit.step == step) || program.differs(&running, step);
        let changed: Vec<usize> = (0..program.plan.steps.len()).filter(is_changed).collect();
        let logic = changed.iter().map(|&step| Ok((step, program.logic(step, self.0.options.workers)?)));
        let (logic, program) = (logic.collect::<anyhow::Result<_>>().map_err(failed)?, Arc::new(program));
        let switched =
            self.ask(|reply| Command::Switch { program: program.clone(), logic, reply })?.map_err(failed)?;
        for &step in &changed {
            let Some(shadow) = self.0.shadows.lock().get(&step).cloned() else { continue };
            let cause = edits.iter().find(|edit| edit.step == step).map(|edit| edit.cause);
            if cause != Some(Cause::Promote) {
                shadow.tap.drop_because("its step was swapped");
                warnings.push(format!("the shadow of `{}` is dropped", program.roster.steps[step].name));
            }
            // The next rollback is about this swap, and no longer about the shadow.
            if cause.is_some() {
                self.forget_shadow(step);
            }
        }
        for edit in edits {
            let (step, slot) = (&program.roster.steps[edit.step], edit.slot);
            tracing::info!(
                step = step.name,
                entry = step.slots[slot].name,
                sha256 = edit.entry.code,
                "swapped"
            );
        }
        // The switch has happened, so nothing from here on is a refusal.
        let doubt = match self.checkpoint(false, None) {
            Ok(stored) if stored.is_current => None,
            Ok(_) => {
                Some("the pipeline is paused, so no checkpoint holds this yet, and a restart would undo it")
            }
            Err(_) => Some("the run ended before it confirmed that a checkpoint holds this"),
        };
        warnings.extend(doubt.map(String::from));
        Ok(switched.standstill)
    }

    fn checkpoint(&self, needs_state: bool, tap: Option<(usize, Tap)>) -> Result<Stored, RequestError> {
        self.ask(|reply| Command::Checkpoint(Waiter { needs_state, tap, reply }))
    }

    /// Keeps the pipeline file from bringing in an entry that was only tried. With a tap, returns the checkpoint from
    /// which that gets its step's rows.
    fn note_tried(&self, edit: &Edit, tap: Option<Tap>) -> Result<Stored, RequestError> {
        self.amend(edit.step, |step| {
            step.slots[edit.slot].note_tried(edit.entry.clone());
            if tap.is_some() {
                step.shadow = Some(edit.entry.code.clone());
            }
        })?;
        self.checkpoint(tap.is_some(), tap.map(|tap| (edit.step, tap)))
    }

    /// Changes what the next checkpoint notes of a step, and nothing that runs.
    fn amend(&self, step: usize, change: impl Fn(&mut StepRoster)) -> Result<(), RequestError> {
        let program = self.in_situation(&Assets::default(), |mut situation| {
            change(&mut situation.roster.steps[step]);
            Ok(Arc::new(situation.propose(&[])?.program))
        })?;
        self.ask(|reply| Command::Switch { program, logic: Vec::new(), reply })?.map(drop).map_err(failed)
    }

    pub(super) fn start_shadow(
        &self,
        edit: &Edit,
        assets: Assets,
        since: Timestamp,
    ) -> Result<SwapReport, RequestError> {
        let paused = || {
            let paused = Diagnostic::new("a paused pipeline has no rows to compare");
            RequestError::Refused(paused.help("swap without --shadow"))
        };
        let proposal = self.propose(edit, &assets)?;
        // Before the entry is noted as tried, which would keep the pipeline file from mending the pause with it.
        if self.0.board.figures.lock().pause_reason.is_some() {
            return Err(paused());
        }
        let report = report(&self.0.board.program(), &proposal, edit, Effect::Shadowing);
        let status = ShadowStatus::of(edits::version(&proposal, edit), since);
        let (tap, inbox) = Tap::new(status, self.0.options.shadow_bytes());
        let stored = self.note_tried(edit, Some(tap.clone()))?;
        if !stored.is_current {
            return Err(paused());
        }
        inbox.start(proposal.program, edit.step, &stored.snapshot).map_err(failed)?;
        self.forget_shadow(edit.step);
        self.0
            .shadows
            .lock()
            .insert(edit.step, Shadow { slot: edit.slot, entry: edit.entry.clone(), assets, tap });
        Ok(report)
    }

    pub(super) fn shadow_in(&self, step: usize, slots: &[usize]) -> Option<Shadow> {
        self.0.shadows.lock().get(&step).filter(|shadow| slots.contains(&shadow.slot)).cloned()
    }

    pub(super) fn forget_shadow(&self, step: usize) {
        self.0.shadows.lock().remove(&step).into_iter().for_each(|shadow| shadow.tap.close());
    }
}
