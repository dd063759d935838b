//! Reads any record with serde_json, or says what is wrong with it.

use std::fmt;

use mullion_model::DataType;
use mullion_model::source::MAX_NESTING;
use serde::Deserializer;
use serde::de::{MapAccess, Visitor};
use serde_json::value::RawValue;

use super::paths::{Key, Paths, ROOT};
use crate::decode::batch::ColumnBuffer;
use crate::decode::field::FieldReader;
use crate::decode::{Batch, Fields, check_utf8, quoted};

/// The text of the list to explode, where it was met.
type List<'t> = Option<&'t str>;

/// Appends the record's values to the batch's columns.
pub fn read_record<'t>(record: &'t [u8], paths: &Paths, batch: &mut Batch) -> Result<List<'t>, String> {
    let text = check_utf8(record)?.trim_start_matches('\u{feff}');
    if !text.trim_ascii_start().starts_with('{') {
        let is_table = text.contains([',', ';', '\t']) && !text.contains(['{', '}', '[']);
        let hint = if is_table { r#"; if the input is CSV, set `format = "csv"`"# } else { "" };
        return Err(format!("the record is not a JSON object: {}{hint}", quoted(text)));
    }
    if nesting(text) > MAX_NESTING {
        return Err(format!("the record is nested deeper than the limit of {MAX_NESTING} levels"));
    }
    Object { object: ROOT, paths, fields: batch.fields, columns: &mut batch.columns }.read(text)
}

/// Appends a well-formed value to the columns of all that want it.
pub fn read_value<'t>(
    value: &'t str,
    key: &Key,
    paths: &Paths,
    fields: &Fields,
    columns: &mut [ColumnBuffer],
) -> Result<List<'t>, String> {
    key.fields
        .iter()
        .try_for_each(|&field| read_field(value, &fields.readers[field], &mut columns[field]))?;
    match key.object {
        Some(object) if value.starts_with('{') => Object { object, paths, fields, columns }.read(value),
        _ => Ok((key.is_list && value.starts_with('[')).then_some(value)),
    }
}

/// The one list of a record.
pub fn only_list<'t>(before: List<'t>, found: List<'t>) -> Result<List<'t>, String> {
    match (before, found) {
        (Some(_), Some(_)) => Err("the list to explode appears more than once in the record".into()),
        _ => Ok(before.or(found)),
    }
}

fn read_field(value: &str, reader: &FieldReader, column: &mut ColumnBuffer) -> Result<(), String> {
    let mismatch = |found| Err(format!("{reader} is {found}, but is declared as `{}`", reader.data_type));
    match value.as_bytes() {
        [b'n', ..] => Ok(()),
        [b'{', ..] => mismatch("an object"),
        [b'[', ..] => mismatch("a list"),
        [b'"', inside @ .., b'"'] if !inside.contains(&b'\\') => {
            reader.read(&value[1..=inside.len()], column)
        }
        [b'"', ..] => match serde_json::from_str::<String>(value) {
            Ok(text) => reader.read(&text, column),
            Err(_) => Err(format!("{reader}: {} holds half of a surrogate pair", quoted(value))),
        },
        _ if reader.data_type == DataType::Bytes => mismatch("no string"),
        _ => reader.read_canonical(value, column),
    }
}

struct Object<'a> {
    object: usize,
    paths: &'a Paths,
    fields: &'a Fields,
    columns: &'a mut [ColumnBuffer],
}

impl Object<'_> {
    fn read(self, text: &str) -> Result<List<'_>, String> {
        let mut parser = serde_json::Deserializer::from_str(text);
        let outcome = parser.deserialize_map(self).and_then(|values| parser.end().map(|()| values));
        outcome.map_err(|error| syntax_error(text, &error))?
    }
}

impl<'de> Visitor<'de> for Object<'_> {
    /// The first bad value. It counts only if the syntax holds to the end.
    type Value = Result<List<'de>, String>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Self::Value, A::Error> {
        let mut outcome = Ok(None);
        while let Some((name, value)) = members.next_entry::<String, &RawValue>()? {
            if let (&Ok(list), Some(key)) = (&outcome, self.paths.key(self.object, name.as_bytes())) {
                let found = read_value(value.get(), key, self.paths, self.fields, self.columns);
                outcome = found.and_then(|found| only_list(list, found));
            }
        }
        Ok(outcome)
    }
}

fn syntax_error(text: &str, error: &serde_json::Error) -> String {
    // The record's line is the dead letter's to give.
    let reason =
        format!("the record is not valid JSON: {error}").replace(" at line 1 column ", " at column ");
    match text.get(error.column().saturating_sub(1)..) {
        Some(rest) if error.line() == 1 && !error.is_eof() => {
            format!("{reason}, where it reads {}", quoted(rest))
        }
        _ => reason,
    }
}

/// serde_json sets no limit to the depth of a value that it only skips.
fn nesting(text: &str) -> usize {
    let (mut depth, mut deepest, mut in_string) = (0_usize, 0, false);
    let mut bytes = text.bytes();
    while let Some(byte) = bytes.next() {
        match (byte, in_string) {
            (b'"', _) => in_string = !in_string,
            (b'\\', true) => _ = bytes.next(),
            (b'{' | b'[', false) => depth += 1,
            (b'}' | b']', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}
