//! Reads any record with serde_json, or says what is wrong with it.

use std::ops::Range;
use std::{fmt, ptr};

use mullion_model::DataType;
use mullion_model::source::MAX_NESTING;
use serde::Deserializer;
use serde::de::{MapAccess, Visitor};
use serde_json::value::RawValue;

use super::loose;
use super::paths::{Key, List, Paths, ROOT};
use crate::decode::batch::ColumnBuffer;
use crate::decode::explode::TWO_LISTS;
use crate::decode::field::FieldReader;
use crate::decode::{Fields, check_utf8, quoted};

/// A list or a string that paths lead into. It is read after the rest of its record.
#[derive(Clone, Copy)]
pub struct Later<'a> {
    pub value: &'a str,
    pub key: &'a Key,
}

impl<'a> Later<'a> {
    /// How to explode it, if it is a list for that.
    pub fn list(&self) -> Option<&'a List> {
        self.key.list.as_deref().filter(|_| self.value.starts_with('['))
    }
}

/// Where a record's values go.
pub struct Reading<'a, 'r> {
    pub paths: &'a Paths,
    pub fields: &'r Fields,
    pub columns: &'r mut [ColumnBuffer],
    pub later: &'r mut Vec<Later<'a>>,
    /// The fields to pass over. A record may hold both JSON text and the keys that were flattened out of it.
    pub taken: &'r [usize],
}

impl<'a> Reading<'a, '_> {
    /// Appends the record's values.
    pub fn record(&mut self, record: &'a [u8]) -> Result<(), String> {
        let text = check_utf8(record)?.trim_start_matches('\u{feff}');
        if !text.trim_ascii_start().starts_with('{') {
            let is_table = text.contains([',', ';', '\t']) && !text.contains(['{', '}', '[']);
            let hint = if is_table { r#"; if the input is CSV, set `format = "csv"`"# } else { "" };
            return Err(format!("the record is not a JSON object: {}{hint}", quoted(text)));
        }
        if nesting(text) > MAX_NESTING {
            return Err(format!("the record is nested deeper than the limit of {MAX_NESTING} levels"));
        }
        self.object(text, ROOT)
    }

    /// Appends a well-formed value to the columns of all that want it.
    pub fn value(&mut self, value: &'a str, key: &'a Key) -> Result<(), String> {
        for &field in key.fields.iter().filter(|field| !self.taken.contains(field)) {
            read_field(value, &self.fields.readers[field], &mut self.columns[field])?;
        }
        if key.object.is_none() && key.list.is_none() { Ok(()) } else { self.inside(value, key) }
    }

    /// Follows the paths that lead on into a well-formed value.
    pub fn inside(&mut self, value: &'a str, key: &'a Key) -> Result<(), String> {
        let leads_on = match value.as_bytes() {
            [b'{', ..] => return key.object.map_or(Ok(()), |object| self.object(value, object)),
            [b'[', ..] => key.list.is_some() || self.paths.items(key).next().is_some(),
            [b'"', text @ ..] => matches!(text.trim_ascii_start(), [b'{' | b'[' | b'\\', ..]),
            _ => false,
        };
        if leads_on { self.put_off(Later { value, key }) } else { Ok(()) }
    }

    fn put_off(&mut self, new: Later<'a>) -> Result<(), String> {
        if new.list().is_some() && self.later.iter().any(|later| later.list().is_some()) {
            return Err(TWO_LISTS.into());
        }
        if self.later.iter().any(|later| ptr::eq(later.key, new.key)) {
            return Err(format!("the key {} appears more than once in the record", quoted(&new.key.name)));
        }
        self.later.push(new);
        Ok(())
    }

    fn object(&mut self, text: &'a str, object: usize) -> Result<(), String> {
        let find = |text: &str| Members { text, paths: self.paths, object }.find();
        let members =
            find(text).or_else(|_| find(&loose::mask(text))).map_err(|error| syntax_error(text, &error))?;
        members.into_iter().try_for_each(|(key, place)| self.value(&text[place], key))
    }
}

fn read_field(value: &str, reader: &FieldReader, column: &mut ColumnBuffer) -> Result<(), String> {
    let mismatch = |found| Err(format!("{reader} is {found}, but is declared as `{}`", reader.data_type));
    match value.as_bytes() {
        b"null" => Ok(()),
        [b'{' | b'[', ..] if reader.takes_json() => reader.read(value, column),
        [b'{', ..] => mismatch("an object"),
        [b'[', ..] => mismatch("a list"),
        [b'"', inside @ .., b'"'] if !inside.contains(&b'\\') => {
            reader.read(&value[1..=inside.len()], column)
        }
        [b'"', ..] => match serde_json::from_str::<String>(value) {
            Ok(text) => reader.read(&text, column),
            Err(_) => Err(format!("{reader}: {} holds half of a surrogate pair", quoted(value))),
        },
        // pandas writes it for a missing value of any type.
        [.., b'N' | b'n'] if loose::is_nan(value) => reader.allow_missing("NaN stands for no value"),
        _ if reader.data_type == DataType::Bytes => mismatch("no string"),
        _ => reader.read_canonical(value, column),
    }
}

/// Finds the wanted keys of an object, and where their values are in its text.
struct Members<'t, 'a> {
    text: &'t str,
    paths: &'a Paths,
    object: usize,
}

impl<'a> Members<'_, 'a> {
    fn find(self) -> serde_json::Result<Vec<(&'a Key, Range<usize>)>> {
        let mut parser = serde_json::Deserializer::from_str(self.text);
        parser.deserialize_map(self).and_then(|members| parser.end().map(|()| members))
    }
}

impl<'t, 'a> Visitor<'t> for Members<'t, 'a> {
    type Value = Vec<(&'a Key, Range<usize>)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'t>>(self, mut members: A) -> Result<Self::Value, A::Error> {
        let mut found = Vec::new();
        while let Some((name, value)) = members.next_entry::<String, &RawValue>()? {
            let start = value.get().as_ptr().addr() - self.text.as_ptr().addr();
            found.extend(
                self.paths
                    .key(self.object, name.as_bytes())
                    .map(|key| (key, start..start + value.get().len())),
            );
        }
        Ok(found)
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
