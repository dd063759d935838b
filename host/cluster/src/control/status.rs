//! The report that a member sends to the others, and the whole cluster's status that it shows to users.

use std::collections::BTreeMap;
use std::time::Instant;

use mullion_engine::status::{ClusterStatus, Health, Phase, SinkStatus, SourceStatus, Status, TaskStatus};
use mullion_model::Timestamp;
use serde_json::Value;

use super::members::Report;
use super::messages::Message;
use super::revisions::CurrentRevision;
use super::state::{Control, State};
use super::status_sum::StatusSum;
use crate::topology::TaskId;

/// As many as one engine keeps of a stream.
const RECENT_ROWS: usize = 20;

impl Control {
    /// How the whole pipeline is doing, by this member's tasks as they are and the others' last reports.
    pub fn status(&self) -> Status {
        self.0.members.lock().record(own_report(&self.0), Instant::now());
        let deployment = self.0.control_topic.deployment();
        let known = self.0.members.lock();
        let now = Instant::now();
        let mut sum = known.sum(&deployment, now);
        let (members, phases) = (known.list(now), known.phases(now));
        drop(known);
        let current = self.0.control_topic.last_readable();
        let tasks = current.iter().flat_map(|current| all_tasks(&self.0, current));
        let tasks = tasks.map(|task| self.0.member.topology.name_of(task));
        let unowned_tasks = Vec::from_iter(tasks.filter(|task| !phases.contains_key(task)));
        if let Some((task, others)) = unowned_tasks.split_first() {
            let subject = match others.len() {
                0 => format!("The task `{task}` has"),
                more => format!("The task `{task}` and {more} more have"),
            };
            sum.diagnose(Health::Degraded, format!("{subject} no owner just now."));
        }
        let cluster = Some(ClusterStatus { member: self.0.member.id.clone(), members, unowned_tasks });
        Status { cluster, ..sum.into_status(empty_status(&self.0)) }
    }

    /// This member's part alone. What a task has counted here stays when the task moves.
    pub fn own_status(&self) -> Status {
        own_report(&self.0).status.into_status(empty_status(&self.0))
    }

    /// Why this member is not yet doing its part, where that is so.
    pub fn unreadiness(&self) -> Option<String> {
        let Report { tasks, status, .. } = own_report(&self.0);
        let own = status.into_status(empty_status(&self.0)).diagnosis;
        let is_opening =
            || self.0.member.tasks.running().iter().any(|task| task.1.status().checkpoint.is_none());
        // A member may be spare, but not while tasks wait for an owner.
        let is_awaited = || self.status().cluster.is_some_and(|cluster| !cluster.unowned_tasks.is_empty());
        Some(match () {
            () if own.health == Health::Blocked => own.summary,
            () if self.0.member.is_stopping() => "This member is stopping.".into(),
            () if !self.0.is_admitted() || tasks.is_empty() && is_awaited() => {
                "This member is joining.".into()
            }
            () if tasks.iter().any(|task| task.phase == Phase::Restoring) => {
                "A task is being restored.".into()
            }
            () if is_opening() => "A task's source and sinks are being opened.".into(),
            () => return None,
        })
    }

    /// The last few rows of each stream, from the tasks that run here.
    pub fn recent_rows(&self) -> BTreeMap<String, Vec<Value>> {
        let mut streams = BTreeMap::<String, Vec<std::vec::IntoIter<Value>>>::new();
        for (task, handle) in self.0.member.tasks.running() {
            let mut recent = handle.recent_rows();
            // The stage that produces a hop's rows shows them.
            if let Some(hop) = &self.0.member.topology.stages[task.stage].hop {
                recent.remove(&hop.input.stream.to_string());
            }
            for (stream, rows) in recent {
                streams.entry(stream).or_default().push(rows.into_iter());
            }
        }
        let newest_of_each = |tasks: &mut Vec<std::vec::IntoIter<Value>>| {
            let rounds =
                (0..RECENT_ROWS).flat_map(|_| Vec::from_iter(tasks.iter_mut().filter_map(Iterator::next)));
            rounds.take(RECENT_ROWS).collect()
        };
        streams.into_iter().map(|(stream, mut tasks)| (stream, newest_of_each(&mut tasks))).collect()
    }
}

/// Sends this member's report to the others.
pub(super) fn report(state: &State, is_last: bool) {
    let report = Report { is_last, ..own_report(state) };
    state.members.lock().record(report.clone(), Instant::now());
    state.messages.send(&Message::Report(Box::new(report)));
}

/// The tasks of all stages, wherever they run.
pub(super) fn all_tasks(state: &State, current: &CurrentRevision) -> Vec<TaskId> {
    let source_partitions = state.member.task_counts()[0].max(current.revision.first_source_partitions);
    let counts = state.member.topology.task_counts(source_partitions).into_iter().enumerate();
    counts.flat_map(|(stage, count)| (0..count).map(move |partition| TaskId { stage, partition })).collect()
}

fn own_report(state: &State) -> Report {
    let (member, deployment) = (&state.member, state.control_topic.deployment());
    let name_of = |task| member.topology.name_of(task);
    let part_of = |task: TaskId, status| {
        StatusSum::of_task(&name_of(task), task.stage == 0, status, &state.pipeline, deployment.revision())
    };
    let mut ended = state.ended.lock();
    let (running, just_ended) = member.tasks.running_and_ended();
    ended.drop_stale_shadows(&deployment);
    just_ended.into_iter().for_each(|(task, status)| ended.add(part_of(task, status).counters_only()));
    let mut status = ended.clone();
    drop(ended);
    for (task, handle) in running {
        status.add(part_of(task, handle.status()));
        if let Some(refusal) = handle.refusal() {
            let reason = Vec::from_iter(refusal.lines().map(str::trim)).join(": ");
            let summary = format!("Task `{}` cannot follow the last change: {reason}.", name_of(task));
            status.diagnose(Health::Degraded, summary);
        }
    }
    let mut tasks = Vec::new();
    for (task, phase, trouble) in member.tasks.phases() {
        let name = name_of(task);
        match trouble {
            Some(trouble) => status.diagnose(Health::Blocked, format!("Task `{name}` waits for {trouble}.")),
            None if phase == Phase::Restoring => {
                status.diagnose(Health::Degraded, format!("Task `{name}` is being restored."));
            }
            None => {}
        }
        tasks.push(TaskStatus { name, phase });
    }
    if let Some(trouble) = member.link.trouble() {
        status.diagnose(Health::Blocked, format!("Member `{}` waits for {trouble}.", member.id));
    }
    if !state.is_admitted() {
        status.diagnose(Health::Waiting, "This member is joining the cluster.".into());
    }
    let (process, admin) = (state.process, state.admin.get().cloned());
    Report { process, id: member.id.clone(), admin, tasks, status, is_last: false }
}

/// The status of the pipeline with nothing counted.
fn empty_status(state: &State) -> Status {
    let (pipeline, started) = (&state.pipeline, state.started.to_string());
    let sinks = pipeline.sinks.iter().map(|sink| SinkStatus {
        name: sink.name.clone(),
        kind: sink.output.value.kind().into(),
        input: sink.input.value.to_string(),
        ..SinkStatus::default()
    });
    let source = SourceStatus {
        name: pipeline.sources[0].name.clone(),
        kind: "kafka".into(),
        reads: state.member.topology.source.topic.clone(),
        no_event_time: pipeline.sources[0].watermark.is_none(),
        ..SourceStatus::default()
    };
    Status {
        name: pipeline.name.clone(),
        time: Timestamp::now().to_string(),
        source,
        steps: state.control_topic.deployment().describe(pipeline, &started),
        sinks: sinks.collect(),
        started,
        ..Status::default()
    }
}
