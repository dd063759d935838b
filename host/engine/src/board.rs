//! Where the engine's threads post how they are doing, so that `status` never has to wait for any of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use mullion_model::Timestamp;
use mullion_model::pipeline::Stream;
use mullion_model::service::Link;
use mullion_state::RuleId;
use parking_lot::Mutex;

use crate::program::Program;
use crate::status::{
    CheckpointStatus, OperatorStatus, RunState, SinkStatus, SourceStatus, Status, StepStatus,
};

/// How long a run that is told to stop waits for a sink's service.
const SINK_GRACE: Duration = Duration::from_secs(10);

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
    pub(crate) spent_rules: Vec<RuleId>,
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
    pub(crate) rows_out: u64,
    pub(crate) late: u64,
    pub(crate) dead_letters: u64,
    pub(crate) faults: u64,
    pub(crate) state: StateFigures,
}

#[derive(Clone, Default)]
pub(crate) struct Figures {
    pub(crate) pause_reason: Option<String>,
    pub(crate) records_processed: u64,
    pub(crate) longest_standstill: Duration,
    pub(crate) source: SourceStatus,
    pub(crate) steps: Vec<StepFigures>,
    pub(crate) checkpoint: Option<CheckpointStatus>,
}

/// What is known of a sink outside its thread.
pub(crate) struct SinkPost {
    pub(crate) name: String,
    pub(crate) input: Stream,
    pub(crate) needs: Vec<String>,
    pub(crate) link: Link,
    pub(crate) rows: AtomicU64,
    pub(crate) held_bytes: AtomicU64,
    pub(crate) is_behind: AtomicBool,
}

pub(crate) struct Board {
    pub(crate) figures: Mutex<Figures>,
    pub(crate) program: Mutex<Arc<Program>>,
    pub(crate) source_link: Link,
    sinks: Mutex<Vec<Arc<SinkPost>>>,
    stopping: AtomicBool,
}

impl Board {
    pub(crate) fn new(program: Arc<Program>) -> Self {
        let figures =
            Figures { steps: vec![StepFigures::default(); program.plan.steps.len()], ..Figures::default() };
        let (source_link, sinks, stopping) = Default::default();
        Self { figures: Mutex::new(figures), program: Mutex::new(program), source_link, sinks, stopping }
    }

    pub(crate) fn program(&self) -> Arc<Program> {
        self.program.lock().clone()
    }

    pub(crate) fn sinks(&self) -> Vec<Arc<SinkPost>> {
        self.sinks.lock().clone()
    }

    pub(crate) fn add_sink(&self, post: Arc<SinkPost>) {
        let mut sinks = self.sinks.lock();
        if self.is_stopping() {
            post.link.give_up_after(SINK_GRACE);
        }
        sinks.push(post);
    }

    pub(crate) fn stop(&self) {
        let sinks = self.sinks.lock();
        self.stopping.store(true, Ordering::Relaxed);
        self.source_link.give_up_after(Duration::ZERO);
        sinks.iter().for_each(|sink| sink.link.give_up_after(SINK_GRACE));
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }

    /// All of the status but the shadows.
    pub(crate) fn status(&self) -> Status {
        let (figures, program) = (self.figures.lock().clone(), self.program());
        let steps = figures.steps.into_iter().zip(&program.plan.steps).zip(&program.roster.steps).map(
            |((figures, plan), roster)| {
                let operators =
                    roster.slots.iter().zip(&plan.operators).map(|(slot, configured)| OperatorStatus {
                        name: slot.name.clone(),
                        kind: slot.kind,
                        state: configured.operator.description().state.clone(),
                        guest_seconds: configured.operator.guest_time().as_secs_f64(),
                        counters: configured.operator.counters(),
                        history: slot.history.clone(),
                        refusal: slot.refusal.clone(),
                        shadow: None,
                    });
                let StepFigures { rows_in, rows_out, late, dead_letters, faults, state } = figures;
                let (accumulators, unmigrated, set_aside) =
                    (state.accumulators, state.unmigrated(), state.set_aside());
                let (name, set_aside_reason, operators) =
                    (roster.name.clone(), state.set_aside_reason, operators.collect());
                StepStatus {
                    name,
                    rows_in,
                    rows_out,
                    late,
                    dead_letters,
                    faults,
                    accumulators,
                    unmigrated,
                    set_aside,
                    set_aside_reason,
                    operators,
                }
            },
        );
        let steps: Vec<StepStatus> = steps.collect();
        let sink = |sink: Arc<SinkPost>| SinkStatus {
            name: sink.name.clone(),
            rows: sink.rows.load(Ordering::Relaxed),
            trouble: sink.link.trouble(),
        };
        Status {
            name: program.pipeline.name.clone(),
            state: if figures.pause_reason.is_some() { RunState::Paused } else { RunState::Running },
            pause_reason: figures.pause_reason,
            records_processed: figures.records_processed,
            dead_letters: figures.source.dead_letters
                + steps.iter().map(|step| step.dead_letters).sum::<u64>(),
            longest_standstill_seconds: figures.longest_standstill.as_secs_f64(),
            source: SourceStatus { trouble: self.source_link.trouble(), ..figures.source },
            steps,
            sinks: self.sinks().into_iter().map(sink).collect(),
            checkpoint: figures.checkpoint,
        }
    }
}

/// A watermark as `status` shows it. One past the end of the input is the last valid time.
pub(crate) fn shown(watermark: Timestamp) -> Option<String> {
    (watermark > Timestamp::MIN)
        .then(|| watermark.clamp(Timestamp::FIRST_VALID, Timestamp::LAST_VALID).to_string())
}
