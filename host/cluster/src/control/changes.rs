//! Requests that any member takes for the whole cluster.
//!
//! A change is worked out on the lineup, checked by every task of its step, decreed, and then awaited. Up to the
//! decree nothing has changed, and from then on every task follows it, whenever and wherever it runs.

use std::collections::BTreeSet;

use mullion_engine::request::{Effect, Followed, OpenWindows, RequestError, SwapReport};
use mullion_engine::status::RunState;
use mullion_engine::{Change, Changed};
use mullion_model::Diagnostic;
use mullion_model::retry::Fault;

use super::asking::{Answer, Answers, Question};
use super::ledger::{Claim, Decree, Parcel, Standing};
use super::{Control, nonce};
use crate::topology::TaskId;

impl Control {
    /// Carries out a swap, a promotion or a rollback on every task of its step, unless that is at another revision
    /// than `expected`.
    pub fn change(&self, change: &Change, expected: Option<&str>) -> Result<SwapReport, RequestError> {
        let _changing = self.0.changing.lock();
        // Where another member's change comes first, this one is worked out again: it builds on that, or conflicts.
        loop {
            let base = self.admitted_under()?;
            let changed = base.lineup.change(&self.0.pipeline, self.0.member.sandbox(), change, expected)?;
            if changed.report.effect == Effect::Shadowing && self.status().state == RunState::Paused {
                let paused = Diagnostic::new("a paused pipeline has no rows to compare");
                return Err(RequestError::Refused(paused.help("swap without --shadow")));
            }
            let claim = Claim { number: base.number + 1, nonce: nonce() };
            let outcome = self.attempt(&base, claim, changed);
            self.0.book.tidy_up(claim);
            if let Some(report) = outcome? {
                return Ok(report);
            }
        }
    }

    /// A key's open windows, from the task that holds it.
    pub fn open_windows(&self, step: &str, key: &[String]) -> Result<OpenWindows, RequestError> {
        let (hash, topology) = (self.admitted_under()?.lineup.key_hash(step, key)?, self.0.member.topology());
        let task = topology.stage_of(step).map(|stage| topology.name_of(topology.task_for(stage, hash)));
        let question = Question::Peek { step: step.into(), key: key.into() };
        let Answers { mut given, gap } = self.ask(task.into_iter().collect(), question, || false);
        let answer = given.pop().ok_or_else(|| unavailable(gap.unwrap_or_default()))?;
        let windows = answer.read().map_err(RequestError::Refused)?;
        Ok(OpenWindows { member: Some(answer.member), task: Some(answer.task), ..windows })
    }

    /// Returns `None` where another claim has won.
    fn attempt(
        &self,
        base: &Standing,
        claim: Claim,
        changed: Changed,
    ) -> Result<Option<SwapReport>, RequestError> {
        let (Changed { step, trial, next, mut report }, book) = (changed, &self.0.book);
        let (known, mut records) = (&base.decree.lineup, Vec::new());
        let failed = |error: anyhow::Error| unavailable(format!("{error:#}"));
        let trial = Parcel::pack(&trial, claim, &[known], &mut records).map_err(failed)?;
        let lineup = Parcel::pack(&next, claim, &[known, &trial], &mut records).map_err(failed)?;
        let unchanged = |reason: String| unavailable(format!("{reason}, so nothing has changed"));
        book.write(&records).map_err(|fault| unchanged(self.describe(fault)))?;

        let tasks = self.tasks_of(&step, base);
        // Dropping a shadow cannot fail, and is wanted most when the cluster is in trouble.
        if report.effect != Effect::ShadowDropped {
            let checks = self.ask(tasks.clone(), Question::Check(trial), || book.has_reached(claim.number));
            if book.has_reached(claim.number) {
                return Ok(None);
            }
            for answer in &checks.given {
                absorb(&mut report, answer).map_err(RequestError::Refused)?;
            }
            checks.gap.map_or(Ok(()), |gap| Err(unchanged(gap)))?;
        }

        let doubt = |fault| {
            unavailable(format!("it is not known whether this took effect: {}", self.describe(fault)))
        };
        if !book.enact(claim, &Decree { lineup, ..Decree::clone(&base.decree) }).map_err(doubt)? {
            return Ok(None);
        }
        if report.effect != Effect::Checked {
            let followers = self.ask(tasks, Question::Follow(claim.number), || false);
            for answer in &followers.given {
                absorb(&mut report, answer).map_err(|refusal| {
                    let help = "the other tasks have it; `mullion rollback` or another swap brings them together again";
                    RequestError::Refused(refusal.help(help))
                })?;
            }
            report
                .warnings
                .extend(followers.gap.map(|gap| format!("{gap}; every task takes this as soon as it can")));
        }
        Ok(Some(report))
    }

    fn admitted_under(&self) -> Result<Standing, RequestError> {
        let standing = self.0.book.standing().map_err(|error| unavailable(format!("{error:#}")))?;
        match standing.filter(|_| self.is_admitted()) {
            _ if self.0.member.is_stopping() => Err(RequestError::Ended),
            standing => {
                standing.ok_or_else(|| unavailable("this member has not joined the cluster yet".into()))
            }
        }
    }

    fn tasks_of(&self, step: &str, standing: &Standing) -> BTreeSet<String> {
        let topology = self.0.member.topology();
        let is_its = |task: &TaskId| topology.stage_of(step) == Some(task.stage);
        self.all_tasks(standing).into_iter().filter(is_its).map(|task| topology.name_of(task)).collect()
    }

    fn describe(&self, fault: Fault) -> String {
        fault.stop(&self.0.book.endpoint.title()).to_string()
    }
}

/// Adds what only a task knows.
fn absorb(report: &mut SwapReport, answer: &Answer) -> Result<(), Diagnostic> {
    let Followed { warnings, pause_seconds } = answer.read().map_err(|refusal| Diagnostic {
        message: format!("{}\n  in task `{}`, on {}", refusal.message, answer.task, answer.member),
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
