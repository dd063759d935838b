//! A plain producer, for generated events.

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use mullion_model::pipeline::KafkaTopic;
use mullion_model::service::Link;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseRecord, Producer as _};

use super::client::{BRIEFLY, Endpoint, Listened, Listener, Producer, QUERY_TIMEOUT};
use super::queue::{drain, produce};
use crate::retry::{Fault, Retry};

const NEW_TOPIC_PARTITIONS: i32 = 4;
const GIVE_UP_AFTER: Duration = Duration::from_secs(30);

/// Sends messages to one topic.
pub struct Feed {
    endpoint: Endpoint,
    producer: Producer,
    partitions: usize,
    sent: usize,
}

impl Feed {
    /// Connects, and creates the topic with four partitions where it is missing. Fails when no broker has
    /// answered for half a minute.
    pub fn open(brokers: &str, topic: &str) -> Result<Self> {
        let endpoint = Endpoint::new(&KafkaTopic {
            brokers: brokers.into(),
            topic: topic.into(),
            ..KafkaTopic::default()
        })?;
        let link = Link::default();
        link.give_up_after(GIVE_UP_AFTER);
        let fixed = [
            ("enable.idempotence", "true"),
            ("delivery.report.only.error", "true"),
            ("allow.auto.create.topics", "false"),
        ];
        let producer: Producer = (endpoint.client(&[("partitioner", "murmur2_random")], &fixed))
            .map_err(|fault| fault.stop(&endpoint.title()))?;
        let opened = Retry::new(endpoint.title(), link).until(|| {
            let mut count = endpoint.count_partitions(producer.client());
            if count == Err(KafkaError::MetadataFetch(Code::UnknownTopicOrPartition)) {
                create_topic(&endpoint)?;
                count = endpoint.count_partitions(producer.client());
            }
            count.map_err(|error| producer.explain(&error))
        });
        // Here giving up is a failure, not the orderly end of a run.
        let partitions = opened.map_err(|error| anyhow::anyhow!("{error}"))?;
        Ok(Self { endpoint, producer, partitions, sent: 0 })
    }

    /// Queues a message, and waits where the queue is full. Those with no key go round the partitions, so
    /// that none of them holds a reader's watermark back.
    pub fn send(&mut self, key: Option<&[u8]>, value: &[u8]) -> Result<()> {
        let record = BaseRecord::to(&self.endpoint.topic).payload(value);
        let record = match key {
            Some(key) => record.key(key),
            None => record.partition((self.sent % self.partitions) as i32),
        };
        self.sent += 1;
        produce(&self.producer, record, || false).map_err(|error| self.failure(&error))
    }

    /// Waits until the brokers have every message.
    pub fn finish(self) -> Result<()> {
        drain(&self.producer, 0, || false).map_err(|error| self.failure(&error))
    }

    fn failure(&self, error: &KafkaError) -> anyhow::Error {
        self.producer.explain(error).stop(&self.endpoint.title())
    }
}

fn create_topic(endpoint: &Endpoint) -> Result<(), Fault> {
    let admin: AdminClient<Listener> = endpoint.client(&[], &[])?;
    // -1 is the broker's default.
    let topic = NewTopic::new(&endpoint.topic, NEW_TOPIC_PARTITIONS, TopicReplication::Fixed(-1));
    let options = AdminOptions::new().request_timeout(Some(QUERY_TIMEOUT));
    let mut answer = pin!(admin.create_topics([&topic], &options));
    let results = loop {
        match answer.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(results) => {
                break results.map_err(|error| admin.inner().context().cause_of(&error))?;
            }
            Poll::Pending => thread::sleep(BRIEFLY),
        }
    };
    match results.into_iter().next() {
        Some(Err((_, code))) if code != Code::TopicAlreadyExists => {
            Err(Fault::Lasting(format!("it cannot be created: {code}")))
        }
        _ => Ok(()),
    }
}
