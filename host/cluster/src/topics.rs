//! Creates the internal topics, and refuses ones that would lose or mix up what is in them.

use std::time::Duration;

use anyhow::{Result, bail};
use futures::executor::block_on;
use mullion_connectors::kafka::access::{Consumer, Listened, Listener, describe_topic};
use mullion_model::Diagnostic;
use mullion_model::pipeline::{Output, Stream};
use mullion_model::retry::{Fault, Retry};
use rdkafka::admin::{
    AdminClient, AdminOptions, NewPartitions, NewTopic, ResourceSpecifier, TopicReplication,
};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};

use crate::brokers::Brokers;
use crate::outputs::is_leftover;
use crate::topology::Topology;

/// The most in one message of an internal topic: a record of the largest size, as JSON with room to spare.
pub(crate) const MESSAGE_BYTES: &str = "104857600";
/// How long a changelog remembers a removal.
pub(crate) const TOMBSTONE_LIFE: Duration = Duration::from_secs(86_400);
const ADMIN_TIMEOUT: Duration = Duration::from_secs(15);

/// A topic as it must be.
pub(crate) struct TopicSpec {
    pub(crate) name: String,
    /// `None` leaves it to the brokers, and takes any.
    pub(crate) partitions: Option<usize>,
    /// Missing partitions are added.
    pub(crate) grows: bool,
    /// An existing topic with other values is refused.
    pub(crate) required: &'static [(&'static str, &'static str)],
    /// A new topic gets these too.
    pub(crate) advised: &'static [(&'static str, &'static str)],
}

impl TopicSpec {
    /// One that keeps the last value of each key. Only closed segments are compacted, so they close often.
    pub(crate) fn compacted(name: String, partitions: usize) -> Self {
        let required = &[("cleanup.policy", "compact"), ("delete.retention.ms", "86400000")];
        let advised = &[("segment.bytes", "134217728"), ("segment.ms", "3600000")];
        Self { name, partitions: Some(partitions), grows: false, required, advised }
    }

    /// One whose reader deletes what it is done with.
    fn trimmed(name: String, partitions: usize) -> Self {
        let required = &[("cleanup.policy", "delete"), ("retention.ms", "-1"), ("retention.bytes", "-1")];
        let advised = &[("segment.bytes", "134217728"), ("max.message.bytes", MESSAGE_BYTES)];
        Self { name, partitions: Some(partitions), grows: false, required, advised }
    }

    /// All that the tasks need.
    pub(crate) fn of_tasks(topology: &Topology, brokers: &Brokers, source_partitions: usize) -> Vec<Self> {
        let mut topics = Vec::new();
        for (stage, count) in topology.stages.iter().zip(topology.task_counts(source_partitions)) {
            topics.push(Self {
                grows: stage.hop.is_none(),
                ..Self::compacted(brokers.changelog(stage), count)
            });
            topics.extend(stage.hop.is_some().then(|| Self::trimmed(brokers.repartition(stage), count)));
            for sink in stage.pipeline.sinks.iter().filter(|sink| is_leftover(sink)) {
                let is_listed = stage.hop.is_some() && sink.input.value == Stream::DeadLetters;
                if let (Output::Kafka(topic), false) = (&sink.output.value, is_listed) {
                    let advised = &[("max.message.bytes", MESSAGE_BYTES)];
                    topics.push(Self {
                        name: topic.topic.clone(),
                        partitions: None,
                        grows: false,
                        required: &[],
                        advised,
                    });
                }
            }
        }
        topics
    }
}

pub(crate) type Admin = AdminClient<Listener>;

pub(crate) fn patient() -> AdminOptions {
    AdminOptions::new().request_timeout(Some(ADMIN_TIMEOUT)).operation_timeout(Some(ADMIN_TIMEOUT / 2))
}

/// Asks the brokers what a topic is.
pub(crate) struct Inspector(Consumer);

impl Inspector {
    pub(crate) fn new(brokers: &Brokers) -> Result<Self, Fault> {
        brokers.source().client(&[], &[]).map(Self)
    }

    /// Its id, which tells it from an earlier topic of its name, and its number of partitions.
    pub(crate) fn describe(&self, topic: &str) -> Result<(u128, usize), Fault> {
        self.0.serve_events();
        describe_topic(&self.0, topic).map_err(|error| self.0.explain(&error))
    }
}

impl Brokers {
    /// The number of the source's partitions, once it exists.
    pub(crate) fn count_source_partitions(&self, retry: &mut Retry) -> Result<usize> {
        let inspector = retry.until(|| Inspector::new(self))?;
        retry.until(|| Ok(inspector.describe(&self.source().topic)?.1))
    }

    /// Creates what is missing. A [`Diagnostic`] in the error says how an existing topic differs.
    pub(crate) fn ensure(&self, topics: &[TopicSpec], retry: &mut Retry) -> Result<()> {
        let admin: Admin = retry.until(|| self.source().client(&[], &[]))?;
        let inspector = retry.until(|| Inspector::new(self))?;
        for topic in topics {
            let differences = retry.until(|| self.settle(topic, &admin, &inspector))?;
            if !differences.is_empty() {
                bail!(
                    Diagnostic::new(format!(
                        "the internal topic `{}` has {}",
                        topic.name,
                        differences.join(", and ")
                    ))
                    .help(
                        "set it right, or give the pipeline another name; `cluster.partitions` cannot change"
                    )
                );
            }
        }
        Ok(())
    }

    /// Returns what is wrong with the topic.
    fn settle(&self, topic: &TopicSpec, admin: &Admin, inspector: &Inspector) -> Result<Vec<String>, Fault> {
        let name = &topic.name;
        let failed = |error: KafkaError| admin.inner().context().cause_of(&error);
        let refused = |code: Code| match code {
            Code::InvalidReplicationFactor
            | Code::InvalidConfig
            | Code::InvalidPartitions
            | Code::PolicyViolation => Fault::Lasting(format!(
                "`{name}` cannot be created: {code}\n  help: check `[cluster]`, or create it by hand"
            )),
            code => failed(KafkaError::AdminOp(code)),
        };
        let count = match inspector.describe(name) {
            Ok((_, count)) => count,
            Err(_) => {
                let partitions = topic.partitions.map_or(-1, |count| count as i32);
                let mut new =
                    NewTopic::new(name, partitions, TopicReplication::Fixed(self.replication.unwrap_or(-1)));
                new.config = [topic.required, topic.advised].concat();
                match block_on(admin.create_topics([&new], &patient())).map_err(failed)?.pop() {
                    Some(Err((_, Code::TopicAlreadyExists))) => inspector.describe(name)?.1,
                    Some(Err((_, code))) => return Err(refused(code)),
                    _ => return Ok(Vec::new()),
                }
            }
        };
        let mut differences = Vec::new();
        match topic.partitions {
            Some(wanted) if topic.grows && count < wanted => {
                let grown =
                    block_on(admin.create_partitions([&NewPartitions::new(name, wanted)], &patient()));
                // Another member may have been quicker, which the next attempt finds out.
                if let Some(Err((_, code))) = grown.map_err(failed)?.pop() {
                    return Err(failed(KafkaError::AdminOp(code)));
                }
            }
            Some(wanted) if count != wanted && !topic.grows => {
                differences.push(format!("{count} partitions where it needs {wanted}"))
            }
            _ => {}
        }
        let described = block_on(admin.describe_configs([&ResourceSpecifier::Topic(name)], &patient()))
            .map_err(failed)?;
        for config in described {
            let config = config.map_err(refused)?;
            for &(setting, wanted) in topic.required {
                let value = config.get(setting).and_then(|entry| entry.value.as_deref());
                let value = value
                    .ok_or_else(|| Fault::Passing(format!("the settings of `{name}` cannot be read")))?;
                differences
                    .extend((value != wanted).then(|| format!("{setting}={value} where it needs {wanted}")));
            }
        }
        Ok(differences)
    }
}
