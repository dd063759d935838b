//! What one engine has to do to be in line.

use mullion_model::pipeline::Pipeline;

use super::{Candidate, Lineup};
use crate::roster::{Roster, StepRoster};
use crate::swap::{Cause, Edit, Obstacle, Proposal, Reading, Situation};

impl Candidate {
    pub(crate) fn edit(&self, step: usize, cause: Cause) -> Edit {
        Edit { step, slot: self.slot, entry: self.entry.clone(), cause, reset_state: false }
    }
}

impl Lineup {
    /// The steps of an engine's checkpoint that have been dropped since. `part` is what the engine is to run.
    pub(crate) fn dropped_from(&self, roster: &Roster, part: &Pipeline) -> Vec<String> {
        let is_dropped = |step: &&StepRoster| {
            let has_left = part.steps.iter().all(|spec| spec.name != step.name);
            has_left && step.revision < self.revision() || self.was_emptied(&step.name, step.revision)
        };
        roster.steps.iter().filter(is_dropped).map(|step| step.name.clone()).collect()
    }

    /// The swaps that an engine has yet to make.
    pub(crate) fn edits_for(&self, roster: &Roster) -> Vec<Edit> {
        let mut edits = Vec::new();
        for (step, own) in roster.steps.iter().enumerate() {
            for (slot, held) in own.slots.iter().enumerate().filter(|(_, it)| it.revision < self.revision()) {
                let Some(wanted) = self.slot(&own.name, slot) else { continue };
                let is_reset = self.was_emptied(&format!("{}.{}", own.name, wanted.name), held.revision);
                let reset_state = is_reset && wanted.state.is_some();
                if reset_state || wanted.live.entry != held.live.entry {
                    let cause = wanted.history.last().map_or(Cause::File, |last| Cause::named(&last.cause));
                    edits.push(Edit { step, slot, entry: wanted.live.entry.clone(), cause, reset_state });
                }
            }
        }
        edits
    }

    fn was_emptied(&self, name: &str, after: u64) -> bool {
        self.sheet.emptied.get(name).is_some_and(|&revision| revision > after)
    }
}

impl Situation<'_> {
    /// Proposes edits that come from `lineup`, and notes that their slots have seen it.
    pub(crate) fn propose_from(&self, lineup: &Lineup, edits: &[Edit]) -> Result<Proposal, Obstacle> {
        let mut proposal = self.propose(edits)?;
        for edit in edits {
            proposal.program.roster.steps[edit.step].slots[edit.slot].revision = lineup.revision();
        }
        Ok(proposal)
    }

    /// At the start of a run, takes the operators from `lineup` in place of the pipeline file.
    pub(crate) fn read_lineup(&mut self, lineup: &Lineup) -> Result<Reading, Obstacle> {
        self.assets = self.assets.with(&lineup.assets);
        for step in &mut self.roster.steps {
            (step.revision, step.shadow) = (step.revision.max(lineup.revision()), None);
            for (index, slot) in step.slots.iter_mut().enumerate().filter(|(_, it)| it.history.is_empty()) {
                let Some(wanted) = lineup.slot(&step.name, index) else { continue };
                (slot.live.entry, slot.revision) = (wanted.live.entry.clone(), lineup.revision());
            }
        }
        let edits = lineup.edits_for(&self.roster);
        match self.propose_from(lineup, &edits) {
            Ok(proposal) => Ok(Reading { proposal, edits, waits: false }),
            // It starts as it was. Following the lineup then waits for the sweep, or says what stands in the way.
            Err(obstacle) => {
                let proposal = self.propose(&[]).map_err(|_| obstacle)?;
                Ok(Reading { proposal, edits: Vec::new(), waits: false })
            }
        }
    }
}
