//! JSON objects: one for each line or message, or in an array.
//!
//! The scanner takes well-formed records and gives up on all else. serde_json then reads the record afresh,
//! and either takes it or says what is wrong. The two must agree on every record that the scanner takes.
//!
//! Both put off lists and JSON text that paths lead into. The record's reader gets to those last.

mod general;
mod loose;
mod paths;
mod records;
mod scanner;
#[cfg(test)]
mod tests;
mod values;

use mullion_model::dead_letter::Location;

pub use paths::Paths;
use paths::{Key, ROOT};
pub(super) use records::RecordReader;
pub use values::{ValueEnd, first_value};

use super::Batch;

/// Decodes whole lines, skipping blank ones.
pub fn decode_lines(text: &[u8], first_line: u64, paths: &Paths, batch: &mut Batch) {
    if batch.fields.explode() {
        return explode_lines(text, first_line, paths, batch);
    }
    let mut reader = RecordReader::for_lines(text, paths, batch);
    let (mut start, mut line) = (0, first_line);
    while start < text.len() {
        let location = Location::Line(line);
        // Only a record that the scanner gives up needs a search for its end.
        let end = reader.decode_line(start, location, batch).unwrap_or_else(|| {
            let end = memchr::memchr(b'\n', &text[start..]).map_or(text.len(), |length| start + length);
            let record = &text[start..end];
            if !is_blank(record) {
                reader.decode_slowly(record.strip_suffix(b"\r").unwrap_or(record), location, batch);
            }
            end
        });
        (start, line) = (end + 1, line + 1);
    }
}

fn explode_lines(text: &[u8], first_line: u64, paths: &Paths, batch: &mut Batch) {
    let (mut reader, mut start) = (RecordReader::new(text, paths, batch), 0);
    for (end, line) in memchr::memchr_iter(b'\n', text).chain([text.len()]).zip(first_line..) {
        if !is_blank(&text[start..end]) {
            reader.decode(start..end - usize::from(text[end - 1] == b'\r'), Location::Line(line), batch);
        }
        start = end + 1;
    }
}

/// Decodes the whole records of an array, or objects that span several lines.
pub fn decode_values(text: &[u8], mut line: u64, paths: &Paths, batch: &mut Batch) {
    let (mut reader, mut at, mut counted) = (RecordReader::new(text, paths, batch), 0, 0);
    while let Some(value) = first_value(&text[at..], true).filter(|value| !value.is_empty()) {
        let record = at + value.start..at + value.end;
        line += memchr::memchr_iter(b'\n', &text[counted..record.start]).count() as u64;
        (counted, at) = (record.start, record.end);
        reader.decode(record, Location::Line(line), batch);
    }
}

/// Appends what the paths find in the JSON text of a CSV cell or an Avro string. Other text holds nothing.
pub(super) fn read_embedded(text: &str, paths: &Paths, batch: &mut Batch) -> Result<(), String> {
    // These paths are their fields' only ones, so no row has their values yet.
    records::read_text(text, &Key::to(ROOT), paths, usize::MAX, &mut None, batch)
}

/// Besides spaces: the byte-order mark of a file that was appended to this one, or an old end-of-file mark.
fn is_blank(line: &[u8]) -> bool {
    matches!(line.trim_ascii(), b"" | b"\xef\xbb\xbf" | b"\x1a")
}
