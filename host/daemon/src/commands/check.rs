//! `mullion check`.

use std::fmt::{self, Write as _};
use std::io::{self, Write as _};
use std::path::PathBuf;

use anyhow::Result;
use mullion_engine::Plan;
use mullion_model::Shape;
use mullion_model::pipeline::{Pipeline, Stream};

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
        mullion_connectors::source(&pipeline)?;
        let plan = Plan::new(&pipeline, &sandbox::open()?)?;
        for sink in &pipeline.sinks {
            mullion_connectors::sink(&pipeline.name, sink, &plan.shape(&sink.input.value))?;
        }
        Ok(io::stdout().write_all(terminal::printable(&describe(&pipeline, &plan)?).as_bytes())?)
    }
}

fn describe(pipeline: &Pipeline, plan: &Plan) -> Result<String, fmt::Error> {
    let mut text = String::from("source\n");
    list_columns(&mut text, &plan.shape(&Stream::Source))?;
    for step in &pipeline.steps {
        let operators: Vec<&str> = step.operators().iter().map(|(_, spec)| spec.name.as_str()).collect();
        writeln!(text, "\n{} (from {}, by {})", step.name, step.input.value, operators.join(", "))?;
        list_columns(&mut text, &plan.shape(&Stream::Step(step.name.clone())))?;
    }
    writeln!(text, "\npipeline \"{}\" is valid", pipeline.name)?;
    Ok(text)
}

fn list_columns(text: &mut String, shape: &Shape) -> fmt::Result {
    let width = shape.schema.names().map(|name| name.chars().count()).max().unwrap_or(0);
    shape.schema.fields().iter().try_for_each(|field| {
        let is_key = shape.window_key.as_ref().is_some_and(|key| key.contains(&field.name));
        let padding = " ".repeat(width - field.name.chars().count());
        writeln!(text, "  {}{padding}  {}{}", field.name, field.data_type, if is_key { ", key" } else { "" })
    })
}
