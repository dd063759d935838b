//! Makes a status of the metrics.

use std::time::Duration;

use mullion_model::Timestamp;
use mullion_model::pipeline::{Stream, TimeBase};

use super::diagnosis::{Silences, SourceSilences, StepSilences, diagnose};
use super::parts::{SourceMetrics, StepMetrics};
use super::registry::{Metrics, StatusRegistry};
use crate::sinks::SinkMonitor;
use crate::status::{
    Diagnosis, OperatorStatus, RunState, SinkStatus, SourceStatus, Status, StepStatus, shown,
};

impl StatusRegistry {
    /// All of the status but the shadows and the revisions.
    pub(crate) fn status(&self) -> Status {
        let metrics = self.metrics.lock().clone();
        let sources = Vec::from_iter(metrics.sources.iter().map(|source| self.source(&metrics, source)));
        let steps = Vec::from_iter(metrics.steps.iter().map(step));
        let unsaved = metrics.unsaved_since.map(|since| since.elapsed()).unwrap_or_default();
        let mut status = Status {
            name: metrics.program.pipeline.name.clone(),
            state: if metrics.pause_reason.is_some() { RunState::Paused } else { RunState::Running },
            diagnosis: Diagnosis::default(),
            started: self.started.0.to_string(),
            time: Timestamp::now().to_string(),
            pause_reason: metrics.pause_reason.clone(),
            records_processed: metrics.records,
            dead_letters: metrics.dead_letters(),
            longest_standstill_seconds: metrics.longest_standstill.as_secs_f64(),
            applies: metrics.applies,
            source: sources.first().cloned().unwrap_or_default(),
            sources,
            steps,
            sinks: metrics.sinks.iter().map(|monitor| sink(&metrics, monitor)).collect(),
            checkpoint: metrics.checkpoint.clone(),
            checkpoints: metrics.checkpoints,
            checkpoint_overdue_seconds: unsaved.saturating_sub(self.checkpoint_every).as_secs_f64(),
            cluster: None,
        };
        status.diagnosis = diagnose(&status, &silences(&metrics));
        status
    }

    fn source(&self, all: &Metrics, metrics: &SourceMetrics) -> SourceStatus {
        let (partitions, backlog) = metrics.monitor.posted.lock().clone();
        let holding = partitions.iter().filter(|partition| !partition.idle);
        let still = metrics.watermark.silence().unwrap_or_else(|| self.started.1.elapsed());
        let spec = all.program.pipeline.source(&metrics.name);
        SourceStatus {
            name: metrics.name.clone(),
            kind: if all.in_process_source.is_some() { "in-process" } else { metrics.kind }.into(),
            reads: all.in_process_source.as_ref().unwrap_or(&metrics.reads).clone(),
            records: metrics.records.value,
            ended: metrics.has_ended,
            no_event_time: spec.is_some_and(|spec| spec.watermark.is_none()),
            watermark_still_seconds: still.as_secs_f64(),
            held_by: holding.min_by_key(|partition| &partition.watermark).map(|it| it.name.clone()),
            watermark: metrics.watermark.value.and_then(shown),
            partitions,
            backlog,
            dead_letters: metrics.dead_letters,
            tombstones: metrics.tombstones,
            gaps: metrics.gaps,
            gap_offsets: metrics.gap_offsets,
            trouble: metrics.monitor.link.trouble(),
        }
    }
}

fn silences(metrics: &Metrics) -> Silences {
    let pipeline = &metrics.program.pipeline;
    let gives_results = |stream: &Stream| {
        pipeline.sinks.iter().any(|sink| sink.input.value == *stream)
            || pipeline.steps.iter().all(|step| !step.reads(stream))
    };
    let sources = metrics.sources.iter().map(|source| SourceSilences {
        records: source.records.silence(),
        decoded: source.intake.taken.silence(),
        loss: source.intake.loss(),
        idle: pipeline.source(&source.name).and_then(|spec| spec.watermark.as_ref()?.idle),
        gives_results: gives_results(&source.stream()),
    });
    let steps = metrics.steps.iter().map(|metrics| StepSilences {
        taken: metrics.intake.taken.silence(),
        emitted: metrics.emitted.silence(),
        loss: metrics.intake.loss(),
        goes_by_clock: metrics.step.spec.time == TimeBase::Processing,
        gives_results: gives_results(&Stream::Step(metrics.step.name().into())),
    });
    Silences {
        round: metrics.round_began.map(|began| began.elapsed()),
        sources: sources.collect(),
        steps: steps.collect(),
        sinks: metrics.sinks.iter().map(|monitor| monitor.silence()).collect(),
    }
}

fn step(metrics: &StepMetrics) -> StepStatus {
    let StepMetrics { step, state, .. } = metrics;
    let slots = step.deployed.slots.iter().zip(&step.operators).zip(&*metrics.slots);
    let operators = slots.map(|((slot, configured), counted)| OperatorStatus {
        name: slot.name.clone(),
        kind: slot.kind,
        state: configured.description().state.clone(),
        rows: metrics.rows_in - counted.rows_before,
        swaps: counted.swaps.clone(),
        guest_seconds: configured.operator.guest_time().as_secs_f64(),
        counters: configured.operator.counters(),
        history: slot.history.clone(),
        previous: slot.way_back(),
        refusal: slot.refusal.clone(),
        shadow: None,
    });
    let (has_state, inputs) = (step.deployed.has_state(), step.spec.input_names());
    StepStatus {
        name: step.name().into(),
        input: inputs.join(", "),
        inputs,
        key: has_state.then(|| step.key.names().map(str::to_owned).collect()),
        watermark: shown(metrics.watermark),
        final_until: shown(metrics.final_until),
        next_close: metrics.next_close.and_then(|last| shown(last.plus(Duration::from_millis(1)))),
        rows_in: metrics.rows_in,
        records_aggregated: if has_state { metrics.rows_taken } else { 0 },
        windows_processed: metrics.windows.processed,
        late_updates: metrics.windows.late_updates,
        latency: metrics.windows.latency.clone(),
        rows_out: metrics.rows_out,
        late: metrics.late,
        dead_letters: metrics.dead_letters,
        faults: metrics.faults,
        accumulators: state.accumulators,
        unwritten_bytes: state.unwritten_bytes,
        unmigrated: state.unmigrated(),
        set_aside: state.set_aside(),
        set_aside_reason: state.set_aside_reason.clone(),
        operators: operators.collect(),
        revision: String::new(),
    }
}

fn sink(metrics: &Metrics, monitor: &SinkMonitor) -> SinkStatus {
    let spec = metrics.program.pipeline.sinks.iter().find(|spec| spec.name == monitor.name);
    SinkStatus {
        name: monitor.name.clone(),
        kind: spec.map_or("in-process", |spec| spec.output.value.kind()).into(),
        input: monitor.input.to_string(),
        rows: monitor.rows(),
        undelivered: monitor.undelivered(),
        trouble: monitor.trouble(),
    }
}
