//! The JSON scanner against serde_json.

use std::sync::LazyLock;

use mullion_connectors::decode::MessageDecoder;
use mullion_connectors::fuzzing::read_file;
use mullion_model::pipeline::{Format, SourceSpec};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::decoded::{Outcome, decoder, sources};

static SOURCES: LazyLock<[(MessageDecoder, SourceSpec); 2]> =
    LazyLock::new(|| sources(Format::Json).map(|source| (decoder(&source), source)));

/// Each line is a record.
pub fn records(input: &[u8]) {
    // The first tells a file's reader that each line is a record, and that they are UTF-8.
    let file = [b"{}\n".as_slice(), input].concat();
    let lines = Vec::from_iter(file.split(|&byte| byte == b'\n'));
    // The scanner gives up at a byte-order mark, and leaves all of the record to serde_json.
    let marked = Vec::from_iter(lines.iter().map(|&line| ["\u{feff}".as_bytes(), line].concat()));
    for (decoder, source) in &*SOURCES {
        let (scanned, expected) =
            (Outcome::of_messages(decoder, &lines), Outcome::of_messages(decoder, &marked));
        assert_eq!(scanned.rows, expected.rows);
        assert!(scanned.dead.iter().map(|it| &it.origin).eq(expected.dead.iter().map(|it| &it.origin)));

        let as_file = read_file(source, &file, usize::MAX, usize::MAX).expect("any lines can be read");
        assert_eq!(Outcome::of(as_file).rows, expected.rows);
        for (line, row) in &scanned.rows {
            check_row(lines[*line as usize - 1], row);
        }
    }
}

/// A row comes from JSON, but for numbers such as `NaN` and `+1`.
fn check_syntax(mut record: String) {
    let ends_word = |next: char| !next.is_ascii_alphanumeric() && !"+-.".contains(next);
    while let Err(error) = serde_json::from_str::<&RawValue>(&record) {
        // The error is in the number, or just after it.
        let before = record[..error.column()].trim_end_matches(ends_word);
        let start = before.trim_end_matches(|last| !ends_word(last)).len();
        let end = record[start..].find(ends_word).map_or(record.len(), |length| start + length);
        assert!(record[start..end].parse::<f64>().is_ok(), "a row comes from JSON: {error}");
        record.replace_range(start..end, "null");
    }
}

/// Against serde_json alone, which shares no code with either of our readers.
fn check_row(record: &[u8], row: &Value) {
    let record = str::from_utf8(record).expect("a row comes from UTF-8").trim_start_matches('\u{feff}');
    check_syntax(record.into());
    // This fails on numbers and strings that are fine as long as no field reads them.
    let Ok(record) = serde_json::from_str::<Value>(record) else { return };
    if record["s"].is_string() {
        assert_eq!(row["s0"], record["s"]);
    }
    if record["i"].is_i64() {
        assert_eq!(row["i1"], record["i"]);
    }
    if record["f"].is_number() {
        assert_eq!(row["f2"].as_f64(), record["f"].as_f64());
    }
}
