//! Reading a batch's columns in place, and writing new ones.

use crate::DataType;
use crate::bindings::types::{Batch, Column};

/// One column of a batch that the host has passed.
#[derive(Clone, Copy)]
pub struct ColumnView<'a> {
    validity: &'a [u8],
    offsets: &'a [u32],
    data: &'a [u8],
    /// `data` again, for a string column, so that it is checked once and not for each row.
    text: &'a str,
}

impl<'a> ColumnView<'a> {
    pub(crate) fn new(column: &'a Column, data_type: DataType) -> Self {
        let text = match data_type {
            DataType::String => str::from_utf8(&column.data).expect("a string column is not UTF-8"),
            _ => "",
        };
        Self { validity: &column.validity, offsets: &column.offsets, data: &column.data, text }
    }

    pub(crate) fn all(batch: &'a Batch, types: &[DataType]) -> Vec<Self> {
        batch.columns.iter().zip(types).map(|(column, &data_type)| Self::new(column, data_type)).collect()
    }

    #[inline]
    pub(crate) fn has_value(&self, row: usize) -> bool {
        self.validity.get(row / 8).is_none_or(|bits| bits & (1 << (row % 8)) != 0)
    }

    #[inline]
    pub(crate) fn fixed<const N: usize>(&self, row: usize) -> [u8; N] {
        self.data.as_chunks().0[row]
    }

    #[inline]
    pub(crate) fn bytes(&self, row: usize) -> &'a [u8] {
        &self.data[self.offsets[row] as usize..self.offsets[row + 1] as usize]
    }

    #[inline]
    pub(crate) fn text(&self, row: usize) -> &'a str {
        &self.text[self.offsets[row] as usize..self.offsets[row + 1] as usize]
    }
}

/// One column of a reply. Rows are written in rising order, and those that are passed over are null.
pub struct ColumnBuilder {
    /// The bytes of one value, or `None` where `offsets` delimit them.
    width: Option<usize>,
    rows: usize,
    nulls: Vec<u32>,
    offsets: Vec<u32>,
    data: Vec<u8>,
}

impl ColumnBuilder {
    pub(crate) fn all(types: &[DataType], expected_rows: usize) -> Vec<Self> {
        let builder = |width: Option<usize>| Self {
            width,
            rows: 0,
            nulls: Vec::new(),
            offsets: if width.is_some() { Vec::new() } else { vec![0] },
            data: Vec::with_capacity(width.unwrap_or(0) * expected_rows),
        };
        types.iter().map(|data_type| builder(data_type.width())).collect()
    }

    #[inline]
    pub(crate) fn put_fixed<const N: usize>(&mut self, row: usize, value: [u8; N]) {
        self.claim(row);
        self.data.extend_from_slice(&value);
    }

    #[inline]
    pub(crate) fn put_bytes(&mut self, row: usize, value: &[u8]) {
        self.claim(row);
        self.data.extend_from_slice(value);
        self.offsets.push(self.data.len() as u32);
    }

    #[inline]
    fn claim(&mut self, row: usize) {
        if self.rows != row {
            self.pad(row);
        }
        self.rows += 1;
    }

    #[inline(never)]
    fn pad(&mut self, rows: usize) {
        assert!(self.rows <= rows, "a column was set twice for one row");
        self.nulls.extend(self.rows as u32..rows as u32);
        match self.width {
            Some(width) => self.data.resize(rows * width, 0),
            None => self.offsets.resize(rows + 1, self.data.len() as u32),
        }
        self.rows = rows;
    }

    /// Forgets all but the first `rows` rows.
    pub(crate) fn truncate(&mut self, rows: usize) {
        self.rows = self.rows.min(rows);
        self.nulls.truncate(self.nulls.partition_point(|&null| (null as usize) < rows));
        self.offsets.truncate(self.rows + 1);
        self.data
            .truncate(self.width.map_or_else(|| self.offsets[self.rows] as usize, |width| self.rows * width));
    }

    pub(crate) fn into_batch(columns: Vec<Self>, rows: usize) -> Batch {
        Batch { rows: rows as u32, columns: columns.into_iter().map(|column| column.finish(rows)).collect() }
    }

    fn finish(mut self, rows: usize) -> Column {
        self.pad(rows);
        let mut validity = vec![u8::MAX; if self.nulls.is_empty() { 0 } else { rows.div_ceil(8) }];
        for null in self.nulls {
            validity[null as usize / 8] &= !(1 << (null % 8));
        }
        Column { validity, offsets: self.offsets, data: self.data }
    }
}
