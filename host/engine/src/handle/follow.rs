//! Keeps an engine that runs one task of a cluster in line with what the cluster has decided.

use super::shared::Handle;
use crate::cluster::ClusterDeployment;
use crate::planner::{Obstacle, Proposal};
use crate::request::{Followed, RequestError};
use crate::workers::STACK_BYTES;

impl Handle {
    /// Whether the state and the sinks could take `wanted`. It changes nothing.
    pub fn check(&self, wanted: &ClusterDeployment) -> Result<Followed, RequestError> {
        let _changing = self.changing.lock();
        let proposal = self.propose_from(wanted)?;
        self.check_promotions(&proposal)?;
        Ok(Followed { warnings: proposal.warnings, pause_seconds: 0.0 })
    }

    /// Makes the swaps and runs the shadows that `wanted` asks for, and returns once a checkpoint holds the swaps.
    /// Asked again, it gives the same answer.
    pub fn follow(&self, wanted: &ClusterDeployment) -> Result<Followed, RequestError> {
        let _changing = self.changing.lock();
        let done = self.following.lock().done.clone();
        if let Some((_, outcome)) = done.filter(|(revision, _)| *revision >= wanted.revision()) {
            return outcome;
        }
        let outcome = self.propose_from(wanted).and_then(|proposal| {
            let warnings = proposal.warnings.clone();
            let is_in_line =
                proposal.edits.is_empty() && proposal.shadows.is_empty() && self.shadows.lock().is_empty();
            let done = if is_in_line { None } else { Some(self.carry_out(proposal, &mut ())?) };
            Ok(Followed {
                warnings,
                pause_seconds: done.map_or(0.0, |it| it.changed.standstill.as_secs_f64()),
            })
        });
        if let Err(RequestError::Refused(refusal)) = &outcome {
            tracing::warn!(reason = ?refusal.to_string(), "a task cannot follow the cluster's operators");
        }
        self.following.lock().done = Some((wanted.revision(), outcome.clone()));
        outcome
    }

    /// Starts to [follow](Self::follow) on another thread, once for each revision.
    pub fn follow_soon(&self, wanted: &ClusterDeployment) {
        let mut following = self.following.lock();
        if following.begun < wanted.revision() {
            let (handle, wanted, revision) = (self.clone(), wanted.clone(), wanted.revision());
            let thread = std::thread::Builder::new().name("follow".into()).stack_size(STACK_BYTES);
            if thread.spawn(move || handle.follow(&wanted)).is_ok() {
                following.begun = revision;
            }
        }
    }

    /// Why it could not follow the last revision.
    pub fn refusal(&self) -> Option<String> {
        match &self.following.lock().done {
            Some((_, Err(RequestError::Refused(refusal)))) => Some(refusal.message.clone()),
            _ => None,
        }
    }

    fn propose_from(&self, wanted: &ClusterDeployment) -> Result<Proposal, RequestError> {
        self.with_planner(true, |planner, _, current| wanted.propose_for(&planner, current))
            .map_err(Obstacle::without_place)
    }
}
