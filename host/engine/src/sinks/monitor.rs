//! What any thread can learn of a sink, without waiting for it.

use std::sync::Arc;
use std::time::Duration;

use mullion_model::pipeline::Stream;

use super::destination::NamedSink;
use super::queue::SinkQueue;

pub(crate) struct SinkMonitor {
    pub(crate) name: String,
    pub(crate) input: Stream,
    /// The columns that it cannot do without.
    pub(crate) needs: Vec<String>,
    queue: Arc<SinkQueue>,
}

impl SinkMonitor {
    pub(super) fn new(sink: &NamedSink, queue: Arc<SinkQueue>) -> Self {
        Self {
            name: sink.name.clone(),
            input: sink.input.clone(),
            needs: sink.destination.sink().needs(),
            queue,
        }
    }

    /// The rows that it has taken, at any of its targets.
    pub(crate) fn rows(&self) -> u64 {
        self.queue.state().rows_taken
    }

    /// The rows that it was sent, and that its target is not known to have.
    pub(crate) fn undelivered(&self) -> u64 {
        self.queue.state().undelivered()
    }

    /// What it is waiting for.
    pub(crate) fn trouble(&self) -> Option<String> {
        self.queue.state().connector.link.trouble()
    }

    /// How long it has been at its present order, if it has one.
    pub(crate) fn silence(&self) -> Option<Duration> {
        self.queue.state().silence()
    }
}
