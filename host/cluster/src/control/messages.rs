//! The messages topic, which every member writes and reads. A message may be lost, and is then sent again.
//!
//! Messages are JSON. Their names must stay, since members of different releases run side by side.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use mullion_connectors::kafka::access::{Endpoint, Listened, Producer};
use mullion_model::Diagnostic;
use mullion_model::retry::Fault;
use rdkafka::producer::{BaseRecord, Producer as _};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::control_topic::producer;
use super::members::Report;
use super::revisions::{CHUNK_BYTES, StoredDeployment, nonce};

/// How long the first parts of a message wait for the rest.
const PARTS_WAIT: Duration = Duration::from_secs(60);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
pub(super) enum Message {
    /// From the member with this id, which waits to be admitted.
    #[serde(rename = "knock")]
    Ping(String),
    #[serde(rename = "report")]
    Report(Box<Report>),
    #[serde(rename = "ask")]
    Request(Request),
    #[serde(rename = "answer")]
    Response(Response),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Request {
    pub(super) id: u64,
    /// The tasks that are to respond.
    pub(super) tasks: BTreeSet<String>,
    #[serde(rename = "question")]
    pub(super) query: Query,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Query {
    /// Could the task switch to this deployment?
    Check(StoredDeployment),
    /// Has it switched to the revision with this number?
    Follow(u64),
    /// A key's open windows.
    Peek { step: String, key: Vec<String> },
}

#[derive(Serialize, Deserialize)]
pub(super) struct Response {
    #[serde(rename = "ask")]
    pub(super) request: u64,
    pub(super) task: String,
    pub(super) member: String,
    /// A refusal is a message and its help.
    pub(super) outcome: Result<Value, (String, Option<String>)>,
}

impl Response {
    pub(super) fn read<T: serde::de::DeserializeOwned>(&self) -> Result<T, Diagnostic> {
        let value = self
            .outcome
            .clone()
            .map_err(|(message, help)| Diagnostic { help, ..Diagnostic::new(message) })?;
        serde_json::from_value(value)
            .map_err(|error| Diagnostic::new(format!("the answer of {} is unreadable: {error}", self.member)))
    }
}

pub(super) struct MessageTopic {
    pub(super) endpoint: Endpoint,
    producer: OnceLock<Producer>,
}

impl MessageTopic {
    pub(super) fn new(endpoint: Endpoint) -> Self {
        Self { endpoint, producer: OnceLock::new() }
    }

    pub(super) fn open(&self) -> Result<(), Fault> {
        producer(&self.endpoint).map(|producer| drop(self.producer.set(producer)))
    }

    pub(super) fn send(&self, message: &Message) {
        let (Some(producer), Ok(bytes)) = (self.producer.get(), serde_json::to_vec(message)) else { return };
        producer.serve_events();
        for (key, part) in parts(&bytes) {
            if let Err((error, _)) =
                producer.send(BaseRecord::to(&self.endpoint.topic).key(&key).payload(part))
            {
                return tracing::debug!(%error, "a message to the other members is lost");
            }
        }
    }

    /// Gives what has been sent a moment to leave.
    pub(super) fn flush(&self) {
        if let Some(producer) = self.producer.get() {
            drop(producer.flush(FLUSH_TIMEOUT));
        }
    }
}

/// Splits a message into parts, each under the key `MESSAGE/INDEX/COUNT`.
fn parts(bytes: &[u8]) -> impl Iterator<Item = (String, &[u8])> {
    let (message, count) = (nonce(), bytes.len().div_ceil(CHUNK_BYTES));
    bytes
        .chunks(CHUNK_BYTES)
        .enumerate()
        .map(move |(index, part)| (format!("{message}/{index}/{count}"), part))
}

/// The messages of which only the first parts have come.
#[derive(Default)]
pub(super) struct Reassembler(BTreeMap<u64, (Instant, Vec<Vec<u8>>)>);

impl Reassembler {
    /// Returns the message that this part completes, unless it is of a kind that only a later release knows.
    pub(super) fn receive(&mut self, key: &str, part: Vec<u8>) -> Option<Message> {
        let numbers: Vec<u64> = key.split('/').map(str::parse).collect::<Result<_, _>>().ok()?;
        let [message, index, count] = numbers[..] else { return None };
        self.0.retain(|_, (since, _)| since.elapsed() < PARTS_WAIT);
        let (since, mut parts) = self.0.remove(&message).unwrap_or((Instant::now(), Vec::new()));
        (parts.len() as u64 == index).then(|| parts.push(part))?;
        if index + 1 == count {
            return serde_json::from_slice(&parts.concat()).ok();
        }
        self.0.insert(message, (since, parts));
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_have_the_names_that_the_first_release_gave_them() {
        for text in [
            r#"{"knock":"a"}"#,
            r#"{"ask":{"id":1,"tasks":["s/0"],"question":{"check":{"sheet":"ab","assets":{}}}}}"#,
            r#"{"ask":{"id":1,"tasks":[],"question":{"follow":2}}}"#,
            r#"{"ask":{"id":1,"tasks":[],"question":{"peek":{"step":"s","key":["k"]}}}}"#,
            r#"{"answer":{"ask":1,"task":"s/0","member":"a","outcome":{"Err":["no",null]}}}"#,
        ] {
            assert_eq!(serde_json::to_string(&serde_json::from_str::<Message>(text).unwrap()).unwrap(), text);
        }
        let report = serde_json::to_value(Message::Report(Box::default())).unwrap();
        assert_eq!(report["report"]["share"].get("verdict"), Some(&Value::Null));
    }

    #[test]
    fn large_messages_come_whole_or_not_at_all() {
        let texts = ["a", "b", "c"].map(|letter| letter.repeat(2 * CHUNK_BYTES));
        let bytes = texts.clone().map(|text| serde_json::to_vec(&Message::Ping(text)).unwrap());
        let [a, b, c] = [0, 1, 2].map(|index| Vec::from_iter(parts(&bytes[index])));
        let (mut reassembler, mut received) = (Reassembler::default(), Vec::new());
        for (key, part) in [&a[0], &b[0], &c[0], &b[1], &a[1], &c[2], &b[2], &a[2]] {
            if let Some(Message::Ping(text)) = reassembler.receive(key, part.to_vec()) {
                received.push(text);
            }
        }
        assert!(received == [texts[1].clone(), texts[0].clone()] && reassembler.0.is_empty());
    }
}
