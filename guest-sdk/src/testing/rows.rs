//! Batches to give to an operator, and those that it returns.

use crate::bindings::types::{Batch, Column, Field};
use crate::column::{ColumnBuilder, ColumnView};
use crate::setup::{fields, known, owned};
use crate::{DataType, Row};

/// A batch of rows with named columns.
#[derive(Clone, Debug)]
pub struct Rows {
    fields: Vec<Field>,
    batch: Batch,
    pub(super) times: Vec<i64>,
}

impl Rows {
    /// These rows, all with the event time 0.
    pub fn new<'a, R: Row<'a>>(rows: impl IntoIterator<Item = R>) -> Self {
        Self::timed(rows.into_iter().map(|row| (0, row)))
    }

    /// These rows, each with its event time in milliseconds.
    pub fn timed<'a, R: Row<'a>>(rows: impl IntoIterator<Item = (i64, R)>) -> Self {
        let types: Vec<_> = R::COLUMNS.iter().map(|column| column.1).collect();
        let mut columns = ColumnBuilder::all(&types, 0);
        let mut times = Vec::new();
        for (time, row) in rows {
            row.write(&mut columns, times.len());
            times.push(time);
        }
        Self {
            fields: fields(owned(R::COLUMNS)),
            batch: ColumnBuilder::into_batch(columns, times.len()),
            times,
        }
    }

    /// Rows with no columns, at these event times.
    pub fn at(times: impl IntoIterator<Item = i64>) -> Self {
        Self::timed(times.into_iter().map(|time| (time, ())))
    }

    /// Reads the rows as `R`, which may leave columns out.
    ///
    /// # Panics
    /// If a column is missing, of another type, or null where `R` has no `Option`.
    pub fn to_vec<'a, R: Row<'a>>(&'a self) -> Vec<R> {
        let view = |&(name, wanted): &(&str, DataType)| {
            let (column, found) = self.column(name);
            assert_eq!(found, wanted, "the type of column \"{name}\"");
            ColumnView::new(column, wanted)
        };
        let columns: Vec<_> = R::COLUMNS.iter().map(view).collect();
        let read =
            |row| R::read(&columns, row).unwrap_or_else(|name| panic!("\"{name}\" is null in row {row}"));
        (0..self.times.len()).map(read).collect()
    }

    pub(super) fn written(fields: &[Field], batch: Batch) -> Self {
        Self { fields: fields.to_vec(), times: vec![0; batch.rows as usize], batch }
    }

    /// The columns that an operator asked for, as the host would pass them.
    pub(super) fn select(&self, fields: &[Field]) -> Batch {
        let select = |(name, wanted)| {
            let (column, found) = self.column(name);
            let mut column = column.clone();
            if (found, wanted) == (DataType::Int, DataType::Float) {
                for value in column.data.as_chunks_mut().0 {
                    *value = (i64::from_le_bytes(*value) as f64).to_le_bytes();
                }
            } else {
                assert_eq!(found, wanted, "the type of column \"{name}\"");
            }
            column
        };
        Batch { rows: self.batch.rows, columns: known(fields).map(select).collect() }
    }

    fn column(&self, name: &str) -> (&Column, DataType) {
        let found = known(&self.fields).zip(&self.batch.columns).find(|((known, _), _)| *known == name);
        let ((_, data_type), column) = found.unwrap_or_else(|| panic!("the rows have no column \"{name}\""));
        (column, data_type)
    }
}
