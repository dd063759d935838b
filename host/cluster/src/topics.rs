//! Creates the internal topics, and refuses ones that would lose or mix up what is in them.

use std::time::Duration;

use anyhow::{Result, bail};
use futures::executor::block_on;
use mullion_connectors::kafka::access::{Inspector, Listener, NewTopic, Right};
use mullion_model::Diagnostic;
use mullion_model::pipeline::{Output, Stream};
use mullion_model::retry::{Fault, Retry};
use mullion_model::service::Link;
use rdkafka::admin::{AdminClient, AdminOptions, NewPartitions};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};

use crate::brokers::{Brokers, MESSAGE_BYTES};
use crate::outputs::is_leftover;
use crate::topology::Topology;

/// The limits that a new topic tries in turn, until the brokers' policy allows one. The last is Kafka's default.
const MESSAGE_LIMITS: [Setting; 5] = [
    ("max.message.bytes", MESSAGE_BYTES),
    ("max.message.bytes", "20971520"),
    ("max.message.bytes", "8388608"),
    ("max.message.bytes", "2097152"),
    ("max.message.bytes", "1048588"),
];
/// How long a changelog remembers a removal.
pub(crate) const TOMBSTONE_LIFE: Duration = Duration::from_secs(86_400);
const ADMIN_TIMEOUT: Duration = Duration::from_secs(15);
const NEW_TOPIC_ATTEMPTS: usize = 5;
const NEW_TOPIC_PAUSE: Duration = Duration::from_millis(100);

/// A name and a value.
type Setting = (&'static str, &'static str);

/// A topic as it must be.
pub(crate) struct TopicSpec {
    pub(crate) name: String,
    /// `None` leaves it to the brokers, and takes any.
    pub(crate) partitions: Option<usize>,
    /// Missing partitions are added.
    pub(crate) grows: bool,
    /// An existing topic with other values is refused.
    pub(crate) required: &'static [Setting],
    /// A new topic gets these too, where the brokers allow them.
    pub(crate) advised: &'static [Setting],
    /// What the members do with it.
    pub(crate) rights: &'static [Right],
}

impl TopicSpec {
    /// A topic that keeps the last value of each key. Only closed segments are compacted, so they close often.
    pub(crate) fn compacted(name: String, partitions: usize) -> Self {
        let required = &[("cleanup.policy", "compact"), ("delete.retention.ms", "86400000")];
        let advised = &[("segment.bytes", "134217728"), ("segment.ms", "3600000")];
        let rights = &[Right::Read, Right::Write, Right::DescribeConfigs];
        Self { name, partitions: Some(partitions), grows: false, required, advised, rights }
    }

    /// A topic whose reader deletes what it is done with.
    fn trimmed(name: String, partitions: usize) -> Self {
        let required = &[("cleanup.policy", "delete"), ("retention.ms", "-1"), ("retention.bytes", "-1")];
        let advised = &[("segment.bytes", "134217728")];
        let rights = &[Right::Read, Right::Write, Right::Delete, Right::DescribeConfigs];
        Self { name, partitions: Some(partitions), grows: false, required, advised, rights }
    }

    /// As many of its settings as a policy allows. A required one that is left out may be the default anyway.
    fn allowed_settings(
        &self,
        allows: impl Fn(&[Setting]) -> Result<bool, Fault>,
    ) -> Result<Vec<Setting>, Fault> {
        let mut allowed = if allows(self.required)? { self.required.to_vec() } else { Vec::new() };
        for setting in [self.required, self.advised, &MESSAGE_LIMITS].concat() {
            let is_set = allowed.iter().any(|(name, _)| *name == setting.0);
            if !is_set && allows(&[&allowed[..], &[setting]].concat())? {
                allowed.push(setting);
            }
        }
        Ok(allowed)
    }

    /// All the topics that the tasks need.
    pub(crate) fn of_tasks(topology: &Topology, brokers: &Brokers, source_partitions: usize) -> Vec<Self> {
        let mut topics = Vec::new();
        for (stage, count) in topology.stages.iter().zip(topology.task_counts(source_partitions)) {
            topics.push(Self {
                grows: stage.hop.is_none(),
                ..Self::compacted(brokers.changelog(&stage.name), count)
            });
            topics
                .extend(stage.hop.is_some().then(|| Self::trimmed(brokers.repartition(&stage.name), count)));
            for sink in stage.pipeline.sinks.iter().filter(|sink| is_leftover(sink)) {
                let is_listed = stage.hop.is_some() && sink.input.value == Stream::DeadLetters;
                if let (Output::Kafka(topic), false) = (&sink.output.value, is_listed) {
                    topics.push(Self {
                        name: topic.topic.clone(),
                        partitions: None,
                        grows: false,
                        required: &[],
                        advised: &[],
                        rights: &[Right::Write],
                    });
                }
            }
        }
        topics
    }
}

pub(crate) type Admin = AdminClient<Listener>;

pub(crate) fn admin_options() -> AdminOptions {
    AdminOptions::new().request_timeout(Some(ADMIN_TIMEOUT)).operation_timeout(Some(ADMIN_TIMEOUT / 2))
}

impl Brokers {
    /// The number of the source's partitions, once it exists.
    pub(crate) fn count_source_partitions(&self, link: &Link) -> Result<usize> {
        let mut retry = Retry::new(self.source().title(), link.clone()).starting(true);
        let inspector = retry.until(|| Inspector::new(self.source()))?;
        retry.until(|| Ok(inspector.describe(&self.source().topic)?.1))
    }

    /// Creates what is missing. A [`Diagnostic`] in the error says how an existing topic differs.
    pub(crate) fn ensure(&self, topics: &[TopicSpec], link: &Link) -> Result<()> {
        let inspector = Inspector::new(self.source()).map_err(|fault| fault.stop(&self.source().title()))?;
        for topic in topics {
            let mut retry = Retry::new(self.endpoint(&topic.name).title(), link.clone());
            let differences = retry.until(|| self.reconcile(topic, &inspector))?;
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

    /// Creates or grows the topic, and returns how it still differs from its spec.
    fn reconcile(&self, topic: &TopicSpec, inspector: &Inspector) -> Result<Vec<String>, Fault> {
        let name = &topic.name;
        let count = match inspector.describe(name) {
            Ok((_, count)) => count,
            Err(refusal @ Fault::Refused(_)) => return Err(refusal),
            Err(_) => {
                self.create(topic, inspector)?;
                // A broker hears of a new topic a moment after the controller has made it.
                let described = (0..NEW_TOPIC_ATTEMPTS).find_map(|_| {
                    inspector.describe(name).inspect_err(|_| std::thread::sleep(NEW_TOPIC_PAUSE)).ok()
                });
                described.map_or_else(|| inspector.describe(name), Ok)?.1
            }
        };
        inspector.check_rights(name, topic.rights)?;
        let mut differences = Vec::new();
        match topic.partitions {
            Some(wanted) if topic.grows && count < wanted => self.grow(name, wanted)?,
            Some(wanted) if count != wanted && !topic.grows => {
                differences.push(format!("{count} partitions where it needs {wanted}"))
            }
            _ => {}
        }
        if !topic.required.is_empty() {
            let settings = inspector.settings(name)?;
            for &(setting, wanted) in topic.required {
                let value = (settings.get(setting))
                    .ok_or_else(|| Fault::Refused(format!("the brokers do not show its `{setting}`")))?;
                differences
                    .extend((value != wanted).then(|| format!("{setting}={value} where it needs {wanted}")));
            }
        }
        Ok(differences)
    }

    /// Creates a topic with as many of its settings as the brokers' policy takes.
    fn create(&self, topic: &TopicSpec, inspector: &Inspector) -> Result<(), Fault> {
        let ask = |settings: &[Setting], validate_only| {
            let (partitions, replication) =
                (topic.partitions.map_or(-1, |count| count as i32), self.replication.unwrap_or(-1));
            inspector
                .create(&NewTopic { name: &topic.name, partitions, replication, settings }, validate_only)
        };
        let is_policy =
            |code: &Code| matches!(code, Code::PolicyViolation | Code::InvalidConfig | Code::InvalidRequest);
        let breaks_policy =
            |objection: &Option<(Code, String)>| objection.iter().any(|(code, _)| is_policy(code));
        let mut settings = [topic.required, topic.advised, &MESSAGE_LIMITS[..1]].concat();
        let mut objection = ask(&settings, false)?;
        if breaks_policy(&objection) {
            settings = topic.allowed_settings(|settings| Ok(!breaks_policy(&ask(settings, true)?)))?;
            objection = ask(&settings, false)?;
            if objection.is_none() {
                tracing::info!(
                    topic = topic.name,
                    ?settings,
                    "the brokers' policy allows a topic only these settings"
                );
            }
        }
        match objection {
            None | Some((Code::TopicAlreadyExists, _)) => Ok(()),
            Some((Code::TopicAuthorizationFailed | Code::ClusterAuthorizationFailed, _)) => {
                Err(Fault::Refused(
                    "the brokers' ACLs allow no Create on it\n  help: allow that, or create it by hand"
                        .into(),
                ))
            }
            Some((code, words))
                if is_policy(&code)
                    || matches!(
                        code,
                        Code::InvalidReplicationFactor | Code::InvalidPartitions | Code::InvalidTopic
                    ) =>
            {
                Err(Fault::Lasting(format!(
                    "it cannot be created: {words}\n  help: check `[cluster]`, or create it by hand"
                )))
            }
            Some((_, words)) => Err(Fault::Passing(format!("it cannot be created: {words}"))),
        }
    }

    fn grow(&self, topic: &str, partitions: usize) -> Result<(), Fault> {
        let admin: Admin = self.source().client(&[], &[])?;
        let grown =
            block_on(admin.create_partitions([&NewPartitions::new(topic, partitions)], &admin_options()));
        // Another member may have been quicker, which the next attempt finds out.
        let error = match grown.map(|mut results| results.pop()) {
            Ok(Some(Err((_, code)))) => KafkaError::AdminOp(code),
            Ok(_) => return Ok(()),
            Err(error) => error,
        };
        Err(admin.inner().context().cause_of(&error))
    }
}
