//! A window step against its model.

use std::collections::BTreeMap;

use fastrand::Rng;
use mullion_model::pipeline::Emit;
use mullion_model::schema::{WINDOW_END, WINDOW_START};
use mullion_model::{Bounds, Change};
use mullion_state::{AssignerId, SlotId, StateTag};

use super::fakes::{Assigner, Build, Sum};
use super::records::{Record, cell, int_fields, key_schema, schema, span};
use super::rig::{Common, Rig, Scenario, Stage};
use super::seeds::{for_each_seed, once_in, one_of};
use super::window_model::{Window, WindowModel, WindowSettings};
use crate::batch::Batch;
use crate::output::FaultPolicy;
use crate::step::Logic;
use crate::window::{
    Aggregate, Aggregates, Assigners, Migration, Timing, WindowAssigner, WindowInstances, WindowLogic,
};

#[test]
fn a_window_step_gives_the_model_s_rows() {
    for_each_seed(0..600, |rng, disk| Rig::<WindowScenario>::run(rng, disk));
}

/// The instances for one shard. The last of `assigners` runs, and the aggregate of slot N writes `sumN`.
pub(super) fn window_logic(
    settings: WindowSettings,
    assigners: &[Assigner],
    slots: &[u32],
    Common { build, on_error }: Common,
) -> WindowLogic {
    let instance = |(id, assigner): (u32, &Assigner)| WindowAssigner {
        id: AssignerId(id),
        name: "assigner".into(),
        calls: Box::new(*assigner),
        description: assigner.description(),
    };
    let aggregate = |&slot: &u32| {
        let other = Build { version: build.version ^ 1, ..build };
        // Going down to version 0 is a rollback, which the newer operator migrates.
        let back_through = (build.version == 0).then(|| Box::new(Sum { build: other, plus: 0 }) as _);
        Aggregate {
            name: "sum".into(),
            calls: Box::new(Sum { build, plus: 0 }),
            tag: StateTag { slot: SlotId(slot), version: build.version },
            state: Build::state(build.version),
            migrations: vec![Migration { from: Build::state(other.version), back_through }],
            written: int_fields([&*format!("sum{slot}")]),
            appends: slot % 3 == 2,
        }
    };
    let timing = if settings.assigner.is_counted() {
        Timing::for_counted_windows(settings.emit, settings.ttl.map(span))
    } else {
        Timing::for_time_windows(settings.emit, span(settings.lateness))
    };
    let mut retired = Vec::from_iter((0..).zip(assigners).map(instance));
    let current = retired.pop().unwrap();
    WindowLogic {
        input: schema(build.reads_extra),
        key: key_schema(),
        assigners: Assigners { current, retired, swap_points: BTreeMap::new(), lacks_until: None, timing },
        aggregates: Aggregates(slots.iter().map(aggregate).collect()),
        policy: FaultPolicy::new("step", on_error),
    }
}

/// The latest row of a window.
#[derive(Clone, Debug)]
struct Row {
    time: i64,
    /// By slot.
    sums: Vec<Option<i64>>,
    partial: bool,
}

#[derive(Clone)]
struct WindowScenario {
    model: WindowModel,
    /// All that the step has had.
    assigners: Vec<Assigner>,
    /// The running aggregates. That of slot 0 is never removed.
    slots: Vec<u32>,
    /// For every slot that there has been, how many records the model had taken before it.
    first_records: Vec<usize>,
    /// The settings so far promise that each row comes once, and ahead of the watermark.
    is_append_only: bool,
    /// A count or global window has had settings under which its key gives the same bounds again at any time.
    has_repeated: bool,
    table: BTreeMap<(i64, Bounds), Row>,
}

pub(super) fn random_sliding(rng: &mut Rng) -> Assigner {
    let (size, slide) = one_of(rng, &[(10, 10), (30, 30), (30, 10), (40, 2), (6, 2), (5, 10)]);
    Assigner::Sliding { size, slide, sliced: size > slide && (slide == 2 || rng.bool()) }
}

fn random_emit(rng: &mut Rng) -> Emit {
    let every = span(one_of(rng, &[100, 1_000]));
    one_of(
        rng,
        &[
            Emit::OnClose,
            Emit::OnClose,
            Emit::Final,
            Emit::Final,
            Emit::Updates(every),
            Emit::Complete(every),
        ],
    )
}

fn random_lateness(rng: &mut Rng) -> i64 {
    one_of(rng, &[0, 0, 7, 50])
}

pub(super) fn random_ttl(rng: &mut Rng) -> Option<i64> {
    one_of(rng, &[None, None, Some(8), Some(40)])
}

impl WindowScenario {
    fn note_promises(&mut self) {
        let WindowSettings { assigner, emit, lateness, ttl } = self.model.settings;
        self.has_repeated |= assigner.is_counted() && (ttl.is_some() || emit.every().is_some());
        let fires_once =
            emit == Emit::Final || emit == Emit::OnClose && (lateness == 0 || assigner.is_counted());
        self.is_append_only &= fires_once && !self.has_repeated;
    }

    fn change_timing(&mut self, rng: &mut Rng, stage: Stage) {
        let before = self.model.settings;
        let mut after = before;
        match rng.u32(..3) {
            0 => after.emit = random_emit(rng),
            1 => after.lateness = random_lateness(rng),
            _ => after.ttl = random_ttl(rng).filter(|_| before.assigner.is_counted()),
        }
        let kept =
            |it: WindowSettings| if matches!(it.emit, Emit::Complete(_)) { i64::MAX } else { it.lateness };
        let ttl = |it: WindowSettings| it.ttl.unwrap_or(i64::MAX);
        let needs = if ttl(after) > ttl(before) {
            Stage::Swept
        } else if kept(after) > kept(before) {
            Stage::Firing
        } else if (kept(after), ttl(after)) != (kept(before), ttl(before)) {
            Stage::RowsTaken
        } else {
            Stage::TakingRows
        };
        if stage >= needs {
            self.is_append_only &= after.emit == before.emit;
            self.model.settings = after;
            self.note_promises();
        }
    }

    fn swap_assigner(&mut self, rng: &mut Rng) {
        self.model.settings.assigner = match self.model.settings.assigner {
            Assigner::Sliding { .. } => random_sliding(rng),
            Assigner::Session { .. } => Assigner::Session { gap: rng.i64(1..20) },
            counted => counted,
        };
        if !self.model.settings.assigner.is_counted() {
            self.assigners.push(self.model.settings.assigner);
        }
    }

    fn check_row(&self, id: (i64, Bounds), window: &Window) {
        let settings = self.model.settings;
        let row = self.table.get(&id).unwrap_or_else(|| panic!("{id:?} has no row under {settings:?}"));
        assert!(row.sums[0].is_some());
        let mut must_be_partial = window.must_be_partial;
        for (sum, &first) in row.sums.iter().zip(&self.first_records) {
            let Some(sum) = *sum else { continue };
            assert_eq!(sum, self.model.sum(window, first), "{id:?} has other records under {settings:?}");
            must_be_partial |= window.records.iter().any(|&index| index < first);
        }
        let (start, length) = (id.1.start.0, id.1.end.0 - id.1.start.0);
        let may_lack = |until: i64| match settings.assigner {
            Assigner::Sliding { .. } => start <= until,
            Assigner::Session { .. } => start <= until + length,
            _ => true,
        };
        let may_be_partial = self.assigners.len() > 1 || self.model.lacks_until.is_some_and(may_lack);
        assert!(
            row.partial == must_be_partial || row.partial && may_be_partial,
            "{id:?} is {row:?} under {settings:?}"
        );
    }
}

impl Scenario for WindowScenario {
    fn random(rng: &mut Rng) -> Self {
        let assigner = match rng.u32(..8) {
            0..4 => random_sliding(rng),
            4 | 5 => Assigner::Session { gap: rng.i64(1..20) },
            6 => Assigner::Count { size: rng.i64(1..5), slide: rng.i64(1..4) },
            _ => Assigner::Global,
        };
        let ttl = random_ttl(rng).filter(|_| assigner.is_counted());
        let settings =
            WindowSettings { assigner, emit: random_emit(rng), lateness: random_lateness(rng), ttl };
        let mut scenario = Self {
            model: WindowModel::new(settings),
            assigners: vec![assigner],
            slots: vec![0],
            first_records: vec![0],
            is_append_only: true,
            has_repeated: false,
            table: BTreeMap::new(),
        };
        scenario.note_promises();
        scenario
    }

    fn logic(&self, common: Common, shards: usize) -> Box<dyn Logic> {
        let logic = |_| window_logic(self.model.settings, &self.assigners, &self.slots, common);
        Box::new(WindowInstances::new((0..shards).map(logic).collect()))
    }

    fn aggregates(&self, common: Common) -> Option<Aggregates> {
        Some(window_logic(self.model.settings, &self.assigners, &self.slots, common).aggregates)
    }

    fn settings(&self) -> String {
        format!("{:?}, assigner {}, slots {:?}", self.model.settings, self.assigners.len() - 1, self.slots)
    }

    fn change(&mut self, rng: &mut Rng, stage: Stage) -> bool {
        if rng.bool() {
            self.change_timing(rng, stage);
        }
        if stage > Stage::TakingRows && once_in(rng, 12) {
            self.swap_assigner(rng);
        }
        self.slots.retain(|&slot| slot == 0 || !once_in(rng, 4));
        let adds = stage > Stage::TakingRows && once_in(rng, 8);
        if adds {
            self.slots.push(self.first_records.len() as u32);
            self.first_records.push(self.model.taken.len());
        }
        rng.shuffle(&mut self.slots);
        adds
    }

    fn take(&mut self, record: Record) {
        self.model.take(record);
    }

    fn advance(&mut self, watermark: i64) {
        self.model.advance(watermark);
    }

    fn lack_until(&mut self, time: i64) {
        self.model.lacks_until = self.model.lacks_until.max(Some(time));
    }

    fn observe(&mut self, batch: &Batch, final_until: i64) {
        for (row, &time) in batch.times.iter().enumerate() {
            let value = |name: &str| cell(&batch.rows, name, row);
            let id = (
                value("key").unwrap(),
                Bounds::new(value(WINDOW_START).unwrap(), value(WINDOW_END).unwrap()),
            );
            let mark = batch.rows.mark(row);
            let old = if mark.change == Change::Withdraw {
                self.table.remove(&id)
            } else {
                let sums = (0..self.first_records.len()).map(|slot| value(&format!("sum{slot}"))).collect();
                self.table.insert(id, Row { time, sums, partial: mark.partial })
            };
            if self.is_append_only {
                assert!(old.is_none() && mark.change == Change::Insert, "{id:?} came twice");
                assert!(time > batch.watermarks[row], "{id:?} came behind the watermark");
            }
            let settings = self.model.settings;
            let promises = !self.has_repeated || settings.ttl.is_some() || settings.emit.every().is_some();
            assert!(
                !promises || old.is_none_or(|old| old.time > final_until || old.sums[0] == value("sum0")),
                "{id:?} was final, and changed"
            );
        }
    }

    fn check(&self, stage: Stage, final_until: i64) {
        let WindowSettings { assigner, emit, .. } = self.model.settings;
        let (watermark, is_counted) = (self.model.watermark, assigner.is_counted());
        // Until the sweep has passed, a key may outlive a `ttl` that was shortened.
        if is_counted && stage < Stage::Swept && watermark < i64::MAX {
            return;
        }
        for (&id, window) in &self.model.windows {
            let has_fired = emit == Emit::OnClose && !is_counted && id.1.last().0 <= watermark;
            if window.has_expired || has_fired || stage == Stage::Refreshed && emit.every().is_some() {
                self.check_row(id, window);
            }
            if !is_counted {
                assert_eq!(
                    id.1.last().0 <= final_until,
                    window.has_expired,
                    "{id:?} is final once it has expired"
                );
            }
        }
        let stray = self.table.keys().find(|id| !self.model.windows.contains_key(id));
        assert_eq!(stray, None, "a row has no window");
    }

    fn late_and_dead(&self) -> (&[i64], &[i64]) {
        (&self.model.late, &self.model.dead)
    }
}
