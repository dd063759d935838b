//! Configures a pipeline's operators, and checks that each step fits its input.

mod windows;

use std::sync::{Arc, OnceLock};

use mullion_model::operator::{Kind, Limits};
use mullion_model::pipeline::{
    Code, Input, OperatorSpec, Pipeline, Placed, Step, StepKind, Stream, WindowStep,
};
use mullion_model::schema::{WINDOW_END, WINDOW_START};
use mullion_model::{DeadLetter, Diagnostic, Field, Place, Schema, Shape};
use mullion_sandbox::{FanOut, Operator, Sandbox};

use crate::roster::{Assets, Roster, Setup, Slot};
pub(crate) use windows::WindowMeasure;

/// JSON output gives these names a meaning of their own.
const RESERVED_COLUMNS: [&str; 2] = ["_op", "_partial"];

/// An operator, and all that it was configured with.
pub(crate) struct Configured {
    pub(crate) setup: Setup,
    key: Schema,
    limits: Limits,
    pub(crate) operator: Operator,
    fan_out: OnceLock<FanOut>,
}

impl Configured {
    /// Of a window operator. It is asked once, however many swaps it stays through.
    fn fan_out(&self) -> FanOut {
        *self.fan_out.get_or_init(|| self.operator.fan_out())
    }

    /// The same for another use, with counters and a cost of its own.
    pub(crate) fn twin(&self) -> Arc<Self> {
        let (setup, key) = (self.setup.clone(), self.key.clone());
        Arc::new(Self {
            setup,
            key,
            limits: self.limits,
            operator: self.operator.twin(),
            fan_out: self.fan_out.clone(),
        })
    }

    fn is(&self, setup: &Setup, key: &Schema, limits: Limits) -> bool {
        self.setup == *setup && self.key == *key && self.limits == limits
    }

    /// The columns that it writes, under the names that they get.
    pub(crate) fn written(&self, prefix: &str) -> Vec<Field> {
        let writes = self.operator.description().writes.iter();
        writes.map(|field| Field::new(format!("{prefix}{}", field.name), field.data_type)).collect()
    }
}

/// Configures operators, and each only once for the same setup. Each use of one has its own counters.
pub(crate) struct Loader<'a> {
    pub(crate) sandbox: &'a Sandbox,
    pub(crate) assets: &'a Assets,
    pub(crate) known: Vec<Arc<Configured>>,
}

impl Loader<'_> {
    /// `spec` is the entry of the pipeline file, where that is what `setup` came from.
    pub(crate) fn configure(
        &mut self,
        kind: Kind,
        setup: Setup,
        key: &Schema,
        step: &Step,
        spec: Option<&OperatorSpec>,
    ) -> Result<Arc<Configured>, Diagnostic> {
        let is_same = |known: &&Arc<Configured>| known.is(&setup, key, step.limits);
        if let Some(known) =
            self.known.iter().find(is_same).filter(|known| known.operator.component().kind() == kind)
        {
            return Ok(known.twin());
        }
        let nowhere = Place::default();
        let place = spec.map_or(&nowhere, |spec| &spec.code.place);
        let component = self.sandbox.load(self.assets.get(&setup.entry.code)?.clone()).map_err(|error| {
            match spec.map(|spec| &spec.code.value) {
                Some(Code::File(path)) => within(&format!("cannot use {}", path.display()), error).at(place),
                _ => error,
            }
        })?;
        let name = &component.manifest().name;
        if component.kind() != kind {
            let message = format!(
                "`{name}` is of the kind {}, and step `{}` needs the kind {kind} here",
                component.kind(),
                step.name
            );
            return Err(Diagnostic::new(message)
                .at(place)
                .help(format!("use an operator of the kind {kind}")));
        }
        let operator = component
            .configure(&self.assets.settings(&setup.entry)?, &setup.input, key, step.limits)
            .map_err(|failure| {
                let setting = failure
                    .setting
                    .as_ref()
                    .filter(|setting| !failure.error.message.contains(&format!("`{setting}`")));
                let setting = setting.map(|setting| format!(", setting `{setting}`")).unwrap_or_default();
                let place = spec
                    .zip(failure.setting)
                    .and_then(|(spec, setting)| spec.setting_places.get(&setting))
                    .unwrap_or(place);
                let mut error = failure.error;
                error.help.get_or_insert_with(|| "`mullion inspect OPERATOR` explains its settings".into());
                within(&format!("step `{}`, operator `{name}`{setting}", step.name), error).at(place)
            })?;
        let fan_out = OnceLock::new();
        let configured =
            Arc::new(Configured { setup, key: key.clone(), limits: step.limits, operator, fan_out });
        self.known.push(configured.clone());
        Ok(configured)
    }
}

/// Puts what an error is about before it.
fn within(subject: &str, error: Diagnostic) -> Diagnostic {
    Diagnostic { message: format!("{subject}: {}", error.message), ..error }
}

pub(crate) struct StepPlan {
    pub(crate) name: String,
    pub(crate) input: Shape,
    pub(crate) output: Shape,
    /// Empty for a transform.
    pub(crate) key: Schema,
    /// In the order of the step's slots.
    pub(crate) operators: Vec<Arc<Configured>>,
    /// The input columns that a transform's rows keep, where that is not all.
    pub(crate) kept: Option<Vec<String>>,
}

/// A pipeline whose operators are loaded and whose steps fit together.
pub struct Plan {
    source: Shape,
    pub(crate) steps: Vec<StepPlan>,
}

impl Plan {
    /// Loads and checks what the pipeline file says. It reads no input and no state.
    pub fn new(pipeline: &Pipeline, sandbox: &Sandbox) -> Result<Self, Diagnostic> {
        let (mut roster, mut assets) = (Roster::default(), Assets::default());
        roster.align(pipeline, &[], &mut assets)?;
        Self::of(pipeline, &roster, &mut Loader { sandbox, assets: &assets, known: Vec::new() })
    }

    /// A sentence for each step that is allowed, but whose state only grows while a topic is read.
    pub fn warnings(&self, pipeline: &Pipeline) -> Vec<String> {
        let is_endless = matches!(pipeline.sources[0].input.value, Input::Kafka { .. });
        let warning = |(step, plan): (&Step, &StepPlan)| {
            let StepKind::Window(window) = &step.kind else { return None };
            let growth = windows::growth(step, window, &plan.operators[0])?;
            Some(format!("step `{}` {growth}", step.name))
        };
        pipeline.steps.iter().zip(&self.steps).filter(|_| is_endless).filter_map(warning).collect()
    }

    /// Whether a stream has rows of windows that are still open, of which several hold the same record.
    pub fn shows_open_overlaps(&self, pipeline: &Pipeline, stream: &Stream) -> bool {
        self.window_behind(pipeline, stream).is_some_and(|(_, window, operator)| {
            window.emit.every().is_some() && matches!(operator.fan_out(), FanOut::Windows(2..))
        })
    }

    /// The window step whose rows a stream has, with its window operator. There may be transforms between.
    fn window_behind<'a>(
        &'a self,
        pipeline: &'a Pipeline,
        stream: &Stream,
    ) -> Option<(&'a Step, &'a WindowStep, &'a Configured)> {
        let Stream::Step(name) = stream else { return None };
        let (step, plan) = pipeline.steps.iter().zip(&self.steps).find(|(step, _)| step.name == *name)?;
        match &step.kind {
            StepKind::Window(window) => Some((step, window, &plan.operators[0])),
            StepKind::Union | StepKind::Transform(_) => self.window_behind(pipeline, &step.inputs[0].value),
            StepKind::Process(_) => None,
        }
    }

    /// Refuses rows that can be replaced to a step that would count them twice.
    fn check_once(&self, pipeline: &Pipeline, step: &Step, because: &str) -> Result<(), Diagnostic> {
        let (name, input) = (&step.name, &step.inputs[0].value);
        if !self.shape(input).replaceable {
            return Ok(());
        }
        let behind = self.window_behind(pipeline, input);
        let help = behind.map(|(step, _, operator)| windows::way_to_emit_once(pipeline, step, operator));
        let message = format!(
            "step `{name}` {because}, so it cannot take `{input}`, whose rows may be replaced or withdrawn"
        );
        Err(Diagnostic { help, ..Diagnostic::new(message).at(&step.inputs[0].place) })
    }

    /// Like [`Plan::new`] for the operators of `roster`, which swaps may have made others than the file's.
    pub(crate) fn of(
        pipeline: &Pipeline,
        roster: &Roster,
        loader: &mut Loader<'_>,
    ) -> Result<Self, Diagnostic> {
        let mut plan = Self { source: pipeline.sources[0].shape(), steps: Vec::new() };
        for (step, roster) in pipeline.steps.iter().zip(&roster.steps) {
            let input = plan.shape(&step.inputs[0].value);
            match &step.kind {
                StepKind::Window(_) => plan.check_once(pipeline, step, "has windows")?,
                StepKind::Process(_) => plan.check_once(pipeline, step, "has state")?,
                StepKind::Union | StepKind::Transform(_) => {}
            }
            let key = key_of(step, step.key().unwrap_or_default(), &input)?;
            let configure = |((kind, spec), slot): ((Kind, &OperatorSpec), &Slot)| {
                let setup = Setup { entry: slot.live.entry.clone(), input: input.schema.clone() };
                loader.configure(kind, setup, &key, step, (slot.live.entry == slot.from_file).then_some(spec))
            };
            let operators: Vec<_> =
                step.operators().into_iter().zip(&roster.slots).map(configure).collect::<Result<_, _>>()?;
            let (output, kept) = match &step.kind {
                StepKind::Window(window) => {
                    (windows::output(pipeline, step, window, &key, &operators)?, None)
                }
                StepKind::Process(_) => (process_output(step, &input, &key, &operators)?, None),
                StepKind::Union | StepKind::Transform(_) => {
                    if operators[0].operator.description().one_to_many {
                        plan.check_once(pipeline, step, "may turn one row into many")?;
                    }
                    transform_output(step, &input, &operators)?
                }
            };
            plan.steps.push(StepPlan { name: step.name.clone(), input, output, key, operators, kept });
        }
        Ok(plan)
    }

    /// Takes over the operators that stay as they are in `running`, so that their counters and instances go on.
    pub(crate) fn keep_unchanged(&mut self, running: &Self) {
        for (step, running) in self.steps.iter_mut().zip(&running.steps) {
            for (new, old) in step.operators.iter_mut().zip(&running.operators) {
                if old.is(&new.setup, &new.key, new.limits) {
                    *new = old.clone();
                }
            }
        }
    }

    /// The step nearest to `step`, itself or one before it, whose input has other columns in `other`.
    pub(crate) fn reshaped_up_to(&self, other: &Self, pipeline: &Pipeline, step: usize) -> Option<&str> {
        let maker = |&step: &usize| match &pipeline.steps[step].inputs[0].value {
            Stream::Step(name) => self.steps.iter().position(|maker| maker.name == *name),
            _ => None,
        };
        let mut steps = std::iter::successors(Some(step), maker);
        steps
            .find(|&step| self.steps[step].input != other.steps[step].input)
            .map(|step| &*self.steps[step].name)
    }

    /// What the rows of a stream are like. One that does not exist has no columns.
    pub fn shape(&self, stream: &Stream) -> Shape {
        let step = |name: &str| self.steps.iter().find(|step| step.name == name);
        match stream {
            Stream::Source(_) => self.source.clone(),
            Stream::Step(name) => step(name).map(|step| step.output.clone()).unwrap_or_default(),
            Stream::Late(name) => step(name).map(|step| step.input.clone()).unwrap_or_default(),
            Stream::DeadLetters => Shape { schema: DeadLetter::schema(), ..Shape::default() },
        }
    }
}

fn key_of(step: &Step, key: &[Placed<String>], input: &Shape) -> Result<Schema, Diagnostic> {
    let field = |column: &Placed<String>| {
        let unknown = || {
            Diagnostic::new(format!(
                "step `{}` is keyed by `{}`, which its input does not have",
                step.name, column.value
            ))
        };
        input
            .schema
            .field(&column.value)
            .cloned()
            .ok_or_else(|| unknown().at(&column.place).suggest(&column.value, input.schema.names()))
    };
    key.iter().map(field).collect()
}

fn process_output(
    step: &Step,
    input: &Shape,
    key: &Schema,
    operators: &[Arc<Configured>],
) -> Result<Shape, Diagnostic> {
    let keeps_columns = operators.iter().any(|configured| configured.operator.description().keeps_columns);
    let leading = if keeps_columns { &input.schema } else { key };
    let schema = with_written(step, leading.fields().iter().cloned(), operators)?;
    Ok(Shape { schema, process_key: key.names().map(str::to_owned).collect(), ..Shape::default() })
}

fn transform_output(
    step: &Step,
    input: &Shape,
    operators: &[Arc<Configured>],
) -> Result<(Shape, Option<Vec<String>>), Diagnostic> {
    let declares = |has: fn(&mullion_model::operator::Description) -> bool| {
        operators.iter().any(|configured| has(configured.operator.description()))
    };
    let one_to_many = declares(|description| description.one_to_many);
    // A window's row keeps its identity through a transform, unless it may become several.
    let window_key = input.window_key.clone().filter(|_| !one_to_many);
    let identity = window_key
        .iter()
        .flat_map(|key| key.iter().cloned().chain([WINDOW_START, WINDOW_END].map(str::to_owned)));
    let kept: Option<Vec<String>> =
        declares(|description| description.replaces_columns).then(|| identity.collect());
    let is_kept = |field: &&Field| kept.as_ref().is_none_or(|kept| kept.contains(&field.name));
    let schema = with_written(step, input.schema.fields().iter().filter(is_kept).cloned(), operators)?;
    let process_key = if kept.is_none() { input.process_key.clone() } else { Vec::new() };
    Ok((Shape { schema, window_key, process_key, replaceable: input.replaceable }, kept))
}

/// `given` and then each operator's columns, all of which must have different names.
fn with_written(
    step: &Step,
    given: impl Iterator<Item = Field>,
    operators: &[Arc<Configured>],
) -> Result<Schema, Diagnostic> {
    let written = step.operators().into_iter().zip(operators).flat_map(|((_, spec), configured)| {
        configured
            .written(&spec.prefix)
            .into_iter()
            .map(move |field| (field, &spec.code.place, "give the operator a `prefix`"))
    });
    let mut fields: Vec<Field> = Vec::new();
    for (field, place, help) in
        given.map(|field| (field, &step.place, "give the key column another name")).chain(written)
    {
        let problem = match field.name.as_str() {
            name if RESERVED_COLUMNS.contains(&name) => "a column with the reserved name",
            name if fields.iter().any(|other| other.name == name) => "two columns named",
            _ => {
                fields.push(field);
                continue;
            }
        };
        return Err(Diagnostic::new(format!("step `{}` would have {problem} `{}`", step.name, field.name))
            .at(place)
            .help(help));
    }
    Ok(fields.into_iter().collect())
}
