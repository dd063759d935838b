//! Avro, in container files and in Confluent's framing.
//!
//! The writer's `schema` and the declared fields make a `plan`, which says for each value whether to skip it or
//! which column takes it. A `record` is then read in one pass, and no tree of values is built. All that a
//! record claims about its own lengths is checked against the bytes that are there.

mod container;
mod plan;
mod record;
mod schema;
mod text;
mod value;
mod wire;

use std::collections::BTreeMap;
use std::sync::Arc;

use mullion_model::dead_letter::Location;

pub use container::{Container, MAX_BLOCK_BYTES, Marker, block_at};
pub use plan::Plan;
use wire::Cursor;

use super::Batch;

/// How to read what was written with one schema, or why that cannot be done.
pub type Writer = Result<Arc<Plan>, String>;

/// By the id that the registry gave the schema.
pub type Writers = BTreeMap<u32, Writer>;

/// The id of a message's schema, and the record after it.
#[inline]
pub fn unframe(message: &[u8]) -> Option<(u32, &[u8])> {
    let (&[0, id @ ..], record) = message.split_first_chunk::<5>()? else { return None };
    Some((u32::from_be_bytes(id), record))
}

/// Decodes a message in Confluent's framing.
pub(super) fn decode_message(message: &[u8], location: Location, writers: &Writers, batch: &mut Batch) {
    if let Err(reason) = read_message(message, location, writers, batch) {
        batch.reject(location, message, reason);
    }
}

fn read_message(
    message: &[u8],
    location: Location,
    writers: &Writers,
    batch: &mut Batch,
) -> Result<(), String> {
    let (id, record) = unframe(message).ok_or_else(|| unframed(message))?;
    let plan = match writers.get(&id) {
        Some(Ok(plan)) => plan,
        Some(Err(why)) => return Err(format!("the message names schema {id}, but {why}")),
        None => return Err(format!("the message names schema {id}, which is not known")),
    };
    let (mut cursor, misfit) =
        (Cursor::new(record), |how| format!("the message does not fit schema {id}: {how}"));
    let values = record::read(plan, &mut cursor, batch).map_err(|how| misfit(how.to_string()))?;
    match cursor.left() {
        0 => values.keep(location, message, batch),
        left => Err(misfit(format!("{left} bytes follow the record"))),
    }
}

fn unframed(message: &[u8]) -> String {
    let hint = match message {
        [0, ..] => return "the message ends within the id of its schema".into(),
        [] => return "the message is empty, so it has no magic byte".into(),
        [b'{', ..] => r#"; if the topic holds JSON, set `format = "json"`"#,
        _ => "; Avro on a topic needs Confluent's framing",
    };
    format!("the message starts with {:#04x}, and not with the magic byte 0x00{hint}", message[0])
}
