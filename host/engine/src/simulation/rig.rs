//! Drives one step through random rounds, pauses, switches, checkpoints and crashes.

use std::sync::Arc;

use fastrand::Rng;
use mullion_model::Timestamp;
use mullion_model::pipeline::OnError;
use mullion_state::{Changes, Snapshot, StepId};
use serde_json::Value;

use super::disk::{Checkpoint, Disk, FrozenStep, Stored, restore};
use super::fakes::Build;
use super::records::{Generator, Record, batch, cell};
use super::seeds::{log, once_in, one_of};
use crate::batch::Batch;
use crate::output::Output;
use crate::step::{Logic, Progress, Step};
use crate::watermark::Frontier;
use crate::window::Aggregates;
use crate::workers::Workers;

const NAME: &str = "step";

/// How much of what the model has done the step has done too. Some changes have one right result only at a later
/// stage: a longer lateness in the middle of rows, for example, applies to whichever rows each shard has left.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    TakingRows,
    RowsTaken,
    /// Every shard has begun to advance to the watermark.
    Firing,
    Settled,
    /// No sweep is under way either.
    Swept,
    /// And the clock has just moved on by more than any `emit_every`.
    Refreshed,
}

/// The settings that both kinds of step have, none of which changes the results.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Common {
    pub(super) build: Build,
    pub(super) on_error: OnError,
}

/// A step's settings, its model, and the rows that it has given.
pub(super) trait Scenario: Clone {
    fn random(rng: &mut Rng) -> Self;
    fn logic(&self, common: Common, shards: usize) -> Box<dyn Logic>;
    /// Those that a checkpoint of a window step calls.
    fn aggregates(&self, _common: Common) -> Option<Aggregates> {
        None
    }
    fn settings(&self) -> String;
    /// Changes some settings. Returns whether some state starts empty.
    fn change(&mut self, rng: &mut Rng, stage: Stage) -> bool;
    fn take(&mut self, record: Record);
    fn advance(&mut self, watermark: i64);
    fn tick(&mut self, _now: i64) {}
    fn lack_until(&mut self, _time: i64) {}
    /// `final_until` is the highest that the step has given under its present settings.
    fn observe(&mut self, batch: &Batch, final_until: i64);
    /// Compares the rows with the model's. The step has settled.
    fn check(&self, stage: Stage, final_until: i64);
    /// The values of the records that the model finds late, and of its dead letters.
    fn late_and_dead(&self) -> (&[i64], &[i64]);
}

/// All that a crash takes back to the last checkpoint, besides the step.
#[derive(Clone)]
struct World<S> {
    scenario: S,
    common: Common,
    stream: Generator,
    stage: Stage,
    now: i64,
    output_watermark: i64,
    final_until: i64,
    late: Vec<i64>,
    dead: Vec<i64>,
}

pub(super) struct Rig<'a, S> {
    rng: Rng,
    disk: &'a Disk,
    id: StepId,
    step: Box<dyn Step>,
    shards: usize,
    world: World<S>,
    checkpoint: Checkpoint<World<S>>,
    stored: Option<Stored<World<S>>>,
}

impl<'a, S: Scenario> Rig<'a, S> {
    pub(super) fn run(mut rng: Rng, disk: &'a Disk) {
        let world = World {
            scenario: S::random(&mut rng),
            common: Common::default(),
            stream: Generator::random(&mut rng),
            stage: Stage::Swept,
            now: 0,
            output_watermark: i64::MIN,
            final_until: i64::MIN,
            late: Vec::new(),
            dead: Vec::new(),
        };
        let (id, shards) = (disk.new_step(), rng.usize(1..=4));
        let logic = world.scenario.logic(world.common, shards);
        let mut step = restore(logic, (id, NAME), &Progress::default(), &Snapshot::default(), false);
        step.tick(Timestamp(0));
        log(format!("{shards} shards, {}", world.scenario.settings()));
        let mut rig = Self { rng, disk, id, step, shards, world, checkpoint: Checkpoint::Idle, stored: None };
        for _ in 0..rig.rng.usize(10..80) {
            match rig.rng.u32(..16) {
                0..6 => rig.round(),
                6..10 => rig.go_on_with_checkpoint(),
                10 | 11 => rig.change_and_switch(),
                12 => rig.crash(),
                13 => rig.refresh(),
                14 => rig.sweep(),
                _ => rig.step.shrink_to(one_of(&mut rig.rng, &[0, 1 << 20])),
            }
        }
        rig.settle();
        // A crash on the way to the end takes the stream back to before it.
        while rig.world.stream.watermark < i64::MAX {
            rig.world.stream.watermark = i64::MAX;
            rig.advance();
        }
        rig.settle();
        assert_eq!((rig.world.output_watermark, rig.world.final_until), (i64::MAX, i64::MAX));
    }

    fn round(&mut self) {
        let (world, rng) = (&mut self.world, &mut self.rng);
        let mut batches = Vec::new();
        for _ in 0..rng.usize(0..4) {
            let longest = one_of(rng, &[1, 4, 25]);
            let records = Vec::from_iter((0..rng.usize(1..=longest)).map(|_| world.stream.record(rng)));
            log(format!("feed {:?}", Vec::from_iter(records.iter().map(|it| (it.key, it.time)))));
            records.iter().for_each(|&record| world.scenario.take(record));
            batches.push(Arc::new(batch(&records, world.common.build.reads_extra)));
        }
        if once_in(rng, 4) {
            world.stream.idle(rng);
        }
        self.step.push(0, &batches);
        self.advance();
    }

    /// Has the step take its rows and reach the stream's watermark, at times with a pause in the middle of the firing.
    fn advance(&mut self) {
        self.world.scenario.advance(self.world.stream.watermark);
        self.world.stage = Stage::RowsTaken;
        if once_in(&mut self.rng, 3) {
            while !self.step.is_settled() {
                if self.work() {
                    self.change_and_switch();
                }
            }
            self.world.common.build.broken_key = Some(self.world.stream.some_key(&mut self.rng));
            self.world.common.on_error = OnError::Pause;
            self.switch();
            self.tell_watermark();
            self.work();
            self.world.stage = Stage::Firing;
            for _ in 0..self.rng.usize(0..5) {
                self.go_on_with_checkpoint();
            }
            if once_in(&mut self.rng, 2) && self.stored.is_some() {
                return self.crash();
            }
            self.change_and_switch();
        }
        self.settle();
    }

    fn tell_watermark(&mut self) {
        log(format!("watermark {}", self.world.stream.watermark));
        self.step.advance(0, Frontier::at(Timestamp(self.world.stream.watermark)));
    }

    fn settle(&mut self) {
        self.tell_watermark();
        for turn in 0.. {
            assert!(turn < 1_000, "the step never settles");
            if self.step.is_settled() {
                break;
            }
            if self.work() {
                self.world.stage = Stage::RowsTaken;
                self.change_and_switch();
            }
        }
        self.note_frontier();
        self.world.stage = if self.step.sweeps() { Stage::Settled } else { Stage::Swept };
        self.check(self.world.stage);
    }

    fn check(&self, stage: Stage) {
        let sorted = |values: &[i64]| {
            let mut values = values.to_vec();
            values.sort_unstable();
            values
        };
        let (late, dead) = self.world.scenario.late_and_dead();
        assert_eq!(sorted(&self.world.late), sorted(late), "the late records differ");
        assert_eq!(sorted(&self.world.dead), sorted(dead), "the dead letters differ");
        self.world.scenario.check(stage, self.world.final_until);
    }

    /// Returns whether the step has paused.
    fn work(&mut self) -> bool {
        self.note_frontier();
        let Output { batches, late, dead, stall, .. } = self.step.work(&Workers::default()).unwrap();
        log(format!("work: {} batches, {stall:?}", batches.len()));
        let world = &mut self.world;
        for batch in &batches {
            for &watermark in &batch.watermarks {
                assert!(watermark >= world.output_watermark, "a row's watermark fell");
                world.output_watermark = watermark;
            }
            world.scenario.observe(batch, world.final_until);
        }
        for rows in &late {
            world.late.extend((0..rows.len).filter_map(|row| cell(rows, "value", row)));
        }
        for letter in dead {
            world.dead.extend(serde_json::from_slice::<Value>(&letter.record).unwrap()["value"].as_i64());
        }
        self.note_frontier();
        stall.is_some()
    }

    fn note_frontier(&mut self) {
        let Frontier { watermark: Timestamp(watermark), final_until: Timestamp(final_until), .. } =
            self.step.frontier();
        assert!(watermark >= self.world.output_watermark, "the output watermark fell");
        assert!(final_until <= watermark, "rows are final beyond the watermark");
        self.world.output_watermark = watermark;
        self.world.final_until = self.world.final_until.max(final_until);
    }

    /// Changes some settings, and mends the operator. Returns whether some state starts empty.
    fn change(&mut self) -> bool {
        let (world, rng) = (&mut self.world, &mut self.rng);
        let build = &mut world.common.build;
        build.broken_key = None;
        build.version ^= u32::from(once_in(rng, 3));
        build.reads_extra ^= once_in(rng, 3);
        world.common.on_error = one_of(rng, &[OnError::DeadLetter, OnError::DeadLetter, OnError::Pause]);
        let stage = if self.step.has_rows() { Stage::TakingRows } else { world.stage };
        let starts_empty = world.scenario.change(rng, stage);
        world.scenario.advance(world.stream.watermark);
        log(format!("at {stage:?}, change to {} {:?}", world.scenario.settings(), world.common));
        world.stage = Stage::RowsTaken;
        starts_empty
    }

    fn change_and_switch(&mut self) {
        let starts_empty = self.change();
        self.switch();
        if starts_empty {
            self.lack_records();
        }
    }

    fn switch(&mut self) {
        let mut logic = self.world.scenario.logic(self.world.common, self.shards);
        self.step.prepare_switch(&mut *logic).unwrap();
        self.step.switch(&mut *logic);
        self.world.final_until = i64::MIN;
    }

    fn lack_records(&mut self) {
        if let Some(time) = self.world.stream.highest_time {
            self.step.lack_until(Timestamp(time));
            self.world.scenario.lack_until(time);
        }
    }

    /// Moves the clock on twice, since a step's first reading only tells it the time.
    fn refresh(&mut self) {
        for _ in 0..2 {
            self.settle();
            self.world.now += 1_000;
            log("tick".into());
            self.world.scenario.tick(self.world.now);
            self.step.tick(Timestamp(self.world.now));
        }
        self.settle();
        if self.world.stage == Stage::Swept {
            self.check(Stage::Refreshed);
        }
    }

    fn sweep(&mut self) {
        for _ in 0..one_of(&mut self.rng, &[1, 20]) {
            self.step.sweep().unwrap();
        }
        self.settle();
    }

    /// Freezes, writes or installs a checkpoint, whichever is next.
    fn go_on_with_checkpoint(&mut self) {
        self.checkpoint = match std::mem::replace(&mut self.checkpoint, Checkpoint::Idle) {
            Checkpoint::Idle => {
                log("freeze".into());
                let mut changes = Changes::default();
                let frozen = self.step.freeze(&mut changes).unwrap().unwrap();
                let aggregates = self.world.scenario.aggregates(self.world.common);
                let step = FrozenStep { id: self.id, name: NAME.into(), frozen, aggregates };
                Checkpoint::Frozen(self.world.clone(), changes, vec![step])
            }
            Checkpoint::Frozen(world, changes, mut steps) => {
                log("write".into());
                self.stored = Some(self.disk.write(world, changes, &mut steps));
                Checkpoint::Written(steps)
            }
            Checkpoint::Written(mut steps) => {
                log("install".into());
                self.step.install(&mut *steps[0].frozen, &self.stored.as_ref().unwrap().snapshot);
                Checkpoint::Idle
            }
        };
    }

    /// Starts again from the last checkpoint, with any number of shards and perhaps other settings.
    fn crash(&mut self) {
        let Some(stored) = self.stored.take() else { return };
        self.world = stored.world.clone();
        self.checkpoint = Checkpoint::Idle;
        self.shards = self.rng.usize(1..=4);
        log(format!("restore with {} shards", self.shards));
        let is_changed = self.world.common.build.broken_key.is_some() || once_in(&mut self.rng, 2);
        let starts_empty = is_changed && self.change();
        let logic = self.world.scenario.logic(self.world.common, self.shards);
        self.step = restore(logic, (self.id, NAME), &stored.progress, &stored.snapshot, is_changed);
        self.stored = Some(stored);
        self.step.tick(Timestamp(self.world.now));
        self.world.final_until = i64::MIN;
        self.world.stage = Stage::RowsTaken;
        if starts_empty {
            self.lack_records();
        }
    }
}
