//! Delimited text.

mod header;
mod split;

use std::borrow::Cow;

use mullion_model::DataType;
use mullion_model::dead_letter::Location;
use mullion_model::pipeline::DecimalMark;

pub use header::{Columns, FirstLine};
pub use split::split;
use split::{Cell, Record};

use super::batch::ColumnBuffer;
use super::field::FieldReader;
use super::{Batch, check_utf8, json, number};

/// Decodes whole records, skipping those with nothing but delimiters.
pub fn decode_lines(text: &[u8], first_line: u64, columns: &Columns, batch: &mut Batch) {
    let mut reader = RecordReader::new(text, columns);
    let (mut start, mut line) = (0, first_line);
    while start < text.len() {
        let record = reader.split(start);
        let (bytes, location) = (&text[start..record.end], Location::Line(line));
        if let Err(reason) = reader.read(bytes, &record, batch).and_then(|()| batch.end_row(location)) {
            batch.roll_back();
            if !is_blank(bytes, columns.delimiter) {
                batch.reject(location, bytes.strip_suffix(b"\r").unwrap_or(bytes), reason);
            }
        }
        (start, line) = (record.end + 1, line + 1 + record.inner_lines);
    }
}

/// Decodes a message that is one record.
pub(super) fn decode_message(message: &[u8], location: Location, columns: &Columns, batch: &mut Batch) {
    let text = message.strip_prefix(b"\xef\xbb\xbf").unwrap_or(message);
    let mut reader = RecordReader::new(text, columns);
    let record = reader.split(0);
    let outcome = match text[record.end..].trim_ascii() {
        [] => reader.read(text, &record, batch).and_then(|()| batch.end_row(location)),
        _ => Err("the message holds more than one line of CSV".into()),
    };
    if let Err(reason) = outcome {
        batch.reject(location, message, reason);
    }
}

/// Spreadsheets save an empty row as its delimiters, and old programs end a file with Ctrl-Z.
fn is_blank(record: &[u8], delimiter: u8) -> bool {
    record.iter().all(|&byte| byte == delimiter || byte.is_ascii_whitespace() || byte == 0x1a)
}

struct RecordReader<'a> {
    text: &'a [u8],
    all_utf8: bool,
    columns: &'a Columns,
    /// The last record's cells, as far as the header has columns.
    cells: Vec<Cell>,
    cell_count: usize,
}

impl<'a> RecordReader<'a> {
    fn new(text: &'a [u8], columns: &'a Columns) -> Self {
        let all_utf8 = simdutf8::basic::from_utf8(text).is_ok();
        Self { text, all_utf8, columns, cells: vec![Cell::default(); columns.width], cell_count: 0 }
    }

    fn split(&mut self, start: usize) -> Record {
        let (cells, mut count) = (&mut self.cells[..], 0);
        let record = split(self.text, start, self.columns.delimiter, true, |cell| {
            if let Some(slot) = cells.get_mut(count) {
                *slot = cell;
            }
            count += 1;
        });
        self.cell_count = count;
        record.unwrap_or(Record { end: self.text.len(), inner_lines: 0, broken: true })
    }

    /// Appends the values of the record that was last split.
    fn read(&self, bytes: &[u8], record: &Record, batch: &mut Batch) -> Result<(), String> {
        if !self.all_utf8 {
            check_utf8(bytes)?;
        }
        let (count, width) = (self.cell_count, self.columns.width);
        if record.broken {
            return Err(format!("cell {} starts with a quote but does not end with one", count + 1));
        }
        if count != width {
            let cells = if count == 1 { "cell" } else { "cells" };
            return Err(format!("the row has {count} {cells} where {width} are expected"));
        }
        for (cell, paths) in &self.columns.embedded {
            let cell = &self.cells[*cell];
            let text = check_utf8(&self.text[cell.range.clone()])?;
            let text: Cow<str> = if cell.escaped { text.replace("\"\"", "\"").into() } else { text.into() };
            json::read_embedded(&text, paths, batch)?;
        }
        self.columns.sources.iter().try_for_each(|&(field, cell)| {
            let (reader, column) = (&batch.fields.readers[field], &mut batch.columns[field]);
            let cell = &self.cells[cell];
            if self.columns.delimiter == b';' {
                reader.warn_if_point_may_group(&self.text[cell.range.clone()]);
            }
            if !cell.range.is_empty() && self.shortcut(cell, reader, column).is_some() {
                return Ok(());
            }
            let text = check_utf8(&self.text[cell.range.clone()])?;
            match if self.columns.padded && !cell.quoted { text.trim() } else { text } {
                "" => reader.allow_missing("its cell is empty"),
                text if cell.escaped => reader.read(&text.replace("\"\"", "\""), column),
                text => reader.read(text, column),
            }
        })
    }

    /// Appends a value that is in its commonest spelling.
    #[inline(always)]
    fn shortcut(&self, cell: &Cell, reader: &FieldReader, column: &mut ColumnBuffer) -> Option<()> {
        let (text, start, end) = (self.text, cell.range.start, cell.range.end);
        let integer = || number::integer(text, start).filter(|found| found.1 == end).map(|found| found.0);
        match reader.data_type {
            DataType::String if !cell.escaped && !self.columns.padded => column.push_bytes(text, start..end),
            DataType::Int => column.push(integer()?),
            DataType::Float if reader.decimal != Some(DecimalMark::Comma) => {
                column.push_float(number::float(text, start).filter(|found| found.1 == end)?.0)
            }
            DataType::Timestamp if reader.time.has_shortcuts() => {
                column.push(
                    reader.time.of_iso(&text[start..end]).or_else(|| reader.time.of_count(integer()?))?,
                );
            }
            _ => return None,
        }
        Some(())
    }
}
