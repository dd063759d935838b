//! Which of the steps that `--drop-step` names have state that no longer fits the pipeline. Only those are dropped,
//! so that a flag which is left on the command line costs nothing.

use mullion_model::Diagnostic;
use mullion_model::pipeline::Pipeline;

use super::{Cause, Edit, Obstacle, Situation};
use crate::roster::{Assets, Roster};

/// Which changed entries of the pipeline file a trial brings in. A fault elsewhere must not count against a step's
/// state, so they are tried in this order until the pipeline runs with that step empty.
#[derive(Clone, Copy)]
enum Entries {
    All,
    OfTheStep,
    None,
}

/// A pipeline file, and the state that it meets.
pub(crate) struct Fitting<'a, 'run> {
    pub(crate) pipeline: &'a Pipeline,
    pub(crate) stored: &'a Roster,
    pub(crate) assets: &'a Assets,
    /// The start of a run, with a roster that has the pipeline's steps.
    pub(crate) situation: &'a dyn Fn(Roster, Assets) -> Situation<'run>,
}

impl Fitting<'_, '_> {
    /// Those of `named` that are to be dropped. It logs what becomes of each.
    pub(crate) fn misfits(&self, named: &[String]) -> Vec<String> {
        let mut dropped = named.to_vec();
        for name in named {
            let others = Vec::from_iter(dropped.iter().filter(|&other| other != name).cloned());
            if self.stored.steps.iter().all(|step| step.name != *name) {
                tracing::warn!(step = name, "there is no state of this step to drop");
            } else if let Some(misfit) = self.misfit(name, &dropped, &others) {
                tracing::warn!(step = name, reason = ?misfit.message, "--drop-step drops the state of this step");
                continue;
            } else {
                tracing::warn!(
                    step = name,
                    "the state of this step still fits, and is kept despite --drop-step"
                );
            }
            dropped = others;
        }
        dropped
    }

    /// Why the pipeline can run once a step is dropped along with `others`, and not before.
    fn misfit(&self, name: &str, with_it: &[String], others: &[String]) -> Option<Diagnostic> {
        let stored = self.stored.steps.iter().find(|step| step.name == name)?;
        if !self.pipeline.steps.iter().any(|step| stored.is(step)) {
            return Some(stored.still_has_state(self.pipeline));
        }
        let runs_empty = |&entries: &Entries| self.refusal(name, with_it, entries).is_none();
        self.refusal(
            name,
            others,
            [Entries::All, Entries::OfTheStep, Entries::None].into_iter().find(runs_empty)?,
        )
    }

    fn refusal(&self, name: &str, dropped: &[String], entries: Entries) -> Option<Diagnostic> {
        let trial = || {
            let (mut roster, mut assets) = (self.stored.clone(), self.assets.clone());
            roster.align(self.pipeline, dropped, &mut assets)?;
            let mut edits = waiting_edits(self.pipeline, &roster, &mut assets)?;
            edits.retain(|edit| match entries {
                Entries::All => true,
                Entries::OfTheStep => roster.steps[edit.step].name == name,
                Entries::None => false,
            });
            (self.situation)(roster, assets).propose(&edits).map(drop)
        };
        match trial() {
            Err(Obstacle::Refused(refusal)) => Some(refusal),
            Ok(()) | Err(Obstacle::Sweeping | Obstacle::Failed(_)) => None,
        }
    }
}

/// The entries of the file that have changed since it was last read, or were refused then.
fn waiting_edits(file: &Pipeline, roster: &Roster, assets: &mut Assets) -> Result<Vec<Edit>, Diagnostic> {
    let mut edits = Vec::new();
    for (step, (spec, own)) in file.steps.iter().zip(&roster.steps).enumerate() {
        for (slot, ((_, spec), own)) in spec.operators().into_iter().zip(&own.slots).enumerate() {
            let entry = assets.add_spec(spec)?;
            if entry != own.live.entry && (entry != own.from_file || own.refusal.is_some()) {
                edits.push(Edit { step, slot, entry, cause: Cause::File, reset_state: false });
            }
        }
    }
    Ok(edits)
}
