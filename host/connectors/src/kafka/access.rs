//! What a cluster builds on: clients that are set up as the connectors' are, and parts of the source and the sink.

use mullion_model::Diagnostic;
use mullion_model::pipeline::{Input, KafkaStart, Pipeline};
use mullion_model::source::Source;

use super::KafkaSource;
pub use super::admin::{NewTopic, Right};
pub use super::client::{Consumer, Endpoint, Listened, Listener, Producer};
pub use super::inspector::{CoordinatorLog, Inspector};
pub use super::messages::RowMessages;
pub use super::producer::{Destination, ProducerSpec, TransactionTimeout, TransactionalProducer};
pub use super::token::Parcel;

/// A source for one partition of the pipeline's topic. `start` takes the place of the pipeline's.
pub fn partition_source(
    pipeline: &Pipeline,
    partition: usize,
    start: Option<KafkaStart>,
) -> Result<Box<dyn Source>, Diagnostic> {
    let Input::Kafka { topics, start: usual, .. } = &pipeline.sources[0].input.value else {
        return Err(Diagnostic::new("only a Kafka source has partitions to share"));
    };
    let mut source =
        KafkaSource::new(&pipeline.name, &topics[0], start.unwrap_or(*usual), &pipeline.sources[0])?;
    source.only = Some(partition);
    Ok(Box::new(source))
}
