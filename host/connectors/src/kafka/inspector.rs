//! Asking the brokers what a topic is, and what they allow.

use std::collections::BTreeMap;

use rdkafka::consumer::Consumer as _;
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};

use super::admin::{self, NewTopic, Resource, Right};
use super::client::{Consumer, Endpoint, Listened, QUERY_TIMEOUT, code_of, leaders};
use crate::retry::Fault;

/// A topic of the brokers' own, without which they coordinate nothing of its kind. They make it at its first use.
#[derive(Clone, Copy)]
pub struct CoordinatorLog {
    topic: &'static str,
    holds: &'static str,
    /// What the names of its settings start with.
    prefix: &'static str,
}

impl CoordinatorLog {
    /// That of transactions.
    pub const TRANSACTIONS: Self =
        Self { topic: "__transaction_state", holds: "transactions", prefix: "transaction.state.log" };
    /// That of groups and their offsets.
    pub const GROUPS: Self = Self { topic: "__consumer_offsets", holds: "groups", prefix: "offsets.topic" };
}

/// A client for questions alone. No quota on messages holds it up.
pub struct Inspector {
    consumer: Consumer,
    endpoint: Endpoint,
}

impl Inspector {
    /// For any topic of the endpoint's brokers.
    pub fn new(endpoint: &Endpoint) -> Result<Self, Fault> {
        // A partition's end is to be its true one, and not where an open transaction begins.
        let fixed = [("allow.auto.create.topics", "false"), ("isolation.level", "read_uncommitted")];
        let consumer = endpoint.client(&[], &fixed)?;
        Ok(Self { consumer, endpoint: endpoint.clone() })
    }

    /// Its id, which tells it from an earlier topic of its name, and its number of partitions.
    pub fn describe(&self, topic: &str) -> Result<(u128, usize), Fault> {
        self.explained(admin::describe_topic(&self.consumer, topic))
    }

    /// The first offset that a partition has, and the one after its last.
    pub fn bounds(&self, topic: &str, partition: usize) -> Result<(i64, i64), Fault> {
        self.explained(self.consumer.fetch_watermarks(topic, partition as i32, QUERY_TIMEOUT))
    }

    /// A topic's settings, with the defaults.
    pub fn settings(&self, topic: &str) -> Result<BTreeMap<String, String>, Fault> {
        self.explained(admin::settings(&self.consumer, Resource::Topic(topic)))
    }

    /// The most bytes in one batch of a topic, where the brokers tell.
    pub(super) fn batch_limit(&self, topic: &str) -> Option<usize> {
        self.settings(topic).ok()?.get("max.message.bytes")?.parse().ok()
    }

    /// Refuses a topic on which the brokers say that a right is lacking. One that does not exist passes.
    pub fn check_rights(&self, topic: &str, needed: &[Right]) -> Result<(), Fault> {
        let rights = match admin::rights(&self.consumer, topic) {
            Ok(rights) => rights,
            Err(error) => match code_of(&error) {
                Some(Code::TopicAuthorizationFailed) => Some(Vec::new()),
                Some(Code::UnknownTopicOrPartition) => None,
                _ => return self.explained(Err(error)),
            },
        };
        let lacking =
            needed.iter().filter(|right| rights.as_ref().is_some_and(|rights| !rights.contains(right)));
        match Vec::from_iter(lacking.map(|right| format!("{right:?}"))).join(" and no ") {
            names if names.is_empty() => Ok(()),
            names => Err(Fault::Refused(format!(
                "the brokers' ACLs allow no {names} on the topic `{topic}`\n  help: allow that for the user in \
                 `properties`; nothing is lost meanwhile"
            ))),
        }
    }

    /// Refuses a topic that is missing, where the brokers say that they create none by themselves.
    pub(super) fn check_present_or_made(&self, topic: &str) -> Result<(), Fault> {
        match self.settings_if_missing(topic)?.0.get("auto.create.topics.enable") {
            Some(enabled) if enabled == "false" => Err(Fault::Refused(
                "it does not exist, and the brokers create no topics by themselves\n  help: create it".into(),
            )),
            _ => Ok(()),
        }
    }

    /// Creates a topic, or only asks whether it would be. Returns the brokers' objection, with their own words.
    pub fn create(&self, topic: &NewTopic<'_>, validate_only: bool) -> Result<Option<(Code, String)>, Fault> {
        let objection = self.explained(admin::create_topic(&self.consumer, topic, validate_only))?;
        Ok(objection.map(|(code, words)| (code, self.endpoint.properties.redact(&words))))
    }

    /// Refuses brokers that are too few to make the log. Those that do not show their settings pass.
    pub fn check_log(&self, log: CoordinatorLog) -> Result<(), Fault> {
        let CoordinatorLog { topic, holds, prefix } = log;
        let (settings, brokers) = self.settings_if_missing(topic)?;
        let name = format!("{prefix}.replication.factor");
        match settings.get(&name).and_then(|copies| copies.parse::<usize>().ok()) {
            Some(copies) if copies > brokers => Err(Fault::Refused(format!(
                "the brokers cannot make their log of {holds}: `{name}` is {copies}, and they are only {brokers}\n  \
                 help: start more brokers, or lower their `{prefix}.*` settings"
            ))),
            _ => Ok(()),
        }
    }

    /// The settings by which the brokers would make a topic, and their number. There are no settings where the topic
    /// exists, or the brokers do not show them.
    fn settings_if_missing(&self, topic: &str) -> Result<(BTreeMap<String, String>, usize), Fault> {
        let metadata = self.explained(self.consumer.fetch_metadata(Some(topic), QUERY_TIMEOUT))?;
        let error = metadata.topics().first().and_then(|topic| topic.error()).map(Code::from);
        let settings = match (error, metadata.brokers().first()) {
            (Some(Code::UnknownTopicOrPartition), Some(broker)) => {
                admin::settings(&self.consumer, Resource::Broker(broker.id())).unwrap_or_default()
            }
            _ => BTreeMap::new(),
        };
        Ok((settings, metadata.brokers().len()))
    }

    /// What lies behind a call to a coordinator that has had no answer.
    pub(super) fn explain_silence(&self, log: CoordinatorLog) -> Fault {
        let CoordinatorLog { topic, holds, prefix } = log;
        self.check_log(log).err().unwrap_or_else(|| {
            Fault::Passing(format!(
                "brokers answer, but none coordinates {holds}: `{topic}` is being loaded, or has fewer replicas \
                 than their `{prefix}.*` settings ask for"
            ))
        })
    }

    /// Who leads each of a topic's partitions, if a broker tells.
    pub(super) fn leaders(&self, topic: &str) -> Option<Vec<i32>> {
        leaders(self.consumer.client(), topic).ok()
    }

    fn explained<T>(&self, outcome: KafkaResult<T>) -> Result<T, Fault> {
        self.consumer.serve_events();
        outcome.map_err(|error: KafkaError| self.consumer.listener().cause_of(&error))
    }
}
