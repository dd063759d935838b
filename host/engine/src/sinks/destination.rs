//! What the engine is given to write to.

use mullion_model::pipeline::Stream;
use mullion_model::sink::Sink;

use crate::hop::HopSender;

/// Where a stream's rows go.
pub enum Destination {
    /// Out of the pipeline.
    Sink(Box<dyn Sink>),
    /// To the next stage of a cluster, with their times.
    Hop(Box<dyn HopSender>),
}

impl Destination {
    pub(super) fn sink(&self) -> &dyn Sink {
        match self {
            Self::Sink(sink) => &**sink,
            Self::Hop(hop) => &**hop,
        }
    }

    pub(super) fn sink_mut(&mut self) -> &mut dyn Sink {
        match self {
            Self::Sink(sink) => &mut **sink,
            Self::Hop(hop) => &mut **hop,
        }
    }
}

/// A sink, and what it takes.
pub struct NamedSink {
    /// Identifies it in checkpoints.
    pub name: String,
    /// The rows that it takes.
    pub input: Stream,
    /// Where they go.
    pub destination: Destination,
}

/// What `apply` does to one sink.
pub(crate) enum SinkChange {
    Add(NamedSink),
    Replace(NamedSink),
    Remove(String),
}

impl SinkChange {
    pub(crate) fn name(&self) -> &str {
        match self {
            Self::Add(sink) | Self::Replace(sink) => &sink.name,
            Self::Remove(name) => name,
        }
    }

    /// The sink that has the name afterwards.
    pub(super) fn successor(&self) -> Option<&NamedSink> {
        match self {
            Self::Add(sink) | Self::Replace(sink) => Some(sink),
            Self::Remove(_) => None,
        }
    }

    pub(super) fn into_successor(self) -> Option<NamedSink> {
        match self {
            Self::Add(sink) | Self::Replace(sink) => Some(sink),
            Self::Remove(_) => None,
        }
    }
}
