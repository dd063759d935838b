//! Decides whether a member may join. It may if its pipeline is the cluster's. If it differs, the cluster adopts it
//! where no other member runs, and otherwise the member is refused.

use std::time::Instant;

use anyhow::{Result, bail};
use mullion_connectors::kafka::access::{Consumer, Listened};
use mullion_engine::ClusterDeployment;
use mullion_model::Diagnostic;
use mullion_model::retry::{Fault, Retry};
use rdkafka::consumer::Consumer as _;

use super::members::REPORT_EVERY;
use super::messages::Message;
use super::revisions::{Claim, CurrentRevision, PipelineRevision, StoredDeployment};
use super::state::State;
use crate::consumer::QUERY_TIMEOUT;

/// A member takes itself for the only one when this many of its own pings have come back with no other's report.
const PINGS: u64 = 5;

/// Returns the revision under which this member may join.
pub(super) fn admit(state: &State, retry: &mut Retry) -> Result<CurrentRevision> {
    let (own, pipeline) = (&state.definition, &state.pipeline);
    let mut named = &state.member.options.drop_steps[..];
    loop {
        let Some(current) = catch_up(state, retry)? else {
            propose(state, None, &ClusterDeployment::default(), &[], retry)?;
            named = &[];
            continue;
        };
        let (agreed, deployment) = (&current.revision.definition, &current.deployment);
        check_partitions(state, &current)?;
        let mut dropped = steps_to_drop(state, &current, named)?;
        if own == agreed && dropped.is_empty() && deployment.has_read(pipeline) {
            return Ok(current);
        }
        let others_run = others_run(state, retry)?;
        if state.control_topic.has_reached(current.number + 1) {
            continue;
        }
        if others_run {
            let entries = own.differing_entries(pipeline, agreed, deployment);
            refuse_differences(&[own.differing_settings(agreed), entries].concat())?;
            named = &[];
            if !std::mem::take(&mut dropped).is_empty() {
                tracing::warn!(
                    "--drop-step holds only for the first member to start, and others are running"
                );
            }
            // Only built-ins differ, as between two releases. The cluster keeps its own until all members restart.
            if own == agreed {
                return Ok(current);
            }
        }
        check_stages(state, &current, &dropped)?;
        if propose(state, Some(&current), deployment, &dropped, retry)? {
            tracing::info!("the cluster has adopted this pipeline");
            named = &[];
        }
    }
}

/// Reads the control topic to its end, and returns the current revision.
pub(super) fn catch_up(state: &State, retry: &mut Retry) -> Result<Option<CurrentRevision>> {
    retry.until(|| state.control_topic.write(&[]))?;
    state.control_topic.current()
}

/// Proposes this member's pipeline, read on top of `deployment`, as the revision after `base`. Returns whether it won.
pub(super) fn propose(
    state: &State,
    base: Option<&CurrentRevision>,
    deployment: &ClusterDeployment,
    dropped: &[String],
    retry: &mut Retry,
) -> Result<bool> {
    let State { member, control_topic, pipeline, definition, .. } = state;
    let deployment = deployment.read_file(pipeline, &member.sandbox, dropped)?;
    let first_source_partitions = match base {
        Some(base) => base.revision.first_source_partitions,
        None => member.brokers.count_source_partitions(&member.link)?,
    };
    let claim = Claim::new(base.map_or(1, |base| base.number + 1));
    let (known, mut records) = (Vec::from_iter(base.map(|base| &base.revision.deployment)), Vec::new());
    let deployment = StoredDeployment::pack(&deployment, claim, &known, &mut records)?;
    let revision = PipelineRevision { definition: definition.clone(), first_source_partitions, deployment };
    retry.until(|| control_topic.write(&records))?;
    let has_won = retry.until(|| control_topic.commit(claim, &revision))?;
    control_topic.delete_garbage(claim);
    Ok(has_won)
}

fn check_partitions(state: &State, current: &CurrentRevision) -> Result<(), Diagnostic> {
    let (own, agreed) = (state.definition.partitions, current.revision.definition.partitions);
    let differs = format!("`cluster.partitions` is {own}, and the cluster was made with {agreed}");
    let help = "it cannot change, since the state is split by it; a pipeline with another name starts empty";
    if own == agreed { Ok(()) } else { Err(Diagnostic::new(differs).help(help)) }
}

/// Those of the `named` steps whose state no longer fits this member's pipeline.
fn steps_to_drop(state: &State, current: &CurrentRevision, named: &[String]) -> Result<Vec<String>> {
    let (mut moved, staying): (Vec<_>, Vec<_>) =
        named.iter().cloned().partition(|step| move_of(state, current, step).is_some());
    for step in &moved {
        let reason = "it moves to another stage";
        tracing::warn!(step, reason, "--drop-step drops the state of this step");
    }
    moved.extend(current.deployment.misfits(&state.pipeline, &state.member.sandbox, &staying, &moved)?);
    Ok(moved)
}

/// The stages that a step would move from and to.
fn move_of<'a>(
    state: &'a State,
    current: &'a CurrentRevision,
    step: &str,
) -> Option<(&'a String, &'a String)> {
    let stages = current.revision.definition.stages.get(step).zip(state.definition.stages.get(step));
    stages.filter(|(old, new)| old != new)
}

fn check_stages(state: &State, current: &CurrentRevision, dropped: &[String]) -> Result<()> {
    for step in current.deployment.stateful_steps().filter(|step| dropped.iter().all(|name| name != step)) {
        if let Some((old, new)) = move_of(state, current, step) {
            let moves =
                format!("step `{step}` would move from the stage `{old}` to `{new}`, and its state cannot");
            let help =
                format!("keep its `input` and `key`, or run with --drop-step {step} to start it empty");
            bail!(Diagnostic::new(moves).help(help));
        }
    }
    Ok(())
}

/// Whether another member runs. One that is in the group and says nothing may be stopped or only frozen, so this
/// waits until it speaks or the group drops it.
fn others_run(state: &State, retry: &mut Retry) -> Result<bool> {
    let member = &state.member;
    let mut has_logged = false;
    let pings = |id: &str| state.pings.lock().get(id).copied().unwrap_or(0);
    let enough = pings(&member.id) + PINGS;
    let inspector: Consumer = retry.until(|| member.brokers.source().client(&[], &[]))?;
    loop {
        state.messages.send(&Message::Ping(member.id.clone()));
        member.link.pause(REPORT_EVERY)?;
        let others = state.members.lock().list(Instant::now());
        if others.iter().any(|other| !other.silent && other.id != member.id) {
            return Ok(true);
        }
        if pings(&member.id) < enough {
            continue;
        }
        let mut silent = retry.until(|| members_of(&member.brokers.members_group(), &inspector))?;
        silent.retain(|id| pings(id) == 0);
        if silent.is_empty() {
            return Ok(false);
        }
        if !std::mem::replace(&mut has_logged, true) {
            tracing::info!(members = ?silent, "waiting for silent members to time out, before changing the pipeline");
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
