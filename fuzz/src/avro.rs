//! Avro's schemas, records and container files.

use std::sync::LazyLock;

use mullion_connectors::decode::MessageDecoder;
use mullion_connectors::fuzzing::{read_avro_messages, read_file};
use mullion_model::pipeline::{Format, SourceSpec};

use crate::decoded::{Outcome, decoder, messages, sources};

const MARKER: &[u8] = b"\xf1sixteen\x00\xfe\x80bytes";

static SOURCES: LazyLock<[(MessageDecoder, SourceSpec); 2]> =
    LazyLock::new(|| sources(Format::Avro).map(|source| (decoder(&source), source)));

pub fn file(input: &[u8]) {
    for (_, source) in &*SOURCES {
        _ = read_file(source, input, 1 + input.len() % 64, 2).map(Outcome::of);
    }
}

/// A schema and a record, which must give the same rows in a message and in a file.
pub fn record(input: &[u8]) {
    let [schema, record @ [_, ..]] = crate::parts(input)[..] else { return };
    let Ok(text) = str::from_utf8(schema) else { return };
    // Its header has one entry, and its one block has one record.
    let (header, entry) = (b"Obj\x01\x02".as_slice(), [sized(b"avro.schema"), sized(schema)].concat());
    let file = [header, &entry, &[0], MARKER, &[2], &sized(record), MARKER].concat();
    for (decoder, source) in &*SOURCES {
        let framed = messages(&[[[0; 5].as_slice(), record].concat()]);
        let as_message = Outcome::of([read_avro_messages(decoder, text, framed)]);
        let as_file = read_file(source, &file, usize::MAX, usize::MAX).map(Outcome::of);
        if !as_message.rows.is_empty() {
            assert_eq!(as_file.as_ref().map(|outcome| &outcome.rows), Ok(&as_message.rows));
        }
        assert!(as_file.unwrap_or_default().rows.len() <= record.len(), "rows came from no bytes");
    }
}

/// The bytes after their length, as Avro writes them.
fn sized(bytes: &[u8]) -> Vec<u8> {
    let (mut written, mut zigzag) = (Vec::new(), bytes.len() << 1);
    while zigzag >= 0x80 {
        written.push(zigzag as u8 | 0x80);
        zigzag >>= 7;
    }
    written.push(zigzag as u8);
    written.extend_from_slice(bytes);
    written
}
