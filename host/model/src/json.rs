//! Rows as JSON, and cells as plain text.
//!
//! Timestamps are ISO 8601 in UTC with milliseconds, dates are `YYYY-MM-DD`, bytes are base64, and a float
//! that is not finite is null.

use std::cell::Cell;

use arrow_buffer::NullBuffer;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde_json::Value;

use crate::time::{DAY_MILLIS, set_time_of_day, write_date, write_timestamp};
use crate::{Change, Column, Rows};

/// Writes the rows of one batch as JSON objects.
pub struct RowEncoder<'a> {
    rows: &'a Rows,
    members: Vec<(Label, CellEncoder<'a>)>,
}

/// `,"name":`
struct Label {
    /// Padded, because a copy of fixed size needs no call.
    bytes: Vec<u8>,
    len: usize,
}

impl Label {
    const BLOCK: usize = 32;

    fn new(name: &str) -> Self {
        let mut bytes = vec![b','];
        write_string(name, &mut bytes);
        bytes.push(b':');
        let len = bytes.len();
        bytes.resize(len.max(Self::BLOCK), 0);
        Self { bytes, len }
    }

    #[inline]
    fn write(&self, out: &mut Vec<u8>) {
        let end = out.len() + self.len;
        match <&[u8; Self::BLOCK]>::try_from(&self.bytes[..]) {
            Ok(block) => out.extend_from_slice(block),
            Err(_) => out.extend_from_slice(&self.bytes),
        }
        out.truncate(end);
    }
}

impl<'a> RowEncoder<'a> {
    /// Prepares everything that is the same for all rows.
    pub fn new(rows: &'a Rows) -> Self {
        let member = |(name, column)| (Label::new(name), CellEncoder::new(column));
        Self { rows, members: rows.schema.names().zip(&rows.columns).map(member).collect() }
    }

    /// Appends one object, with no line break. A withdrawal has `"_op":"delete"` and leaves out its nulls.
    pub fn write(&self, row: usize, out: &mut Vec<u8>) {
        let start = out.len();
        let mark = self.rows.mark(row);
        let withdrawn = mark.change == Change::Withdraw;
        for (label, cells) in &self.members {
            if !(withdrawn && cells.is_null(row)) {
                label.write(out);
                cells.write_json(row, out);
            }
        }
        if withdrawn {
            out.extend_from_slice(br#","_op":"delete""#);
        } else if mark.partial {
            out.extend_from_slice(br#","_partial":true"#);
        }
        // The first member's comma becomes the brace.
        match out.get_mut(start) {
            Some(comma) => *comma = b'{',
            None => out.push(b'{'),
        }
        out.push(b'}');
    }
}

/// One row as the object that [`RowEncoder`] writes.
pub fn to_value(rows: &Rows, row: usize) -> Value {
    let mut text = Vec::new();
    RowEncoder::new(rows).write(row, &mut text);
    serde_json::from_slice(&text).unwrap_or_default()
}

/// Writes the cells of one column.
pub struct CellEncoder<'a> {
    column: &'a Column,
    nulls: Option<&'a NullBuffer>,
    /// Neighbouring rows mostly share their day, so the text of the last time on a new day is kept.
    last_time: Cell<(i64, [u8; 24])>,
}

impl<'a> CellEncoder<'a> {
    /// An encoder for any of the column's rows.
    pub fn new(column: &'a Column) -> Self {
        let nulls = column.array().nulls().filter(|nulls| nulls.null_count() > 0);
        Self { column, nulls, last_time: Cell::new((0, *b"1970-01-01T00:00:00.000Z")) }
    }

    /// Whether the cell is written as null, as a float that is not finite is.
    #[inline]
    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.is_some_and(|nulls| nulls.is_null(row))
            || matches!(self.column, Column::Float(values) if !values.value(row).is_finite())
    }

    /// Appends the cell as a JSON value.
    #[inline]
    pub fn write_json(&self, row: usize, out: &mut Vec<u8>) {
        match self.column {
            _ if self.is_null(row) => out.extend_from_slice(b"null"),
            Column::String(values) => write_string(values.value(row), out),
            Column::Int(_) | Column::Float(_) | Column::Bool(_) => self.write_value(row, out),
            Column::Timestamp(_) | Column::Date(_) | Column::Bytes(_) => {
                out.push(b'"');
                self.write_value(row, out);
                out.push(b'"');
            }
        }
    }

    /// Appends the cell as UTF-8 text with no quotes or escapes. A null appends nothing.
    pub fn write_text(&self, row: usize, out: &mut Vec<u8>) {
        if !self.is_null(row) {
            self.write_value(row, out);
        }
    }

    #[inline(always)]
    fn write_value(&self, row: usize, out: &mut Vec<u8>) {
        match self.column {
            Column::String(values) => out.extend_from_slice(values.value(row).as_bytes()),
            Column::Int(values) => {
                out.extend_from_slice(itoa::Buffer::new().format(values.value(row)).as_bytes())
            }
            Column::Float(values) => {
                out.extend_from_slice(zmij::Buffer::new().format_finite(values.value(row)).as_bytes());
            }
            Column::Bool(values) => out.extend_from_slice(if values.value(row) { b"true" } else { b"false" }),
            Column::Timestamp(values) => self.write_time(values.value(row), out),
            Column::Date(values) => write_date(values.value(row).into(), out),
            Column::Bytes(values) => out.extend_from_slice(BASE64.encode(values.value(row)).as_bytes()),
        }
    }

    #[inline]
    fn write_time(&self, millis: i64, out: &mut Vec<u8>) {
        let (last, text) = self.last_time.get();
        if millis.div_euclid(DAY_MILLIS) == last.div_euclid(DAY_MILLIS) {
            out.extend_from_slice(&text);
            if let Some(time) = out.last_chunk_mut() {
                set_time_of_day(millis, time);
            }
            return;
        }
        let start = out.len();
        write_timestamp(millis, out);
        if let Ok(text) = out[start..].try_into() {
            self.last_time.set((millis, text));
        }
    }
}

#[inline]
fn write_string(text: &str, out: &mut Vec<u8>) {
    // No early exit, so that the loop is vectorised.
    if text.bytes().fold(false, |found, byte| found | (byte < b' ') | (byte == b'"') | (byte == b'\\')) {
        return out.extend_from_slice(Value::from(text).to_string().as_bytes());
    }
    out.push(b'"');
    out.extend_from_slice(text.as_bytes());
    out.push(b'"');
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{DataType, Field, Mark, Schema};

    fn every_type() -> Rows {
        let columns = vec![
            Column::String(vec![Some("é\"\\\n\u{1}"), None, Some("plain")].into()),
            Column::Int(vec![Some(i64::MIN), None, Some(7)].into()),
            Column::Float(vec![Some(3.0), None, Some(f64::NAN)].into()),
            Column::Bool(vec![Some(true), None, Some(false)].into()),
            Column::Timestamp(vec![Some(-1), None, Some(-1)].into()),
            Column::Date(vec![Some(18_170), None, Some(-1)].into()),
            Column::Bytes(vec![Some(&b"\xff\x00"[..]), None, Some(b"")].into()),
        ];
        let schema = DataType::ALL.into_iter().map(|data_type| Field::new(data_type.name(), data_type));
        Rows::new(schema.collect(), columns, 3)
    }

    fn lines(rows: &Rows) -> Vec<String> {
        let encoder = RowEncoder::new(rows);
        let line = |row| {
            let mut out = b"before".to_vec();
            encoder.write(row, &mut out);
            String::from_utf8(out.strip_prefix(b"before").unwrap().to_vec()).unwrap()
        };
        (0..rows.len).map(line).collect()
    }

    #[test]
    fn every_type_has_its_documented_form() {
        let expected = [
            r#"{"string":"é\"\\\n\u0001","int":-9223372036854775808,"float":3.0,"bool":true,"timestamp":"1969-12-31T23:59:59.999Z","date":"2019-10-01","bytes":"/wA="}"#,
            r#"{"string":null,"int":null,"float":null,"bool":null,"timestamp":null,"date":null,"bytes":null}"#,
            r#"{"string":"plain","int":7,"float":null,"bool":false,"timestamp":"1969-12-31T23:59:59.999Z","date":"1969-12-31","bytes":""}"#,
        ];
        assert_eq!(lines(&every_type()), expected);
    }

    #[test]
    fn marks_are_written_and_a_withdrawal_leaves_out_its_nulls() {
        let schema =
            [Field::new("a\"b", DataType::Int), Field::new("n", DataType::Int)].into_iter().collect();
        let mut rows =
            Rows::new(schema, vec![Column::Int(vec![1, 2].into()), Column::nulls(DataType::Int, 2)], 2);
        rows.marks = vec![
            Mark { change: Change::Withdraw, partial: false },
            Mark { change: Change::Replace, partial: true },
        ];
        assert_eq!(to_value(&rows, 0), json!({"a\"b": 1, "_op": "delete"}));
        assert_eq!(to_value(&rows, 1), json!({"a\"b": 2, "n": null, "_partial": true}));
    }

    #[test]
    fn each_time_is_its_own_whatever_came_before_it() {
        let times = vec![1, 86_399_999, 86_400_000, 86_400_001, i64::MAX, i64::MAX, -1];
        let name = "a name that is too long for one block";
        let schema = [Field::new(name, DataType::Timestamp)].into_iter().collect();
        let rows = Rows::new(schema, vec![Column::Timestamp(times.clone().into())], times.len());
        let expected =
            times.into_iter().map(|time| json!({name: crate::Timestamp(time).to_string()}).to_string());
        assert_eq!(lines(&rows), expected.collect::<Vec<_>>());
    }

    #[test]
    fn a_row_with_no_columns_is_an_empty_object() {
        assert_eq!(lines(&Rows::nulls(Schema::default(), 2)), ["{}", "{}"]);
    }

    #[test]
    fn plain_text_has_no_quotes_or_escapes() {
        let text = |column| {
            let mut out = Vec::new();
            (0..2).for_each(|row| CellEncoder::new(column).write_text(row, &mut out));
            String::from_utf8(out).unwrap()
        };
        let rows = every_type();
        let texts: Vec<_> = rows.columns.iter().map(text).collect();
        let time = "1969-12-31T23:59:59.999Z";
        assert_eq!(
            texts,
            ["é\"\\\n\u{1}", "-9223372036854775808", "3.0", "true", time, "2019-10-01", "/wA="]
        );
    }
}
