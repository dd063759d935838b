//! Random graphs of fake steps, and random changes to them.

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use fastrand::Rng;
use mullion_model::operator::{Fault, Selection, TransformCalls, Transformed};
use mullion_model::pipeline::{Emit, Environment, Overrides, Pipeline, Placed, Stream, TimeBase};
use mullion_model::schema::INPUT_COLUMN;
use mullion_model::{DataType, Field, Place, Shape};
use mullion_state::{Snapshot, StepId};

use super::disk::restore;
use super::fakes::{Assigner, Build, Sum, Tracker, check_poison};
use super::graph_model::{Kind, StepModel, passes_filter};
use super::process_model::ProcessModel;
use super::processes::process_logic;
use super::records::{cell, int_fields, key_schema, schema};
use super::rig::Common;
use super::seeds::{once_in, one_of};
use super::window_model::WindowSettings;
use super::windows::window_logic;
use crate::deployment::{Assets, DeployedStep, Slot};
use crate::graph::StepChange;
use crate::output::FaultPolicy;
use crate::process::{ProcessInstances, ProcessLogic};
use crate::step::{Edge, Logic, ProgramStep, Progress};
use crate::transform::{TransformInstances, TransformLogic};
use crate::union::UnionLogic;
use crate::window::{WindowInstances, WindowLogic};

/// Supplies the parts of a [`ProgramStep`] that the fakes do not replace.
const TEMPLATE: &str = r#"
name = "simulation"

[source]
type = "file"
path = "records.jsonl"
fields = { key = "int", ts = "timestamp" }
watermark = { field = "ts" }

[steps.union]
input = ["source"]

[steps.filter]
transform = { use = "validate" }

[steps.window]
window = { use = "tumbling" }
aggregate = { use = "stats" }
"#;

struct TemplateFile;

impl Environment for TemplateFile {
    fn read(&self, _: &Path) -> std::io::Result<String> {
        Ok(TEMPLATE.into())
    }

    fn variable(&self, _: &str) -> Option<String> {
        None
    }

    fn canonical(&self, path: &Path) -> PathBuf {
        path.into()
    }
}

pub(super) static PIPELINE: LazyLock<Pipeline> = LazyLock::new(|| {
    Pipeline::load(Path::new("simulation.toml"), &Overrides::default(), &TemplateFile).unwrap()
});

static SLOT_WITH_STATE: LazyLock<Slot> = LazyLock::new(|| {
    let (kind, spec) = PIPELINE.steps.iter().find(|step| step.name == "window").unwrap().operators()[0];
    Slot::new(kind, spec, &mut Assets::default()).unwrap()
});

struct Filter {
    salt: i64,
}

impl TransformCalls for Filter {
    fn apply(&mut self, rows: Selection<'_>) -> Result<Transformed, Fault> {
        check_poison(rows)?;
        let value = |pick: u32| cell(rows.rows, "value", rows.picks[pick as usize] as usize).unwrap();
        let parents =
            (0..rows.picks.len() as u32).filter(|&pick| passes_filter(value(pick), self.salt)).collect();
        Ok(Transformed { parents, written: Vec::new(), rejections: Vec::new() })
    }
}

#[derive(Clone)]
pub(super) struct FakeStep {
    pub(super) id: StepId,
    pub(super) name: String,
    pub(super) inputs: Vec<Stream>,
    pub(super) is_union: bool,
    pub(super) shards: usize,
    pub(super) common: Common,
    pub(super) model: StepModel,
}

impl FakeStep {
    pub(super) fn random(rng: &mut Rng, id: StepId, name: String, streams: &[Stream]) -> Self {
        let kind = match rng.u32(..10) {
            0 | 1 => Kind::Union,
            2..5 => Kind::Filter,
            5 => Kind::Sort,
            _ => Kind::Window { size: one_of(rng, &[1, 10, 30]), by_clock: once_in(rng, 8) },
        };
        let model = StepModel::new(kind, rng.i64(1..1 << 40));
        let (shards, common) = (rng.usize(1..=3), Common::default());
        let mut step = Self { id, name, inputs: Vec::new(), is_union: false, shards, common, model };
        step.wire(rng, streams);
        step
    }

    /// Picks its inputs among `streams`.
    pub(super) fn wire(&mut self, rng: &mut Rng, streams: &[Stream]) {
        self.is_union = self.model.kind == Kind::Union || rng.bool();
        self.inputs = streams.to_vec();
        rng.shuffle(&mut self.inputs);
        self.inputs.truncate(if self.is_union { one_of(rng, &[1, 2, 2, 2, 3]) } else { 1 });
    }

    pub(super) fn stream(&self) -> Stream {
        Stream::Step(self.name.clone())
    }

    pub(super) fn describe(&self) -> String {
        let inputs = Vec::from_iter(self.inputs.iter().map(Stream::to_string)).join(", ");
        let inputs = if self.is_union { format!("[{inputs}]") } else { inputs };
        format!("{} = {:?} of {inputs}", self.name, self.model.kind)
    }

    /// It has no operators. A graph asks only for its wiring, whether it is a plain union, and whether it has state.
    pub(super) fn program(&self) -> Arc<ProgramStep> {
        let template = |name: &str| PIPELINE.steps.iter().find(|step| step.name == name).unwrap();
        let spec = template(if self.model.kind == Kind::Union { "union" } else { "filter" }).clone();
        let mut step = ProgramStep {
            deployed: DeployedStep::new(&spec, self.id),
            spec,
            input: Edge::default(),
            output: Edge::default(),
            key: key_schema(),
            operators: Vec::new(),
            retired: Vec::new(),
            migrators: Vec::new(),
        };
        step.deployed.slots.extend(self.model.kind.has_state().then(|| SLOT_WITH_STATE.clone()));
        let placed = |stream: &Stream| Placed { value: stream.clone(), place: Place::default() };
        step.spec.name.clone_from(&self.name);
        step.spec.inputs = self.inputs.iter().map(placed).collect();
        step.spec.is_union = self.is_union;
        step.spec.time = if self.model.kind.goes_by_clock() { TimeBase::Processing } else { TimeBase::Event };
        let input = self.is_union.then(|| Field::new(INPUT_COLUMN, DataType::String));
        let schema = schema(false).fields().iter().cloned().chain(input).collect();
        step.input.shape = Shape { schema, ..Shape::default() };
        Arc::new(step)
    }

    pub(super) fn logic(&self) -> Box<dyn Logic> {
        let shards = 0..self.shards;
        match self.model.kind {
            Kind::Union => Box::new(UnionLogic::of(&self.program())),
            Kind::Filter => {
                let workers = shards.map(|_| self.filter_logic()).collect();
                Box::new(TransformInstances { workers, identity: None })
            }
            Kind::Sort => Box::new(ProcessInstances(shards.map(|_| self.sort_logic()).collect())),
            Kind::Window { .. } => {
                Box::new(WindowInstances::new(shards.filter_map(|_| self.window_logic()).collect()))
            }
        }
    }

    pub(super) fn restored(&self, progress: &Progress, snapshot: &Snapshot) -> StepChange {
        StepChange::Start(restore(self.logic(), (self.id, &self.name), progress, snapshot, false))
    }

    fn filter_logic(&self) -> TransformLogic {
        TransformLogic {
            name: "filter".into(),
            calls: Box::new(Filter { salt: self.model.salt }),
            kept: None,
            written: Vec::new(),
            policy: FaultPolicy::new(&self.name, self.common.on_error),
        }
    }

    fn sort_logic(&self) -> ProcessLogic {
        let tracker = Tracker {
            build: Build::default(),
            event_timer: 3,
            processing_timer: None,
            entry_bytes: 1,
            longest_run: usize::MAX,
            keeps_columns: true,
        };
        process_logic(&ProcessModel::new(tracker, true, None), 0, self.common)
    }

    pub(super) fn window_logic(&self) -> Option<WindowLogic> {
        let Kind::Window { size, .. } = self.model.kind else { return None };
        let assigner = Assigner::Sliding { size, slide: size, sliced: false };
        let settings = WindowSettings { assigner, emit: Emit::OnClose, lateness: 0, ttl: None };
        let mut logic = window_logic(settings, &[assigner], &[0], self.common);
        let sum = &mut logic.aggregates.0[0];
        sum.calls = Box::new(Sum { build: self.common.build, plus: self.model.salt });
        sum.written = int_fields(["value"]);
        Some(logic)
    }
}
