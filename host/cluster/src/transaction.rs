//! A task's one producer. Starting it fences every earlier owner of the task.
//!
//! Any fault is met as a crash would be: the task starts again, and learns from its changelog how far it had come.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use mullion_connectors::kafka::access::{Endpoint, Listened, Parcel, Producer, drain, produce};
use mullion_model::retry::Fault;
use parking_lot::Mutex;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseRecord, Producer as _};

use crate::topics::MESSAGE_BYTES;

const PATIENCE: Duration = Duration::from_secs(20);

/// The transaction was fenced, timed out or cut off. Whether it took effect shows in the changelog.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Lost(pub(crate) String);

/// What a sink has prepared for the next transaction.
pub(crate) enum Consignment {
    /// Messages for the partitions of a repartition topic.
    Relayed { topic: String, messages: Vec<(usize, Vec<u8>)> },
    /// The rows of a Kafka sink.
    Rows { endpoint: Endpoint, parcel: Parcel },
}

/// Where a task's sinks leave what they have prepared.
pub(crate) type Outbox = Arc<Mutex<Vec<Consignment>>>;

pub(crate) struct Transactions {
    producer: Producer,
    is_open: bool,
}

impl Transactions {
    /// Ends whatever an earlier producer with this `id` left open. It notes how far `changelog` has been written.
    pub(crate) fn start(changelog: &Endpoint, id: &str, timeout: Duration) -> Result<Self, Fault> {
        let timeout = timeout.as_millis().to_string();
        let defaults = [
            ("queue.buffering.max.kbytes", "131072"),
            ("compression.codec", "lz4"),
            ("transaction.timeout.ms", &timeout),
        ];
        let fixed = [
            ("transactional.id", id),
            ("message.max.bytes", MESSAGE_BYTES),
            ("delivery.report.only.error", "false"),
        ];
        let producer: Producer = changelog.client(&defaults, &fixed)?;
        producer.listener().watch(&changelog.topic);
        (changelog.count_partitions(producer.client()))
            .and_then(|_| producer.init_transactions(PATIENCE))
            .map_err(|error| producer.explain(&error))?;
        Ok(Self { producer, is_open: false })
    }

    pub(crate) fn send(&mut self, record: BaseRecord<'_, [u8], [u8]>) -> Result<()> {
        if !std::mem::replace(&mut self.is_open, true) {
            self.producer.begin_transaction().map_err(|error| self.failed(&error))?;
        }
        produce(&self.producer, record).map_err(|error| self.failed(&error))
    }

    pub(crate) fn consign(&mut self, consignment: Consignment) -> Result<()> {
        match consignment {
            Consignment::Relayed { topic, messages } => {
                messages.iter().try_for_each(|(partition, message)| {
                    self.send(BaseRecord::to(&topic).partition(*partition as i32).payload(message))
                })
            }
            Consignment::Rows { endpoint, parcel } => {
                let count = endpoint
                    .count_partitions(self.producer.client())
                    .map_err(|error| self.failed(&error).context(endpoint.title()))?;
                let mut sent = Ok(());
                let unpacked = parcel.unpack(|message| {
                    sent = self.send(message.record(&endpoint.topic, count));
                    sent.as_ref().map_err(|_| Fault::Passing(String::new())).copied()
                });
                sent.and_then(|()| unpacked.map_err(|fault| fault.stop(&endpoint.title())))
            }
        }
    }

    /// Commits, and returns the offset after its last message in the changelog.
    pub(crate) fn commit(&mut self) -> Result<i64> {
        self.is_open = false;
        let committed = drain(&self.producer, 0).and_then(|()| self.producer.commit_transaction(PATIENCE));
        committed.map_err(|error| self.failed(&error))?;
        Ok(self.producer.listener().watched_end())
    }

    fn failed(&self, error: &KafkaError) -> anyhow::Error {
        let (Fault::Passing(reason) | Fault::Refused(reason) | Fault::Lasting(reason)) =
            self.producer.explain(error);
        match self.producer.listener().undelivered().or(error.rdkafka_error_code()) {
            Some(code @ (Code::MessageSizeTooLarge | Code::MessageBatchTooLarge | Code::InvalidRecord)) => {
                anyhow::anyhow!(
                    "a broker refuses a message: {code}\n  help: look at the `max.message.bytes` of the pipeline's topics; \
                 a compacted one needs rows with keys"
                )
            }
            _ => Lost(reason).into(),
        }
    }
}
