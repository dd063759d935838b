//! Cuts a pipeline into stages, each of which one machine can run for a share of the keys.

use std::time::Duration;

use mullion_engine::{HopInput, Program};
use mullion_model::key::{KeyGroup, KeyHash};
use mullion_model::pipeline::{ClusterSpec, KafkaTopic, Output, Pipeline, SinkSpec, Step, Stream};
use mullion_model::{Diagnostic, Schema};

use crate::brokers::legal_name;
use crate::supported;

/// One partition of a stage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TaskId {
    /// Its position in [`Topology::stages`].
    pub(crate) stage: usize,
    /// Its partition of the stage's topics.
    pub(crate) partition: usize,
}

/// How rows reach a stage, through its repartition topic.
#[derive(Clone, Debug)]
pub(crate) struct Hop {
    /// The stage that sends the rows.
    pub(crate) from: usize,
    pub(crate) input: HopInput,
    pub(crate) schema: Schema,
    /// The columns that pick a row's partition.
    pub(crate) key: Vec<String>,
    pub(crate) partitions: usize,
}

/// Steps and sinks that run together.
#[derive(Clone, Debug)]
pub struct Stage {
    /// It is part of its topics' names.
    pub name: String,
    /// What each of its tasks runs. Only the first stage has the source.
    pub pipeline: Pipeline,
    /// Absent for the stage that reads the source.
    pub(crate) hop: Option<Hop>,
}

impl Stage {
    /// The number of its tasks, unless it has one for each partition of the source.
    pub fn tasks(&self) -> Option<usize> {
        self.hop.as_ref().map(|hop| hop.partitions)
    }

    fn has_step(&self, name: &str) -> bool {
        self.pipeline.steps.iter().any(|step| step.name == name)
    }
}

/// A pipeline's stages.
#[derive(Clone, Debug)]
pub struct Topology {
    /// The first reads the source. Each other comes after the stage that sends to it.
    pub stages: Vec<Stage>,
    pub(crate) source: KafkaTopic,
    pub(crate) settings: ClusterSpec,
}

impl Topology {
    /// Checks that the pipeline can run as a cluster, and connects to nothing.
    pub fn new(pipeline: &Pipeline, program: &Program) -> Result<Self, Diagnostic> {
        let (settings, source) = supported::check(pipeline)?;
        let empty = Pipeline { steps: Vec::new(), sinks: Vec::new(), ..pipeline.clone() };
        let first = Stage { name: "source".into(), pipeline: empty, hop: None };
        let mut topology = Self { stages: vec![first], source: source.clone(), settings: settings.clone() };
        pipeline.steps.iter().for_each(|step| topology.place_step(step, program));
        let (dead_letters, others): (Vec<_>, Vec<_>) =
            pipeline.sinks.iter().partition(|sink| sink.input.value == Stream::DeadLetters);
        others.into_iter().for_each(|sink| topology.place_sink(sink, program));
        let with_work = topology
            .stages
            .iter_mut()
            .filter(|stage| stage.hop.is_none() || !stage.pipeline.steps.is_empty());
        with_work.for_each(|stage| stage.pipeline.sinks.extend(dead_letters.iter().copied().cloned()));
        Ok(topology)
    }

    /// The stage that runs a step.
    pub(crate) fn stage_of(&self, step: &str) -> Option<usize> {
        self.stages.iter().position(|stage| stage.has_step(step))
    }

    /// The task of a keyed stage that owns a key.
    pub(crate) fn task_for(&self, stage: usize, key: KeyHash) -> TaskId {
        let partitions = self.stages[stage].hop.as_ref().map_or(1, |hop| hop.partitions);
        TaskId { stage, partition: key.group().owner(partitions) }
    }

    /// A task's name, such as `source/3`.
    pub(crate) fn name_of(&self, task: TaskId) -> String {
        format!("{}/{}", self.stages[task.stage].name, task.partition)
    }

    /// The number of each stage's tasks.
    pub(crate) fn task_counts(&self, source_partitions: usize) -> Vec<usize> {
        let count = |stage: &Stage| stage.hop.as_ref().map_or(source_partitions, |hop| hop.partitions);
        self.stages.iter().map(count).collect()
    }

    /// The key groups whose state a task holds.
    pub(crate) fn groups_of(&self, task: TaskId) -> std::ops::Range<usize> {
        self.stages[task.stage]
            .hop
            .as_ref()
            .map_or(0..0, |hop| KeyGroup::owned_by(task.partition, hop.partitions))
    }

    fn stage_producing(&self, stream: &Stream) -> usize {
        match stream {
            Stream::Step(step) | Stream::Late(step) => self.stage_of(step).unwrap_or(0),
            Stream::Source(_) | Stream::DeadLetters => 0,
        }
    }

    fn place_step(&mut self, step: &Step, program: &Program) {
        let input = &step.inputs[0].value;
        let mut stage = self.stage_producing(input);
        if let Some(key) = key_of(step).filter(|key| stage == 0 || !self.keeps_key(input, key)) {
            let columns = key.iter().map(|column| format!(".{}", legal_name(column)));
            let name = format!("{}.by{}", legal_name(&input.to_string()), String::from_iter(columns));
            let partitions = if key.is_empty() { 1 } else { self.settings.partitions };
            stage = self.stage_named(name, input, key, partitions, program);
        }
        self.stages[stage].pipeline.steps.push(step.clone());
    }

    /// Whether the rows of a stream are already with the owner of `key`. A transform may have changed the key.
    fn keeps_key(&self, stream: &Stream, key: &[String]) -> bool {
        let steps = &self.stages[self.stage_producing(stream)].pipeline.steps;
        let producer = steps.iter().find(|step| matches!(stream, Stream::Step(name) if *name == step.name));
        producer.and_then(key_of).is_some_and(|own| own == key)
    }

    /// Finds or makes the stage behind a hop.
    fn stage_named(
        &mut self,
        name: String,
        stream: &Stream,
        key: Vec<String>,
        partitions: usize,
        program: &Program,
    ) -> usize {
        self.stages.iter().position(|stage| stage.name == name).unwrap_or_else(|| {
            let first = &self.stages[0].pipeline;
            let delay = first.sources[0].watermark.as_ref().map_or(Duration::ZERO, |time| time.delay);
            let input = HopInput { stream: stream.clone(), edge: program.edge(stream), delay };
            let schema = program.shape(stream).schema;
            let hop = Hop { from: self.stage_producing(stream), input, schema, key, partitions };
            let pipeline =
                Pipeline { sources: Vec::new(), steps: Vec::new(), sinks: Vec::new(), ..first.clone() };
            self.stages.push(Stage { name, pipeline, hop: Some(hop) });
            self.stages.len() - 1
        })
    }

    /// An Iceberg table has one writer, to which all its rows go.
    fn place_sink(&mut self, sink: &SinkSpec, program: &Program) {
        let stream = &sink.input.value;
        let mut stage = self.stage_producing(stream);
        if matches!(sink.output.value, Output::Iceberg(_)) {
            stage =
                self.stage_named(format!("sink.{}", legal_name(&sink.name)), stream, Vec::new(), 1, program);
        }
        self.stages[stage].pipeline.sinks.push(sink.clone());
    }
}

/// The key columns of a step that has state.
fn key_of(step: &Step) -> Option<Vec<String>> {
    Some(step.key()?.iter().map(|column| column.value.clone()).collect())
}
