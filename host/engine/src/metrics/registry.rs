//! The latest metrics of a whole run.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mullion_model::Timestamp;
use parking_lot::Mutex;

use super::parts::{SourceMetrics, StepMetrics};
use super::recent::Recent;
use crate::program::Program;
use crate::sinks::SinkMonitor;
use crate::status::CheckpointStatus;

#[derive(Clone)]
pub(crate) struct Metrics {
    pub(crate) program: Arc<Program>,
    pub(crate) sources: Vec<SourceMetrics>,
    pub(crate) steps: Vec<StepMetrics>,
    pub(crate) sinks: Vec<Arc<SinkMonitor>>,
    /// What `status` calls a source that the caller has brought in place of the file's.
    pub(crate) in_process_source: Option<String>,
    pub(crate) pause_reason: Option<String>,
    pub(crate) longest_standstill: Duration,
    pub(crate) applies: u64,
    pub(super) records: u64,
    /// Those of the sources and steps that an apply has removed, so that the total never falls.
    departed_dead_letters: u64,
    /// When the steps got the records that they are not done with yet.
    pub(super) round_began: Option<Instant>,
    /// When the oldest change was made that no checkpoint holds.
    pub(super) unsaved_since: Option<Instant>,
    pub(super) checkpoint: Option<CheckpointStatus>,
    pub(super) checkpoints: u64,
}

impl Metrics {
    pub(crate) fn post(&mut self, sources: Vec<SourceMetrics>, steps: Vec<StepMetrics>) {
        let before = self.dead_letters();
        self.sources = sources;
        self.steps = steps;
        self.departed_dead_letters += before.saturating_sub(self.dead_letters());
    }

    pub(super) fn dead_letters(&self) -> u64 {
        let of_sources: u64 = self.sources.iter().map(|source| source.dead_letters).sum();
        let of_steps: u64 = self.steps.iter().map(|step| step.dead_letters).sum();
        self.departed_dead_letters + of_sources + of_steps
    }

    pub(crate) fn begin_round(&mut self, has_rows: bool, now: Instant) {
        self.round_began = has_rows.then_some(now);
        self.unsaved_since.get_or_insert(now);
    }

    pub(crate) fn end_round(&mut self, records: u64) {
        self.round_began = None;
        self.records += records;
    }

    pub(crate) fn note_checkpoint(&mut self, checkpoint: CheckpointStatus, unsaved_since: Option<Instant>) {
        self.checkpoint = Some(checkpoint);
        self.checkpoints += 1;
        self.unsaved_since = unsaved_since;
    }
}

pub(crate) struct StatusRegistry {
    pub(super) metrics: Mutex<Metrics>,
    pub(crate) recent: Recent,
    pub(super) started: (Timestamp, Instant),
    pub(super) checkpoint_every: Duration,
}

impl StatusRegistry {
    pub(crate) fn new(program: Arc<Program>, checkpoint_every: Duration) -> Self {
        let metrics = Metrics {
            program,
            sources: Vec::new(),
            steps: Vec::new(),
            sinks: Vec::new(),
            in_process_source: None,
            pause_reason: None,
            longest_standstill: Duration::ZERO,
            applies: 0,
            records: 0,
            departed_dead_letters: 0,
            round_began: None,
            // The first checkpoint is due before any record.
            unsaved_since: Some(Instant::now()),
            checkpoint: None,
            checkpoints: 0,
        };
        let started = (Timestamp::now(), Instant::now());
        Self { metrics: Mutex::new(metrics), recent: Recent::default(), started, checkpoint_every }
    }

    pub(crate) fn update(&self, change: impl FnOnce(&mut Metrics)) {
        change(&mut self.metrics.lock());
    }

    /// The program that runs.
    pub(crate) fn program(&self) -> Arc<Program> {
        self.metrics.lock().program.clone()
    }
}
