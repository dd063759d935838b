//! A task's one producer. Starting it fences every earlier owner of the task.
//!
//! Any fault is handled like a crash: the task starts again, and learns from its changelog how far it had come.

use std::sync::Arc;

use anyhow::{Result, anyhow};
use mullion_connectors::kafka::access::{
    Destination, Endpoint, Listened, Parcel, ProducerSpec, TransactionTimeout, TransactionalProducer,
};
use mullion_model::retry::Fault;
use mullion_model::service::Link;
use parking_lot::Mutex;
use rdkafka::message::OwnedHeaders;
use rdkafka::producer::BaseRecord;

use crate::brokers::MESSAGE_BYTES;

/// The transaction was fenced, timed out or cut off. Whether it took effect shows in the changelog.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct TransactionLost(pub(crate) String);

/// What a sink has prepared for the next transaction.
pub(crate) enum PendingWrite {
    /// Messages for the partitions of a repartition topic.
    Hop { topic: String, messages: Vec<HopMessage> },
    /// The rows of a Kafka sink.
    Rows { destination: Destination, rows: Parcel },
}

/// An encoded message for a repartition topic.
pub(crate) struct HopMessage {
    pub(crate) partition: usize,
    pub(crate) value: Vec<u8>,
    pub(crate) headers: OwnedHeaders,
}

/// Where a task's sinks leave what they have prepared.
pub(crate) type Outbox = Arc<Mutex<Vec<PendingWrite>>>;

pub(crate) struct Transactions {
    producer: TransactionalProducer,
}

impl Transactions {
    /// Ends whatever an earlier producer with this `id` left open. It notes how far `changelog` has been written.
    pub(crate) fn start(
        changelog: &Endpoint,
        id: &str,
        topics: &[Endpoint],
        timeout: &TransactionTimeout,
        link: &Link,
    ) -> Result<Self, Fault> {
        let producer = TransactionalProducer::start(&ProducerSpec {
            endpoint: changelog,
            id,
            topics,
            defaults: &[("queue.buffering.max.kbytes", "131072"), ("compression.type", "lz4")],
            fixed: &[("message.max.bytes", MESSAGE_BYTES), ("delivery.report.only.error", "false")],
            timeout,
            link,
        })?;
        producer.client().listener().watch(&changelog.topic);
        Ok(Self { producer })
    }

    pub(crate) fn send(&mut self, record: BaseRecord<'_, [u8], [u8]>) -> Result<()> {
        self.producer.send(record).map_err(failure)
    }

    pub(crate) fn write(&mut self, write: PendingWrite) -> Result<()> {
        match write {
            PendingWrite::Hop { topic, messages } => {
                for HopMessage { partition, value, headers } in messages {
                    self.send(
                        BaseRecord::to(&topic)
                            .partition(partition as i32)
                            .payload(&value[..])
                            .headers(headers),
                    )?;
                }
                Ok(())
            }
            PendingWrite::Rows { destination, rows } => {
                self.producer.send_parcel(&destination, &rows).map_err(failure)
            }
        }
    }

    /// Commits, and returns the offset after its last message in the changelog.
    pub(crate) fn commit(&mut self) -> Result<i64> {
        self.producer.commit().map_err(failure)?;
        Ok(self.producer.client().listener().watched_end())
    }
}

fn failure(fault: Fault) -> anyhow::Error {
    match fault {
        Fault::Passing(reason) | Fault::Refused(reason) => TransactionLost(reason).into(),
        Fault::Lasting(reason) => anyhow!(reason),
    }
}
