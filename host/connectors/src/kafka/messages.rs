//! Turns rows into the messages of a topic: JSON, keyed by what identifies a row.

use anyhow::{Context, Result, ensure};
use mullion_model::json::RowEncoder;
use mullion_model::pipeline::KafkaTopic;
use mullion_model::schema::{WINDOW_END, WINDOW_START};
use mullion_model::{DeadLetter, Diagnostic, Rows, Shape};

use super::client::Endpoint;
use super::producer::Destination;
use super::token::{Message, Outbox, Parcel};

/// What librdkafka counts towards `message.max.bytes` besides a message's key and value.
const FRAMING_BYTES: usize = 36;

/// Collects the messages of the next commit.
pub struct RowMessages {
    destination: Destination,
    /// The columns that pick a row's partition.
    key_fields: Vec<String>,
    /// The columns of a message's key. Without any, it has none.
    identity: Vec<String>,
    message_limit: usize,
    outbox: Outbox,
}

impl RowMessages {
    /// For rows of this shape.
    pub fn new(topic: &KafkaTopic, shape: &Shape) -> Result<Self, Diagnostic> {
        let takes_letters = shape.schema == DeadLetter::schema();
        let destination = Destination { endpoint: Endpoint::new(topic)?, takes_letters };
        let key_fields = shape.window_key.as_ref().unwrap_or(&shape.process_key).clone();
        let bounds = shape.window_key.iter().flat_map(|_| [WINDOW_START, WINDOW_END].map(String::from));
        Ok(Self {
            identity: key_fields.iter().cloned().chain(bounds).collect(),
            key_fields,
            message_limit: destination.endpoint.message_limit(),
            destination,
            outbox: Outbox::default(),
        })
    }

    /// Where they are to go.
    pub fn destination(&self) -> &Destination {
        &self.destination
    }

    /// The columns of a message's key.
    pub fn identity(&self) -> &[String] {
        &self.identity
    }

    /// Adds one message for each row.
    pub fn push(&mut self, rows: &Rows) -> Result<()> {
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
                size <= self.message_limit || self.destination.takes_letters,
                "{}: a row is too large: its message has {size} bytes, and the limit is {}\n  help: raise \
                 `message.max.bytes` in `properties`, and the topic's `max.message.bytes`; the state is kept, and \
                 the row comes again at the next start",
                self.destination.endpoint.title(),
                self.message_limit
            );
            let key = has_key.then(|| (murmur2(fields) & 0x7fff_ffff, identity.as_slice()));
            self.outbox.push(&Message { key, value })?;
        }
        Ok(())
    }

    /// The size of the messages so far.
    pub fn bytes(&self) -> usize {
        self.outbox.bytes()
    }

    /// Takes them all out.
    pub fn take(&mut self) -> Result<Parcel> {
        self.outbox.empty()
    }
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
