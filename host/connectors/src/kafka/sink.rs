//! The Kafka sink: one JSON message for each row, sent when a checkpoint holds it.

use anyhow::{Context, Result, ensure};
use mullion_model::json::RowEncoder;
use mullion_model::pipeline::KafkaTopic;
use mullion_model::schema::{WINDOW_END, WINDOW_START};
use mullion_model::service::Link;
use mullion_model::sink::{CommitId, Prepared, Sink, Start};
use mullion_model::{Diagnostic, Rows, Shape};

use super::client::Endpoint;
use super::token::{Message, Outbox, Token};
use super::writer::{Commit, Writer};

/// librdkafka's default for `message.max.bytes`.
const DEFAULT_MESSAGE_BYTES: usize = 1_000_000;
/// What librdkafka counts towards that limit besides a message's key and value.
const FRAMING_BYTES: usize = 36;

/// Writes one topic, exactly once for a `read_committed` reader.
pub(crate) struct KafkaSink {
    endpoint: Endpoint,
    id: String,
    /// The columns that pick a row's partition.
    key_fields: Vec<String>,
    /// The columns of a message's key. Without any, it has none.
    identity: Vec<String>,
    message_limit: usize,
    outbox: Outbox,
    writer: Option<Writer>,
}

impl KafkaSink {
    pub(crate) fn new(
        pipeline: &str,
        name: &str,
        topic: &KafkaTopic,
        shape: &Shape,
    ) -> Result<Self, Diagnostic> {
        let endpoint = Endpoint::new(topic)?;
        let message_limit = endpoint.properties.get("message.max.bytes").and_then(|limit| limit.parse().ok());
        let key_fields = shape.window_key.as_ref().unwrap_or(&shape.process_key).clone();
        let bounds = shape.window_key.iter().flat_map(|_| [WINDOW_START, WINDOW_END].map(String::from));
        Ok(Self {
            id: format!("mullion-{pipeline}.{name}.{}", endpoint.topic),
            endpoint,
            identity: key_fields.iter().cloned().chain(bounds).collect(),
            key_fields,
            message_limit: message_limit.unwrap_or(DEFAULT_MESSAGE_BYTES),
            outbox: Outbox::default(),
            writer: None,
        })
    }

    fn writer(&mut self) -> Result<&mut Writer> {
        self.writer.as_mut().context("the Kafka sink is not open")
    }
}

impl Sink for KafkaSink {
    fn needs(&self) -> Vec<String> {
        self.identity.clone()
    }

    fn open(&mut self, start: Start, link: Link) -> Result<()> {
        let resumed = match start {
            Start::Resumed(Prepared { id, token }) => Some((id, Token::decode(&token)?)),
            Start::Stateless | Start::Fresh => None,
        };
        let mut pending = None;
        if let Some((id, token)) = &resumed {
            pending = commit_of(*id, token);
            ensure!(
                pending.is_none() || token.topic == self.endpoint.topic,
                "the last checkpoint holds rows for the topic `{}`\n  help: run once more with that topic, and \
                 stop with SIGTERM or Ctrl-C before changing it",
                token.topic
            );
        }
        let resumed = resumed.as_ref().map(|(id, _)| *id);
        self.writer = Some(Writer::open(&self.endpoint, &self.id, resumed, pending.as_ref(), link)?);
        Ok(())
    }

    fn write(&mut self, rows: &Rows) -> Result<()> {
        let (fields, identity) = (project(rows, &self.key_fields)?, project(rows, &self.identity)?);
        let has_key = !self.identity.is_empty();
        let encoders = [&fields, &identity, rows].map(RowEncoder::new);
        let mut texts = [const { Vec::new() }; 3];
        for row in 0..rows.len {
            for (encoder, text) in encoders.iter().zip(&mut texts) {
                text.clear();
                encoder.write(row, text);
            }
            let [fields, identity, value] = &texts;
            let size = identity.len() + value.len() + FRAMING_BYTES;
            ensure!(
                size <= self.message_limit,
                "{}: a row is too large: its message has {size} bytes, and the limit is {}\n  help: raise \
                 `message.max.bytes` in `properties`, and the topic's `max.message.bytes`",
                self.endpoint.title(),
                self.message_limit
            );
            let key = has_key.then(|| (murmur2(fields) & 0x7fff_ffff, identity.as_slice()));
            self.outbox.push(&Message { key, value })?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        Ok(())
    }

    fn held_bytes(&self) -> usize {
        self.outbox.bytes()
    }

    fn prepare(&mut self, _: CommitId) -> Result<Vec<u8>> {
        let after = self.writer()?.last();
        Token { topic: self.endpoint.topic.clone(), after, parcel: self.outbox.empty()? }.encode()
    }

    fn commit(&mut self, prepared: &Prepared) -> Result<()> {
        let token = Token::decode(&prepared.token)?;
        self.writer()?.deliver(commit_of(prepared.id, &token).as_ref())
    }
}

/// `None` where there is nothing to deliver.
fn commit_of(id: CommitId, token: &Token) -> Option<Commit<'_>> {
    (token.parcel.count > 0).then_some(Commit { id, after: token.after, parcel: &token.parcel })
}

/// The named columns with no marks, so that a withdrawal has the key of the row that it withdraws.
fn project(rows: &Rows, names: &[String]) -> Result<Rows> {
    let pick = |name: &String| {
        let index =
            rows.schema.index_of(name).with_context(|| format!("the rows have no column `{name}`"))?;
        Ok((rows.schema.fields()[index].clone(), rows.columns[index].clone()))
    };
    let (fields, columns): (Vec<_>, Vec<_>) = names.iter().map(pick).collect::<Result<_>>()?;
    Ok(Rows::new(fields.into_iter().collect(), columns, rows.len))
}

/// The hash of Java's default partitioner.
fn murmur2(bytes: &[u8]) -> u32 {
    const SEED: u32 = 0x9747_b28c;
    const MIX: u32 = 0x5bd1_e995;
    let (words, tail) = bytes.as_chunks();
    let mut hash = words.iter().fold(SEED ^ bytes.len() as u32, |hash, &word| {
        let word = u32::from_le_bytes(word).wrapping_mul(MIX);
        hash.wrapping_mul(MIX) ^ (word ^ word >> 24).wrapping_mul(MIX)
    });
    if !tail.is_empty() {
        hash = (hash ^ tail.iter().rfold(0, |word, &byte| word << 8 | u32::from(byte))).wrapping_mul(MIX);
    }
    hash = (hash ^ hash >> 13).wrapping_mul(MIX);
    hash ^ hash >> 15
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_hash_as_in_the_java_client() {
        // From Apache Kafka's UtilsTest.
        for (key, hash) in [
            ("21", -973932308),
            ("foobar", -790332482),
            ("a-little-bit-long-string", -985981536),
            ("abc", 479470107),
        ] {
            assert_eq!(murmur2(key.as_bytes()) as i32, hash, "{key}");
        }
    }
}
