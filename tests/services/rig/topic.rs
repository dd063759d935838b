//! Making, filling and reading topics.

use std::time::Duration;

use mullion_harness::wait_until;
use rdkafka::admin::{
    AdminClient, AdminOptions, AlterConfig, NewPartitions, NewTopic, ResourceSpecifier, TopicReplication,
};
use rdkafka::client::DefaultClientContext;
use rdkafka::config::FromClientConfig;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{ClientConfig, Message as _, Offset, TopicPartitionList};
use serde_json::Value;

use super::events::Event;

pub const PATIENCE: Duration = Duration::from_secs(120);

/// Brokers, and the properties that reach them.
#[derive(Clone)]
pub struct Cluster {
    pub brokers: String,
    pub properties: Vec<(&'static str, String)>,
}

impl Cluster {
    pub fn shared() -> Self {
        Self { brokers: super::shared("KAFKA_BROKERS"), properties: Vec::new() }
    }

    /// A new topic with a name of its own.
    pub fn topic(&self, partitions: i32) -> Topic {
        let topic = self.named(&super::unique("topic"), partitions);
        topic.create();
        topic
    }

    /// A topic that is made elsewhere, or later.
    pub fn named(&self, name: &str, partitions: i32) -> Topic {
        Topic { cluster: self.clone(), name: name.into(), partitions }
    }

    pub fn delete_group(&self, group: &str) {
        administer(self.admin().delete_groups(&[group], &AdminOptions::new())).unwrap().remove(0).unwrap();
    }

    pub fn client<T: FromClientConfig>(&self, more: &[(&str, &str)]) -> T {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", &self.brokers);
        for (name, value) in
            self.properties.iter().map(|(name, value)| (*name, value.as_str())).chain(more.iter().copied())
        {
            config.set(name, value);
        }
        config.create().unwrap()
    }

    pub fn admin(&self) -> AdminClient<DefaultClientContext> {
        self.client(&[])
    }
}

/// A message that a sink wrote.
#[derive(Debug, PartialEq)]
pub struct Message {
    pub partition: i32,
    pub key: Option<String>,
    pub row: Value,
}

pub struct Topic {
    pub cluster: Cluster,
    pub name: String,
    pub partitions: i32,
}

impl Topic {
    /// The settings that name it in a source or a sink.
    pub fn settings(&self) -> String {
        let properties: Vec<_> =
            self.cluster.properties.iter().map(|(name, value)| format!("{name:?} = {value:?}")).collect();
        let (brokers, name, properties) = (&self.cluster.brokers, &self.name, properties.join(", "));
        format!("type = \"kafka\"\nbrokers = {brokers:?}\ntopic = {name:?}\nproperties = {{ {properties} }}")
    }

    pub fn create(&self) {
        let topic =
            NewTopic::new(&self.name, self.partitions, TopicReplication::Fixed(1)).set("retention.ms", "-1");
        administer(self.cluster.admin().create_topics([&topic], &AdminOptions::new()))
            .unwrap()
            .remove(0)
            .unwrap();
        self.await_leaders();
    }

    pub fn delete(&self) {
        administer(self.cluster.admin().delete_topics(&[&self.name], &AdminOptions::new()))
            .unwrap()
            .remove(0)
            .unwrap();
    }

    pub fn add_partition(&mut self) {
        self.partitions += 1;
        let more = NewPartitions::new(&self.name, self.partitions as usize);
        administer(self.cluster.admin().create_partitions([&more], &AdminOptions::new()))
            .unwrap()
            .remove(0)
            .unwrap();
        self.await_leaders();
    }

    /// Replaces its settings with one, and waits until the broker has it.
    pub fn configure(&self, name: &str, value: &str) {
        let (admin, options, topic) =
            (self.cluster.admin(), AdminOptions::new(), ResourceSpecifier::Topic(&self.name));
        administer(admin.alter_configs([&AlterConfig::new(topic).set(name, value)], &options))
            .unwrap()
            .remove(0)
            .unwrap();
        wait_until("the topic's new setting", || {
            let config = administer(admin.describe_configs([&topic], &options)).unwrap().remove(0).unwrap();
            config.get(name).unwrap().value.as_deref() == Some(value)
        });
    }

    /// Deletes the messages before an offset, as retention does.
    pub fn delete_before(&self, offset: i64) {
        (0..self.partitions).for_each(|partition| self.delete_in(partition, offset));
    }

    /// The same in one partition.
    pub fn delete_in(&self, partition: i32, offset: i64) {
        let mut offsets = TopicPartitionList::new();
        offsets.add_partition_offset(&self.name, partition, Offset::Offset(offset)).unwrap();
        let left = administer(self.cluster.admin().delete_records(&offsets, &AdminOptions::new())).unwrap();
        assert_eq!(left, offsets);
    }

    pub fn producer(&self, properties: &[(&str, &str)]) -> Sender {
        let producer = self.cluster.client(&[&[("enable.idempotence", "true")], properties].concat());
        Sender { producer, topic: self.name.clone(), partitions: self.partitions }
    }

    /// Sends events to one partition.
    pub fn send(&self, partition: i32, events: &[Event]) {
        self.producer(&[]).events(partition, events).flush();
    }

    /// Sends events to the partitions in turn.
    pub fn spread(&self, events: &[Event]) {
        self.producer(&[]).spread(events).flush();
    }

    /// Sends the key `end` to every partition, which moves the watermark past all earlier windows.
    pub fn close_windows(&self) {
        self.spread(&vec![Event::new("end", 1 << 40, 0); self.partitions as usize]);
    }

    /// What a `read_committed` reader sees now.
    pub fn committed(&self) -> Vec<Message> {
        self.read("read_committed")
    }

    pub fn rows(&self) -> Vec<Value> {
        self.committed().into_iter().map(|message| message.row).collect()
    }

    pub fn read(&self, isolation: &str) -> Vec<Message> {
        let properties = [
            ("group.id", "reader"),
            ("enable.auto.commit", "false"),
            ("enable.partition.eof", "true"),
            ("fetch.wait.max.ms", "10"),
            ("fetch.queue.backoff.ms", "10"),
            ("isolation.level", isolation),
        ];
        let consumer: BaseConsumer = self.cluster.client(&properties);
        consumer.assign(&self.each_partition(Offset::Beginning)).unwrap();
        let (mut messages, mut ended) = (Vec::new(), vec![false; self.partitions as usize]);
        while ended.contains(&false) {
            match consumer.poll(PATIENCE).unwrap() {
                Err(KafkaError::PartitionEOF(partition)) => ended[partition as usize] = true,
                message => {
                    let message = message.unwrap();
                    let key = message.key().map(|key| String::from_utf8(key.into()).unwrap());
                    let row = serde_json::from_slice(message.payload().unwrap()).unwrap();
                    messages.push(Message { partition: message.partition(), key, row });
                }
            }
        }
        messages
    }

    /// Sees the topic as a lag tool does.
    pub fn observer(&self, group: &str) -> Observer {
        let consumer = self.cluster.client(&[("group.id", group), ("isolation.level", "read_uncommitted")]);
        Observer { consumer, partitions: self.each_partition(Offset::End) }
    }

    fn await_leaders(&self) {
        let consumer: BaseConsumer = self.cluster.client(&[]);
        wait_until("the partitions' leaders", || {
            consumer.fetch_metadata(Some(&self.name), PATIENCE).unwrap();
            (0..self.partitions).all(|partition| {
                consumer.fetch_watermarks(&self.name, partition, Duration::from_secs(1)).is_ok()
            })
        });
    }

    fn each_partition(&self, offset: Offset) -> TopicPartitionList {
        let mut list = TopicPartitionList::new();
        list.add_partition_range(&self.name, 0, self.partitions - 1);
        list.set_all_offsets(offset).unwrap();
        list
    }
}

pub struct Sender {
    producer: BaseProducer,
    topic: String,
    partitions: i32,
}

impl Sender {
    pub fn message(&self, partition: i32, value: Option<&[u8]>, timestamp: Option<i64>) -> &Self {
        let record = BaseRecord::<(), [u8]>::to(&self.topic).partition(partition);
        if self.producer.send(BaseRecord { payload: value, timestamp, ..record }).is_err() {
            assert!(self.producer.in_flight_count() > 0, "the producer refuses a message");
            self.flush().message(partition, value, timestamp);
        }
        self
    }

    /// Sends JSON as both key and value, to the partition that the partitioner picks.
    pub fn keyed(&self, json: &str) {
        self.producer.send(BaseRecord::to(&self.topic).key(json).payload(json)).unwrap();
    }

    pub fn events(&self, partition: i32, events: &[Event]) -> &Self {
        events
            .iter()
            .fold(self, |sender, event| sender.message(partition, Some(event.json().as_bytes()), None))
    }

    pub fn spread(&self, events: &[Event]) -> &Self {
        events
            .chunks(1)
            .zip((0..self.partitions).cycle())
            .fold(self, |sender, (event, partition)| sender.events(partition, event))
    }

    pub fn flush(&self) -> &Self {
        wait_until("the broker to take the messages", || {
            self.producer.poll(Duration::from_millis(2));
            self.producer.in_flight_count() == 0
        });
        self
    }

    /// For a producer with a `transactional.id`, before its first transaction.
    pub fn init(self) -> Self {
        self.producer.init_transactions(PATIENCE).unwrap();
        self
    }

    pub fn begin(&self) -> &Self {
        self.producer.begin_transaction().unwrap();
        self
    }

    pub fn commit(&self) {
        self.flush().producer.commit_transaction(PATIENCE).unwrap();
    }

    pub fn abort(&self) {
        self.flush().producer.abort_transaction(PATIENCE).unwrap();
    }
}

pub struct Observer {
    consumer: BaseConsumer,
    partitions: TopicPartitionList,
}

impl Observer {
    /// The offsets that were ever written, markers included, or `None` while the broker cannot say.
    pub fn written(&self) -> Option<i64> {
        total(&self.consumer.offsets_for_times(self.partitions.clone(), Duration::from_secs(5)).ok()?)
    }

    /// `None` until the group has an offset for every partition.
    pub fn lag(&self) -> Option<i64> {
        let committed =
            total(&self.consumer.committed_offsets(self.partitions.clone(), Duration::from_secs(5)).ok()?)?;
        Some(self.written()? - committed)
    }
}

fn total(offsets: &TopicPartitionList) -> Option<i64> {
    offsets.elements().iter().map(|entry| entry.offset().to_raw().filter(|&offset| offset >= 0)).sum()
}

pub fn administer<T>(request: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(request)
}
