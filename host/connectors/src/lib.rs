//! Formats, sources and sinks.

pub mod decode;
mod input;
#[cfg(feature = "kafka")]
pub mod kafka;
mod output;
#[cfg(feature = "redis")]
mod redis;

#[doc(hidden)]
pub mod fuzzing {
    pub use crate::input::fuzzing::*;
    #[cfg(feature = "kafka")]
    pub use crate::kafka::fuzzing::*;
    #[cfg(feature = "redis")]
    pub use crate::redis::fuzzing::*;
}

use mullion_model::pipeline::{Input, Output, Pipeline, SinkSpec, SourceSpec, Stream};
#[cfg(any(feature = "kafka", feature = "redis"))]
use mullion_model::retry;
use mullion_model::sink::Sink;
use mullion_model::source::Source;
use mullion_model::{Diagnostic, Shape};

/// One of the pipeline's sources. It checks what it can, and connects to nothing before it is opened.
pub fn source(pipeline: &Pipeline, spec: &SourceSpec) -> Result<Box<dyn Source>, Diagnostic> {
    match &spec.input.value {
        Input::File(path) => input::from_path(path, spec, &pipeline.sinks),
        Input::Stdin => input::from_stdin(spec),
        #[cfg(feature = "kafka")]
        Input::Kafka { .. } => {
            let source = kafka::KafkaSource::new(&pipeline.name, spec);
            Ok(Box::new(source.map_err(|error| error.or_at(&spec.input.place))?))
        }
        #[cfg(not(feature = "kafka"))]
        Input::Kafka { .. } => Err(left_out("kafka", &spec.input.place)),
    }
}

/// A sink for rows of this shape. It checks what it can, and creates nothing before it is opened.
#[cfg_attr(
    not(any(feature = "iceberg", feature = "kafka")),
    expect(unused_variables, reason = "only services need them")
)]
pub fn sink(pipeline_name: &str, spec: &SinkSpec, shape: &Shape) -> Result<Box<dyn Sink>, Diagnostic> {
    let place = &spec.output.place;
    match &spec.output.value {
        Output::File(path) => Ok(Box::new(output::FileSink::new(path).map_err(|error| error.at(place))?)),
        Output::Stdout => Ok(Box::new(output::StdoutSink::new(&spec.input.value.to_string()))),
        #[cfg(feature = "kafka")]
        Output::Kafka(topic) => {
            let sink = kafka::KafkaSink::new(pipeline_name, &spec.name, topic, shape);
            Ok(Box::new(sink.map_err(|error| error.or_at(place))?))
        }
        #[cfg(not(feature = "kafka"))]
        Output::Kafka(_) => Err(left_out("kafka", place)),
        #[cfg(feature = "redis")]
        Output::Redis { url, key, ttl } => Ok(Box::new(redis::RedisSink::new(url, key, *ttl, shape, place)?)),
        #[cfg(not(feature = "redis"))]
        Output::Redis { .. } => Err(left_out("redis", place)),
        #[cfg(feature = "iceberg")]
        Output::Iceberg(table) => {
            Ok(Box::new(mullion_iceberg::IcebergSink::new(pipeline_name, spec, table, shape)?))
        }
        #[cfg(not(feature = "iceberg"))]
        Output::Iceberg(_) => Err(left_out("iceberg", place)),
    }
}

/// The same for one task of a cluster, whose earlier owner may still be writing.
#[cfg_attr(not(feature = "redis"), expect(unused_variables, reason = "only Redis needs it"))]
pub fn task_sink(
    pipeline_name: &str,
    task: &str,
    spec: &SinkSpec,
    shape: &Shape,
) -> Result<Box<dyn Sink>, Diagnostic> {
    #[cfg(feature = "redis")]
    if let Output::Redis { url, key, ttl } = &spec.output.value {
        let sink = redis::RedisSink::new(url, key, *ttl, shape, &spec.output.place)?;
        return Ok(Box::new(sink.fenced(pipeline_name, task, &spec.name)));
    }
    sink(pipeline_name, spec, shape)
}

/// A sentence for each way in which the sinks' rows would replace each other against their user's likely wish.
/// `shows_open_overlaps` says whether a stream has rows of open windows, of which several hold the same record.
#[cfg_attr(not(feature = "redis"), expect(unused_variables, reason = "only Redis needs them"))]
pub fn sink_warnings(
    pipeline: &Pipeline,
    shape: impl Fn(&Stream) -> Shape,
    shows_open_overlaps: impl Fn(&Stream) -> bool,
) -> Vec<String> {
    #[cfg(feature = "redis")]
    return redis::warnings(pipeline, shape, shows_open_overlaps);
    #[cfg(not(feature = "redis"))]
    Vec::new()
}

#[cfg(not(all(feature = "iceberg", feature = "kafka", feature = "redis")))]
fn left_out(feature: &str, place: &mullion_model::Place) -> Diagnostic {
    Diagnostic::new(format!("this build of Mullion leaves out {feature}"))
        .at(place)
        .help(format!("build it with `--features {feature}`"))
}
