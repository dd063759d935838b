//! `mullion check`.

use std::fmt::{self, Write as _};
use std::io::{self, Write as _};
use std::path::PathBuf;

use anyhow::Result;
use mullion_engine::Program;
use mullion_model::Shape;
use mullion_model::pipeline::{DEFAULT_SOURCE, Pipeline, Stream};

use crate::pipeline_file::PipelineFile;
use crate::{sandbox, terminal};

#[derive(clap::Args)]
pub struct Check {
    /// The pipeline's TOML file
    pipeline: PathBuf,
}

impl Check {
    pub fn execute(self) -> Result<()> {
        let pipeline = PipelineFile { path: self.pipeline, ..PipelineFile::default() }.load()?;
        for source in &pipeline.sources {
            mullion_connectors::source(&pipeline, source)?;
        }
        let program = Program::new(&pipeline, &sandbox::open()?)?;
        for sink in &pipeline.sinks {
            mullion_connectors::sink(&pipeline.name, sink, &program.shape(&sink.input.value))?;
        }
        let of_sinks = mullion_connectors::sink_warnings(
            &pipeline,
            |stream| program.shape(stream),
            |stream| program.shows_open_overlaps(stream),
        );
        program.warnings().iter().chain(&of_sinks).for_each(|warning| tracing::warn!("{warning}"));
        let mut text = describe(&pipeline, &program)?;
        #[cfg(feature = "kafka")]
        if pipeline.cluster.is_some() {
            text += &stages(&mullion_cluster::Topology::new(&pipeline, &program)?);
        }
        writeln!(text, "\npipeline \"{}\" is valid", pipeline.name)?;
        Ok(io::stdout().write_all(terminal::printable(&text).as_bytes())?)
    }
}

fn describe(pipeline: &Pipeline, program: &Program) -> Result<String, fmt::Error> {
    let mut text = String::new();
    for source in &pipeline.sources {
        let gap = if text.is_empty() { "" } else { "\n" };
        let kind = if source.name == DEFAULT_SOURCE { "" } else { " (source)" };
        writeln!(text, "{gap}{}{kind}", source.name)?;
        list_columns(&mut text, &program.shape(&source.stream()))?;
    }
    for step in &pipeline.steps {
        let operators: Vec<&str> = step.operators().iter().map(|(_, spec)| spec.name.as_str()).collect();
        let by = if operators.is_empty() { String::new() } else { format!(", by {}", operators.join(", ")) };
        writeln!(text, "\n{} (from {}{by})", step.name, step.input_names().join(" and "))?;
        list_columns(&mut text, &program.shape(&Stream::Step(step.name.clone())))?;
    }
    Ok(text)
}

#[cfg(feature = "kafka")]
fn stages(topology: &mullion_cluster::Topology) -> String {
    let rows = topology.stages.iter().map(|stage| {
        let tasks = stage.tasks().map_or("one a partition".into(), |count| count.to_string());
        let steps = Vec::from_iter(stage.pipeline.steps.iter().map(|step| &*step.name));
        let sinks = Vec::from_iter(stage.pipeline.sinks.iter().map(|sink| &*sink.name));
        vec![stage.name.clone(), tasks, steps.join(", "), sinks.join(", ")]
    });
    format!("\ncluster\n{}", crate::text_table::table(&["STAGE", "TASKS", "STEPS", "SINKS"], rows))
}

fn list_columns(text: &mut String, shape: &Shape) -> fmt::Result {
    let width = shape.schema.names().map(|name| name.chars().count()).max().unwrap_or(0);
    shape.schema.fields().iter().try_for_each(|field| {
        let is_key = shape.window_key.as_ref().is_some_and(|key| key.contains(&field.name));
        let padding = " ".repeat(width - field.name.chars().count());
        writeln!(text, "  {}{padding}  {}{}", field.name, field.data_type, if is_key { ", key" } else { "" })
    })
}
