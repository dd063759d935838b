//! What a cluster builds on: clients that are set up as the connectors' are, and parts of the source and the sink.

use mullion_model::Diagnostic;
use mullion_model::pipeline::{KafkaStart, Pipeline};
use mullion_model::source::Source;

use super::KafkaSource;
pub use super::admin::{NewTopic, Right};
pub use super::client::{Consumer, Endpoint, Listened, Listener, Producer, committed_reader};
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
    let mut source = KafkaSource::new(&pipeline.name, &pipeline.sources[0])?;
    source.keep_to(partition, start);
    Ok(Box::new(source))
}
