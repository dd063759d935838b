//! Entries of the pipeline file that have changed since it was last read are swaps.

use mullion_model::Diagnostic;
use mullion_model::pipeline::Pipeline;

use super::{Cause, Edit, Obstacle, Proposal, Situation};

/// What came of reading the file.
pub(crate) struct Reading {
    pub(crate) proposal: Proposal,
    /// The edits that it holds.
    pub(crate) edits: Vec<Edit>,
    /// Some entry has to wait for a migration to end, and counts as not yet read.
    pub(crate) waits: bool,
}

impl Situation<'_> {
    /// Applies the changed entries of `file`. One that is refused leaves the running version, and says why in its slot.
    pub(crate) fn read_file(&mut self, file: &Pipeline) -> Result<Reading, Obstacle> {
        for step in self.roster.steps.iter_mut().filter(|_| self.running.is_none()) {
            if let Some(sha256) = step.shadow.take() {
                tracing::warn!(
                    step = step.name,
                    sha256,
                    reason = "the daemon restarted",
                    "a shadow is dropped"
                );
            }
        }
        let before = self.roster.clone();
        let changed = self.changed_entries(file)?;
        // Entries may only fit together, as when a transform renames what an aggregate reads.
        let first_obstacle = match self.propose(&changed) {
            Ok(proposal) => return Ok(Reading { proposal, edits: changed, waits: false }),
            Err(obstacle) => obstacle,
        };
        let (mut edits, mut waits) = (Vec::new(), false);
        for edit in changed {
            let (step, slot) = (edit.step, edit.slot);
            edits.push(edit);
            match self.propose(&edits) {
                Ok(_) => continue,
                Err(Obstacle::Refused(refusal)) => self.refuse(step, slot, refusal),
                Err(Obstacle::Sweeping) => {
                    self.roster.steps[step].slots[slot].from_file =
                        before.steps[step].slots[slot].from_file.clone();
                    waits = true;
                }
                Err(failed) => return Err(failed),
            }
            edits.pop();
        }
        // If not even the running versions fit the file, its own error is the one to show.
        let proposal = self.propose(&edits).map_err(|_| first_obstacle)?;
        Ok(Reading { proposal, edits, waits })
    }

    fn changed_entries(&mut self, file: &Pipeline) -> Result<Vec<Edit>, Diagnostic> {
        let mut edits = Vec::new();
        for spec in &file.steps {
            let Some(step) = self.roster.steps.iter().position(|step| step.name == spec.name) else {
                continue;
            };
            let slots = self.roster.steps[step].slots_of(spec);
            for (slot, (_, entry)) in
                slots.into_iter().zip(spec.operators()).filter_map(|(slot, entry)| Some((slot?, entry)))
            {
                self.roster.steps[step].slots[slot].secret_settings.extend(entry.secret_settings.clone());
                let entry = match self.assets.add_spec(entry) {
                    Ok(entry) => entry,
                    Err(unreadable) if self.running.is_none() => return Err(unreadable),
                    Err(unreadable) => {
                        self.refuse(step, slot, unreadable);
                        continue;
                    }
                };
                let own = &mut self.roster.steps[step].slots[slot];
                if own.from_file != entry || own.live.entry == entry {
                    own.refusal = None;
                }
                if std::mem::replace(&mut own.from_file, entry.clone()) == entry || own.live.entry == entry {
                    continue;
                }
                if own.was_tried(&entry) {
                    let tried = Diagnostic::new("it was shadowed, dry-run or rolled back, and so stays out");
                    self.refuse(step, slot, tried.help("put it live with `mullion swap`"));
                } else {
                    edits.push(Edit { step, slot, entry, cause: Cause::File, reset_state: false });
                }
            }
        }
        Ok(edits)
    }

    fn refuse(&mut self, step: usize, slot: usize, refusal: Diagnostic) {
        let (step, refusal) =
            (&mut self.roster.steps[step], Diagnostic { place: None, ..refusal }.to_string());
        tracing::warn!(step = step.name, entry = step.slots[slot].name, reason = ?refusal, "the changed entry is refused, and the running version stays");
        step.slots[slot].refusal = Some(refusal);
    }
}
