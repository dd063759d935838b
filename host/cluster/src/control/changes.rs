//! Requests that any member takes for the whole cluster.
//!
//! A change is worked out on the deployment, and checked by every task of its step. It is then committed as the
//! next revision. Before that nothing has changed, and afterwards every task follows it, whenever and wherever it runs.

use std::collections::BTreeSet;

use mullion_engine::request::{Effect, Followed, OpenWindows, RequestError, SwapReport};
use mullion_engine::status::RunState;
use mullion_engine::{Change, Changed};
use mullion_model::Diagnostic;
use mullion_model::retry::Fault;

use super::messages::{Query, Response};
use super::requests::{self, Responses};
use super::revisions::{Claim, CurrentRevision, PipelineRevision, StoredDeployment};
use super::state::Control;
use super::status::all_tasks;
use crate::topology::TaskId;

impl Control {
    /// Carries out a swap, a promotion or a rollback on every task of its step, unless that is at another revision
    /// than `expected`.
    pub fn change(&self, change: &Change, expected: Option<&str>) -> Result<SwapReport, RequestError> {
        let _changing = self.0.changing.lock();
        // Where another member's change comes first, this one is worked out again: it builds on that, or conflicts.
        loop {
            let base = self.current_revision()?;
            let changed =
                base.deployment.change(&self.0.pipeline, &self.0.member.sandbox, change, expected)?;
            if changed.report.effect == Effect::Shadowing && self.status().state == RunState::Paused {
                let paused = Diagnostic::new("a paused pipeline has no rows to compare");
                return Err(RequestError::Refused(paused.help("swap without --shadow")));
            }
            let claim = Claim::new(base.number + 1);
            let outcome = self.attempt(&base, claim, changed);
            self.0.control_topic.delete_garbage(claim);
            if let Some(report) = outcome? {
                return Ok(report);
            }
        }
    }

    /// A key's open windows, from the task that holds it.
    pub fn open_windows(&self, step: &str, key: &[String]) -> Result<OpenWindows, RequestError> {
        let (hash, topology) =
            (self.current_revision()?.deployment.key_hash(step, key)?, &self.0.member.topology);
        let task = topology.stage_of(step).map(|stage| topology.name_of(topology.task_for(stage, hash)));
        let query = Query::Peek { step: step.into(), key: key.into() };
        let Responses { mut received, missing } =
            requests::send(&self.0, task.into_iter().collect(), query, || false);
        let response = received.pop().ok_or_else(|| unavailable(missing.unwrap_or_default()))?;
        let windows = response.read().map_err(RequestError::Refused)?;
        Ok(OpenWindows { member: Some(response.member), task: Some(response.task), ..windows })
    }

    /// Returns `None` where another claim has won.
    fn attempt(
        &self,
        base: &CurrentRevision,
        claim: Claim,
        changed: Changed,
    ) -> Result<Option<SwapReport>, RequestError> {
        let Changed { step, trial, next, mut report } = changed;
        let topic = &self.0.control_topic;
        let known = &base.revision.deployment;
        let mut records = Vec::new();
        let failed = |error: anyhow::Error| unavailable(format!("{error:#}"));
        let trial = StoredDeployment::pack(&trial, claim, &[known], &mut records).map_err(failed)?;
        let deployment =
            StoredDeployment::pack(&next, claim, &[known, &trial], &mut records).map_err(failed)?;
        let unchanged = |reason: String| unavailable(format!("{reason}, so nothing has changed"));
        topic.write(&records).map_err(|fault| unchanged(self.describe(fault)))?;

        let tasks = self.tasks_of(&step, base);
        // Dropping a shadow cannot fail, and is wanted most when the cluster is in trouble.
        if report.effect != Effect::ShadowDropped {
            let checks = requests::send(&self.0, tasks.clone(), Query::Check(trial), || {
                topic.has_reached(claim.number)
            });
            if topic.has_reached(claim.number) {
                return Ok(None);
            }
            for response in &checks.received {
                add_to_report(&mut report, response).map_err(RequestError::Refused)?;
            }
            checks.missing.map_or(Ok(()), |missing| Err(unchanged(missing)))?;
        }

        let doubt = |fault| {
            unavailable(format!("it is not known whether this took effect: {}", self.describe(fault)))
        };
        let revision = PipelineRevision { deployment, ..PipelineRevision::clone(&base.revision) };
        if !topic.commit(claim, &revision).map_err(doubt)? {
            return Ok(None);
        }
        if report.effect != Effect::Checked {
            let followers = requests::send(&self.0, tasks, Query::Follow(claim.number), || false);
            for response in &followers.received {
                add_to_report(&mut report, response).map_err(|refusal| {
                    let help = "the other tasks have it; `mullion rollback` or another swap brings them together again";
                    RequestError::Refused(refusal.help(help))
                })?;
            }
            if let Some(missing) = followers.missing {
                report.warnings.push(format!("{missing}; every task takes this as soon as it can"));
            }
        }
        Ok(Some(report))
    }

    fn current_revision(&self) -> Result<CurrentRevision, RequestError> {
        let current = self.0.control_topic.current().map_err(|error| unavailable(format!("{error:#}")))?;
        if self.0.member.is_stopping() {
            return Err(RequestError::Ended);
        }
        let current = current.filter(|_| self.0.is_admitted());
        current.ok_or_else(|| unavailable("this member has not joined the cluster yet".into()))
    }

    fn tasks_of(&self, step: &str, current: &CurrentRevision) -> BTreeSet<String> {
        let topology = &self.0.member.topology;
        let is_its = |task: &TaskId| topology.stage_of(step) == Some(task.stage);
        all_tasks(&self.0, current).into_iter().filter(is_its).map(|task| topology.name_of(task)).collect()
    }

    fn describe(&self, fault: Fault) -> String {
        fault.stop(&self.0.control_topic.endpoint.title()).to_string()
    }
}

/// Adds what only a task knows: its warnings, and how long it paused.
fn add_to_report(report: &mut SwapReport, response: &Response) -> Result<(), Diagnostic> {
    let Followed { warnings, pause_seconds } = response.read().map_err(|refusal| Diagnostic {
        message: format!("{}\n  in task `{}`, on {}", refusal.message, response.task, response.member),
        ..refusal
    })?;
    report.pause_seconds = report.pause_seconds.max(pause_seconds);
    let new = Vec::from_iter(warnings.into_iter().filter(|warning| !report.warnings.contains(warning)));
    report.warnings.extend(new);
    Ok(())
}

fn unavailable(reason: String) -> RequestError {
    RequestError::Unavailable(Diagnostic::new(reason).help("see `mullion status`, and try again"))
}
