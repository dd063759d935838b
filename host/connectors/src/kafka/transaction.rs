//! One producer's transactions, each of which leaves a receipt.
//!
//! A receipt is the metadata of an offset, in a group that is used for nothing else. It is committed with
//! the messages or not at all, so it tells afterwards whether they were delivered.

use std::sync::Arc;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use mullion_model::sink::{CheckpointId, CommitId, Lineage};
use rdkafka::consumer::{Consumer as _, ConsumerGroupMetadata};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseRecord, Producer as _, PurgeConfig};
use rdkafka::{Offset, TopicPartitionList};

use super::client::{BRIEFLY, Consumer, Endpoint, Listened, Producer, QUERY_TIMEOUT};
use super::token::Parcel;
use crate::retry::Fault;

/// How long a step of a transaction may make no progress before the producer is replaced.
const PATIENCE: Duration = Duration::from_secs(10);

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
        let ask = || -> KafkaResult<String> {
            // This fails sooner than the question itself where no broker answers.
            endpoint.count_partitions(consumer.client())?;
            let mut list = TopicPartitionList::new();
            list.add_partition(&endpoint.topic, 0);
            let list = consumer.committed_offsets(list, PATIENCE)?;
            list.elements().iter().map(|entry| entry.error().map(|()| entry.metadata().to_owned())).collect()
        };
        let text = ask().map_err(|error| consumer.explain(&error))?;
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

/// A producer that has fenced all earlier ones with its id. After a fault it must be dropped.
pub(super) struct Session {
    endpoint: Endpoint,
    producer: Arc<Producer>,
    group: Arc<ConsumerGroupMetadata>,
}

impl Session {
    /// Ends whatever transaction an earlier producer left open, and returns the receipt as it then stands.
    pub(super) fn start(endpoint: &Endpoint, id: &str) -> Result<(Self, Option<Receipt>), Fault> {
        let fixed = [("transactional.id", id), ("delivery.report.only.error", "true")];
        let producer: Producer = endpoint.client(&[("queue.buffering.max.kbytes", "65536")], &fixed)?;
        (endpoint.count_partitions(producer.client()))
            .and_then(|_| producer.init_transactions(PATIENCE))
            .map_err(|error| producer.explain(&error))?;
        let (receipt, group) = Receipt::read(endpoint, id, "read_committed")?;
        Ok((Self { endpoint: endpoint.clone(), producer: producer.into(), group: group.into() }, receipt))
    }

    /// Begins a transaction and sends all that belongs to it. No reader sees any of it yet.
    pub(super) fn send(&self, parcel: &Parcel, receipt: Receipt) -> Result<(), Fault> {
        let failed = |error| self.give_up(&error, parcel);
        let partitions = self.endpoint.count_partitions(self.producer.client()).map_err(failed)?;
        self.producer.begin_transaction().map_err(failed)?;
        parcel.unpack(|message| {
            produce(&self.producer, message.record(&self.endpoint.topic, partitions)).map_err(failed)
        })?;
        drain(&self.producer, 0).and_then(|()| self.send_receipt(receipt)).map_err(failed)
    }

    /// Ends the transaction. After a fault, only the receipt tells whether it took effect.
    pub(super) fn commit(&self) -> Result<(), Fault> {
        self.producer.commit_transaction(PATIENCE).map_err(|error| self.producer.explain(&error))
    }

    /// Serves the producer's events, which would pile up while there is nothing to send.
    pub(super) fn idle(&self) {
        self.producer.serve_events();
    }

    /// librdkafka's call can outlast its time-out for ever when a broker restarts, so it gets a thread that can be
    /// left behind. The next producer fences this one.
    fn send_receipt(&self, receipt: Receipt) -> KafkaResult<()> {
        let mut offsets = TopicPartitionList::new();
        let mut entry = offsets.add_partition(&self.endpoint.topic, 0);
        entry.set_offset(Offset::Offset(0))?;
        entry.set_metadata(receipt.text());
        let (producer, group, (answer, answered)) =
            (self.producer.clone(), self.group.clone(), mpsc::channel());
        let call = move || _ = answer.send(producer.send_offsets_to_transaction(&offsets, &group, PATIENCE));
        let caller = thread::Builder::new().name("kafka-receipt".into());
        caller.spawn(call).map_err(|_| KafkaError::Global(Code::CriticalSystemResource))?;
        answered
            .recv_timeout(PATIENCE + QUERY_TIMEOUT)
            .unwrap_or(Err(KafkaError::Global(Code::OperationTimedOut)))
    }

    /// Says why the parcel was not sent, and aborts the transaction where no other producer will follow.
    fn give_up(&self, error: &KafkaError, parcel: &Parcel) -> Fault {
        let fault = self.producer.explain(error);
        let reason = match self.producer.context().undelivered().or(error.rdkafka_error_code()) {
            Some(Code::MessageSizeTooLarge | Code::MessageBatchTooLarge) => format!(
                "a message is too large for the broker; the largest row has {} bytes\n  help: raise the topic's \
                 `max.message.bytes` or, if the rows fit that, lower `batch.size` in `properties`; the rows are \
                 sent at the next start",
                parcel.largest_value
            ),
            Some(Code::InvalidRecord) => "the broker refuses the rows as invalid\n  help: a compacted topic \
                 needs keys, which only the rows of windows and of keyed process steps have"
                .into(),
            _ => return fault,
        };
        // Left open, it would hold up the topic's readers until it timed out.
        self.producer.purge(PurgeConfig::default().queue());
        _ = self.producer.flush(QUERY_TIMEOUT).and_then(|()| self.producer.abort_transaction(QUERY_TIMEOUT));
        Fault::Lasting(reason)
    }
}

/// Queues a message, waiting for room where there is none.
pub fn produce(producer: &Producer, mut record: BaseRecord<'_, [u8], [u8]>) -> KafkaResult<()> {
    loop {
        match producer.send(record) {
            Ok(()) => return Ok(()),
            Err((KafkaError::MessageProduction(Code::QueueFull), unsent))
                if producer.in_flight_count() > 0 =>
            {
                drain(producer, producer.in_flight_count() / 2)?;
                record = unsent;
            }
            // The queue emptied just now, or is too small for this one message.
            Err((KafkaError::MessageProduction(Code::QueueFull), unsent)) => {
                return producer.send(unsent).map_err(|(error, _)| error);
            }
            Err((error, _)) => return Err(error),
        }
    }
}

/// Waits until at most `left` messages are unanswered, for as long as answers keep coming.
pub fn drain(producer: &Producer, left: i32) -> KafkaResult<()> {
    let (mut fewest, mut progress_at) = (i32::MAX, Instant::now());
    loop {
        producer.poll(BRIEFLY);
        let waiting = producer.in_flight_count();
        if let Some(code) = producer.context().undelivered() {
            return Err(KafkaError::MessageProduction(code));
        } else if waiting <= left {
            return Ok(());
        } else if waiting < fewest {
            (fewest, progress_at) = (waiting, Instant::now());
        } else if progress_at.elapsed() > PATIENCE {
            return Err(KafkaError::Flush(Code::OperationTimedOut));
        }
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
