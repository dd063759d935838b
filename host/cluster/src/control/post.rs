//! The messages topic, on which every member hears what any says. A message may be lost, and is then sent again.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use mullion_connectors::kafka::access::{Endpoint, Listened, Producer};
use mullion_model::retry::Fault;
use rdkafka::producer::{BaseRecord, Producer as _};
use serde::{Deserialize, Serialize};

use super::asking::{Answer, Ask};
use super::ledger::CHUNK_BYTES;
use super::roll::Report;
use super::{book, nonce};

/// How long the first parts of a message wait for the rest.
const PARTS_WAIT: Duration = Duration::from_secs(60);
const FAREWELL: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Message {
    /// From the member with this id, which waits to be admitted.
    Knock(String),
    Report(Box<Report>),
    Ask(Ask),
    Answer(Answer),
}

pub(super) struct Post {
    pub(super) endpoint: Endpoint,
    producer: OnceLock<Producer>,
}

impl Post {
    pub(super) fn new(endpoint: Endpoint) -> Self {
        Self { endpoint, producer: OnceLock::new() }
    }

    pub(super) fn open(&self) -> Result<(), Fault> {
        book::producer(&self.endpoint).map(|producer| drop(self.producer.set(producer)))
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
        self.producer.get().into_iter().for_each(|producer| drop(producer.flush(FAREWELL)));
    }
}

/// Each under the key `MESSAGE/INDEX/COUNT`.
fn parts(bytes: &[u8]) -> impl Iterator<Item = (String, &[u8])> {
    let (message, count) = (nonce(), bytes.len().div_ceil(CHUNK_BYTES));
    bytes
        .chunks(CHUNK_BYTES)
        .enumerate()
        .map(move |(index, part)| (format!("{message}/{index}/{count}"), part))
}

/// The messages of which only the first parts have come.
#[derive(Default)]
pub(super) struct Inbox(BTreeMap<u64, (Instant, Vec<Vec<u8>>)>);

impl Inbox {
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
    fn large_messages_come_whole_or_not_at_all() {
        let texts = ["a", "b", "c"].map(|letter| letter.repeat(2 * CHUNK_BYTES));
        let bytes = texts.clone().map(|text| serde_json::to_vec(&Message::Knock(text)).unwrap());
        let [a, b, c] = [0, 1, 2].map(|index| Vec::from_iter(parts(&bytes[index])));
        let (mut inbox, mut heard) = (Inbox::default(), Vec::new());
        for (key, part) in [&a[0], &b[0], &c[0], &b[1], &a[1], &c[2], &b[2], &a[2]] {
            if let Some(Message::Knock(text)) = inbox.receive(key, part.to_vec()) {
                heard.push(text);
            }
        }
        assert!(heard == [texts[1].clone(), texts[0].clone()] && inbox.0.is_empty());
    }
}
