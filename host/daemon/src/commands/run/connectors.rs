//! Makes the sources and sinks of a run: those that it starts with, and those that `apply` adds.

use mullion_engine::change_plan::Connectors;
use mullion_model::pipeline::{Pipeline, SinkSpec, SourceSpec};
use mullion_model::sink::Sink;
use mullion_model::source::Source;
use mullion_model::{Diagnostic, Shape};

use super::decoding::Decoding;
use super::progress;

/// The connectors that this build has. Its clones share what they learn of the sources.
#[derive(Clone, Default)]
pub struct BuiltInConnectors {
    pub(super) decoding: Decoding,
}

impl Connectors for BuiltInConnectors {
    fn source(&self, pipeline: &Pipeline, spec: &SourceSpec) -> Result<Box<dyn Source>, Diagnostic> {
        Ok(self.decoding.watch(mullion_connectors::source(pipeline, spec)?, spec))
    }

    fn sink(&self, pipeline: &Pipeline, spec: &SinkSpec, shape: &Shape) -> Result<Box<dyn Sink>, Diagnostic> {
        let sink = mullion_connectors::sink(&pipeline.name, spec, shape)?;
        Ok(progress::clear_of_bar(sink, &spec.output.value))
    }
}
