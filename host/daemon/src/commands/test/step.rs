//! Finds the step of a pipeline that uses an operator.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use mullion_engine::Program;
use mullion_model::operator::{Limits, Settings};
use mullion_model::pipeline::{Code, Input, Pipeline, SourceSpec, Step, StepKind, Stream};
use mullion_model::service::Link;
use mullion_model::source::Read;
use mullion_model::{Diagnostic, Rows, Schema};
use mullion_sandbox::Sandbox;

use crate::pipeline_file::PipelineFile;

const SAMPLE_ROWS: usize = 1000;
const SAMPLE_WAITS: usize = 100;

/// What a pipeline gives an operator. All is empty for one that is in none.
#[derive(Default)]
pub struct Surroundings {
    /// The step, in words.
    pub place: Option<String>,
    pub settings: Settings,
    pub input: Schema,
    pub key: Schema,
    pub limits: Limits,
    pub sample: Option<Rows>,
    /// The values of `_input`, where the step reads a union.
    pub input_names: Vec<String>,
}

impl Surroundings {
    pub fn find(code: &Code, pipeline: Option<&Path>, sandbox: &Sandbox) -> Result<Self> {
        match (pipeline, code) {
            (Some(file), _) => Self::in_pipeline(code, file, sandbox)?.ok_or_else(|| {
                let message = format!("no step of {} uses this operator", file.display());
                Diagnostic::new(message).help("leave out --pipeline, and give its settings with --set").into()
            }),
            (None, Code::File(path)) if path.with_file_name("pipeline.toml").is_file() => {
                Ok(Self::in_pipeline(code, &path.with_file_name("pipeline.toml"), sandbox)?
                    .unwrap_or_default())
            }
            (None, _) => Ok(Self::default()),
        }
    }

    fn in_pipeline(code: &Code, file: &Path, sandbox: &Sandbox) -> Result<Option<Self>> {
        let pipeline = PipelineFile { path: file.to_owned(), ..PipelineFile::default() }.load()?;
        let mut entries = pipeline
            .steps
            .iter()
            .flat_map(|step| step.operators().into_iter().map(move |(_, entry)| (step, entry)));
        let Some((step, entry)) = entries.find(|(_, entry)| is_same(&entry.code.value, code)) else {
            return Ok(None);
        };
        let input = input_of(step, &pipeline, sandbox)?;
        let key = step.key().unwrap_or_default();
        Ok(Some(Self {
            place: Some(format!("step \"{}\" of {}", step.name, file.display())),
            settings: entry.settings.clone(),
            key: key.iter().filter_map(|name| input.field(&name.value).cloned()).collect(),
            limits: step.limits,
            sample: sample(step, &pipeline),
            input_names: if step.is_union { step.input_names() } else { Vec::new() },
            input,
        }))
    }
}

fn is_same(one: &Code, other: &Code) -> bool {
    match (one, other) {
        (Code::File(one), Code::File(other)) => one.canonicalize().ok() == other.canonicalize().ok(),
        _ => one == other,
    }
}

/// The columns that a step takes. Its own operators stay out, since the command line may yet mend their settings.
fn input_of(step: &Step, pipeline: &Pipeline, sandbox: &Sandbox) -> Result<Schema, Diagnostic> {
    if let (false, Stream::Source(name)) = (step.is_union, &step.inputs[0].value) {
        return Ok(pipeline.source(name).map(SourceSpec::schema).unwrap_or_default());
    }
    let mut steps = Vec::from_iter(pipeline.steps.iter().take_while(|it| it.name != step.name).cloned());
    let mut stream = step.inputs[0].value.clone();
    if step.is_union {
        steps.push(Step { kind: StepKind::Union, ttl: None, ..step.clone() });
        stream = Stream::Step(step.name.clone());
    }
    let before = Pipeline { steps, sinks: Vec::new(), ..pipeline.clone() };
    Ok(Program::new(&before, sandbox)?.shape(&stream).schema)
}

/// The source that a step's first input comes from.
fn source_behind<'a>(step: &Step, pipeline: &'a Pipeline) -> Option<&'a SourceSpec> {
    let name = step.inputs.first()?.value.to_string();
    match pipeline.steps.iter().find(|earlier| earlier.name == name) {
        Some(earlier) => source_behind(earlier, pipeline),
        None => pipeline.source(&name),
    }
}

/// The first rows of a step's source, where that is a file. It connects to nothing, and takes nothing out of a pipe.
fn sample(step: &Step, pipeline: &Pipeline) -> Option<Rows> {
    let spec = source_behind(step, pipeline)?;
    if !matches!(&spec.input.value, Input::File(path) if path.is_file() || path.is_dir()) {
        return None;
    }
    let mut source = mullion_connectors::source(pipeline, spec).ok()?;
    source.open(None, Link::default()).ok()?;
    source.partitions().first()?;
    for _ in 0..SAMPLE_WAITS {
        match source.read(0, SAMPLE_ROWS).ok()? {
            Read::Chunk(chunk) => return Some((chunk.decode)().rows),
            Read::Ended => break,
            Read::Behind | Read::CaughtUp => source.wait(Duration::from_millis(20)).ok()?,
        }
    }
    None
}
