//! The scheduler and the union against the model, on random graphs that change while they run.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use mullion_model::Timestamp;
use mullion_model::pipeline::{OnError, Stream};
use mullion_state::{Changes, Snapshot, StepId};

use super::disk::{Checkpoint, Disk, FrozenStep, Stored};
use super::graph_model::{Kind, Row};
use super::records::{Generator, Quality, batch, cell};
use super::seeds::{for_each_seed, log, once_in, one_of};
use super::topology::FakeStep;
use crate::batch::Batch;
use crate::graph::{Graph, StepChange, Turn};
use crate::step::Progress;
use crate::watermark::Frontier;
use crate::workers::Workers;

#[test]
fn every_step_of_a_changing_graph_gives_the_model_s_rows() {
    for_each_seed(0..300, |rng, disk| Simulation::new(rng, disk, Mode::Disturbed).run());
}

#[test]
fn a_row_that_comes_by_two_ways_is_as_late_as_at_its_source() {
    for_each_seed(0..100, |rng, disk| Simulation::new(rng, disk, Mode::Steady).run());
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    /// One source that is never idle, no pause, and no step gets other inputs.
    Steady,
    Disturbed,
}

#[derive(Clone)]
struct FakeSource {
    stream: Stream,
    records: Generator,
    is_idle: bool,
    /// It falls idle once in so many rounds.
    rarity_of_idle: u32,
}

impl FakeSource {
    fn frontier(&self) -> Frontier {
        Frontier { is_idle: self.is_idle, ..Frontier::at(Timestamp(self.records.watermark)) }
    }
}

/// All that a crash takes back to the last checkpoint, besides the graph.
#[derive(Clone)]
struct World {
    sources: Vec<FakeSource>,
    /// Each after its inputs.
    steps: Vec<FakeStep>,
    now: i64,
}

impl World {
    /// The streams that a step at this position can read.
    fn streams_before(&self, position: usize) -> Vec<Stream> {
        let sources = self.sources.iter().map(|source| source.stream.clone());
        sources.chain(self.steps[..position].iter().map(FakeStep::stream)).collect()
    }

    fn step(&self, stream: &Stream) -> Option<&FakeStep> {
        self.steps.iter().find(|step| step.stream() == *stream)
    }

    /// The positions of the steps that make or descend from some streams.
    fn downstream(&self, mut streams: Vec<Stream>) -> Vec<usize> {
        let mut found = Vec::new();
        for (position, step) in self.steps.iter().enumerate() {
            if step.inputs.iter().chain([&step.stream()]).any(|stream| streams.contains(stream)) {
                streams.push(step.stream());
                found.push(position);
            }
        }
        found
    }

    /// Whether its rows are those of sources, with no state on their way.
    fn is_stateless(&self, stream: &Stream) -> bool {
        self.step(stream).is_none_or(|step| {
            !step.model.kind.has_state() && step.inputs.iter().all(|it| self.is_stateless(it))
        })
    }

    /// The highest time that a step has missed if it starts now.
    fn read_up_to(&self, step: &FakeStep) -> Option<i64> {
        let of_input = |stream: &Stream| match self.step(stream) {
            None => self.sources.iter().find(|source| source.stream == *stream)?.records.highest_time,
            Some(step) => {
                let given = step.model.given.iter().map(|row| row.time).max();
                self.read_up_to(step)
                    .map(|time| time.max(given.filter(|_| step.model.kind.has_state()).unwrap_or(time)))
            }
        };
        let time = step.inputs.iter().filter_map(of_input).max()?;
        Some(if step.model.kind.goes_by_clock() { self.now } else { time })
    }
}

struct Simulation<'a> {
    rng: Rng,
    disk: &'a Disk,
    mode: Mode,
    graph: Graph,
    world: World,
    /// The highest watermark that each step has given, by name. One that may fall in this round has none.
    watermarks: BTreeMap<String, i64>,
    steps_made: usize,
    checkpoint: Checkpoint<World>,
    stored: Option<Stored<World>>,
}

impl<'a> Simulation<'a> {
    fn new(mut rng: Rng, disk: &'a Disk, mode: Mode) -> Self {
        let count = if mode == Mode::Steady { 1 } else { rng.usize(1..=3) };
        let source = |number| FakeSource {
            stream: Stream::Source(format!("source{number}")),
            records: Generator::random(&mut rng).starting_at(rng.i64(0..300)),
            is_idle: false,
            rarity_of_idle: one_of(&mut rng, &[2, 25, 1_000]),
        };
        let world = World { sources: (0..count).map(source).collect(), steps: Vec::new(), now: 0 };
        let mut simulation = Self {
            rng,
            disk,
            mode,
            graph: Graph::new(Timestamp(0)),
            world,
            watermarks: BTreeMap::new(),
            steps_made: 0,
            checkpoint: Checkpoint::Idle,
            stored: None,
        };
        for position in 0..simulation.rng.usize(2..8) {
            let step = simulation.new_step(position);
            simulation.world.steps.push(step);
        }
        simulation.start(&Progress::default(), &Snapshot::default());
        simulation
    }

    fn new_step(&mut self, position: usize) -> FakeStep {
        self.steps_made += 1;
        let (name, streams) = (format!("step{}", self.steps_made), self.world.streams_before(position));
        FakeStep::random(&mut self.rng, self.disk.new_step(), name, &streams)
    }

    fn start(&mut self, progress: &Progress, snapshot: &Snapshot) {
        self.graph = Graph::new(Timestamp(self.world.now));
        self.watermarks.clear();
        let started = |step: &FakeStep| (step.id, step.restored(progress, snapshot));
        let changes = self.world.steps.iter().map(started).collect();
        assert!(self.change_graph(&self.world.steps.clone(), changes));
    }

    /// Returns whether the graph took the change.
    fn change_graph(&mut self, steps: &[FakeStep], mut changes: BTreeMap<StepId, StepChange>) -> bool {
        let sources = Vec::from_iter(self.world.sources.iter().map(|it| (it.stream.clone(), it.frontier())));
        let had_rows = self.graph.has_rows();
        let is_taken = self
            .graph
            .change(&sources, &Vec::from_iter(steps.iter().map(FakeStep::program)), &mut changes)
            .is_ok();
        assert!(is_taken || had_rows, "a change was refused though no rows were on their way");
        log(format!("graph {:?}, taken: {is_taken}", Vec::from_iter(steps.iter().map(FakeStep::describe))));
        is_taken
    }

    fn run(mut self) {
        for _ in 0..self.rng.usize(5..40) {
            self.begin_round(false);
            self.finish_round();
            self.interfere();
        }
        // A crash on the way to the end takes the sources back to before it.
        while self.world.sources.iter().any(|source| source.records.watermark < i64::MAX) {
            self.begin_round(true);
            self.finish_round();
        }
        for step in &self.world.steps {
            assert_eq!(
                self.graph.frontier(&step.stream()).final_until,
                Timestamp::MAX,
                "{} never ends",
                step.name
            );
        }
    }

    fn begin_round(&mut self, may_end: bool) {
        self.world.now += self.rng.i64(0..20);
        self.graph.tick(Timestamp(self.world.now));
        for index in 0..self.world.sources.len() {
            let (source, rng) = (&mut self.world.sources[index], &mut self.rng);
            if source.records.watermark == i64::MAX {
                continue;
            }
            let mut batches = Vec::new();
            let stays_idle = source.is_idle && rng.bool();
            for _ in 0..if stays_idle { 0 } else { rng.usize(0..3) } {
                let records = Vec::from_iter((0..rng.usize(1..10)).map(|_| source.records.record(rng)));
                batches.push(Arc::new(batch(&records, false)));
                source.is_idle = false;
            }
            let is_disturbed = self.mode == Mode::Disturbed;
            source.is_idle |= is_disturbed && once_in(rng, source.rarity_of_idle);
            if source.is_idle && rng.bool() {
                source.records.idle(rng);
            }
            if may_end && rng.bool() {
                source.records.watermark = i64::MAX;
                source.is_idle = true;
            }
            let (stream, frontier) = (source.stream.clone(), source.frontier());
            log(format!("{stream}: {} batches, {frontier:?}", batches.len()));
            self.deliver(&stream, &batches);
            self.graph.push(&stream, &batches, frontier);
        }
    }

    fn finish_round(&mut self) {
        for turn in 0.. {
            assert!(turn < 10_000, "the round never ends");
            match self.graph.turn(&Workers::default()).unwrap() {
                Some(turn) => self.observe(turn),
                None if self.graph.stall().is_none() => break,
                None if self.rng.bool() => self.interfere(),
                None => self.change(),
            }
            self.check_watermarks();
            if once_in(&mut self.rng, 8) {
                self.interfere();
            }
        }
        assert!(self.graph.is_settled() && !self.graph.has_rows());
        self.note_idle_sources();
        for step in &self.world.steps {
            let frontier = self.graph.frontier(&step.stream());
            self.check_frontier(step, frontier);
            step.model.check(&step.name, frontier.watermark.0);
            self.watermarks.insert(step.name.clone(), frontier.watermark.0);
        }
    }

    fn interfere(&mut self) {
        match self.rng.u32(..12) {
            0..7 => self.go_on_with_checkpoint(),
            7..10 => self.change(),
            10 => self.crash(),
            _ => self.reshard(),
        }
    }

    /// Gives a stream's rows to the models of its readers. Returns the rows.
    fn deliver(&mut self, stream: &Stream, batches: &[Arc<Batch>]) -> Vec<Row> {
        let mut rows = Vec::new();
        for batch in batches {
            rows.extend(
                batch.watermarks.iter().enumerate().map(|(row, &watermark)| (row_of(batch, row), watermark)),
            );
        }
        for position in 0..self.world.steps.len() {
            let inputs = &self.world.steps[position].inputs;
            let is_exact = self.mode == Mode::Steady
                && (inputs.len() == 1 || inputs.iter().all(|it| self.world.is_stateless(it)));
            let (now, step) = (self.world.now, &mut self.world.steps[position]);
            for &(row, watermark) in rows.iter().filter(|_| step.inputs.contains(stream)) {
                if step.model.kind.goes_by_clock() {
                    step.model.take(Row { time: now, ..row }, now - 1, false);
                } else {
                    step.model.take(row, watermark, is_exact);
                }
            }
        }
        rows.into_iter().map(|(row, _)| row).collect()
    }

    fn observe(&mut self, Turn { step, batches, late, dead }: Turn) {
        let Some(step) = step else { return };
        log(format!("turn of {}: {} batches, {} late", step.name(), batches.len(), late.len()));
        let rows = self.deliver(&Stream::Step(step.name().into()), &batches);
        let model = &mut self.world.steps.iter_mut().find(|it| it.id == step.id()).unwrap().model;
        model.given.extend(rows);
        model.dead_letters += dead.len();
        for rows in &late {
            for row in 0..rows.len {
                model.was_late(cell(rows, "key", row).unwrap(), cell(rows, "value", row).unwrap());
            }
        }
        for (&time, &watermark) in batches.iter().flat_map(|batch| batch.times.iter().zip(&batch.watermarks))
        {
            assert!(
                time > watermark || !model.kind.has_state(),
                "{} gave a row behind its watermark",
                step.name()
            );
            if let Some(last) = self.watermarks.get_mut(step.name()) {
                assert!(watermark >= *last, "a row of {} has a watermark that fell", step.name());
                *last = watermark;
            }
        }
    }

    fn check_watermarks(&mut self) {
        for step in &self.world.steps {
            let Frontier { watermark, final_until, .. } = self.graph.frontier(&step.stream());
            assert!(final_until <= watermark, "rows of {} are final beyond its watermark", step.name);
            // A step that has rows left may have given some with a watermark beyond its frontier.
            if let Some(last) = self.watermarks.get_mut(&step.name) {
                assert!(watermark.0 >= *last || self.graph.has_rows(), "the watermark of {} fell", step.name);
                *last = watermark.0.max(*last);
            }
        }
    }

    /// A settled step has come as far as its inputs allow, and no further.
    fn check_frontier(&self, step: &FakeStep, frontier: Frontier) {
        let inputs = Vec::from_iter(step.inputs.iter().map(|input| self.graph.frontier(input)));
        let open = || inputs.iter().filter(|input| input.watermark < Timestamp::MAX);
        let least = open().map(|input| input.watermark.0).min().unwrap_or(i64::MAX);
        let least_busy = open().filter(|input| !input.is_idle).map(|input| input.watermark.0).min();
        let (lowest, highest) = if step.model.kind.goes_by_clock() && least < i64::MAX {
            (self.world.now - 1, self.world.now - 1)
        } else {
            assert!(
                least == i64::MAX || frontier.is_idle == least_busy.is_none(),
                "{} is {frontier:?}",
                step.name
            );
            (least_busy.or(open().map(|input| input.watermark.0).max()).unwrap_or(i64::MAX), least)
        };
        let allowed = lowest..=highest.max(step.model.overtaken_until);
        assert!(
            allowed.contains(&frontier.watermark.0),
            "{} is at {frontier:?}, not in {allowed:?}",
            step.name
        );
    }

    fn note_idle_sources(&mut self) {
        let idle = self.world.sources.iter().filter(|it| it.is_idle && it.records.watermark < i64::MAX);
        self.note_overtaking(idle.map(|source| source.stream.clone()).collect());
    }

    /// From here on, these streams may bring rows that the steps after them have passed.
    fn note_overtaking(&mut self, streams: Vec<Stream>) {
        let mut reached: BTreeMap<Stream, i64> = BTreeMap::new();
        for position in self.world.downstream(streams) {
            let step = &mut self.world.steps[position];
            // In the middle of a round, it may be on its way to the watermark of any of its inputs.
            let on_its_way = step.inputs.iter().map(|input| match reached.get(input) {
                Some(&watermark) => watermark,
                None => self.graph.frontier(input).watermark.0,
            });
            let on_its_way = on_its_way.filter(|_| !self.graph.is_settled());
            let watermark = on_its_way.fold(self.graph.frontier(&step.stream()).watermark.0, i64::max);
            step.model.overtaken_until = step.model.overtaken_until.max(watermark);
            reached.insert(step.stream(), step.model.overtaken_until);
        }
    }

    /// Adds, removes, rewires and swaps some steps, all at once.
    fn change(&mut self) {
        let before = self.world.clone();
        if before.steps.len() < 10 && once_in(&mut self.rng, 3) {
            let position = self.rng.usize(..=before.steps.len());
            let step = self.new_step(position);
            self.world.steps.insert(position, step);
        }
        let is_disturbed = self.mode == Mode::Disturbed;
        if is_disturbed && before.steps.len() > 2 && once_in(&mut self.rng, 4) {
            self.world.steps.remove(self.rng.usize(..self.world.steps.len()));
        }
        let (mut changes, mut rewired) = (BTreeMap::new(), Vec::new());
        for position in 0..self.world.steps.len() {
            let streams = self.world.streams_before(position);
            let (step, rng) = (&mut self.world.steps[position], &mut self.rng);
            let is_rewired =
                step.inputs.iter().any(|it| !streams.contains(it)) || is_disturbed && once_in(rng, 20);
            if is_rewired {
                step.wire(rng, &streams);
                rewired.push(step.stream());
            }
            if before.step(&step.stream()).is_none() {
                changes.insert(step.id, step.restored(&Progress::default(), &Snapshot::default()));
            } else if is_rewired || step.common.on_error == OnError::Pause || once_in(rng, 4) {
                step.common.on_error =
                    if is_disturbed && once_in(rng, 3) { OnError::Pause } else { OnError::DeadLetter };
                let may_break = step.common.on_error == OnError::Pause && rng.bool();
                step.common.build.broken_key = may_break.then_some(0);
                step.common.build.version = one_of(rng, &[0, 1]);
                changes.insert(step.id, StepChange::Switch(step.logic()));
            }
        }
        let mut steps = std::mem::replace(&mut self.world, before).steps;
        // Under the old wiring, which is what the steps have come so far by.
        let unchanged = self.world.clone();
        self.note_overtaking(rewired.clone());
        self.note_idle_sources();
        if !self.change_graph(&steps, changes) {
            self.world = unchanged;
            return;
        }
        let mut started = Vec::new();
        for step in &mut steps {
            match self.world.step(&step.stream()) {
                Some(old) => step.model.overtaken_until = old.model.overtaken_until,
                None if step.model.kind.has_state() => started.push(step.stream()),
                None => {}
            }
        }
        self.world.steps = steps;
        for position in 0..self.world.steps.len() {
            let inputs = self.world.steps[position].inputs.iter().filter_map(|input| self.world.step(input));
            let inherited = inputs.map(|input| input.model.overtaken_until).max().unwrap_or(i64::MIN);
            let model = &mut self.world.steps[position].model;
            model.overtaken_until = model.overtaken_until.max(inherited);
        }
        // A filter passes on the watermark of its new input, which may be lower. So does a union that had ended.
        for position in self.world.downstream(rewired) {
            let step = &self.world.steps[position];
            let has_ended = step.model.overtaken_until == i64::MAX;
            if step.model.kind == Kind::Filter || step.model.kind == Kind::Union && has_ended {
                self.watermarks.remove(&step.name);
            }
        }
        started.into_iter().for_each(|stream| self.start_empty(stream));
    }

    /// Tells the graph that a new step lacks the records so far, as the driver does.
    fn start_empty(&mut self, stream: Stream) {
        let World { sources, .. } = &self.world;
        let of_source = |stream: &Stream| {
            sources.iter().find(|it| it.stream == *stream)?.records.highest_time.map(Timestamp)
        };
        let step = self.world.step(&stream).unwrap();
        if let Some(time) = self.graph.read_up_to(step.inputs.iter(), of_source) {
            self.graph.lack_until(&stream, time);
        }
        let missed = self.world.read_up_to(step);
        let positions = self.world.downstream(vec![stream]);
        self.world.steps[positions[0]].model.lacks_until = missed;
        positions.into_iter().for_each(|position| self.world.steps[position].model.may_be_partial = true);
    }

    /// Freezes, writes or installs a checkpoint, whichever is next.
    fn go_on_with_checkpoint(&mut self) {
        self.checkpoint = match std::mem::replace(&mut self.checkpoint, Checkpoint::Idle) {
            Checkpoint::Idle if self.graph.has_rows() => Checkpoint::Idle,
            Checkpoint::Idle => {
                log("freeze".into());
                self.note_idle_sources();
                let (mut changes, mut steps) = (Changes::default(), Vec::new());
                for step in &self.world.steps {
                    let frozen = self.graph.step(step.id).unwrap().machine.freeze(&mut changes).unwrap();
                    let aggregates = step.window_logic().map(|logic| logic.aggregates);
                    steps.extend(frozen.map(|frozen| FrozenStep {
                        id: step.id,
                        name: step.name.clone(),
                        frozen,
                        aggregates,
                    }));
                }
                Checkpoint::Frozen(self.world.clone(), changes, steps)
            }
            Checkpoint::Frozen(world, changes, mut steps) => {
                self.stored = Some(self.disk.write(world, changes, &mut steps));
                Checkpoint::Written(steps)
            }
            Checkpoint::Written(steps) => {
                let snapshot = &self.stored.as_ref().unwrap().snapshot;
                for FrozenStep { id, mut frozen, .. } in steps {
                    if let Some(node) = self.graph.step(id) {
                        node.machine.install(&mut *frozen, snapshot);
                    }
                }
                Checkpoint::Idle
            }
        };
    }

    /// Gives one step another number of shards, by way of a checkpoint that holds it just as it is.
    fn reshard(&mut self) {
        if !self.graph.is_settled() || !matches!(self.checkpoint, Checkpoint::Idle) {
            return;
        }
        (0..3).for_each(|_| self.go_on_with_checkpoint());
        let position = self.rng.usize(..self.world.steps.len());
        let (step, stored) = (&mut self.world.steps[position], self.stored.as_ref().unwrap());
        if step.model.kind == Kind::Union {
            return;
        }
        log(format!("reshard {}", step.name));
        step.shards = self.rng.usize(1..=3);
        let changes = [(step.id, step.restored(&stored.progress, &stored.snapshot))].into();
        self.change_graph(&self.world.steps.clone(), changes);
    }

    fn crash(&mut self) {
        let Some(stored) = self.stored.take() else { return };
        log("restore".into());
        self.world = stored.world.clone();
        self.world.sources.iter_mut().for_each(|source| source.is_idle = false);
        self.world.steps.iter_mut().for_each(|step| step.shards = self.rng.usize(1..=3));
        self.checkpoint = Checkpoint::Idle;
        self.start(&stored.progress, &stored.snapshot);
        self.stored = Some(stored);
    }
}

fn row_of(batch: &Batch, row: usize) -> Row {
    let value = |name| cell(&batch.rows, name, row);
    let qualities = [Quality::Good, Quality::Rejected, Quality::Poison];
    Row {
        time: batch.times[row],
        key: value("key").unwrap(),
        value: value("value").unwrap(),
        quality: qualities[value("quality").unwrap_or(0) as usize],
        partial: batch.rows.mark(row).partial,
    }
}
