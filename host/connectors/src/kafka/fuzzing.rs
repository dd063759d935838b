//! The ways in for fuzzing.

use mullion_model::source::{Decoded, Positions};

use super::position::{Offsets, position};
use super::token::Token;
use super::transaction::Receipt;
use crate::decode::{MessageDecoder, Messages};

/// Decodes messages, for which the registry has `schema` under the id 0.
pub fn read_avro_messages(decoder: &MessageDecoder, schema: &str, mut messages: Messages) -> Decoded {
    messages.writers.insert(0, decoder.writer(&[schema.into()]));
    decoder.decode(&"input".into(), &messages)
}

/// Reads a position in a topic, and writes it again.
pub fn kafka_position(text: &str) -> Option<String> {
    let offsets = Offsets::parse("topic", &Positions::from([("topic/0".into(), text.into())])).ok()?.pop()?;
    Some(position(offsets.topic_id, offsets.next[&0]))
}

/// Reads a sink's receipt, and writes it again.
pub fn kafka_receipt(text: &str) -> Option<String> {
    Receipt::parse(text).map(Receipt::text)
}

/// Reads a sink's token, and all its messages.
pub fn kafka_token(bytes: &[u8]) {
    if let Ok(token) = Token::decode(bytes) {
        _ = token.parcel.unpack(|_| Ok(()));
    }
}
