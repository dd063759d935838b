//! What a checkpoint holds for a Kafka sink: a version byte, a header, and the messages.
//!
//! Messages are compressed in blocks as they come and unpacked a block at a time as they go, so that a
//! commit is never in memory at its full size.

use anyhow::{Context, Result, bail};
use mullion_model::sink::CommitId;
use rdkafka::producer::BaseRecord;
use serde::{Deserialize, Serialize};

use crate::retry::Fault;

const VERSION: u8 = 1;
const COMPRESSION_LEVEL: i32 = 1;
/// A block ends with the message that brings it to this size, which stays in a core's cache.
const BLOCK_BYTES: usize = 256 << 10;
const DAMAGED: &str = "the rows that the checkpoint holds for a Kafka sink are damaged";

/// One row, ready to be sent.
#[derive(Debug, PartialEq, Eq, Deserialize)]
pub(super) struct Message<'a> {
    /// The hash that picks its partition, and its key, where the row has one.
    #[serde(borrow)]
    pub(super) key: Option<(u32, &'a [u8])>,
    pub(super) value: &'a [u8],
}

impl<'a> Message<'a> {
    /// What a producer sends for it, to a topic of so many partitions.
    pub(super) fn record(&self, topic: &'a str, partitions: usize) -> BaseRecord<'a, [u8], [u8]> {
        let record = BaseRecord::to(topic).payload(self.value);
        match self.key {
            Some((hash, key)) => record.key(key).partition((hash as usize % partitions) as i32),
            None => record,
        }
    }
}

/// Collects the messages of the next commit.
#[derive(Default)]
pub(super) struct Outbox {
    parcel: Parcel,
    /// The size of the parcel's blocks before they were compressed.
    packed_bytes: usize,
    open_block: Vec<u8>,
}

impl Outbox {
    pub(super) fn push(&mut self, message: &Message<'_>) -> Result<()> {
        // What postcard writes for a `Message`, with each slice copied in one piece.
        self.open_block.push(u8::from(message.key.is_some()));
        if let Some((hash, key)) = message.key {
            self.push_varint(hash as usize);
            self.push_bytes(key);
        }
        self.push_bytes(message.value);
        self.parcel.count += 1;
        self.parcel.largest_value = self.parcel.largest_value.max(message.value.len());
        if self.open_block.len() >= BLOCK_BYTES { self.end_block() } else { Ok(()) }
    }

    /// The size of the messages as they will be sent. That, and not their memory, is what a transaction takes.
    pub(super) fn bytes(&self) -> usize {
        self.packed_bytes + self.open_block.len()
    }

    /// Takes out all messages so far.
    pub(super) fn empty(&mut self) -> Result<Parcel> {
        if !self.open_block.is_empty() {
            self.end_block()?;
        }
        self.packed_bytes = 0;
        Ok(std::mem::take(&mut self.parcel))
    }

    fn end_block(&mut self) -> Result<()> {
        let mut block = zstd::bulk::compress(&self.open_block, COMPRESSION_LEVEL)?;
        block.shrink_to_fit();
        self.parcel.blocks.push(block);
        self.packed_bytes += self.open_block.len();
        self.open_block.clear();
        Ok(())
    }

    fn push_bytes(&mut self, bytes: &[u8]) {
        self.push_varint(bytes.len());
        self.open_block.extend_from_slice(bytes);
    }

    fn push_varint(&mut self, mut number: usize) {
        while number >= 0x80 {
            self.open_block.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.open_block.push(number as u8);
    }
}

/// Messages in order, compressed.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Parcel {
    pub(super) count: usize,
    pub(super) largest_value: usize,
    blocks: Vec<Vec<u8>>,
}

impl Parcel {
    /// Shows each message to `visit`, until that fails.
    pub(super) fn unpack(
        &self,
        mut visit: impl FnMut(Message<'_>) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let damaged = || Fault::Lasting(DAMAGED.into());
        let mut unpacked = Vec::new();
        for block in &self.blocks {
            unpacked.clear();
            zstd::stream::copy_decode(block.as_slice(), &mut unpacked).map_err(|_| damaged())?;
            let mut rest = unpacked.as_slice();
            while !rest.is_empty() {
                let (message, after) = postcard::take_from_bytes(rest).map_err(|_| damaged())?;
                visit(message)?;
                rest = after;
            }
        }
        Ok(())
    }
}

/// The messages of one commit.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Token {
    pub(super) topic: String,
    /// The last commit that the topic had when these were prepared. While it still is, they are undelivered.
    pub(super) after: CommitId,
    pub(super) parcel: Parcel,
}

impl Token {
    pub(super) fn encode(&self) -> Result<Vec<u8>> {
        Ok(postcard::to_extend(self, vec![VERSION])?)
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self> {
        let [VERSION, rest @ ..] = bytes else {
            bail!("the checkpoint of a Kafka sink was made by a newer version");
        };
        postcard::from_bytes(rest).context(DAMAGED)
    }
}

#[cfg(test)]
mod tests {
    use mullion_model::sink::{CheckpointId, Lineage};

    use super::*;

    fn encoded(messages: &[Message<'_>]) -> Vec<u8> {
        let mut outbox = Outbox::default();
        messages.iter().for_each(|message| outbox.push(message).unwrap());
        let after = CommitId { lineage: Lineage(7), checkpoint: CheckpointId(3) };
        Token { topic: "out".into(), after, parcel: outbox.empty().unwrap() }.encode().unwrap()
    }

    #[test]
    fn messages_come_back_as_they_were_and_take_little_room() {
        let long = vec![b'x'; 2 * BLOCK_BYTES];
        let messages = [
            Message { key: None, value: b"{}" },
            Message { key: Some((u32::MAX, b"k")), value: &long },
            Message { key: None, value: b"" },
        ];
        let bytes = encoded(&messages);
        assert!(bytes.starts_with(b"\x01\x03out\x07\x03\x03") && bytes.len() < 200);

        let (parcel, mut expected) = (Token::decode(&bytes).unwrap().parcel, messages.iter());
        let compare = |message: Message<'_>| {
            assert_eq!(Some(&message), expected.next());
            Ok(())
        };
        parcel.unpack(compare).unwrap();
        assert_eq!((expected.len(), parcel.blocks.len(), parcel.largest_value), (0, 2, long.len()));
    }

    #[test]
    fn a_cut_or_newer_token_is_refused() {
        let mut bytes = encoded(&[Message { key: None, value: b"{}" }]);
        assert!(Token::decode(&bytes[..bytes.len() - 1]).unwrap_err().to_string().contains("damaged"));
        bytes[0] = 2;
        assert!(Token::decode(&bytes).unwrap_err().to_string().contains("newer version"));
    }
}
