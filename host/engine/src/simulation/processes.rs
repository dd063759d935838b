//! A process step against its model.

use std::collections::BTreeMap;

use fastrand::Rng;
use mullion_state::{SlotId, StateTag};

use super::fakes::{Build, Cause, Tracker};
use super::process_model::{ProcessModel, Report};
use super::records::{Record, cell, int_fields, key_schema, schema, span};
use super::rig::{Common, Rig, Scenario, Stage};
use super::seeds::{for_each_seed, once_in, one_of};
use super::windows::random_ttl;
use crate::batch::Batch;
use crate::output::FaultPolicy;
use crate::process::{ProcessInstances, ProcessLogic};
use crate::step::Logic;

#[test]
fn a_process_step_gives_the_model_s_rows() {
    for_each_seed(0..200, |rng, disk| Rig::<ProcessScenario>::run(rng, disk));
}

/// The instance for one shard.
pub(super) fn process_logic(
    model: &ProcessModel,
    slot: u32,
    Common { build, on_error }: Common,
) -> ProcessLogic {
    let other = Build { version: build.version ^ 1, ..build };
    // Going down to version 0 is a rollback, which the newer operator migrates.
    let newer = (build.version == 0).then(|| Box::new(Tracker { build: other, ..model.tracker }) as _);
    ProcessLogic {
        name: "tracker".into(),
        calls: Box::new(Tracker { build, ..model.tracker }),
        ordered: model.ordered,
        keeps_columns: model.tracker.keeps_columns,
        input: schema(build.reads_extra),
        key: key_schema(),
        written: int_fields(Tracker::COLUMNS),
        ttl: model.ttl.map(span),
        tag: StateTag { slot: SlotId(slot), version: build.version },
        state: Build::state(build.version),
        migrations: vec![(Build::state(other.version), newer)],
        policy: FaultPolicy::new("step", on_error),
        faults: Default::default(),
    }
}

#[derive(Clone)]
struct ProcessScenario {
    model: ProcessModel,
    /// A reset gives the state another.
    slot: u32,
    watermark: i64,
    reports: BTreeMap<i64, Vec<Report>>,
}

impl Scenario for ProcessScenario {
    fn random(rng: &mut Rng) -> Self {
        let tracker = Tracker {
            build: Build::default(),
            event_timer: one_of(rng, &[0, 3, 25]),
            processing_timer: once_in(rng, 3).then_some(1_500),
            entry_bytes: one_of(rng, &[1, 1, 3_000]),
            longest_run: one_of(rng, &[1, 3, usize::MAX]),
            keeps_columns: once_in(rng, 4),
        };
        let model = ProcessModel::new(tracker, rng.bool(), random_ttl(rng));
        Self { model, slot: 0, watermark: i64::MIN, reports: BTreeMap::new() }
    }

    fn logic(&self, common: Common, shards: usize) -> Box<dyn Logic> {
        let logic = |_| process_logic(&self.model, self.slot, common);
        Box::new(ProcessInstances((0..shards).map(logic).collect()))
    }

    fn settings(&self) -> String {
        let ProcessModel { tracker, ordered, ttl, .. } = &self.model;
        format!("{tracker:?}, ordered {ordered}, ttl {ttl:?}, slot {}", self.slot)
    }

    fn change(&mut self, rng: &mut Rng, stage: Stage) -> bool {
        let ttl = random_ttl(rng);
        let is_longer = ttl.unwrap_or(i64::MAX) > self.model.ttl.unwrap_or(i64::MAX);
        // A shorter `ttl` reaches a key with the sweep, so a processing-time timer may or may not fire before that.
        let is_certain = if is_longer {
            stage >= Stage::Swept
        } else {
            stage >= Stage::Settled && self.model.tracker.processing_timer.is_none()
        };
        if rng.bool() && is_certain {
            self.model.ttl = ttl;
        }
        let resets = stage >= Stage::Settled && once_in(rng, 8);
        if resets {
            self.slot += 1;
            self.model.reset();
        }
        resets
    }

    fn take(&mut self, record: Record) {
        self.model.take(record);
    }

    fn advance(&mut self, watermark: i64) {
        self.watermark = watermark;
        self.model.advance(watermark);
    }

    fn tick(&mut self, now: i64) {
        self.model.tick(now);
    }

    fn observe(&mut self, batch: &Batch, _: i64) {
        for (row, &time) in batch.times.iter().enumerate() {
            let columns = Tracker::COLUMNS.map(|name| cell(&batch.rows, name, row).unwrap());
            let by_clock = columns[0] == Cause::ProcessingTimer as i64;
            let report =
                Report { columns, time: (!by_clock).then_some(time), partial: batch.rows.mark(row).partial };
            let is_late = time <= batch.watermarks[row];
            assert!(!is_late || !self.model.ordered && !by_clock, "{report:?} is late for the next step");
            self.reports.entry(cell(&batch.rows, "key", row).unwrap()).or_default().push(report);
        }
    }

    fn check(&self, _: Stage, final_until: i64) {
        assert_eq!(final_until, self.watermark);
        for key in self.model.reports.keys().chain(self.reports.keys()) {
            let [given, expected] =
                [&self.reports, &self.model.reports].map(|all| all.get(key).map_or(&[][..], Vec::as_slice));
            let agreed = given.iter().zip(expected).take_while(|(given, expected)| given == expected).count();
            assert_eq!(given.get(agreed), expected.get(agreed), "row {agreed} of key {key} differs");
        }
    }

    fn late_and_dead(&self) -> (&[i64], &[i64]) {
        (&self.model.late, &self.model.dead)
    }
}
