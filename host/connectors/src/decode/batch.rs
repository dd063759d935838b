//! Columns under construction. A row's values are appended as they are found; a row that turns out bad is
//! taken off again.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::types::{ByteArrayType, Date32Type};
use arrow_array::{BooleanArray, GenericByteArray, PrimitiveArray};
use arrow_buffer::{BooleanBufferBuilder, Buffer, NullBuffer, OffsetBuffer};
use mullion_model::dead_letter::{Location, Origin};
use mullion_model::source::Decoded;
use mullion_model::{Column, DataType, DeadLetter, Rows};

use super::Fields;

/// Only input that repeats or unpacks long values comes near this. Arrow's offsets reach four times as far.
const MAX_COLUMN_BYTES: usize = 512 << 20;

/// The values of one field. All types share this layout, so that appending needs no dispatch.
#[derive(Default)]
pub struct ColumnBuffer {
    /// One for each value: the number itself, a float's bits, or where the value ends in `bytes`.
    cells: Vec<i64>,
    bytes: Vec<u8>,
    null_rows: Vec<usize>,
}

impl ColumnBuffer {
    /// Appends an int, bool, timestamp or date.
    #[inline(always)]
    pub fn push(&mut self, value: i64) {
        self.cells.push(value);
    }

    #[inline(always)]
    pub fn push_float(&mut self, value: f64) {
        self.cells.push(value.to_bits().cast_signed());
    }

    /// Appends part of `text`, which must be UTF-8 for a string column.
    #[inline(always)]
    pub fn push_bytes(&mut self, text: &[u8], part: Range<usize>) {
        let end = self.bytes.len() + part.len();
        // A copy of fixed size is two instructions, where one of the exact size is a call.
        match text[part.start..].first_chunk::<16>() {
            Some(block) if part.len() <= block.len() => {
                self.bytes.extend_from_slice(block);
                self.bytes.truncate(end);
            }
            _ => self.bytes.extend_from_slice(&text[part]),
        }
        self.cells.push(end as i64);
    }

    /// The number of values, with nulls.
    pub(super) fn len(&self) -> usize {
        self.cells.len()
    }

    fn push_null(&mut self) {
        self.null_rows.push(self.cells.len());
        self.cells.push(self.bytes.len() as i64);
    }

    /// Where the last value of a string or bytes column is. It is empty for other types.
    pub(super) fn last_bytes(&self) -> Range<usize> {
        match self.cells[..] {
            [.., start, _] if !self.bytes.is_empty() => start as usize..self.bytes.len(),
            _ => 0..self.bytes.len(),
        }
    }

    /// Fails where the column has no room for so many more bytes.
    pub(super) fn check_room(&self, bytes: usize) -> Result<(), &'static str> {
        let fits = self.bytes.len() + bytes <= MAX_COLUMN_BYTES;
        fits.then_some(()).ok_or("its values in one batch take more than 512 MiB; lower --batch-size")
    }

    /// Leaves the last value there so many times, which may be none.
    pub(super) fn repeat_last(&mut self, times: usize, data_type: DataType) {
        let (Some(&cell), row) = (self.cells.last(), self.cells.len().saturating_sub(1)) else { return };
        if times == 0 {
            self.truncate(row);
        } else if self.null_rows.last() == Some(&row) {
            (1..times).for_each(|_| self.push_null());
        } else if matches!(data_type, DataType::String | DataType::Bytes) {
            let value = self.last_bytes();
            for _ in 1..times {
                self.bytes.extend_from_within(value.clone());
                self.cells.push(self.bytes.len() as i64);
            }
        } else {
            self.cells.resize(row + times, cell);
        }
    }

    pub(super) fn truncate(&mut self, rows: usize) {
        self.cells.truncate(rows);
        while self.null_rows.pop_if(|row| *row >= rows).is_some() {}
        if !self.bytes.is_empty() {
            self.bytes.truncate(self.cells.last().map_or(0, |&end| end as usize));
        }
    }

    fn finish(self, data_type: DataType) -> Column {
        let nulls = (!self.null_rows.is_empty()).then(|| {
            let mut valid = BooleanBufferBuilder::new(self.cells.len());
            valid.append_n(self.cells.len(), true);
            self.null_rows.iter().for_each(|&row| valid.set_bit(row, false));
            NullBuffer::new(valid.finish())
        });
        match data_type {
            DataType::String => Column::String(self.into_byte_array(nulls)),
            DataType::Bytes => Column::Bytes(self.into_byte_array(nulls)),
            DataType::Int => Column::Int(PrimitiveArray::new(self.cells.into(), nulls)),
            DataType::Timestamp => Column::Timestamp(PrimitiveArray::new(self.cells.into(), nulls)),
            DataType::Float => Column::Float(PrimitiveArray::new(Buffer::from_vec(self.cells).into(), nulls)),
            DataType::Bool => {
                Column::Bool(BooleanArray::new(self.cells.iter().map(|&cell| cell != 0).collect(), nulls))
            }
            DataType::Date => {
                let days = self.cells.iter().map(|&cell| cell as i32).collect();
                Column::Date(PrimitiveArray::<Date32Type>::new(days, nulls))
            }
        }
    }

    /// A chunk is far below the 2 GiB that 32-bit offsets reach.
    fn into_byte_array<T: ByteArrayType<Offset = i32>>(
        self,
        nulls: Option<NullBuffer>,
    ) -> GenericByteArray<T> {
        let mut offsets = Vec::with_capacity(self.cells.len() + 1);
        offsets.push(0);
        offsets.extend(self.cells.iter().map(|&end| end as i32));
        GenericByteArray::new(OffsetBuffer::new(offsets.into()), Buffer::from_vec(self.bytes), nulls)
    }
}

/// The rows and dead letters of one chunk.
pub struct Batch<'a> {
    pub(super) fields: &'a Fields,
    /// One for each field.
    pub(super) columns: Vec<ColumnBuffer>,
    partition: &'a Arc<str>,
    locations: Vec<u64>,
    dead: Vec<DeadLetter>,
}

impl<'a> Batch<'a> {
    /// An empty batch with room for about `rows`.
    pub fn new(fields: &'a Fields, partition: &'a Arc<str>, rows: usize) -> Self {
        let column = |data_type| ColumnBuffer {
            cells: Vec::with_capacity(rows),
            bytes: Vec::with_capacity(if data_type == DataType::String { (rows + 1) * 16 } else { 0 }),
            null_rows: Vec::new(),
        };
        let columns = fields.readers.iter().map(|reader| column(reader.data_type)).collect();
        Self { fields, columns, partition, locations: Vec::with_capacity(rows), dead: Vec::new() }
    }

    /// The number of whole rows.
    pub(super) fn rows(&self) -> usize {
        self.locations.len()
    }

    /// The fields that have a value for `row` already.
    pub(super) fn fields_past(&self, row: usize) -> Vec<usize> {
        (0..self.columns.len()).filter(|&field| self.columns[field].len() > row).collect()
    }

    /// Keeps the values appended since the last row, if they make one.
    #[inline(always)]
    pub(super) fn end_row(&mut self, location: Location) -> Result<(), String> {
        let rows = self.rows() + 1;
        if self.columns.iter().any(|column| column.cells.len() != rows) {
            self.fill_missing()?;
        }
        let (Location::Line(number) | Location::Offset(number)) = location;
        self.locations.push(number);
        Ok(())
    }

    /// Notes rows whose values are all there.
    pub(super) fn add_rows(&mut self, location: Location, rows: usize) {
        let (Location::Line(number) | Location::Offset(number)) = location;
        self.locations.resize(self.rows() + rows, number);
    }

    fn fill_missing(&mut self) -> Result<(), String> {
        let row = self.rows();
        (0..self.columns.len()).try_for_each(|field| self.settle(field, row))
    }

    /// Sees that a field has one value or a null for `row`, which is its last.
    #[inline(always)]
    pub(super) fn settle(&mut self, field: usize, row: usize) -> Result<(), String> {
        if self.columns[field].cells.len() == row + 1 { Ok(()) } else { self.settle_odd(field, row) }
    }

    fn settle_odd(&mut self, field: usize, row: usize) -> Result<(), String> {
        let (column, reader) = (&mut self.columns[field], &self.fields.readers[field]);
        if column.cells.len() > row {
            return Err(format!("{reader} appears more than once in the record"));
        }
        reader.allow_missing("its key is absent or null (`from` can name another key)")?;
        column.push_null();
        Ok(())
    }

    /// Drops the values appended since the last row.
    pub(super) fn roll_back(&mut self) {
        let rows = self.rows();
        self.columns.iter_mut().for_each(|column| column.truncate(rows));
    }

    /// Gives up the current record.
    #[cold]
    pub fn reject(&mut self, location: Location, record: &[u8], reason: String) {
        self.roll_back();
        let origin = Some(Origin { partition: self.partition.clone(), location });
        self.dead.push(DeadLetter {
            step: self.fields.source.clone(),
            reason,
            origin,
            record: record.to_vec(),
        });
    }

    /// The rows as Arrow columns.
    pub fn finish(self) -> Decoded {
        let finish = |(column, reader): (ColumnBuffer, &super::field::FieldReader)| {
            reader.warn_if_implausible(&column.cells);
            reader.warn_if_always_missing(column.len(), column.null_rows.len());
            column.finish(reader.data_type)
        };
        let columns = self.columns.into_iter().zip(&self.fields.readers).map(finish).collect();
        let rows = Rows::new(self.fields.schema.clone(), columns, self.locations.len());
        Decoded { rows, locations: self.locations, sent_at: Vec::new(), dead: self.dead, tombstones: 0 }
    }
}
