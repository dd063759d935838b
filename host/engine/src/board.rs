//! Where the engine's threads post how they are doing, so that `status` never has to wait for any of them.

mod diagnosis;
mod latency;
mod pulse;
mod recent;
mod report;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use mullion_model::Timestamp;
use mullion_model::pipeline::Stream;
use mullion_model::service::Link;
use mullion_state::AssignerId;
use parking_lot::Mutex;

use crate::program::Program;
use crate::sinks::{SinkMonitor, SinkShutdown};
use crate::status::{CheckpointStatus, SourceStatus};
use latency::{Passages, WindowFigures};
use pulse::Pulses;
use recent::Recent;

/// What a step's state holds.
#[derive(Clone, Default)]
pub(crate) struct StateFigures {
    pub(crate) accumulators: u64,
    pub(crate) stale_in_panes: u64,
    pub(crate) stale_sessions: u64,
    /// The windows that were set aside when they fired.
    pub(crate) unfinished: u64,
    /// The accumulators that could not be merged or migrated.
    pub(crate) stuck: u64,
    pub(crate) set_aside_reason: Option<String>,
    pub(crate) unwritten_bytes: u64,
    /// The retired window operators that nothing needs any more.
    pub(crate) spent_rules: Vec<AssignerId>,
}

impl StateFigures {
    pub(crate) fn unmigrated(&self) -> u64 {
        self.stale_in_panes + self.stale_sessions
    }

    pub(crate) fn set_aside(&self) -> u64 {
        self.unfinished + self.stuck
    }
}

#[derive(Clone, Default)]
pub(crate) struct StepFigures {
    pub(crate) rows_in: u64,
    /// Those that were neither late nor dead letters.
    pub(crate) rows_taken: u64,
    pub(crate) rows_out: u64,
    pub(crate) late: u64,
    pub(crate) dead_letters: u64,
    pub(crate) faults: u64,
    /// Of its input.
    pub(crate) watermark: Option<Timestamp>,
    /// The watermark at which it next has something to emit.
    pub(crate) next_close: Option<Timestamp>,
    pub(crate) windows: WindowFigures,
    pub(crate) state: StateFigures,
}

#[derive(Clone, Default)]
struct SlotFigures {
    /// The rows that its step took before the running version.
    rows_before: u64,
    swaps: BTreeMap<String, u64>,
}

#[derive(Clone, Default)]
pub(crate) struct Figures {
    pub(crate) pause_reason: Option<String>,
    pub(crate) records_processed: u64,
    pub(crate) longest_standstill: Duration,
    pub(crate) source: SourceStatus,
    pub(crate) steps: Vec<StepFigures>,
    /// When the oldest change was made that no checkpoint holds.
    pub(crate) unsaved_since: Option<Instant>,
    pub(crate) checkpoint: Option<CheckpointStatus>,
    checkpoints: u64,
    slots: Vec<Vec<SlotFigures>>,
    pulses: Pulses,
}

pub(crate) struct Board {
    pub(crate) figures: Mutex<Figures>,
    program: Mutex<Arc<Program>>,
    pub(crate) source_link: Link,
    pub(crate) recent: Recent,
    pub(crate) passages: Passages,
    started: (Timestamp, Instant),
    checkpoint_every: Duration,
    pub(crate) shutdown: Mutex<SinkShutdown>,
    pub(crate) sinks: Mutex<Vec<Arc<SinkMonitor>>>,
    stopping: AtomicBool,
}

impl Board {
    pub(crate) fn new(program: Arc<Program>, checkpoint_every: Duration) -> Self {
        let steps = &program.plan.steps;
        let figures = Mutex::new(Figures {
            source: report::unread(&program.pipeline.sources[0].input.value),
            steps: vec![StepFigures::default(); steps.len()],
            slots: steps.iter().map(|step| vec![SlotFigures::default(); step.operators.len()]).collect(),
            pulses: Pulses { steps: vec![Default::default(); steps.len()], ..Pulses::default() },
            // The first checkpoint is due before any record.
            unsaved_since: Some(Instant::now()),
            ..Figures::default()
        });
        let (source_link, recent, passages, sinks, shutdown, stopping) = Default::default();
        let (program, started) = (Mutex::new(program), (Timestamp::now(), Instant::now()));
        Self {
            figures,
            program,
            source_link,
            recent,
            passages,
            started,
            checkpoint_every,
            sinks,
            shutdown,
            stopping,
        }
    }

    pub(crate) fn program(&self) -> Arc<Program> {
        self.program.lock().clone()
    }

    pub(crate) fn sinks(&self) -> Vec<Arc<SinkMonitor>> {
        self.sinks.lock().clone()
    }

    pub(crate) fn stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
        self.source_link.give_up_after(Duration::ZERO);
        self.shutdown.lock().stop();
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }

    /// Posts the driver's figures, now that `records` more are done with.
    pub(crate) fn post(&self, steps: &[StepFigures], records: u64, watermark: Timestamp) {
        let decoded = self
            .recent
            .extent(&Stream::Source(mullion_model::pipeline::DEFAULT_SOURCE.into()))
            .map_or(0, |(rows, _)| rows);
        let (figures, now) = (&mut *self.figures.lock(), Instant::now());
        figures.steps.clone_from_slice(steps);
        figures.records_processed += records;
        figures.source.watermark = shown(watermark);
        let pulses = &mut figures.pulses;
        pulses.records.set(figures.records_processed, now);
        pulses.source.set(decoded, figures.source.dead_letters, 0, now);
        pulses.watermark.set(figures.source.watermark.clone(), now);
        for (pulses, step) in pulses.steps.iter_mut().zip(steps) {
            pulses.intake.set(step.rows_taken, step.dead_letters, step.late, now);
            pulses.emitted.set(step.rows_out, now);
        }
    }

    /// Posts the program that the driver has switched to.
    pub(crate) fn install(&self, program: Arc<Program>) {
        let old = std::mem::replace(&mut *self.program.lock(), program.clone());
        let figures = &mut *self.figures.lock();
        for (step, slots) in figures.slots.iter_mut().enumerate() {
            for (slot, posted) in slots.iter_mut().enumerate() {
                let [was, is] = [&old, &program].map(|program| &program.plan.steps[step].operators[slot]);
                if !Arc::ptr_eq(was, is) {
                    posted.rows_before = figures.steps[step].rows_in;
                }
                let [was, is] =
                    [&old, &program].map(|program| program.roster.steps[step].slots[slot].history.last());
                if let Some(record) = is.filter(|_| was != is) {
                    *posted.swaps.entry(record.cause.clone()).or_default() += 1;
                }
            }
        }
    }

    /// Posts a checkpoint that holds all that had happened when it was `begun`. `is_latest` says that nothing has since.
    pub(crate) fn post_checkpoint(&self, checkpoint: CheckpointStatus, begun: Instant, is_latest: bool) {
        let mut figures = self.figures.lock();
        (figures.checkpoint, figures.unsaved_since) = (Some(checkpoint), (!is_latest).then_some(begun));
        figures.checkpoints += 1;
    }
}

/// A watermark as `status` shows it. One past the end of the input is the last valid time.
pub(crate) fn shown(watermark: Timestamp) -> Option<String> {
    (watermark > Timestamp::MIN)
        .then(|| watermark.clamp(Timestamp::FIRST_VALID, Timestamp::LAST_VALID).to_string())
}
