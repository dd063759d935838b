//! Before a member joins: its pipeline is the cluster's, or becomes it where no other member runs, or is refused.

use std::time::Instant;

use anyhow::{Result, bail, ensure};
use mullion_connectors::kafka::access::{Consumer, Listened};
use mullion_engine::Lineup;
use mullion_model::Diagnostic;
use mullion_model::retry::{Fault, Retry};
use rdkafka::consumer::Consumer as _;

use super::ledger::{Claim, Decree, Parcel, Standing};
use super::post::Message;
use super::roll::REPORT_EVERY;
use super::{Control, QUERY_TIMEOUT, nonce};

/// A member takes itself for the only one when this many of its own knocks have come back, and no report.
const KNOCKS: u64 = 5;

impl Control {
    /// Returns the decree under which this member may join.
    pub(super) fn admit(&self, retry: &mut Retry) -> Result<Standing> {
        let (own, pipeline) = (&self.0.definition, &self.0.pipeline);
        let mut named = &self.0.member.options().drop_steps[..];
        loop {
            let Some(standing) = self.catch_up(retry)? else {
                self.decree(None, &Lineup::default(), &[], retry)?;
                named = &[];
                continue;
            };
            let (agreed, lineup) = (&standing.decree.definition, &standing.lineup);
            self.check_partitions(&standing)?;
            let mut dropped = self.misfits(&standing, named);
            if own == agreed && dropped.is_empty() && lineup.has_read(pipeline) {
                return Ok(standing);
            }
            let has_company = self.has_company(retry)?;
            if self.0.book.has_reached(standing.number + 1) {
                continue;
            }
            if has_company {
                let entries = own.differing_entries(pipeline, agreed, lineup);
                refuse_differences(&[own.differing_settings(agreed), entries].concat())?;
                named = &[];
                if !std::mem::take(&mut dropped).is_empty() {
                    tracing::warn!(
                        "--drop-step holds only for the first member to start, and others are running"
                    );
                }
                // Only built-ins differ, as between two releases. The cluster keeps its own until it starts anew.
                if own == agreed {
                    return Ok(standing);
                }
            }
            self.check_stages(&standing, &dropped)?;
            if self.decree(Some(&standing), lineup, &dropped, retry)? {
                tracing::info!("the cluster has adopted this pipeline");
                named = &[];
            }
        }
    }

    /// Makes the operators of a single machine those of a cluster that has never run.
    pub(crate) fn found(&self, lineup: &Lineup) -> Result<()> {
        let mut retry = self.connect()?;
        let standing = self.catch_up(&mut retry)?;
        let has_won = self.decree(standing.as_ref(), lineup, &[], &mut retry);
        self.stop();
        ensure!(has_won?, "a member has started meanwhile");
        Ok(())
    }

    fn catch_up(&self, retry: &mut Retry) -> Result<Option<Standing>> {
        retry.until(|| self.0.book.write(&[]))?;
        self.0.book.standing()
    }

    /// Claims that this member's pipeline, read on top of `lineup`, follows `base`. Returns whether it does.
    fn decree(
        &self,
        base: Option<&Standing>,
        lineup: &Lineup,
        dropped: &[String],
        retry: &mut Retry,
    ) -> Result<bool> {
        let (member, book) = (&self.0.member, &self.0.book);
        let lineup = lineup.read_file(&self.0.pipeline, member.sandbox(), dropped)?;
        let first_source_partitions = match base {
            Some(base) => base.decree.first_source_partitions,
            None => self.count_source_partitions()?,
        };
        let claim = Claim { number: base.map_or(1, |base| base.number + 1), nonce: nonce() };
        let (known, mut records) = (Vec::from_iter(base.map(|base| &base.decree.lineup)), Vec::new());
        let lineup = Parcel::pack(&lineup, claim, &known, &mut records)?;
        let decree = Decree { definition: self.0.definition.clone(), first_source_partitions, lineup };
        retry.until(|| book.write(&records))?;
        let has_won = retry.until(|| book.enact(claim, &decree))?;
        book.tidy_up(claim);
        Ok(has_won)
    }

    fn check_partitions(&self, standing: &Standing) -> Result<(), Diagnostic> {
        let (own, agreed) = (self.0.definition.partitions, standing.decree.definition.partitions);
        let differs = format!("`cluster.partitions` is {own}, and the cluster was made with {agreed}");
        let help =
            "it cannot change, since the state is split by it; a pipeline with another name starts empty";
        if own == agreed { Ok(()) } else { Err(Diagnostic::new(differs).help(help)) }
    }

    /// Those of the `named` steps whose state no longer fits this member's pipeline.
    fn misfits(&self, standing: &Standing, named: &[String]) -> Vec<String> {
        let (mut moved, staying): (Vec<_>, Vec<_>) =
            named.iter().cloned().partition(|step| self.move_of(standing, step).is_some());
        for step in &moved {
            let reason = "it moves to another stage";
            tracing::warn!(step, reason, "--drop-step drops the state of this step");
        }
        moved.extend(standing.lineup.misfits(&self.0.pipeline, self.0.member.sandbox(), &staying, &moved));
        moved
    }

    /// The stages that a step would move from and to.
    fn move_of<'a>(&'a self, standing: &'a Standing, step: &str) -> Option<(&'a String, &'a String)> {
        let stages = standing.decree.definition.stages.get(step).zip(self.0.definition.stages.get(step));
        stages.filter(|(old, new)| old != new)
    }

    fn check_stages(&self, standing: &Standing, dropped: &[String]) -> Result<()> {
        for step in standing.lineup.stateful_steps().filter(|step| dropped.iter().all(|name| name != step)) {
            if let Some((old, new)) = self.move_of(standing, step) {
                let moves = format!(
                    "step `{step}` would move from the stage `{old}` to `{new}`, and its state cannot"
                );
                let help =
                    format!("keep its `input` and `key`, or run with --drop-step {step} to start it empty");
                bail!(Diagnostic::new(moves).help(help));
            }
        }
        Ok(())
    }

    /// Whether another member runs. One that is in the group and says nothing may be stopped or only frozen, so this
    /// waits until it speaks or the group drops it.
    fn has_company(&self, retry: &mut Retry) -> Result<bool> {
        let (member, mut has_said_so) = (&self.0.member, false);
        let knocks = |id: &str| self.0.knocks.lock().get(id).copied().unwrap_or(0);
        let enough = knocks(member.id()) + KNOCKS;
        let inspector: Consumer = retry.until(|| member.brokers().source().client(&[], &[]))?;
        loop {
            self.0.post.send(&Message::Knock(member.id().into()));
            member.link().pause(REPORT_EVERY)?;
            let others = self.0.roll.lock().members(Instant::now());
            if others.iter().any(|other| !other.silent && other.id != member.id()) {
                return Ok(true);
            }
            if knocks(member.id()) < enough {
                continue;
            }
            let mut silent = retry.until(|| members_of(&member.brokers().members_group(), &inspector))?;
            silent.retain(|id| knocks(id) == 0);
            if silent.is_empty() {
                return Ok(false);
            }
            if !std::mem::replace(&mut has_said_so, true) {
                tracing::info!(members = ?silent, "waiting for silent members to time out, before changing the pipeline");
            }
        }
    }
}

fn members_of(group: &str, inspector: &Consumer) -> Result<Vec<String>, Fault> {
    let found =
        inspector.fetch_group_list(Some(group), QUERY_TIMEOUT).map_err(|error| inspector.explain(&error))?;
    Ok(found
        .groups()
        .iter()
        .flat_map(|group| group.members())
        .map(|member| member.client_id().into())
        .collect())
}

pub(super) fn refuse_differences(names: &[String]) -> Result<(), Diagnostic> {
    let differs =
        format!("this pipeline differs from the one that the cluster runs, in `{}`", names.join("`, `"));
    let help = "start it with the others' file; to change an operator use `mullion swap`, and for anything else stop \
        all members first";
    if names.is_empty() { Ok(()) } else { Err(Diagnostic::new(differs).help(help)) }
}
