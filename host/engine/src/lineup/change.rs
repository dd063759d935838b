//! From one lineup to the next: by a request, or because the pipeline file has changed.

use std::sync::Arc;

use mullion_model::pipeline::Pipeline;
use mullion_model::{Diagnostic, Timestamp};
use mullion_sandbox::Sandbox;
use mullion_state::{Snapshot, StepId};

use super::{Candidate, Lineup, Sheet};
use crate::board::StateFigures;
use crate::handle::{edits, lookup};
use crate::program::Program;
use crate::request::{Change, Effect, RequestError, SwapMode, SwapReport};
use crate::roster::{Assets, Roster, Setup};
use crate::swap::{Cause, Edit, Fitting, Proposal, Situation};

/// What a change comes to, if every engine can take it.
pub struct Changed {
    /// The step that it is about.
    pub step: String,
    /// What each engine has to [check](crate::Handle::check) against its state.
    pub trial: Lineup,
    /// What each is then to [follow](crate::Handle::follow). After a dry run or a shadow, that is not the trial.
    pub next: Lineup,
    /// The answer, but for what only the engines know.
    pub report: SwapReport,
}

impl Lineup {
    /// Those of the `named` steps whose state no longer fits `pipeline`, once the `dropped` ones are gone. It logs
    /// what becomes of each.
    pub fn misfits(
        &self,
        pipeline: &Pipeline,
        sandbox: &Sandbox,
        named: &[String],
        dropped: &[String],
    ) -> Vec<String> {
        let mut stored = self.sheet.roster.clone();
        stored.steps.retain(|step| !dropped.contains(&step.name));
        let situation = &|roster, assets| stateless(pipeline, sandbox, roster, assets);
        Fitting { pipeline, stored: &stored, assets: &self.assets, situation }.misfits(named)
    }

    /// The lineup once `pipeline` has been read: new steps join, changed entries are swaps, and the `dropped` steps
    /// start empty. No other step that has state may be gone.
    pub fn read_file(
        &self,
        pipeline: &Pipeline,
        sandbox: &Sandbox,
        dropped: &[String],
    ) -> anyhow::Result<Self> {
        let (mut roster, mut assets) = (self.sheet.roster.clone(), self.assets.clone());
        let gone = roster.align(pipeline, dropped, &mut assets)?;
        roster.warn_of_lost_aggregates(&self.sheet.roster);
        if let Some(step) = gone.iter().find(|step| step.has_state() && !dropped.contains(&step.name)) {
            return Err(step.still_has_state(pipeline).into());
        }
        let mut situation = stateless(pipeline, sandbox, roster, assets);
        let Proposal { program, warnings, .. } = situation.read_file(pipeline)?.proposal;
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        // The first lineup empties nothing, since its engines may start with a single machine's state.
        let before = &self.sheet.roster.steps;
        let new = program.roster.steps.iter().filter(|step| before.iter().all(|old| old.id != step.id));
        let new = Vec::from_iter(new.filter(|_| self.revision() > 0).map(|step| step.name.clone()));
        Ok(self.next(program.roster, &program.assets, |sheet| {
            sheet.emptied.extend(new.into_iter().map(|step| (step, sheet.revision)));
        }))
    }

    /// Works out a change, and refuses what no state could take, or what `expected` another revision of its step.
    pub fn change(
        &self,
        pipeline: &Pipeline,
        sandbox: &Sandbox,
        change: &Change,
        expected: Option<&str>,
    ) -> Result<Changed, RequestError> {
        let propose = |edits: &[Edit], assets: &Assets| {
            let assets = self.assets.with(assets);
            stateless(pipeline, sandbox, self.sheet.roster.clone(), assets).propose(edits)
        };
        let running = propose(&[], &Assets::default())?.program;
        let (step, _) = lookup::slots_named(&running, change.target())?;
        let name = &running.roster.steps[step].name;
        if let Some(step) = self.describe(pipeline, "").iter().find(|step| step.name == *name) {
            edits::check_revision(step, expected)?;
        }
        let (edit, assets, effect, mut warnings) = match change {
            Change::Swap(swap) => {
                let effect = match swap.mode {
                    SwapMode::Live | SwapMode::ResetState => Effect::Live,
                    SwapMode::DryRun => Effect::Checked,
                    SwapMode::Shadow => Effect::Shadowing,
                };
                let loaded = edits::load(&running, sandbox, change)?;
                let (edit, assets, warnings) = edits::of_swap(&running, loaded, swap)?;
                (edit, assets, effect, warnings)
            }
            Change::Promote(target) => {
                let shadow = self.shadow_in(&running, target)?.ok_or_else(|| edits::no_shadow(target))?;
                (shadow, Assets::default(), Effect::Live, Vec::new())
            }
            Change::Rollback(target) => match self.shadow_in(&running, target)? {
                Some(shadow) => return self.drop_shadow(&running, sandbox, &shadow),
                None => (edits::of_rollback(&running, target)?, Assets::default(), Effect::Live, Vec::new()),
            },
        };
        let proposal = propose(std::slice::from_ref(&edit), &assets)?;
        let mut report = edits::report(&running, &proposal, &edit, effect);
        let step = running.roster.steps[edit.step].name.clone();
        let version = edits::version(&proposal, &edit);
        let trial = self.switched_to(proposal.program, &edit, &report.target);
        let next = if effect == Effect::Live {
            let dropped = self.sheet.shadows.keys().filter(|&name| trial.shadow_of(name).is_none());
            let dropped = dropped.filter(|&name| edit.cause != Cause::Promote || *name != step);
            warnings.extend(dropped.map(|name| format!("the shadow of `{name}` is dropped")));
            trial.clone()
        } else {
            self.next(self.sheet.roster.clone(), &assets, |sheet| {
                sheet.roster.steps[edit.step].slots[edit.slot].note_tried(edit.entry.clone());
                let candidate =
                    Candidate { slot: edit.slot, entry: edit.entry, since: sheet.revision, version };
                sheet.shadows.extend((effect == Effect::Shadowing).then(|| (step.clone(), candidate)));
            })
        };
        report.warnings.append(&mut warnings);
        Ok(Changed { step, trial, next, report })
    }

    /// The promotion of a target's shadow, if it has one.
    fn shadow_in(&self, running: &Program, target: &str) -> Result<Option<Edit>, RequestError> {
        let (step, slots) = lookup::slots_named(running, target)?;
        let shadow = self.shadow_of(&running.roster.steps[step].name).filter(|it| slots.contains(&it.slot));
        Ok(shadow.map(|shadow| shadow.edit(step, Cause::Promote)))
    }

    fn drop_shadow(
        &self,
        running: &Program,
        sandbox: &Sandbox,
        shadow: &Edit,
    ) -> Result<Changed, RequestError> {
        let load = || -> Result<_, Diagnostic> { sandbox.load(self.assets.get(&shadow.entry.code)?.clone()) };
        let (component, step) = (load().map_err(RequestError::Refused)?, &running.roster.steps[shadow.step]);
        let (operator, version) = (component.manifest().name.clone(), component.manifest().version.clone());
        let report = edits::shadow_dropped(step, shadow.slot, operator, version, shadow.entry.code.clone());
        let next = self.next(self.sheet.roster.clone(), &Assets::default(), |sheet| {
            sheet.shadows.remove(&step.name);
        });
        Ok(Changed { step: step.name.clone(), trial: next.clone(), next, report })
    }

    fn switched_to(&self, program: Program, edit: &Edit, target: &str) -> Self {
        self.next(program.roster, &program.assets, |sheet| {
            sheet.emptied.extend(edit.reset_state.then(|| (target.to_owned(), sheet.revision)));
            sheet.shadows.remove(&sheet.roster.steps[edit.step].name);
        })
    }

    pub(super) fn next(&self, mut roster: Roster, added: &Assets, amend: impl FnOnce(&mut Sheet)) -> Self {
        // What old operators have left behind is each engine's own affair.
        for step in &mut roster.steps {
            (step.retired, step.shadow) = (Vec::new(), None);
            step.slots
                .iter_mut()
                .filter_map(|slot| slot.state.as_mut())
                .for_each(|state| state.older.clear());
        }
        // By the clock, so that a lineup which is lost and made again is newer than any that a checkpoint knows.
        let revision = (self.revision() + 1).max(Timestamp::now().0.unsigned_abs());
        let mut sheet = Sheet { revision, roster, ..Sheet::clone(&self.sheet) };
        amend(&mut sheet);
        let steps = &sheet.roster.steps;
        sheet.emptied.retain(|name, _| steps.iter().any(|step| name.split('.').next() == Some(&step.name)));
        sheet.shadows.retain(|name, _| setups(&sheet.roster, name) == setups(&self.sheet.roster, name));
        let (mut assets, needed) = (self.assets.with(added), sheet.needed_assets());
        assets.0.retain(|sha256, _| needed.contains(sha256.as_str()));
        Self { sheet: Arc::new(sheet), assets }
    }
}

/// What a step runs. A shadow is compared with that, and goes when it changes.
fn setups<'a>(roster: &'a Roster, step: &str) -> Option<(StepId, Vec<&'a Setup>)> {
    let step = roster.steps.iter().find(|known| known.name == step)?;
    Some((step.id, step.slots.iter().map(|slot| &slot.live).collect()))
}

fn stateless<'a>(pipeline: &Pipeline, sandbox: &'a Sandbox, roster: Roster, assets: Assets) -> Situation<'a> {
    Situation {
        sandbox,
        pipeline: Arc::new(pipeline.clone()),
        figures: vec![StateFigures::default(); roster.steps.len()],
        roster,
        assets,
        running: None,
        sinks: Vec::new(),
        snapshot: &|| Ok(Snapshot::default()),
    }
}
