//! JSON objects, one for each line or message.
//!
//! The scanner takes well-formed records and gives up on all else. serde_json then reads the record afresh,
//! and either takes it or says what is wrong. The two must agree on every record that the scanner takes.

mod general;
mod paths;
mod scanner;
#[cfg(test)]
mod tests;

use std::ops::Range;

use mullion_model::dead_letter::Location;

pub use paths::Paths;
use scanner::Scanner;

use super::Batch;

/// Decodes whole lines, skipping blank ones.
pub fn decode_lines(text: &[u8], first_line: u64, paths: &Paths, batch: &mut Batch) {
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
            // The byte-order mark of a file that was appended to this one, or an old end-of-file mark.
            if !matches!(record.trim_ascii(), b"" | b"\xef\xbb\xbf" | b"\x1a") {
                decode_slowly(record.strip_suffix(b"\r").unwrap_or(record), location, paths, batch);
            }
            end
        });
        (start, line) = (end + 1, line + 1);
    }
}

/// Decodes the messages that lie in one buffer.
pub(super) struct MessageReader<'a> {
    text: &'a [u8],
    all_utf8: bool,
    paths: &'a Paths,
    scanner: Scanner<'a>,
}

impl<'a> MessageReader<'a> {
    /// `text` has a zero byte after each message, which no token or character can span.
    pub fn new(text: &'a [u8], paths: &'a Paths, batch: &Batch<'a>) -> Self {
        let all_utf8 = simdutf8::basic::from_utf8(text).is_ok();
        Self { text, all_utf8, paths, scanner: Scanner::for_messages(text, paths, batch.fields) }
    }

    pub fn decode(&mut self, message: Range<usize>, location: Location, batch: &mut Batch) {
        let record = &self.text[message.clone()];
        let taken = self.scanner.record(message.start, &mut batch.columns) == Some(message.end)
            && (self.all_utf8 || str::from_utf8(record).is_ok())
            && batch.end_row(location).is_ok();
        if !taken {
            decode_slowly(record, location, self.paths, batch);
        }
    }
}

#[cold]
fn decode_slowly(record: &[u8], location: Location, paths: &Paths, batch: &mut Batch) {
    batch.roll_back();
    if let Err(reason) = general::read_record(record, paths, batch).and_then(|()| batch.end_row(location)) {
        batch.reject(location, record, reason);
    }
}
