//! What a checkpoint holds for a Kafka sink: a version byte, a header, and the messages, compressed.

use anyhow::{Context, Result, bail};
use mullion_model::sink::CommitId;
use serde::{Deserialize, Serialize};

const VERSION: u8 = 1;
const COMPRESSION_LEVEL: i32 = 1;

/// One row, ready to be sent.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Message<'a> {
    /// The hash that picks its partition, and its key. Only a window's row has them.
    #[serde(borrow)]
    pub(super) key: Option<(u32, &'a [u8])>,
    pub(super) value: &'a [u8],
}

/// Messages in order, end to end.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Outbox(Vec<u8>);

impl Outbox {
    pub(super) fn push(&mut self, message: &Message<'_>) {
        // What postcard writes for a `Message`, with each slice copied in one piece.
        self.0.push(u8::from(message.key.is_some()));
        if let Some((hash, key)) = message.key {
            self.push_varint(hash as usize);
            self.push_bytes(key);
        }
        self.push_bytes(message.value);
    }

    fn push_bytes(&mut self, bytes: &[u8]) {
        self.push_varint(bytes.len());
        self.0.extend_from_slice(bytes);
    }

    fn push_varint(&mut self, mut number: usize) {
        while number >= 0x80 {
            self.0.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.0.push(number as u8);
    }

    pub(super) fn bytes(&self) -> usize {
        self.0.len()
    }

    pub(super) fn messages(&self) -> Result<Vec<Message<'_>>> {
        let (mut messages, mut rest) = (Vec::new(), self.0.as_slice());
        while !rest.is_empty() {
            let (message, after) = postcard::take_from_bytes(rest).context(DAMAGED)?;
            messages.push(message);
            rest = after;
        }
        Ok(messages)
    }
}

const DAMAGED: &str = "the rows that the checkpoint holds for a Kafka sink are damaged";

/// The messages of one commit.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Token {
    pub(super) topic: String,
    /// The last commit that the topic had when these were prepared. While it still is, they are undelivered.
    pub(super) after: CommitId,
    pub(super) outbox: Outbox,
}

impl Token {
    pub(super) fn encode(&self) -> Result<Vec<u8>> {
        let mut bytes = postcard::to_extend(&(&self.topic, self.after), vec![VERSION])?;
        zstd::stream::copy_encode(self.outbox.0.as_slice(), &mut bytes, COMPRESSION_LEVEL)?;
        Ok(bytes)
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self> {
        let [VERSION, rest @ ..] = bytes else {
            bail!("the checkpoint of a Kafka sink was made by a newer version, or by another type of sink");
        };
        let ((topic, after), compressed) = postcard::take_from_bytes(rest).context(DAMAGED)?;
        Ok(Self { topic, after, outbox: Outbox(zstd::decode_all(compressed).context(DAMAGED)?) })
    }
}

#[cfg(test)]
mod tests {
    use mullion_model::sink::{CheckpointId, Lineage};

    use super::*;

    fn encoded(messages: &[Message<'_>]) -> Vec<u8> {
        let mut outbox = Outbox::default();
        messages.iter().for_each(|message| outbox.push(message));
        let after = CommitId { lineage: Lineage(7), checkpoint: CheckpointId(3) };
        Token { topic: "out".into(), after, outbox }.encode().unwrap()
    }

    #[test]
    fn messages_come_back_as_they_were_and_take_little_room() {
        let long = vec![b'x'; 100_000];
        let messages =
            [Message { key: Some((u32::MAX, b"k")), value: &long }, Message { key: None, value: b"" }];
        let bytes = encoded(&messages);
        assert!(bytes.starts_with(b"\x01\x03out\x07\x03") && bytes.len() < 200);
        assert_eq!(Token::decode(&bytes).unwrap().outbox.messages().unwrap(), messages);
    }

    #[test]
    fn a_cut_or_newer_token_is_refused() {
        let mut bytes = encoded(&[Message { key: None, value: b"{}" }]);
        assert!(Token::decode(&bytes[..bytes.len() - 1]).unwrap_err().to_string().contains("damaged"));
        bytes[0] = 2;
        assert!(Token::decode(&bytes).unwrap_err().to_string().contains("newer version"));
    }
}
