//! Deletes from a repartition topic the messages that a checkpoint covers. The topic has no retention limit.

use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::BoxFuture;
use mullion_connectors::kafka::access::{Consumer, Endpoint};
use mullion_model::retry::{Fault, Retry};
use mullion_model::service::Link;
use rdkafka::consumer::{CommitMode, Consumer as _};
use rdkafka::error::{KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::{Offset, TopicPartitionList};

use crate::topics::{Admin, admin_options};

const TRIM_EVERY: Duration = Duration::from_secs(10);

pub(super) struct Trimmer {
    admin: Admin,
    topic: String,
    partition: i32,
    retry: Retry,
    /// A checkpoint holds all before this offset.
    pub(super) checkpointed_before: i64,
    deleted_before: i64,
    /// The request that has no answer yet, and its offset.
    pending: Option<(i64, BoxFuture<'static, KafkaResult<TopicPartitionList>>)>,
    requested_at: Instant,
}

impl Trimmer {
    pub(super) fn new(endpoint: &Endpoint, partition: usize, link: &Link) -> Result<Self, Fault> {
        Ok(Self {
            admin: endpoint.client(&[], &[])?,
            topic: endpoint.topic.clone(),
            partition: partition as i32,
            retry: Retry::new(endpoint.title(), link.clone()).starting(false),
            checkpointed_before: 0,
            deleted_before: 0,
            pending: None,
            requested_at: Instant::now(),
        })
    }

    /// Also mirrors the offset to the consumer's group. It waits for no answer, and repeats what has failed.
    pub(super) fn trim(&mut self, consumer: &Consumer) {
        if let Some((offset, mut request)) = self.pending.take() {
            match (&mut request).now_or_never() {
                Some(answer) => self.note_result(offset, answer),
                None => self.pending = Some((offset, request)),
            }
        }
        let is_due =
            self.checkpointed_before > self.deleted_before && self.requested_at.elapsed() >= TRIM_EVERY;
        if !is_due || self.pending.is_some() {
            return;
        }
        let mut list = TopicPartitionList::new();
        if list
            .add_partition_offset(&self.topic, self.partition, Offset::Offset(self.checkpointed_before))
            .is_ok()
        {
            drop(consumer.commit(&list, CommitMode::Async));
            self.pending =
                Some((self.checkpointed_before, self.admin.delete_records(&list, &admin_options()).boxed()));
        }
        self.requested_at = Instant::now();
    }

    fn note_result(&mut self, offset: i64, answer: KafkaResult<TopicPartitionList>) {
        let outcome = answer.and_then(|list| list.elements().iter().try_for_each(|entry| entry.error()));
        let refusal = match outcome.map_err(|error| error.rdkafka_error_code()) {
            Ok(()) => {
                self.deleted_before = offset;
                return drop(self.retry.note(Ok(())));
            }
            Err(Some(Code::TopicAuthorizationFailed)) => "the brokers' ACLs allow no Delete on it",
            Err(Some(Code::PolicyViolation | Code::UnsupportedFeature | Code::UnsupportedVersion)) => {
                "the brokers do not delete its records"
            }
            // The consumer and the producer report an outage.
            Err(_) => return,
        };
        drop(self.retry.note::<()>(Err(Fault::Refused(format!("{refusal}, so it grows without end")))));
    }
}
