//! All that runs at one time. A change builds the next program away from the stream, and the driver switches to it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use mullion_model::pipeline::{Pipeline, Placed, SourceSpec, Step, StepKind, Stream};
use mullion_model::{DeadLetter, Diagnostic, Field, Schema, Shape};
use mullion_sandbox::Sandbox;
use mullion_state::StepId;

use crate::deployment::{Assets, DeployedStep, Deployment};
use crate::operator::{Configured, Loader};
use crate::process::Process;
use crate::step::{Edge, ProgramStep, StepType};
use crate::transform::Transform;
use crate::union::{self, Union};
use crate::window::Window;

/// The one place that knows all kinds of step.
pub(crate) fn step_type(step: &Step) -> &'static dyn StepType {
    match step.kind {
        StepKind::Union => &Union,
        StepKind::Transform(_) => &Transform,
        StepKind::Window(_) => &Window,
        StepKind::Process(_) => &Process,
    }
}

/// A stream that other engines make, and that comes to this one through a hop.
#[derive(Clone, Debug)]
pub struct HopInput {
    /// Its name in the whole pipeline.
    pub stream: Stream,
    /// From the whole pipeline's [`Program::edge`].
    pub edge: Edge,
    /// How far out of order its rows may come.
    pub delay: Duration,
}

/// Why a pipeline's steps do not fit together.
pub(crate) struct WiringError {
    pub(crate) error: Diagnostic,
    /// The position of the step, where it runs another operator than its file names.
    pub(crate) swapped_step: Option<usize>,
}

/// A pipeline whose operators are loaded and whose steps fit together.
pub struct Program {
    pub(crate) pipeline: Arc<Pipeline>,
    pub(crate) hop: Option<HopInput>,
    /// Each after all its inputs.
    pub(crate) steps: Vec<Arc<ProgramStep>>,
    steps_made: u32,
    /// The components and settings of all that it may have to run.
    pub(crate) assets: Assets,
}

impl Program {
    /// Loads and checks what the pipeline file says. It reads no input and no state.
    pub fn new(pipeline: &Pipeline, sandbox: &Sandbox) -> Result<Self, Diagnostic> {
        let mut assets = Assets::default();
        let deployment = Deployment::default().aligned(pipeline, &[], &mut assets)?;
        let mut loader = Loader { sandbox, assets: &assets, known: &mut Vec::new() };
        Self::wire(Arc::new(pipeline.clone()), None, deployment, &mut loader).map_err(|it| it.error)
    }

    /// Configures the operators of `deployment`, which swaps may have made others than the file's. The planner adds
    /// all that concerns their state.
    pub(crate) fn wire(
        pipeline: Arc<Pipeline>,
        hop: Option<HopInput>,
        deployment: Deployment,
        loader: &mut Loader<'_>,
    ) -> Result<Self, WiringError> {
        let Deployment { steps, steps_made } = deployment;
        let mut program = Self {
            pipeline: pipeline.clone(),
            hop,
            steps: Vec::new(),
            steps_made,
            assets: Assets::default(),
        };
        for (index, (spec, deployed)) in pipeline.steps.iter().zip(steps).enumerate() {
            let is_swapped = deployed.slots.iter().any(|slot| slot.live.entry != slot.from_file);
            let step = program.wire_step(spec, deployed, loader);
            let step =
                step.map_err(|error| WiringError { error, swapped_step: is_swapped.then_some(index) })?;
            program.steps.push(Arc::new(step));
        }
        Ok(program)
    }

    fn wire_step(
        &self,
        spec: &Step,
        deployed: DeployedStep,
        loader: &mut Loader<'_>,
    ) -> Result<ProgramStep, Diagnostic> {
        let mut edges = Vec::from_iter(spec.inputs.iter().map(|input| self.edge(&input.value)));
        let input = if spec.is_union { union::edge(spec, &edges)? } else { edges.remove(0) };
        let key = key_of(spec, &input.shape.schema)?;
        let mut operators = Vec::new();
        for ((kind, entry), slot) in spec.operators().into_iter().zip(&deployed.slots) {
            let setup = slot.setup_for(&input.shape.schema);
            let in_file = (slot.live.entry == slot.from_file).then_some(entry);
            operators.push(loader.configure(kind, setup, &key, spec, in_file)?);
        }
        let mut step = ProgramStep {
            spec: spec.clone(),
            deployed,
            input,
            output: Edge::default(),
            key,
            operators,
            retired: Vec::new(),
            migrators: Vec::new(),
        };
        step.output = step_type(spec).output(&step)?;
        Ok(step)
    }

    /// A sentence for each step that is allowed, but probably not what its user wants.
    pub fn warnings(&self) -> Vec<String> {
        self.steps.iter().filter_map(|step| step_type(&step.spec).warning(step)).collect()
    }

    /// Whether a stream has rows of windows that are still open, of which several hold the same record.
    pub fn shows_open_overlaps(&self, stream: &Stream) -> bool {
        self.edge(stream).shows_open_overlaps
    }

    /// What the rows of a stream are like. One that does not exist has no columns.
    pub fn shape(&self, stream: &Stream) -> Shape {
        self.edge(stream).shape
    }

    /// What the rows are like that a step takes.
    pub fn input_shape(&self, step: &str) -> Option<&Shape> {
        self.step_named(step).map(|step| &step.input.shape)
    }

    /// All that is known of a stream.
    pub fn edge(&self, stream: &Stream) -> Edge {
        if let Some(hop) = self.hop.as_ref().filter(|hop| hop.stream == *stream) {
            return hop.edge.clone();
        }
        let edge = match stream {
            Stream::Source(name) => self.pipeline.source(name).map(source_edge),
            Stream::Step(name) => self.step_named(name).map(|step| step.output.clone()),
            Stream::Late(name) => self.step_named(name).map(|step| step.input.clone()),
            Stream::DeadLetters => {
                let shape = Shape { schema: DeadLetter::schema(), ..Shape::default() };
                Some(Edge { shape, ..Edge::default() })
            }
        };
        edge.unwrap_or_default()
    }

    /// Whether a stream exists.
    pub(crate) fn has(&self, stream: &Stream) -> bool {
        !self.shape(stream).schema.fields().is_empty()
    }

    pub(crate) fn step(&self, id: StepId) -> Option<&Arc<ProgramStep>> {
        self.steps.iter().find(|step| step.id() == id)
    }

    pub(crate) fn step_named(&self, name: &str) -> Option<&Arc<ProgramStep>> {
        self.steps.iter().find(|step| step.name() == name)
    }

    pub(crate) fn deployment(&self) -> Deployment {
        let steps = self.steps.iter().map(|step| step.deployed.clone()).collect();
        Deployment { steps, steps_made: self.steps_made }
    }

    /// Every operator that it has configured.
    pub(crate) fn configured(&self) -> Vec<Arc<Configured>> {
        let mut all = Vec::new();
        for step in &self.steps {
            all.extend(step.operators.iter().cloned());
            all.extend(step.retired.iter().map(|(_, operator)| operator.clone()));
            all.extend(step.migrators.iter().map(|(_, operator)| operator.clone()));
        }
        all
    }

    /// The sources whose event time meets that of `source` in some step, directly or through others, itself included.
    pub(crate) fn sources_aligned_with<'a>(&'a self, source: &'a str) -> BTreeSet<&'a str> {
        let has_time = |name: &&str| self.pipeline.source(name).is_some_and(|spec| spec.watermark.is_some());
        let meeting = |step: &'a Arc<ProgramStep>| {
            BTreeSet::from_iter(step.input.sources.iter().map(String::as_str).filter(has_time))
        };
        let meetings = Vec::from_iter(self.steps.iter().map(meeting));
        let mut group = BTreeSet::from([source]);
        while let Some(meeting) = meetings.iter().find(|it| !it.is_disjoint(&group) && !it.is_subset(&group))
        {
            group.extend(meeting);
        }
        group
    }
}

fn source_edge(source: &SourceSpec) -> Edge {
    Edge {
        shape: source.shape(),
        sources: BTreeSet::from([source.name.clone()]),
        timeless_source: source.watermark.is_none().then(|| source.table()),
        is_endless: source.is_endless(),
        ..Edge::default()
    }
}

fn key_of(step: &Step, input: &Schema) -> Result<Schema, Diagnostic> {
    let field = |column: &Placed<String>| -> Result<Field, Diagnostic> {
        let unknown = || {
            let (step, name) = (&step.name, &column.value);
            Diagnostic::new(format!("step `{step}` is keyed by `{name}`, which its input does not have"))
                .at(&column.place)
                .suggest(name, input.names())
        };
        input.field(&column.value).cloned().ok_or_else(unknown)
    };
    step.key().unwrap_or_default().iter().map(field).collect()
}
