//! What is counted of one source, and of one step.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use mullion_model::Timestamp;
use mullion_model::pipeline::{DEFAULT_SOURCE, Input, SourceSpec, Stream};
use mullion_model::service::Link;
use mullion_model::source::Backlog;
use parking_lot::Mutex;

use super::latency::WindowMetrics;
use super::pulse::{Intake, Pulse};
use crate::output::Output;
use crate::program::HopInput;
use crate::status::PartitionStatus;
use crate::step::{ProgramStep, StateMetrics, Step};

/// What the feed's thread and the connector say of a source.
#[derive(Default)]
pub(crate) struct SourceMonitor {
    pub(crate) link: Link,
    pub(super) posted: Mutex<(Vec<PartitionStatus>, Option<Backlog>)>,
}

impl SourceMonitor {
    pub(crate) fn post(&self, partitions: Vec<PartitionStatus>, backlog: Option<Backlog>) {
        *self.posted.lock() = (partitions, backlog);
    }
}

#[derive(Clone, Default)]
pub(crate) struct SourceMetrics {
    pub(crate) name: String,
    pub(super) kind: &'static str,
    pub(super) reads: String,
    /// In a cluster's later stage, the stream that arrives.
    hop: Option<Stream>,
    pub(crate) monitor: Arc<SourceMonitor>,
    pub(crate) has_ended: bool,
    /// The records that every step is done with, and those of the round that is under way.
    pub(super) records: Pulse,
    in_round: u64,
    decoded: u64,
    pub(super) dead_letters: u64,
    pub(super) tombstones: u64,
    pub(crate) gaps: u64,
    pub(crate) gap_offsets: u64,
    pub(super) watermark: Pulse<Option<Timestamp>>,
    pub(super) intake: Intake,
}

impl SourceMetrics {
    pub(crate) fn of(spec: &SourceSpec) -> Self {
        let (kind, reads) = match &spec.input.value {
            Input::File(path) => ("file", path.display().to_string()),
            Input::Stdin => ("stdin", "standard input".into()),
            Input::Kafka { topics, .. } => {
                ("kafka", Vec::from_iter(topics.iter().map(|it| &*it.topic)).join(", "))
            }
        };
        Self { name: spec.name.clone(), kind, reads, ..Self::default() }
    }

    pub(crate) fn of_hop(hop: &HopInput) -> Self {
        Self {
            name: DEFAULT_SOURCE.into(),
            kind: "hop",
            reads: hop.stream.to_string(),
            hop: Some(hop.stream.clone()),
            ..Self::default()
        }
    }

    /// The stream that its rows are.
    pub(super) fn stream(&self) -> Stream {
        self.hop.clone().unwrap_or_else(|| Stream::Source(self.name.clone()))
    }

    /// Takes over the counts of the source that had its name before a change.
    pub(crate) fn continue_from(&mut self, old: &Self) {
        *self = Self { kind: self.kind, reads: std::mem::take(&mut self.reads), ..old.clone() };
    }

    /// Counts a chunk that goes into a round.
    pub(crate) fn count(&mut self, rows: usize, dead_letters: usize, tombstones: u64) {
        self.decoded += rows as u64;
        self.dead_letters += dead_letters as u64;
        self.tombstones += tombstones;
        self.in_round += (rows + dead_letters) as u64 + tombstones;
    }

    pub(crate) fn has_read(&self) -> bool {
        self.records.value + self.in_round > 0
    }

    /// Returns the records of the round.
    pub(crate) fn end_round(&mut self, now: Instant) -> u64 {
        self.records.set(self.records.value + self.in_round, now);
        std::mem::take(&mut self.in_round)
    }

    pub(crate) fn measure(&mut self, watermark: Timestamp, now: Instant) -> Self {
        self.watermark.set((watermark > Timestamp::MIN).then_some(watermark), now);
        self.intake.set(self.decoded, self.dead_letters, 0, now);
        self.clone()
    }
}

#[derive(Clone, Default)]
pub(super) struct SlotMetrics {
    /// The rows that its step took before the running version.
    pub(super) rows_before: u64,
    /// By cause.
    pub(super) swaps: BTreeMap<String, u64>,
}

#[derive(Clone)]
pub(crate) struct StepMetrics {
    pub(super) step: Arc<ProgramStep>,
    pub(crate) rows_in: u64,
    /// Those that were neither late nor dead letters.
    pub(super) rows_taken: u64,
    pub(super) rows_out: u64,
    pub(super) late: u64,
    pub(super) dead_letters: u64,
    pub(super) faults: u64,
    /// Of its input.
    pub(super) watermark: Timestamp,
    /// Of its output.
    pub(super) final_until: Timestamp,
    pub(super) next_close: Option<Timestamp>,
    pub(crate) windows: WindowMetrics,
    pub(super) state: StateMetrics,
    pub(super) slots: Arc<[SlotMetrics]>,
    pub(super) intake: Intake,
    pub(super) emitted: Pulse,
}

impl StepMetrics {
    pub(crate) fn new(step: Arc<ProgramStep>) -> Self {
        Self {
            slots: step.operators.iter().map(|_| SlotMetrics::default()).collect(),
            step,
            rows_in: 0,
            rows_taken: 0,
            rows_out: 0,
            late: 0,
            dead_letters: 0,
            faults: 0,
            watermark: Timestamp::MIN,
            final_until: Timestamp::MIN,
            next_close: None,
            windows: WindowMetrics::default(),
            state: StateMetrics::default(),
            intake: Intake::default(),
            emitted: Pulse::default(),
        }
    }

    pub(crate) fn count(&mut self, output: &Output) {
        self.rows_out += output.rows() as u64;
        self.late += output.late.iter().map(|late| late.len as u64).sum::<u64>();
        self.dead_letters += output.dead.len() as u64;
        self.faults += output.faults;
    }

    pub(crate) fn measure(&mut self, machine: &dyn Step, watermark: Timestamp, now: Instant) {
        self.watermark = watermark;
        self.final_until = machine.frontier().final_until;
        self.next_close = machine.next_close();
        self.state = machine.metrics();
        if !machine.has_rows() {
            self.rows_taken = self.rows_taken.max(self.rows_in.saturating_sub(self.late + self.dead_letters));
        }
        self.intake.set(self.rows_taken, self.dead_letters, self.late, now);
        self.emitted.set(self.rows_out, now);
    }

    /// Counts the swaps that lead to `next`.
    pub(crate) fn switch_to(&mut self, next: Arc<ProgramStep>) {
        let old = &self.step;
        let slot = |(index, before): (usize, Option<usize>)| {
            let Some(before) = before else {
                return SlotMetrics { rows_before: self.rows_in, ..Default::default() };
            };
            let mut metrics = self.slots[before].clone();
            if !Arc::ptr_eq(&old.operators[before], &next.operators[index]) {
                metrics.rows_before = self.rows_in;
            }
            let latest = next.deployed.slots[index].history.last();
            if let Some(record) = latest.filter(|_| latest != old.deployed.slots[before].history.last()) {
                *metrics.swaps.entry(record.cause.clone()).or_default() += 1;
            }
            metrics
        };
        self.slots = old.deployed.slots_of(&next.spec).into_iter().enumerate().map(slot).collect();
        self.step = next;
    }
}
