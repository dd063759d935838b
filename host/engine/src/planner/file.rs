//! What a pipeline file asks for: its steps, and as swaps those of its entries that have changed since it was last read.

use std::sync::Arc;

use mullion_model::Diagnostic;
use mullion_model::pipeline::{OperatorSpec, Pipeline};

use super::desired::{Cause, DesiredPipeline, Edit};
use super::obstacle::{Misfit, Obstacle};
use super::proposal::{Planner, Proposal};
use crate::deployment::Deployment;

/// Why the file is read.
#[derive(Clone, Copy)]
pub(crate) enum Occasion<'a> {
    /// A run starts. A step that `--drop-step` names starts afresh from the file if its state does not fit.
    Start { drop_steps: &'a [String] },
    /// SIGHUP, which changes only entries.
    Reload,
    /// `plan` or `apply`, which take all of the file or nothing. The proposal drops whatever state does not fit, so the
    /// caller must see that the user agrees.
    Apply,
}

pub(crate) struct FromFile {
    pub(crate) proposal: Proposal,
    /// The state that the proposal drops, of steps that stay.
    pub(crate) misfits: Vec<Misfit>,
    /// Some entry has to wait for a migration to end, and counts as not yet read.
    pub(crate) waits: bool,
}

impl Planner<'_> {
    /// `current` is what has run so far. But for `apply`, an entry that is refused leaves the running version, and says
    /// why in its slot.
    pub(crate) fn read_file(
        &self,
        current: DesiredPipeline,
        file: &Pipeline,
        occasion: Occasion<'_>,
    ) -> Result<FromFile, Obstacle> {
        let mut desired = current;
        if !matches!(occasion, Occasion::Reload) {
            desired.deployment = desired.deployment.aligned(file, &[], &mut desired.assets)?;
            desired.pipeline = Arc::new(file.clone());
        }
        let before = desired.deployment.clone();
        let mut warnings = Vec::new();
        let changed = self.changed_entries(&mut desired, file, occasion, &mut warnings)?;
        // Entries may only fit together, as when a transform renames what an aggregate reads.
        let first_obstacle = match self.fit(desired.with_edits(changed.clone()), occasion) {
            Ok(mut read) => {
                read.proposal.warnings.append(&mut warnings);
                return Ok(read);
            }
            Err(obstacle) if matches!(occasion, Occasion::Apply) => return Err(obstacle),
            Err(obstacle) => obstacle,
        };
        let mut waits = false;
        for edit in changed {
            let (step, slot) = (edit.step, edit.slot);
            desired.edits.push(edit);
            match self.fit(desired.clone(), occasion) {
                Ok(_) => continue,
                Err(Obstacle::Refused(why) | Obstacle::Misfit(Misfit { why, .. })) => {
                    refuse(&mut desired.deployment, step, slot, why);
                }
                Err(Obstacle::Sweeping) => {
                    desired.deployment.steps[step].slots[slot].from_file =
                        before.steps[step].slots[slot].from_file.clone();
                    waits = true;
                }
                Err(failed) => return Err(failed),
            }
            desired.edits.pop();
        }
        // If not even the running versions fit the file, its own error is the one to show.
        Ok(FromFile { waits, ..self.fit(desired, occasion).map_err(|_| first_obstacle)? })
    }

    /// Proposes `desired`, less the state that stands in its way and that the occasion lets go.
    fn fit(&self, mut desired: DesiredPipeline, occasion: Occasion<'_>) -> Result<FromFile, Obstacle> {
        let mut misfits: Vec<Misfit> = Vec::new();
        loop {
            let misfit = match self.propose(&desired) {
                Ok(proposal) => return Ok(FromFile { proposal, misfits, waits: false }),
                Err(Obstacle::Misfit(misfit)) => misfit,
                Err(obstacle) => return Err(obstacle),
            };
            let DesiredPipeline { pipeline, deployment, edits, assets, .. } = &mut desired;
            let (index, spec) = (misfit.step, &pipeline.steps[misfit.step]);
            let is_dropped =
                misfits.iter().any(|it| it.step == index && (it.slot.is_none() || it.slot == misfit.slot));
            let slot = match (occasion, misfit.slot) {
                _ if is_dropped => return Err(misfit.why.into()),
                (Occasion::Start { drop_steps }, _) if drop_steps.contains(&spec.name) => {
                    *deployment = deployment.aligned(pipeline, std::slice::from_ref(&spec.name), assets)?;
                    edits.retain(|edit| edit.step != index);
                    None
                }
                (Occasion::Apply, None) => {
                    deployment.empty_step(index, spec);
                    None
                }
                (Occasion::Apply, Some(slot)) => {
                    let own = edits.extract_if(.., |edit| (edit.step, edit.slot) == (index, slot)).last();
                    let entry = own.map_or_else(
                        || deployment.steps[index].slots[slot].live.entry.clone(),
                        |it| it.entry,
                    );
                    edits.push(Edit { step: index, slot, entry, cause: Cause::File, reset_state: true });
                    Some(slot)
                }
                _ => return Err(Obstacle::Misfit(misfit)),
            };
            misfits.push(Misfit { slot, ..misfit });
        }
    }

    /// Notes in each slot what the file says now, and returns the edits that follow.
    fn changed_entries(
        &self,
        desired: &mut DesiredPipeline,
        file: &Pipeline,
        occasion: Occasion<'_>,
        warnings: &mut Vec<String>,
    ) -> Result<Vec<Edit>, Diagnostic> {
        let DesiredPipeline { deployment, assets, .. } = desired;
        let mut edits = Vec::new();
        for step_spec in &file.steps {
            let Some(step) = deployment.steps.iter().position(|step| step.name == step_spec.name) else {
                continue;
            };
            // An entry that was refused gets another try where its state may now go.
            let retries = match occasion {
                Occasion::Start { drop_steps } => drop_steps.contains(&step_spec.name),
                Occasion::Reload => false,
                Occasion::Apply => true,
            };
            let slots = deployment.steps[step].slots_of(step_spec).into_iter().zip(step_spec.operators());
            for (slot, spec) in slots.filter_map(|(slot, (_, spec))| Some((slot?, spec))) {
                let own = &mut deployment.steps[step].slots[slot];
                own.secret_settings.extend(spec.secret_settings.clone());
                let entry = match (assets.add_spec(spec), occasion) {
                    (Ok(entry), _) => entry,
                    (Err(unreadable), Occasion::Reload) => {
                        refuse(deployment, step, slot, unreadable);
                        continue;
                    }
                    (Err(unreadable), _) => return Err(unreadable),
                };
                let is_new = std::mem::replace(&mut own.from_file, entry.clone()) != entry;
                if is_new || own.live.entry == entry {
                    own.refusal = None;
                }
                if own.live.entry == entry || !(is_new || retries && own.refusal.is_some()) {
                    continue;
                }
                let is_meant =
                    matches!(occasion, Occasion::Apply) && self.is_rewritten(&step_spec.name, spec);
                if is_meant || !own.was_tried(&entry) {
                    edits.push(Edit { step, slot, entry, cause: Cause::File, reset_state: false });
                    continue;
                }
                let tried = Diagnostic::new("it was shadowed, dry-run or rolled back, and so stays out")
                    .help("put it live with `mullion swap`");
                if matches!(occasion, Occasion::Apply) {
                    warnings.push(format!(
                        "the file's `{}.{}` is not applied: {}",
                        step_spec.name, own.name, tried.message
                    ));
                    own.refusal = Some(tried.to_string());
                } else {
                    refuse(deployment, step, slot, tried);
                }
            }
        }
        Ok(edits)
    }

    /// Whether the user has written something else for an entry, and not just built its component again.
    fn is_rewritten(&self, step: &str, spec: &OperatorSpec) -> bool {
        let running = self.running.and_then(|running| running.step_named(step));
        let mut entries = running.into_iter().flat_map(|step| step.spec.operators());
        !entries.any(|(_, old)| old.code.value == spec.code.value && old.settings == spec.settings)
    }
}

fn refuse(deployment: &mut Deployment, step: usize, slot: usize, refusal: Diagnostic) {
    let refusal = Diagnostic { place: None, ..refusal }.to_string();
    let (step, reason) = (&mut deployment.steps[step], tracing::field::debug(&refusal));
    tracing::warn!(
        step = step.name,
        entry = step.slots[slot].name,
        reason,
        "the changed entry is refused, and the running version stays"
    );
    step.slots[slot].refusal = Some(refusal);
}

impl FromFile {
    /// Those of the `named` steps whose `stored` state it drops. It logs what becomes of each.
    pub(crate) fn dropped_of(&self, named: &[String], stored: &Deployment) -> Vec<String> {
        let program = &self.proposal.program;
        let is_dropped = |name: &&String| {
            let Some(old) = stored.steps.iter().find(|step| step.name == **name) else {
                tracing::warn!(step = name, "there is no state of this step to drop");
                return false;
            };
            if program.step(old.id).is_some() {
                tracing::warn!(
                    step = name,
                    "the state of this step still fits, and is kept despite --drop-step"
                );
                return false;
            }
            let misfit = self.misfits.iter().find(|misfit| program.steps[misfit.step].name() == *name);
            let why = misfit.map_or_else(|| old.still_has_state(&program.pipeline), |it| it.why.clone());
            tracing::warn!(step = name, reason = ?why.message, "--drop-step drops the state of this step");
            true
        };
        named.iter().filter(is_dropped).cloned().collect()
    }
}
