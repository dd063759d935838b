//! Making librdkafka clients, and making sense of their errors.

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use mullion_model::Diagnostic;
use mullion_model::pipeline::KafkaTopic;
use parking_lot::Mutex;
use rdkafka::client::Client;
use rdkafka::config::{FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::{BaseConsumer, Consumer as _, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseProducer, DeliveryResult, Producer as _, ProducerContext};
use rdkafka::{ClientConfig, ClientContext, Message as _};

use super::native;
use super::properties::Properties;
use crate::retry::Fault;

/// How long a broker may take to answer a question.
pub(super) const QUERY_TIMEOUT: Duration = Duration::from_secs(3);
/// The pause between two looks at whether a broker has answered.
pub(super) const BRIEFLY: Duration = Duration::from_millis(1);
/// librdkafka's default for `message.max.bytes`.
const MESSAGE_BYTES: usize = 1_000_000;

/// The properties of a consumer that sees only what was committed, learns where a partition ends, never skips what is
/// gone, and commits nothing by itself. librdkafka needs the group's name, although the group is never joined.
pub fn committed_reader(group: &str) -> [(&str, &str); 6] {
    [
        ("group.id", group),
        ("enable.auto.commit", "false"),
        ("enable.auto.offset.store", "false"),
        ("enable.partition.eof", "true"),
        ("auto.offset.reset", "error"),
        ("isolation.level", "read_committed"),
    ]
}

/// A consumer whose events are listened to.
pub type Consumer = BaseConsumer<Listener>;
/// A producer whose events are listened to.
pub type Producer = BaseProducer<Listener>;

/// A topic and how to reach it, checked.
#[derive(Clone)]
pub struct Endpoint {
    brokers: String,
    /// The topic's name.
    pub topic: String,
    pub(super) properties: Arc<Properties>,
}

impl Endpoint {
    /// Checks the names and the properties.
    pub fn new(spec: &KafkaTopic) -> Result<Self, Diagnostic> {
        let KafkaTopic { brokers, topic, properties, places } = spec;
        if brokers.trim().is_empty() || brokers.contains(|c: char| c == '@' || c.is_control()) {
            return Err(Diagnostic::new("`brokers` must be host:port, with commas between several")
                .at_setting(places, "brokers")
                .help("credentials go in `properties`"));
        }
        let is_legal = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
        if matches!(topic.as_str(), "" | "." | "..") || topic.len() > 249 || !topic.chars().all(is_legal) {
            return Err(Diagnostic::new(format!("{topic:?} cannot be a Kafka topic's name"))
                .at_setting(places, "topic")
                .help("use up to 249 letters, digits, `.`, `_` and `-`"));
        }
        Ok(Self {
            brokers: brokers.clone(),
            topic: topic.clone(),
            properties: Arc::new(Properties::new(properties, places)?),
        })
    }

    /// Another topic of the same brokers, whose name is legal.
    pub fn with_topic(&self, topic: &str) -> Self {
        Self { topic: topic.into(), ..self.clone() }
    }

    /// Names it in messages.
    pub fn title(&self) -> String {
        format!("Kafka topic `{}` at {}", self.topic, self.brokers)
    }

    /// Its `message.max.bytes`.
    pub(super) fn message_limit(&self) -> usize {
        self.properties.get("message.max.bytes").and_then(|limit| limit.parse().ok()).unwrap_or(MESSAGE_BYTES)
    }

    /// Makes a client. The user's properties override `defaults`, and `fixed` overrides those.
    pub fn client<T: FromClientConfigAndContext<Listener>>(
        &self,
        defaults: &[(&str, &str)],
        fixed: &[(&str, &str)],
    ) -> Result<T, Fault> {
        self.client_with(defaults, fixed, |listener| listener)
    }

    /// The same, with a context of the caller's that holds the listener.
    pub fn client_with<C: ClientContext, T: FromClientConfigAndContext<C>>(
        &self,
        defaults: &[(&str, &str)],
        fixed: &[(&str, &str)],
        context: impl FnOnce(Listener) -> C,
    ) -> Result<T, Fault> {
        let shared = [
            ("bootstrap.servers", self.brokers.as_str()),
            ("client.id", "mullion"),
            ("reconnect.backoff.max.ms", "2000"),
            ("socket.keepalive.enable", "true"),
        ];
        let mut config = ClientConfig::new();
        // A consumer makes no call that could fail, so only its statistics show that it is adrift.
        if fixed.iter().any(|(name, _)| *name == "group.id") {
            config.set("statistics.interval.ms", "10000");
        }
        config.extend(self.properties.between(&[&shared, defaults].concat(), fixed));
        let is_debugging = self.properties.get("debug").is_some();
        config.set_log_level(if is_debugging { RDKafkaLogLevel::Debug } else { RDKafkaLogLevel::Warning });
        let listener = Listener {
            brokers: self.brokers.clone(),
            is_adrift: AtomicBool::new(false),
            watched: Default::default(),
            properties: self.properties.clone(),
            heard: Mutex::default(),
            events: AtomicU64::new(0),
        };
        config.create_with_context(context(listener)).map_err(|error| {
            let reason = match error {
                KafkaError::ClientConfig(_, reason, ..) | KafkaError::ClientCreation(reason) => reason,
                other => other.to_string(),
            };
            Fault::Refused(format!("`properties` cannot be used: {}", self.properties.redact(&reason)))
        })
    }

    /// Asks a broker for the number of partitions, which also renews what the client knows of them.
    pub fn count_partitions(&self, client: &Client<Listener>) -> Result<usize, KafkaError> {
        leaders(client, &self.topic).map(|leaders| leaders.len())
    }
}

/// Asks a broker which broker leads each partition of a topic. That is -1 where none does.
pub(super) fn leaders(client: &Client<Listener>, topic: &str) -> Result<Vec<i32>, KafkaError> {
    let metadata = client.fetch_metadata(Some(topic), QUERY_TIMEOUT)?;
    let topic = metadata.topics().first();
    let mut partitions = Vec::from_iter(topic.iter().flat_map(|topic| topic.partitions()));
    partitions.sort_by_key(|partition| partition.id());
    match topic.and_then(|topic| topic.error()) {
        Some(error) => Err(KafkaError::MetadataFetch(error.into())),
        None if partitions.is_empty() => Err(KafkaError::MetadataFetch(Code::UnknownTopicOrPartition)),
        None => Ok(partitions.iter().map(|partition| partition.leader()).collect()),
    }
}

/// The code of any error that has one.
pub(super) fn code_of(error: &KafkaError) -> Option<Code> {
    match error {
        KafkaError::AdminOp(code) => Some(*code),
        other => other.rdkafka_error_code(),
    }
}

/// A client whose events go to a [`Listener`].
pub trait Listened {
    /// What has heard its events.
    fn listener(&self) -> &Listener;

    /// Serves one event, if one is waiting.
    fn serve_event(&self);

    /// Serves all that are waiting. A poll for a fixed time would miss some on a busy machine.
    fn serve_events(&self) {
        let served = || self.listener().events.load(Ordering::Relaxed);
        loop {
            let before = served();
            self.serve_event();
            if served() == before {
                return;
            }
        }
    }

    /// What lies behind a failed call.
    fn explain(&self, error: &KafkaError) -> Fault {
        self.serve_events();
        self.listener().cause_of(error)
    }
}

impl Listened for Consumer {
    fn listener(&self) -> &Listener {
        self.context()
    }

    fn serve_event(&self) {
        _ = self.poll(Duration::ZERO);
        self.listener().keep_in_touch(self.client());
    }
}

impl Listened for Producer {
    fn listener(&self) -> &Listener {
        self.context()
    }

    fn serve_event(&self) {
        self.poll(Duration::ZERO);
        self.listener().keep_in_touch(self.client());
    }
}

/// Takes a client's events. A call that fails mostly says just "timed out": the cause arrives here.
pub struct Listener {
    brokers: String,
    /// The client may know of no broker at all.
    is_adrift: AtomicBool,
    /// A topic, and the offset after the last message that was delivered there.
    watched: (OnceLock<String>, AtomicI64),
    properties: Arc<Properties>,
    heard: Mutex<Heard>,
    /// How many it has taken.
    events: AtomicU64,
}

#[derive(Default)]
struct Heard {
    cause: Option<Fault>,
    undelivered: Option<Undelivered>,
    all_down_at: Option<Instant>,
}

/// The first reason why a message could not be delivered.
#[derive(Clone)]
pub(super) struct Undelivered {
    pub(super) code: Code,
    pub(super) topic: String,
    /// The size of the largest message that failed there for that reason.
    pub(super) bytes: usize,
}

impl Listener {
    /// What lies behind a failed call, by the events so far.
    pub fn cause_of(&self, error: &KafkaError) -> Fault {
        let text = self.properties.redact(&error.to_string());
        match code_of(error) {
            Some(Code::UnknownTopicOrPartition | Code::UnknownTopic) => {
                Fault::Passing("it does not exist".into())
            }
            Some(
                Code::TopicAuthorizationFailed
                | Code::GroupAuthorizationFailed
                | Code::TransactionalIdAuthorizationFailed
                | Code::ClusterAuthorizationFailed
                | Code::InvalidTransactionTimeout
                | Code::InvalidTimestamp
                | Code::InvalidTopic
                | Code::MessageSizeTooLarge
                | Code::PolicyViolation
                | Code::UnsupportedCompressionType
                | Code::UnsupportedForMessageFormat
                | Code::UnsupportedVersion,
            ) => Fault::Refused(text),
            Some(
                Code::OperationTimedOut
                | Code::TimedOutQueue
                | Code::BrokerTransportFailure
                | Code::AllBrokersDown,
            ) => self.heard.lock().cause.take().unwrap_or_else(|| {
                self.is_adrift.store(true, Ordering::Relaxed);
                Fault::Passing("no broker answers".into())
            }),
            _ => Fault::Passing(text),
        }
    }

    /// To be called after each poll. The last broker to shut down may list no brokers, upon which librdkafka
    /// forgets all addresses, the first ones too, and never connects again.
    pub fn keep_in_touch<C: ClientContext>(&self, client: &Client<C>) {
        if self.is_adrift.swap(false, Ordering::Relaxed) {
            native::add_brokers(client, &self.brokers);
        }
    }

    /// Why the first message that could not be delivered could not.
    pub fn undelivered(&self) -> Option<Code> {
        self.heard.lock().undelivered.as_ref().map(|undelivered| undelivered.code)
    }

    /// The same, with what is known of the message.
    pub(super) fn undelivered_message(&self) -> Option<Undelivered> {
        self.heard.lock().undelivered.clone()
    }

    /// Has a producer that hears of every delivery note how far it has written one partition of a topic.
    pub fn watch(&self, topic: &str) {
        self.watched.0.get_or_init(|| topic.into());
    }

    /// The offset after the last message that was delivered to the watched topic.
    pub fn watched_end(&self) -> i64 {
        self.watched.1.load(Ordering::Relaxed)
    }

    /// Whether the client has lost all brokers since that moment.
    pub(super) fn was_cut_off_since(&self, moment: Instant) -> bool {
        self.heard.lock().all_down_at.is_some_and(|down| down >= moment)
    }

    fn count_event(&self) {
        self.events.fetch_add(1, Ordering::Relaxed);
    }
}

impl ClientContext for Listener {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.count_event();
        match (level, facility) {
            (RDKafkaLogLevel::Debug | RDKafkaLogLevel::Info | RDKafkaLogLevel::Notice, _) => {
                tracing::info!(facility, "{}", self.properties.redact(message));
            }
            // Failures also arrive as errors. And one set of properties serves producers and consumers,
            // each of which warns of the other's.
            (_, "FAIL" | "ERROR" | "CONFWARN") => {}
            _ => tracing::warn!(facility, "{}", self.properties.redact(message)),
        }
    }

    fn stats_raw(&self, statistics: &[u8]) {
        self.count_event();
        let has = |broker: &[u8]| memchr::memmem::find(statistics, broker).is_some();
        if !has(br#""source":"learned""#) && !has(br#""source":"configured""#) {
            self.is_adrift.store(true, Ordering::Relaxed);
        }
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.count_event();
        let reason = self.properties.redact(reason);
        // A broker that goes away during the handshake is reported as a failed authentication too.
        let is_cut_short =
            ["Disconnected", "transport failure", "Timed out"].iter().any(|sign| reason.contains(sign));
        let cause = match error.rdkafka_error_code() {
            Some(Code::AllBrokersDown) => return self.heard.lock().all_down_at = Some(Instant::now()),
            Some(Code::PartitionEOF) => return,
            Some(Code::Authentication) if !is_cut_short => Fault::Refused(format!(
                "the credentials were refused: {reason}\n  help: check `sasl.mechanism`, `sasl.username` and \
                 `sasl.password` in `properties`"
            )),
            Some(Code::SSL) if reason.contains("certificate") => Fault::Refused(format!(
                "a TLS certificate was not accepted: {reason}\n  help: check `ssl.ca.location` in `properties`"
            )),
            _ => Fault::Passing(reason),
        };
        // A broker hangs up after a refusal, which must not hide it.
        let known = &mut self.heard.lock().cause;
        if !matches!((&known, &cause), (Some(Fault::Refused(_)), Fault::Passing(_))) {
            *known = Some(cause);
        }
    }
}

impl ConsumerContext for Listener {}

impl ProducerContext for Listener {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        self.count_event();
        if let Some(message) = result
            .as_ref()
            .ok()
            .filter(|message| self.watched.0.get().is_some_and(|topic| topic == message.topic()))
        {
            self.watched.1.fetch_max(message.offset() + 1, Ordering::Relaxed);
        }
        if let Err((error, message)) = result {
            let (code, topic) = (error.rdkafka_error_code().unwrap_or(Code::Fail), message.topic());
            let bytes = message.key_len() + message.payload_len();
            // Messages are purged because another has failed, whose report may come later.
            let is_purge = |code| matches!(code, Code::PurgeQueue | Code::PurgeInflight);
            match &mut self.heard.lock().undelivered {
                Some(first) if first.code == code && first.topic == topic => {
                    first.bytes = first.bytes.max(bytes)
                }
                Some(first) if !is_purge(first.code) || is_purge(code) => {}
                first => *first = Some(Undelivered { code, topic: topic.into(), bytes }),
            }
        }
    }
}
