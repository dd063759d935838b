//! One producer's transactions, each of which leaves a receipt.
//!
//! A receipt is the metadata of an offset, in a group that is used for nothing else. It is committed with
//! the messages or not at all, so it tells afterwards whether they were delivered.

use std::sync::Arc;

use mullion_model::service::Link;
use mullion_model::sink::{CheckpointId, CommitId, Lineage};
use rdkafka::consumer::{Consumer as _, ConsumerGroupMetadata};
use rdkafka::error::{KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::{Offset, TopicPartitionList};

use super::client::{Consumer, Endpoint, Listened, code_of};
use super::inspector::{CoordinatorLog, Inspector};
use super::producer::{Destination, ProducerSpec, TransactionTimeout, TransactionalProducer};
use super::queue::PATIENCE;
use super::token::Parcel;
use crate::retry::Fault;

/// Who wrote to the topic last, and the last commit that it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Receipt {
    pub(super) writer: u64,
    pub(super) commit: CommitId,
}

impl Receipt {
    /// The first word is the version of this form.
    pub(super) fn text(self) -> String {
        format!("1 {:016x} {} {}", self.writer, self.commit.lineage, self.commit.checkpoint.0)
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        let ["1", writer, lineage, checkpoint] = *text.split(' ').collect::<Vec<_>>() else { return None };
        let hex = |text| u64::from_str_radix(text, 16).ok();
        let commit =
            CommitId { lineage: Lineage(hex(lineage)?), checkpoint: CheckpointId(checkpoint.parse().ok()?) };
        Some(Self { writer: hex(writer)?, commit })
    }

    /// Reads the receipt. Under `read_committed` that waits for a transaction that is about to replace it.
    pub(super) fn read(
        endpoint: &Endpoint,
        id: &str,
        isolation: &str,
    ) -> Result<(Option<Self>, ConsumerGroupMetadata), Fault> {
        let fixed = [("group.id", id), ("enable.auto.commit", "false"), ("isolation.level", isolation)];
        let consumer: Consumer = endpoint.client(&[], &fixed)?;
        // This fails sooner than the question itself where no broker answers.
        endpoint.count_partitions(consumer.client()).map_err(|error| consumer.explain(&error))?;
        let ask = || -> KafkaResult<String> {
            let mut list = TopicPartitionList::new();
            list.add_partition(&endpoint.topic, 0);
            let list = consumer.committed_offsets(list, PATIENCE)?;
            list.elements().iter().map(|entry| entry.error().map(|()| entry.metadata().to_owned())).collect()
        };
        let text = ask().or_else(|error| {
            Err(match code_of(&error) {
                Some(Code::OperationTimedOut | Code::WaitingForCoordinator) => {
                    Inspector::new(endpoint)?.explain_silence(CoordinatorLog::GROUPS)
                }
                Some(Code::GroupAuthorizationFailed) => {
                    Fault::Refused(format!("the brokers' ACLs allow no Read on the group `{id}`"))
                }
                _ => consumer.explain(&error),
            })
        })?;
        let receipt = Self::parse(&text);
        if receipt.is_none() && !text.is_empty() {
            return Err(Fault::Lasting(format!(
                "the group `{id}` was written by a newer version, or by another program"
            )));
        }
        let group =
            consumer.group_metadata().ok_or_else(|| Fault::Lasting(format!("`{id}` cannot be a group")))?;
        Ok((receipt, group))
    }
}

/// A sink's producer, and the group of its receipt. After a fault it must be dropped.
pub(super) struct Session {
    destination: Destination,
    producer: TransactionalProducer,
    group: Arc<ConsumerGroupMetadata>,
}

impl Session {
    /// Ends whatever transaction an earlier producer left open, and returns the receipt as it then stands.
    pub(super) fn start(
        destination: &Destination,
        id: &str,
        timeout: &TransactionTimeout,
        link: &Link,
    ) -> Result<(Self, Option<Receipt>), Fault> {
        let producer = TransactionalProducer::start(&ProducerSpec {
            endpoint: &destination.endpoint,
            id,
            topics: std::slice::from_ref(&destination.endpoint),
            defaults: &[("queue.buffering.max.kbytes", "65536")],
            fixed: &[("delivery.report.only.error", "true")],
            timeout,
            link,
        })?;
        let (receipt, group) = Receipt::read(&destination.endpoint, id, "read_committed")?;
        Ok((Self { destination: destination.clone(), producer, group: group.into() }, receipt))
    }

    /// Begins a transaction and sends all that belongs to it. No reader sees any of it yet.
    pub(super) fn send(&mut self, parcel: &Parcel, receipt: Receipt) -> Result<(), Fault> {
        let mut offsets = TopicPartitionList::new();
        let mut entry = offsets.add_partition(&self.destination.endpoint.topic, 0);
        entry.set_offset(Offset::Offset(0)).map_err(|error| Fault::Lasting(error.to_string()))?;
        entry.set_metadata(receipt.text());
        self.producer.send_parcel(&self.destination, parcel)?;
        self.producer.send_offsets(offsets, self.group.clone())
    }

    /// Ends the transaction. After a fault, only the receipt tells whether it took effect.
    pub(super) fn commit(&mut self) -> Result<(), Fault> {
        self.producer.commit()
    }

    /// Serves the producer's events, which would pile up while there is nothing to send.
    pub(super) fn idle(&self) {
        self.producer.client().serve_events();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_of_a_receipt_stays_readable() {
        let stored = "1 00000000000000ab 00000000000000cd 12";
        let receipt = Receipt {
            writer: 0xab,
            commit: CommitId { lineage: Lineage(0xcd), checkpoint: CheckpointId(12) },
        };
        assert_eq!(receipt.text(), stored);
        assert_eq!(Receipt::parse(stored), Some(receipt));
        assert_eq!(Receipt::parse("2 ab cd 12"), None);
    }
}
