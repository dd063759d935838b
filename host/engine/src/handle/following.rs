//! Keeps an engine that runs a part of a pipeline in line with the whole.

use std::collections::BTreeMap;

use super::Handle;
use crate::lineup::Lineup;
use crate::request::{Followed, RequestError};
use crate::swap::Cause;
use crate::workers::STACK_BYTES;

/// How far an engine has followed.
#[derive(Default)]
pub(super) struct Following {
    /// The highest revision for which a thread was started.
    begun: u64,
    /// The last revision that it dealt with, and how that went.
    done: Option<(u64, Result<Followed, RequestError>)>,
    /// The revision that started each shadow, by the position of its step.
    shadows: BTreeMap<usize, u64>,
}

impl Handle {
    /// Whether the state and the sinks could take `lineup`. It changes nothing.
    pub fn check(&self, lineup: &Lineup) -> Result<Followed, RequestError> {
        let _changing = self.0.changing.lock();
        let running = self.0.board.program();
        let edits = lineup.edits_for(&running.roster);
        for edit in edits.iter().filter(|edit| edit.cause == Cause::Promote) {
            if let Some(shadow) = self.shadow_in(edit.step, &[edit.slot]) {
                shadow.ensure_running(&running.roster.steps[edit.step].name)?;
            }
        }
        let proposal = self.in_situation(lineup.held_assets(), |situation| situation.propose(&edits))?;
        Ok(Followed { warnings: proposal.warnings, pause_seconds: 0.0 })
    }

    /// Makes the swaps and runs the shadows that `lineup` asks for, and returns once a checkpoint holds the swaps.
    /// Asked again, it gives the same answer.
    pub fn follow(&self, lineup: &Lineup) -> Result<Followed, RequestError> {
        let _changing = self.0.changing.lock();
        let done = self.0.following.lock().done.clone();
        if let Some((_, outcome)) = done.filter(|(revision, _)| *revision >= lineup.revision()) {
            return outcome;
        }
        let outcome = self.follow_swaps(lineup).and_then(|done| self.follow_shadows(lineup).map(|()| done));
        if let Err(RequestError::Refused(refusal)) = &outcome {
            tracing::warn!(reason = ?refusal.to_string(), "a task cannot follow the cluster's operators");
        }
        self.0.following.lock().done = Some((lineup.revision(), outcome.clone()));
        outcome
    }

    /// Starts to [follow](Self::follow) on another thread, once for each revision.
    pub fn follow_soon(&self, lineup: &Lineup) {
        let mut following = self.0.following.lock();
        if following.begun < lineup.revision() {
            let (handle, lineup, revision) = (self.clone(), lineup.clone(), lineup.revision());
            let thread = std::thread::Builder::new().name("follow".into()).stack_size(STACK_BYTES);
            if thread.spawn(move || handle.follow(&lineup)).is_ok() {
                following.begun = revision;
            }
        }
    }

    /// Why it could not follow the last lineup.
    pub fn refusal(&self) -> Option<String> {
        match &self.0.following.lock().done {
            Some((_, Err(RequestError::Refused(refusal)))) => Some(refusal.message.clone()),
            _ => None,
        }
    }

    fn follow_swaps(&self, lineup: &Lineup) -> Result<Followed, RequestError> {
        let edits = lineup.edits_for(&self.0.board.program().roster);
        if edits.is_empty() {
            return Ok(Followed::default());
        }
        let proposal = self.in_situation(lineup.held_assets(), |it| it.propose_from(lineup, &edits))?;
        // The lineup outlives a restart and knows which shadows go, so the switch has nothing to warn of.
        let pause = self.switch(proposal.program, &edits, &mut Vec::new())?;
        Ok(Followed { warnings: proposal.warnings, pause_seconds: pause.as_secs_f64() })
    }

    fn follow_shadows(&self, lineup: &Lineup) -> Result<(), RequestError> {
        for (index, step) in self.0.board.program().roster.steps.iter().enumerate() {
            let wanted = lineup.shadow_of(&step.name);
            if self.0.following.lock().shadows.get(&index) == wanted.map(|shadow| &shadow.since) {
                continue;
            }
            self.forget_shadow(index);
            self.0.following.lock().shadows.remove(&index);
            if let Some(shadow) = wanted {
                let edit = shadow.edit(index, Cause::Swap);
                self.start_shadow(&edit, lineup.held_assets().clone(), shadow.started())?;
                self.0.following.lock().shadows.insert(index, shadow.since);
            }
        }
        Ok(())
    }
}
