//! Makes a status of what is on the board.

use crate::engine::OldWatermark;
use std::time::Duration;

use mullion_model::Timestamp;
use mullion_model::pipeline::{Input, StepKind, Stream, TimeBase};

use super::diagnosis::{Silences, StepSilences, diagnose};
use super::{Board, Figures, SinkMonitor, shown};
use crate::program::Program;
use crate::status::{Diagnosis, OperatorStatus, RunState, SinkStatus, SourceStatus, Status, StepStatus};

impl Board {
    /// All of the status but the shadows and the revisions.
    pub(crate) fn status(&self) -> Status {
        let figures = self.figures.lock().clone();
        let (program, sinks) = (self.program(), self.sinks());
        let steps: Vec<_> = (0..figures.steps.len()).map(|index| step(&program, &figures, index)).collect();
        let unsaved = figures.unsaved_since.map(|since| since.elapsed()).unwrap_or_default();
        let mut status = Status {
            name: program.pipeline.name.clone(),
            state: if figures.pause_reason.is_some() { RunState::Paused } else { RunState::Running },
            diagnosis: Diagnosis::default(),
            started: self.started.0.to_string(),
            time: Timestamp::now().to_string(),
            pause_reason: figures.pause_reason.clone(),
            records_processed: figures.records_processed,
            dead_letters: figures.source.dead_letters
                + steps.iter().map(|step| step.dead_letters).sum::<u64>(),
            longest_standstill_seconds: figures.longest_standstill.as_secs_f64(),
            source: self.source(&figures),
            steps,
            sinks: sinks.iter().map(|post| sink(&program, post)).collect(),
            checkpoint: figures.checkpoint.clone(),
            checkpoints: figures.checkpoints,
            checkpoint_overdue_seconds: unsaved.saturating_sub(self.checkpoint_every).as_secs_f64(),
            cluster: None,
        };
        let pulses = &figures.pulses;
        let step_silences =
            pulses.steps.iter().zip(&program.pipeline.steps).map(|(step, spec)| StepSilences {
                taken: step.intake.taken.silence(),
                emitted: step.emitted.silence(),
                loss: step.intake.loss(),
                goes_by_clock: spec.time == TimeBase::Processing,
            });
        let unfinished = self
            .recent
            .extent(&Stream::Source(mullion_model::pipeline::DEFAULT_SOURCE.into()))
            .filter(|(rows, _)| !pulses.source.taken.is_at(rows));
        let silences = Silences {
            records: pulses.records.silence(),
            decoded: pulses.source.taken.silence(),
            round: unfinished.map(|(_, silence)| silence),
            loss: pulses.source.loss(),
            steps: step_silences.collect(),
            sinks: sinks.iter().map(|post| self.sink_silence(post, &figures)).collect(),
        };
        status.diagnosis = diagnose(&status, &silences, &program.pipeline.sources[0].old_watermark());
        status
    }

    fn source(&self, figures: &Figures) -> SourceStatus {
        let holding = figures.source.partitions.iter().filter(|partition| !partition.idle);
        let still = figures.pulses.watermark.silence().unwrap_or_else(|| self.started.1.elapsed());
        SourceStatus {
            watermark_still_seconds: still.as_secs_f64(),
            held_by: holding.min_by_key(|partition| &partition.watermark).map(|it| it.name.clone()),
            trouble: self.source_link.trouble(),
            ..figures.source.clone()
        }
    }

    /// How long the pipeline has stood still with rows that a sink has not taken.
    fn sink_silence(&self, post: &SinkMonitor, figures: &Figures) -> Option<Duration> {
        let (handed, silence) = self.recent.extent(&post.input)?;
        let is_moving = figures.pulses.records.silence().is_some_and(|records| records < silence);
        (post.rows() < handed && !is_moving).then_some(silence)
    }
}

/// A source that has read nothing yet.
pub(super) fn unread(input: &Input) -> SourceStatus {
    let (kind, reads) = match input {
        Input::File(path) => ("file", path.display().to_string()),
        Input::Stdin => ("stdin", "standard input".into()),
        Input::Kafka { topics, .. } => ("kafka", topics[0].topic.clone()),
    };
    SourceStatus { kind: kind.into(), reads, ..SourceStatus::default() }
}

fn step(program: &Program, posted: &Figures, index: usize) -> StepStatus {
    let (spec, plan) = (&program.pipeline.steps[index], &program.plan.steps[index]);
    let (figures, state) = (&posted.steps[index], &posted.steps[index].state);
    let slots = program.roster.steps[index].slots.iter().zip(&plan.operators).zip(&posted.slots[index]);
    let operators = slots.map(|((slot, configured), posted)| OperatorStatus {
        name: slot.name.clone(),
        kind: slot.kind,
        state: configured.operator.description().state.clone(),
        rows: figures.rows_in - posted.rows_before,
        swaps: posted.swaps.clone(),
        guest_seconds: configured.operator.guest_time().as_secs_f64(),
        counters: configured.operator.counters(),
        history: slot.history.clone(),
        previous: slot.way_back(),
        refusal: slot.refusal.clone(),
        shadow: None,
    });
    let has_state = !matches!(spec.kind, StepKind::Transform(_));
    StepStatus {
        name: spec.name.clone(),
        input: spec.inputs[0].value.to_string(),
        key: has_state.then(|| plan.key.names().map(str::to_owned).collect()),
        watermark: figures.watermark.and_then(shown),
        next_close: figures.next_close.and_then(|last| shown(last.plus(Duration::from_millis(1)))),
        rows_in: figures.rows_in,
        records_aggregated: if has_state { figures.rows_taken } else { 0 },
        windows_processed: figures.windows.processed,
        late_updates: figures.windows.late_updates,
        latency: figures.windows.latency.clone(),
        rows_out: figures.rows_out,
        late: figures.late,
        dead_letters: figures.dead_letters,
        faults: figures.faults,
        accumulators: state.accumulators,
        unwritten_bytes: state.unwritten_bytes,
        unmigrated: state.unmigrated(),
        set_aside: state.set_aside(),
        set_aside_reason: state.set_aside_reason.clone(),
        operators: operators.collect(),
        revision: String::new(),
    }
}

fn sink(program: &Program, post: &SinkMonitor) -> SinkStatus {
    let spec = program.pipeline.sinks.iter().find(|spec| spec.name == post.name);
    let kind = spec.map_or("in-process", |spec| spec.output.value.kind());
    SinkStatus {
        name: post.name.clone(),
        kind: kind.into(),
        input: post.input.to_string(),
        rows: post.rows(),
        trouble: post.trouble(),
    }
}
