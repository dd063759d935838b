//! Formats, sources and sinks.

pub mod decode;
mod input;
mod output;

use mullion_model::pipeline::{Input, Output, Pipeline, SinkSpec};
use mullion_model::sink::Sink;
use mullion_model::source::Source;
use mullion_model::{Diagnostic, Place, Shape};

/// The pipeline's source. It checks what it can, and connects to nothing before it is opened.
pub fn source(pipeline: &Pipeline) -> Result<Box<dyn Source>, Diagnostic> {
    let spec = &pipeline.source;
    match &spec.input.value {
        Input::File(path) => input::from_path(path, spec, &pipeline.sinks),
        Input::Stdin => input::from_stdin(spec),
        Input::Kafka { .. } => Err(left_out("kafka", &spec.input.place)),
    }
}

/// A sink for rows of this shape. It checks what it can, and creates nothing before it is opened.
pub fn sink(_pipeline_name: &str, spec: &SinkSpec, _shape: &Shape) -> Result<Box<dyn Sink>, Diagnostic> {
    let place = &spec.output.place;
    match &spec.output.value {
        Output::File(path) => Ok(Box::new(output::FileSink::new(path).map_err(|error| error.at(place))?)),
        Output::Stdout => Ok(Box::new(output::StdoutSink::new(&spec.input.value.to_string()))),
        Output::Kafka(_) => Err(left_out("kafka", place)),
        Output::Redis { .. } => Err(left_out("redis", place)),
    }
}

fn left_out(feature: &str, place: &Place) -> Diagnostic {
    Diagnostic::new(format!("this build of Mullion leaves out {feature}"))
        .at(place)
        .help(format!("build it with `--features {feature}`"))
}
