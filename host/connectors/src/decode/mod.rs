//! From raw records to columns.
//!
//! A format finds each declared field's text in a record. What that text means is decided in one place for
//! all formats, the field's reader. A record, or an element of one that is exploded, becomes one whole row
//! or one dead letter.

pub(crate) mod avro;
mod batch;
pub(crate) mod csv;
mod explode;
mod field;
pub(crate) mod json;
mod messages;
mod number;
mod path;
mod separators;
mod time;
mod word;

pub(crate) use batch::Batch;
pub(crate) use field::Fields;
pub use messages::{MessageDecoder, Messages};

/// How much of a record that is too large goes into its dead letter.
pub(crate) const EXCERPT_BYTES: usize = 1024;

const ENCODING_HELP: &str = r#"save the input as UTF-8, or set a file's `encoding`, such as "windows-1252""#;

/// Why a record that is too large is a dead letter.
pub(crate) fn oversize_reason() -> String {
    let limit = mullion_model::source::MAX_RECORD_BYTES >> 20;
    format!(
        "the record is larger than the limit of {limit} MiB; only its first {EXCERPT_BYTES} bytes are kept here"
    )
}

fn check_utf8(record: &[u8]) -> Result<&str, String> {
    simdutf8::compat::from_utf8(record).map_err(|error| {
        let at = error.valid_up_to();
        format!("the record is not UTF-8 (byte {} is {:#04x}); {ENCODING_HELP}", at + 1, record[at])
    })
}

/// The start of a user's text, in quotes and with control characters escaped, for a message.
fn quoted(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((cut, _)) => format!("{:?}…", &text[..cut]),
        None => format!("{text:?}"),
    }
}
