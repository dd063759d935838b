//! A transactional producer that waits for as long as the brokers take its messages, and names what they refuse.
//!
//! A broker enforces a quota by not reading a connection, often for longer than an outage takes to show. So after
//! some silence a second client asks whether the same brokers still lead the partitions. If so, the wait goes on.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use mullion_model::retry::Retry;
use mullion_model::service::Link;
use rdkafka::TopicPartitionList;
use rdkafka::consumer::ConsumerGroupMetadata;
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseRecord, Producer as _, PurgeConfig};

use super::admin::Right;
use super::client::{Endpoint, Listened, Producer, QUERY_TIMEOUT, Undelivered, code_of, leaders};
use super::inspector::{CoordinatorLog, Inspector};
use super::letters::cut_to_fit;
use super::queue::{PATIENCE, drain, produce};
use super::token::{Message, Parcel};
use crate::retry::Fault;

/// The most that brokers allow a transaction by default, and the least that librdkafka does.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(15 * 60);
const SHORTEST_TIMEOUT: Duration = Duration::from_secs(1);
const MISSING_TOPIC_PAUSE: Duration = Duration::from_millis(500);
/// librdkafka's default for `batch.size`.
const BATCH_BYTES: usize = 1_000_000;
/// More than a batch of one message has besides its key and value.
const BATCH_FRAMING: usize = 128;
const HELD_BACK: &str =
    "the brokers answer but hold its messages back, for a quota or for want of replicas in sync";

/// How long the next producer's transactions may take, unless `properties` say. It grows when one runs out of time.
/// It starts short, since a transaction that a crash leaves open holds up readers for that long.
#[derive(Clone)]
pub struct TransactionTimeout(Arc<AtomicU64>);

impl TransactionTimeout {
    /// One that starts at `first`.
    pub fn new(first: Duration) -> Self {
        Self(Arc::new(AtomicU64::new(first.as_millis() as u64)))
    }

    fn get(&self) -> Duration {
        Duration::from_millis(self.0.load(Ordering::Relaxed))
    }

    fn outgrow(&self, too_short: Duration) {
        self.0.fetch_max((4 * too_short).min(LONGEST_TIMEOUT).as_millis() as u64, Ordering::Relaxed);
    }
}

/// Where a sink's rows go.
#[derive(Clone)]
pub struct Destination {
    /// The topic, with the properties of its sink.
    pub endpoint: Endpoint,
    /// Its messages are dead letters, which are cut to fit.
    pub takes_letters: bool,
}

/// What a producer is made with.
pub struct ProducerSpec<'a> {
    /// The brokers and properties, and a topic that must exist.
    pub endpoint: &'a Endpoint,
    /// The transactional id.
    pub id: &'a str,
    /// All the topics that it is to write, each with the properties of its sink.
    pub topics: &'a [Endpoint],
    /// Properties that the user's override.
    pub defaults: &'a [(&'a str, &'a str)],
    /// Properties that override the user's.
    pub fixed: &'a [(&'a str, &'a str)],
    /// Shared with the producers that follow it.
    pub timeout: &'a TransactionTimeout,
    /// Hears why it waits, and ends the wait.
    pub link: &'a Link,
}

/// A producer that has fenced all earlier ones with its id. After a fault it must be dropped.
pub struct TransactionalProducer {
    endpoint: Endpoint,
    producer: Arc<Producer>,
    /// Each topic's `max.message.bytes` at the start, where the brokers told.
    limits: BTreeMap<String, usize>,
    /// Who led each topic's partitions when it last asked.
    leaders: BTreeMap<String, Vec<i32>>,
    timeout: Duration,
    next_timeout: TransactionTimeout,
    /// When the open transaction began.
    begun: Option<Instant>,
    link: Link,
    /// What the last silence in this transaction came to.
    is_held_back: bool,
    /// Tells the log and `status` of that.
    delay: Retry,
}

impl TransactionalProducer {
    /// Ends whatever transaction an earlier producer left open. Refuses a topic that it may not write.
    pub fn start(spec: &ProducerSpec<'_>) -> Result<Self, Fault> {
        let inspector = Inspector::new(spec.endpoint)?;
        let (mut limits, mut known, mut batch_bytes) = (BTreeMap::new(), BTreeMap::new(), BATCH_BYTES);
        for endpoint in spec.topics {
            let topic = &endpoint.topic;
            inspector.check_rights(topic, &[Right::Write])?;
            known.extend(inspector.leaders(topic).map(|leaders| (topic.clone(), leaders)));
            let limit = inspector.batch_limit(topic);
            limits.extend(limit.map(|limit| (topic.clone(), limit)));
            batch_bytes = batch_bytes.min(limit.unwrap_or(usize::MAX)).min(endpoint.message_limit());
        }
        let chosen = spec.endpoint.properties.get("transaction.timeout.ms").and_then(|it| it.parse().ok());
        let mut timeout = chosen.map_or_else(|| spec.timeout.get(), Duration::from_millis);
        loop {
            let (millis, batch_bytes) = (timeout.as_millis().to_string(), batch_bytes.max(1).to_string());
            let defaults =
                [("transaction.timeout.ms", millis.as_str()), ("batch.size", batch_bytes.as_str())];
            let fixed = [("transactional.id", spec.id)];
            let producer: Producer =
                spec.endpoint.client(&[&defaults, spec.defaults].concat(), &[&fixed, spec.fixed].concat())?;
            let topic = &spec.endpoint.topic;
            let first = leaders(producer.client(), topic).map_err(|error| producer.explain(&error))?;
            known.insert(topic.clone(), first);
            let Err(error) = producer.init_transactions(PATIENCE) else {
                return Ok(Self {
                    endpoint: spec.endpoint.clone(),
                    producer: producer.into(),
                    limits,
                    leaders: known,
                    timeout,
                    next_timeout: spec.timeout.clone(),
                    begun: None,
                    link: spec.link.clone(),
                    is_held_back: false,
                    delay: Retry::new(spec.endpoint.title(), spec.link.clone()),
                });
            };
            match code_of(&error) {
                // The brokers' `transaction.max.timeout.ms` is lower.
                Some(Code::InvalidTransactionTimeout)
                    if chosen.is_none() && timeout / 2 >= SHORTEST_TIMEOUT =>
                {
                    timeout /= 2;
                }
                Some(Code::TransactionalIdAuthorizationFailed) => {
                    return Err(Fault::Refused(format!(
                        "the brokers' ACLs allow no Write on the transactional id `{}`",
                        spec.id
                    )));
                }
                Some(Code::OperationTimedOut | Code::CoordinatorNotAvailable | Code::NotCoordinator) => {
                    return Err(inspector.explain_silence(CoordinatorLog::TRANSACTIONS));
                }
                Some(Code::UnsupportedFeature) => {
                    return Err(Fault::Refused(format!("the brokers have no transactions: {error}")));
                }
                _ => return Err(producer.explain(&error)),
            }
        }
    }

    /// The client, for its events.
    pub fn client(&self) -> &Producer {
        &self.producer
    }

    /// Adds a message to the transaction, which it begins where none is open.
    pub fn send(&mut self, record: BaseRecord<'_, [u8], [u8]>) -> Result<(), Fault> {
        let (producer, topic) = (self.producer.clone(), record.topic);
        let bytes = record.key.map_or(0, <[u8]>::len) + record.payload.map_or(0, <[u8]>::len);
        let Err(error) = self.begin().and_then(|()| produce(&producer, record, || self.waits_on())) else {
            return Ok(());
        };
        let property = match (code_of(&error), producer.listener().undelivered()) {
            (Some(Code::MessageSizeTooLarge), None) => "message.max.bytes",
            (Some(Code::QueueFull), None) => "queue.buffering.max.kbytes",
            _ => return Err(self.failed(&error)),
        };
        self.abort();
        Err(Fault::Lasting(format!(
            "a message for `{topic}` has {bytes} bytes, which is too large for the producer\n  help: raise \
             `{property}` in `properties`; the state is kept, and the rows are sent at the next start"
        )))
    }

    /// Adds a sink's rows.
    pub fn send_parcel(&mut self, destination: &Destination, parcel: &Parcel) -> Result<(), Fault> {
        let topic = &destination.endpoint.topic;
        let partitions = self.count_partitions(&destination.endpoint)?;
        let limit = destination.endpoint.message_limit();
        let room = self.limits.get(topic).map_or(limit, |&own| own.min(limit)).saturating_sub(BATCH_FRAMING);
        parcel.unpack(|message| {
            let is_too_large = destination.takes_letters && message.value.len() > room;
            let cut = is_too_large.then(|| cut_to_fit(message.value, room)).flatten();
            let value = cut.as_deref().unwrap_or(message.value);
            self.send(Message { key: message.key, value }.record(topic, partitions))
        })
    }

    /// Adds a group's offsets, once all messages have arrived.
    ///
    /// librdkafka's call can outlast its time-out for ever when a broker restarts, so it gets a thread that can be
    /// left behind. The next producer fences this one.
    pub(super) fn send_offsets(
        &mut self,
        offsets: TopicPartitionList,
        group: Arc<ConsumerGroupMetadata>,
    ) -> Result<(), Fault> {
        self.begin().and_then(|()| self.drain()).map_err(|error| self.failed(&error))?;
        let (producer, (answer, answered)) = (self.producer.clone(), mpsc::channel());
        let timeout = self.timeout;
        let call = move || _ = answer.send(producer.send_offsets_to_transaction(&offsets, &group, timeout));
        if let Err(error) = thread::Builder::new().name("kafka-receipt".into()).spawn(call) {
            return Err(Fault::Passing(format!("cannot start a thread: {error}")));
        }
        let outcome = loop {
            match answered.recv_timeout(PATIENCE) {
                Ok(outcome) => break outcome,
                Err(RecvTimeoutError::Timeout) if self.waits_on() => {}
                Err(_) => break Err(KafkaError::Global(Code::OperationTimedOut)),
            }
        };
        outcome.map_err(|error| self.failed(&error))
    }

    /// Ends the transaction. After a fault, it may have taken effect or not.
    pub fn commit(&mut self) -> Result<(), Fault> {
        let committed = self.drain().and_then(|()| self.producer.commit_transaction(PATIENCE));
        committed.map_err(|error| self.failed(&error))?;
        (self.begun, self.is_held_back) = (None, false);
        drop(self.delay.note(Ok(())));
        Ok(())
    }

    /// Asks a broker, which also renews what the client knows. While a quota holds up the answer, the last one does.
    /// It waits for a topic that is missing.
    fn count_partitions(&mut self, endpoint: &Endpoint) -> Result<usize, Fault> {
        let (topic, mut retry) = (&endpoint.topic, Retry::new(endpoint.title(), self.link.clone()));
        loop {
            let error = match leaders(self.producer.client(), topic) {
                Ok(known) => {
                    drop(retry.note(Ok(())));
                    let count = known.len();
                    self.leaders.insert(topic.clone(), known);
                    return Ok(count);
                }
                Err(error) => error,
            };
            match (code_of(&error), self.leaders.get(topic).map(Vec::len)) {
                (Some(Code::OperationTimedOut), Some(count)) if self.has_same_leaders() => return Ok(count),
                (Some(Code::UnknownTopicOrPartition), _) if self.link.pause(MISSING_TOPIC_PAUSE).is_ok() => {
                    drop(retry.note::<()>(Err(self.producer.explain(&error))));
                }
                _ => return Err(self.producer.explain(&error)),
            }
        }
    }

    fn begin(&mut self) -> KafkaResult<()> {
        if self.begun.is_none() {
            self.producer.begin_transaction()?;
            self.begun = Some(Instant::now());
        }
        Ok(())
    }

    fn drain(&mut self) -> KafkaResult<()> {
        drain(&self.producer.clone(), 0, || self.waits_on())
    }

    fn has_same_leaders(&self) -> bool {
        let Ok(inspector) = Inspector::new(&self.endpoint) else { return false };
        self.leaders.iter().all(|(topic, known)| {
            inspector.leaders(topic).is_some_and(|now| now.starts_with(known) && !now.contains(&-1))
        })
    }

    fn is_out_of_time(&self) -> bool {
        self.begun.is_some_and(|begun| begun.elapsed() >= self.timeout)
    }

    /// After a silence: whether to wait on.
    fn waits_on(&mut self) -> bool {
        self.producer.serve_events();
        let was_cut_off = self.begun.is_some_and(|begun| self.producer.listener().was_cut_off_since(begun));
        self.is_held_back = !was_cut_off && self.has_same_leaders();
        if self.is_held_back {
            drop(self.delay.note::<()>(Err(Fault::Passing(HELD_BACK.into()))));
        }
        self.is_held_back && !self.is_out_of_time() && self.link.pause(Duration::ZERO).is_ok()
    }

    /// Says why the transaction has failed.
    fn failed(&mut self, error: &KafkaError) -> Fault {
        // Once a transaction has failed, its messages are purged and calls find it in the wrong state. Only a call
        // of the transactional interface then gives the cause.
        let is_sequel = matches!(
            code_of(error),
            Some(Code::PurgeQueue | Code::PurgeInflight | Code::State | Code::Fatal)
        );
        let cause = is_sequel.then(|| self.producer.begin_transaction().err()).flatten();
        let error = cause.as_ref().unwrap_or(error);
        let fault = self.producer.explain(error);
        match code_of(error) {
            Some(Code::MessageSizeTooLarge | Code::MessageBatchTooLarge | Code::InvalidRecord) => {
                self.abort();
                let message = self.producer.listener().undelivered_message();
                message.filter(|it| Some(it.code) == code_of(error)).map_or(fault, |it| self.refusal(it))
            }
            Some(Code::TopicAuthorizationFailed) => {
                self.abort();
                let lacking = |inspector: Inspector| {
                    self.leaders.keys().find_map(|topic| inspector.check_rights(topic, &[Right::Write]).err())
                };
                Inspector::new(&self.endpoint).ok().and_then(lacking).unwrap_or(fault)
            }
            _ if self.is_out_of_time() && matches!(fault, Fault::Passing(_)) => {
                self.next_timeout.outgrow(self.timeout);
                Fault::Passing(format!(
                    "a transaction has outlasted its `transaction.timeout.ms` of {}",
                    self.timeout.as_millis()
                ))
            }
            Some(Code::OperationTimedOut) if self.is_held_back => Fault::Passing(HELD_BACK.into()),
            _ => fault,
        }
    }

    /// Left open, the transaction would hold up its topics' readers until it timed out.
    fn abort(&self) {
        self.producer.purge(PurgeConfig::default().queue());
        _ = self.producer.flush(QUERY_TIMEOUT).and_then(|()| self.producer.abort_transaction(QUERY_TIMEOUT));
    }

    fn refusal(&self, Undelivered { code, topic, bytes }: Undelivered) -> Fault {
        if code == Code::InvalidRecord {
            return Fault::Lasting(format!(
                "the broker refuses the rows for `{topic}` as invalid\n  help: a compacted topic needs keys, which \
                 only the rows of windows and of keyed process steps have"
            ));
        }
        let limit = Inspector::new(&self.endpoint).ok().and_then(|inspector| inspector.batch_limit(&topic));
        let (found, help) = match limit {
            Some(limit) if self.limits.get(&topic).is_none_or(|&known| known > limit) => {
                return Fault::Passing(format!("the `max.message.bytes` of `{topic}` has become {limit}"));
            }
            Some(limit) if bytes + BATCH_FRAMING <= limit => {
                (format!("and a batch may have {limit}"), "lower `batch.size` in `properties`")
            }
            Some(limit) => (
                format!("and its `max.message.bytes` is {limit}"),
                "raise that, or choose a stronger `compression.type` in `properties`",
            ),
            None => (
                "and its `max.message.bytes` cannot be read".into(),
                "raise that, or give its value as `message.max.bytes` in the sink's `properties`",
            ),
        };
        Fault::Lasting(format!(
            "a message is too large for the broker: the largest for `{topic}` has {bytes} bytes, {found}\n  \
             help: {help}; the state is kept, and the rows are sent at the next start"
        ))
    }
}

#[cfg(test)]
mod tests {
    use mullion_model::pipeline::KafkaTopic;

    use super::*;

    fn start(topic: &str, timeout: &TransactionTimeout) -> TransactionalProducer {
        let brokers = std::env::var("KAFKA_BROKERS").expect("eval \"$(scripts/services up)\" first");
        let endpoint =
            Endpoint::new(&KafkaTopic { brokers, topic: topic.into(), ..KafkaTopic::default() }).unwrap();
        let link = Link::default();
        link.give_up_after(Duration::from_secs(120));
        let spec = ProducerSpec {
            endpoint: &endpoint,
            id: topic,
            topics: &[],
            defaults: &[],
            fixed: &[],
            timeout,
            link: &link,
        };
        Retry::new(endpoint.title(), link.clone()).until(|| TransactionalProducer::start(&spec)).unwrap()
    }

    #[test]
    fn a_timeout_comes_down_to_what_the_brokers_allow() {
        let timeout = TransactionTimeout::new(4 * LONGEST_TIMEOUT);
        assert_eq!(start(&format!("producer-{}", fastrand::u64(..)), &timeout).timeout, LONGEST_TIMEOUT);
    }

    #[test]
    fn a_transaction_that_fails_past_its_timeout_gives_the_next_more_time() {
        let (topic, timeout) =
            (format!("producer-{}", fastrand::u64(..)), TransactionTimeout::new(2 * SHORTEST_TIMEOUT));
        let mut late = start(&topic, &timeout);
        let sent = late.send(BaseRecord::to(&topic).payload(b"row"));
        // This fences it, as a broker does only at its next look for transactions that have timed out.
        let _successor = start(&topic, &timeout);
        thread::sleep(late.timeout);
        let fault = sent.and_then(|()| late.commit()).unwrap_err();
        assert_eq!(
            fault,
            Fault::Passing("a transaction has outlasted its `transaction.timeout.ms` of 2000".into())
        );
        assert_eq!(start(&topic, &timeout).timeout, 8 * SHORTEST_TIMEOUT);
    }
}
