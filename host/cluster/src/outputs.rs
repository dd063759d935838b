//! A task's Kafka sinks, whose rows go out in the transaction that holds the checkpoint.

use std::collections::BTreeMap;

use anyhow::Result;
use mullion_connectors::kafka::access::RowMessages;
use mullion_model::pipeline::{Input, KafkaTopic, Output, Pipeline, Secret, SinkSpec, Step, Stream};
use mullion_model::service::Link;
use mullion_model::sink::{CommitId, Sink, Start};
use mullion_model::{Diagnostic, Rows, Shape};

use crate::brokers::{MESSAGE_BYTES, legal_name, prefix_of};
use crate::transaction::{Outbox, PendingWrite};

/// The first part of the name of each sink that [`keep_leftovers`] adds.
const OWNER: &str = "cluster";

/// Sends the late records and dead letters that no sink takes to topics of the pipeline's own.
pub fn keep_leftovers(pipeline: &mut Pipeline) {
    let Some(Input::Kafka { topics, .. }) = pipeline.sources.first().map(|source| &source.input.value) else {
        return;
    };
    for stream in pipeline.steps.iter().flat_map(Step::streams).chain([Stream::DeadLetters]) {
        let purpose = match &stream {
            _ if pipeline.sinks.iter().any(|sink| sink.input.value == stream) => continue,
            Stream::Late(step) => format!("{}.late", legal_name(step)),
            Stream::DeadLetters => stream.to_string(),
            Stream::Source(_) | Stream::Step(_) => continue,
        };
        let topic = KafkaTopic {
            brokers: topics[0].brokers.clone(),
            topic: format!("{}.{purpose}", prefix_of(&pipeline.name)),
            properties: BTreeMap::from([("message.max.bytes".into(), Secret(MESSAGE_BYTES.into()))]),
            ..KafkaTopic::default()
        };
        pipeline.sinks.push(SinkSpec::implied(OWNER, stream, Output::Kafka(topic)));
    }
}

pub(crate) fn is_leftover(sink: &SinkSpec) -> bool {
    sink.name.split_once('.').is_some_and(|(owner, _)| owner == OWNER)
}

/// The sink for one task.
pub(crate) fn sink(
    pipeline: &str,
    task: &str,
    spec: &SinkSpec,
    shape: &Shape,
    outbox: &Outbox,
) -> Result<Box<dyn Sink>, Diagnostic> {
    let Output::Kafka(topic) = &spec.output.value else {
        return mullion_connectors::task_sink(pipeline, task, spec, shape);
    };
    let messages = RowMessages::new(topic, shape).map_err(|error| error.or_at(&spec.output.place))?;
    Ok(Box::new(TopicSink { messages, outbox: outbox.clone() }))
}

struct TopicSink {
    messages: RowMessages,
    outbox: Outbox,
}

impl Sink for TopicSink {
    fn needs(&self) -> Vec<String> {
        self.messages.identity().into()
    }

    fn open(&mut self, _: Start, _: Link) -> Result<()> {
        Ok(())
    }

    fn write(&mut self, rows: &Rows) -> Result<()> {
        self.messages.push(rows)
    }

    fn flush(&mut self) -> Result<()> {
        Ok(())
    }

    fn held_bytes(&self) -> usize {
        self.messages.bytes()
    }

    fn prepare(&mut self, _: CommitId) -> Result<Vec<u8>> {
        if self.messages.bytes() > 0 {
            let destination = self.messages.destination().clone();
            let rows = self.messages.take()?;
            self.outbox.lock().push(PendingWrite::Rows { destination, rows });
        }
        Ok(Vec::new())
    }
}
