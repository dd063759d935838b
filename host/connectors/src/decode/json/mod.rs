//! JSON objects: one for each line or message, or in an array.
//!
//! The scanner takes well-formed records and gives up on all else. serde_json then reads the record afresh,
//! and either takes it or says what is wrong. The two must agree on every record that the scanner takes.

mod general;
mod paths;
mod records;
mod scanner;
#[cfg(test)]
mod tests;
mod values;

use mullion_model::dead_letter::Location;

pub use paths::Paths;
pub(super) use records::RecordReader;
use scanner::Scanner;
pub use values::{ValueEnd, first_value};

use super::Batch;

/// Decodes whole lines, skipping blank ones.
pub fn decode_lines(text: &[u8], first_line: u64, paths: &Paths, batch: &mut Batch) {
    if paths.element.is_some() {
        return explode_lines(text, first_line, paths, batch);
    }
    let all_utf8 = simdutf8::basic::from_utf8(text).is_ok();
    let mut scanner = Scanner::for_lines(text, paths, batch.fields);
    let (mut start, mut line) = (0, first_line);
    while start < text.len() {
        let location = Location::Line(line);
        // Only a record that the scanner gives up needs a search for its end.
        let scanned = scanner.record(start, &mut batch.columns).filter(|&end| {
            text.get(end).is_none_or(|&next| next == b'\n')
                && (all_utf8 || str::from_utf8(&text[start..end]).is_ok())
        });
        let end = scanned.filter(|_| batch.end_row(location).is_ok()).unwrap_or_else(|| {
            let end = memchr::memchr(b'\n', &text[start..]).map_or(text.len(), |length| start + length);
            let record = &text[start..end];
            if !is_blank(record) {
                decode_slowly(record.strip_suffix(b"\r").unwrap_or(record), location, paths, batch);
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

/// Besides spaces: the byte-order mark of a file that was appended to this one, or an old end-of-file mark.
fn is_blank(line: &[u8]) -> bool {
    matches!(line.trim_ascii(), b"" | b"\xef\xbb\xbf" | b"\x1a")
}

#[cold]
fn decode_slowly(record: &[u8], location: Location, paths: &Paths, batch: &mut Batch) {
    batch.roll_back();
    if let Err(reason) = general::read_record(record, paths, batch).and_then(|_| batch.end_row(location)) {
        batch.reject(location, record, reason);
    }
}
