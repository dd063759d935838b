//! Adds up the statuses of tasks: first those of one member, and then the members' sums.

use mullion_engine::ClusterDeployment;
use mullion_engine::status::{
    CheckpointStatus, Diagnosis, Health, OperatorStatus, RunState, ShadowStatus, SinkStatus, SourceStatus,
    Status, StepStatus,
};
use mullion_model::pipeline::{Pipeline, Stream};
use mullion_model::source::Backlog;
use serde::{Deserialize, Serialize};

/// The most rows that a shadow shows of those that differ.
const SAMPLES: usize = 10;

macro_rules! add {
    ($sum:ident, $part:ident: $($field:ident),+) => { $($sum.$field += $part.$field;)+ };
}

/// What some tasks have counted and, if they still run, how they are doing.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct StatusSum {
    status: Status,
    #[serde(rename = "verdict")]
    diagnosis: Option<RankedDiagnosis>,
    /// The revision of the deployment under which its shadows ran.
    revision: u64,
}

/// A diagnosis, with what decides between it and another.
#[derive(Clone, Serialize, Deserialize)]
struct RankedDiagnosis {
    diagnosis: Diagnosis,
    /// When the task's next window closes.
    due: Option<String>,
}

impl RankedDiagnosis {
    /// Lower matters more: trouble, then flowing rows, then waiting, and of two waits the one that ends sooner.
    fn rank(&self) -> (usize, bool, Option<&String>) {
        let order = [Health::Blocked, Health::Degraded, Health::Flowing];
        let health = order.into_iter().take_while(|&health| health != self.diagnosis.health).count();
        (health, self.due.is_none(), self.due.as_ref())
    }
}

impl StatusSum {
    /// One task's part in `pipeline`. Rows that come by a hop do not count as records.
    pub(super) fn of_task(
        task: &str,
        reads_source: bool,
        mut status: Status,
        pipeline: &Pipeline,
        revision: u64,
    ) -> Self {
        let is_result = |stream: Stream| {
            pipeline.sinks.iter().any(|sink| sink.input.value == stream)
                || pipeline.last_streams().any(|last| last == stream)
        };
        // A task that only passes rows on to another stage says nothing of whether results flow.
        let gives_results = status.steps.iter().any(|step| is_result(Stream::Step(step.name.clone())))
            || reads_source && is_result(pipeline.sources[0].stream());
        let mut diagnosis = std::mem::take(&mut status.diagnosis);
        let diagnosis = if matches!(diagnosis.health, Health::Blocked | Health::Degraded) {
            diagnosis.summary = format!("Task `{task}`: {}", diagnosis.summary);
            Some(RankedDiagnosis { diagnosis, due: None })
        } else {
            let due = status.steps.iter().filter_map(|step| step.next_close.clone()).min();
            gives_results.then_some(RankedDiagnosis { diagnosis, due })
        };
        if !reads_source {
            let SourceStatus { gaps, gap_offsets, .. } = status.source;
            status.source = SourceStatus { gaps, gap_offsets, ..SourceStatus::default() };
            status.records_processed = 0;
        }
        status.sinks.retain(|sink| pipeline.sinks.iter().any(|spec| spec.name == sink.name));
        for operator in status.steps.iter_mut().flat_map(|step| &mut step.operators) {
            operator.history.drain(..operator.history.len().saturating_sub(1));
            // The settings are filled in from the deployment, which alone knows which of them are secret.
            let shadow = operator.shadow.iter_mut().map(|shadow| &mut shadow.settings);
            operator
                .history
                .iter_mut()
                .map(|version| &mut version.settings)
                .chain(shadow)
                .for_each(Vec::clear);
            operator.previous = None;
        }
        Self { status, diagnosis, revision }
    }

    /// Keeps only the counters, for tasks that no longer run.
    pub(super) fn counters_only(mut self) -> Self {
        let status = &mut self.status;
        let SourceStatus { dead_letters, tombstones, gaps, gap_offsets, .. } = status.source;
        status.source =
            SourceStatus { dead_letters, tombstones, gaps, gap_offsets, ..SourceStatus::default() };
        (status.pause_reason, status.checkpoint, status.checkpoint_overdue_seconds) = Default::default();
        for sink in &mut status.sinks {
            sink.trouble = None;
            sink.undelivered = 0;
        }
        for step in &mut status.steps {
            (step.watermark, step.final_until, step.next_close, step.set_aside_reason) = Default::default();
            (step.accumulators, step.unwritten_bytes, step.unmigrated, step.set_aside) = Default::default();
            step.operators.iter_mut().filter_map(|it| it.shadow.as_mut()).for_each(|it| it.dropped = None);
        }
        Self { diagnosis: None, ..self }
    }

    /// Forgets the shadows that have been dropped or replaced since.
    pub(super) fn drop_stale_shadows(&mut self, deployment: &ClusterDeployment) {
        for step in &mut self.status.steps {
            if deployment.shadowed_since(&step.name).is_none_or(|since| since > self.revision) {
                step.operators.iter_mut().for_each(|operator| operator.shadow = None);
            }
        }
        self.revision = self.revision.max(deployment.revision());
    }

    /// Keeps this diagnosis, unless it has one that matters more.
    pub(super) fn diagnose(&mut self, health: Health, summary: String) {
        self.add_diagnosis(RankedDiagnosis { diagnosis: Diagnosis { health, summary }, due: None });
    }

    fn add_diagnosis(&mut self, diagnosis: RankedDiagnosis) {
        if self.diagnosis.as_ref().is_none_or(|own| diagnosis.rank() < own.rank()) {
            self.diagnosis = Some(diagnosis);
        }
    }

    pub(super) fn add(&mut self, other: Self) {
        let (sum, part) = (&mut self.status, other.status);
        add!(sum, part: records_processed, dead_letters, checkpoints);
        sum.pause_reason = sum.pause_reason.take().or(part.pause_reason);
        sum.longest_standstill_seconds = sum.longest_standstill_seconds.max(part.longest_standstill_seconds);
        sum.checkpoint_overdue_seconds = sum.checkpoint_overdue_seconds.max(part.checkpoint_overdue_seconds);
        sum.checkpoint =
            [sum.checkpoint.take(), part.checkpoint].into_iter().flatten().reduce(|one, other| {
                let state_bytes = one.state_bytes + other.state_bytes;
                CheckpointStatus { state_bytes, ..if one.time < other.time { other } else { one } }
            });
        add_source(&mut sum.source, part.source);
        for step in part.steps {
            match sum.steps.iter_mut().find(|known| known.name == step.name) {
                Some(known) => add_step(known, step),
                None => sum.steps.push(step),
            }
        }
        for sink in part.sinks {
            match sum.sinks.iter_mut().find(|known| known.name == sink.name) {
                Some(known) => add_sink(known, sink),
                None => sum.sinks.push(sink),
            }
        }
        self.revision = self.revision.max(other.revision);
        if let Some(diagnosis) = other.diagnosis {
            self.add_diagnosis(diagnosis);
        }
    }

    /// Fills its metrics into `empty_status`, which has every step and sink, and the operators that are agreed on.
    pub(super) fn into_status(self, mut empty_status: Status) -> Status {
        let mut sum = self.status;
        for step in &mut empty_status.steps {
            let Some(index) = sum.steps.iter().position(|known| known.name == step.name) else { continue };
            let mut counted = sum.steps.swap_remove(index);
            for (agreed, run) in step.operators.iter_mut().zip(std::mem::take(&mut counted.operators)) {
                agreed.rows = run.rows;
                agreed.guest_seconds = run.guest_seconds;
                agreed.counters = run.counters;
                // A task may still run the shadow before the one that is agreed on.
                if let Some((agreed, run)) = agreed.shadow.as_mut().zip(run.shadow)
                    && agreed.since == run.since
                {
                    *agreed = ShadowStatus { settings: std::mem::take(&mut agreed.settings), ..run };
                }
            }
            add_step(step, counted);
        }
        for sink in &mut empty_status.sinks {
            if let Some(counted) = sum.sinks.iter().find(|known| known.name == sink.name) {
                add_sink(sink, counted.clone());
            }
        }
        // Members of the first release send neither `sources` nor these, so they are never taken from a report.
        let SourceStatus { name, kind, reads, no_event_time, .. } = empty_status.source;
        sum.source =
            SourceStatus { name, kind, reads, no_event_time, records: sum.records_processed, ..sum.source };
        sum.source.partitions.sort_by_key(|partition| (partition.name.len(), partition.name.clone()));
        sum.checkpoint.iter_mut().for_each(|last| last.number = sum.checkpoints);
        let idle = Diagnosis {
            health: Health::Waiting,
            summary: "No task runs here that gives rows to a sink.".into(),
        };
        Status {
            name: empty_status.name,
            state: if sum.pause_reason.is_some() { RunState::Paused } else { RunState::Running },
            diagnosis: self.diagnosis.map_or(idle, |ranked| ranked.diagnosis),
            started: empty_status.started,
            time: empty_status.time,
            sources: vec![sum.source.clone()],
            steps: empty_status.steps,
            sinks: empty_status.sinks,
            ..sum
        }
    }
}

fn add_source(sum: &mut SourceStatus, part: SourceStatus) {
    let sets_the_pace = match (&sum.held_by, &part.held_by) {
        _ if part.partitions.is_empty() => false,
        (Some(_), Some(_)) => part.watermark < sum.watermark,
        (None, None) => part.watermark >= sum.watermark,
        (_, held_by) => held_by.is_some(),
    };
    if sets_the_pace {
        sum.watermark = part.watermark;
        sum.held_by = part.held_by;
        sum.watermark_still_seconds = part.watermark_still_seconds;
    }
    add!(sum, part: dead_letters, tombstones, gaps, gap_offsets);
    sum.partitions.extend(part.partitions);
    sum.trouble = sum.trouble.take().or(part.trouble);
    sum.backlog = match (sum.backlog, part.backlog) {
        (Some(Backlog::Messages(one)), Some(Backlog::Messages(other))) => {
            Some(Backlog::Messages(one + other))
        }
        (one, other) => one.or(other),
    };
}

fn add_sink(sum: &mut SinkStatus, part: SinkStatus) {
    add!(sum, part: rows, undelivered);
    sum.trouble = sum.trouble.take().or(part.trouble);
}

fn add_step(sum: &mut StepStatus, part: StepStatus) {
    add!(sum, part: rows_in, records_aggregated, windows_processed, late_updates, rows_out, late, dead_letters);
    add!(sum, part: faults, accumulators, unwritten_bytes, unmigrated, set_aside);
    // It is a promise for all tasks, so one that runs without making it, as in the first release, leaves it unknown.
    let running = [&*sum, &part].into_iter().filter(|step| step.watermark.is_some());
    sum.final_until = running.map(|step| step.final_until.clone()).min().flatten();
    sum.watermark = sum.watermark.take().into_iter().chain(part.watermark).min();
    sum.next_close = sum.next_close.take().into_iter().chain(part.next_close).min();
    sum.set_aside_reason = sum.set_aside_reason.take().or(part.set_aside_reason);
    sum.latency.seconds += part.latency.seconds;
    sum.latency.counts.iter_mut().zip(part.latency.counts).for_each(|(sum, part)| *sum += part);
    sum.operators.iter_mut().zip(part.operators).for_each(|(sum, part)| add_operator(sum, part));
}

/// An operator's metrics are those of the running version, so of two versions only the later counts.
fn add_operator(sum: &mut OperatorStatus, mut part: OperatorStatus) {
    let shadow = [sum.shadow.take(), part.shadow.take()].into_iter().flatten().reduce(add_shadows);
    if sum.history.last().map(|it| &it.time) < part.history.last().map(|it| &it.time) {
        std::mem::swap(sum, &mut part);
    }
    if sum.history.last().map(|it| &it.sha256) == part.history.last().map(|it| &it.sha256) {
        add!(sum, part: rows, guest_seconds);
        part.counters.into_iter().for_each(|(name, count)| *sum.counters.entry(name).or_default() += count);
    }
    sum.shadow = shadow;
}

/// Of two different shadows, only the later counts.
fn add_shadows(mut sum: ShadowStatus, part: ShadowStatus) -> ShadowStatus {
    if sum.since != part.since {
        return if sum.since < part.since { part } else { sum };
    }
    add!(sum, part: equal, different, only_live, only_shadow);
    sum.samples.extend(part.samples);
    sum.samples.truncate(SAMPLES);
    ShadowStatus { dropped: sum.dropped.or(part.dropped), ..sum }
}

#[cfg(test)]
mod tests;
