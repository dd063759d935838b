//! What the full form of an operator gets beside its typed rows.

use crate::column::{ColumnBuilder, ColumnView};
use crate::{Error, InputColumn, KeyColumn, OutputColumn, OutputRow, Result, Row, Timestamp, Value, Window};

/// The input row at hand: its time, and the columns that were chosen in [`Setup`](crate::Setup).
pub struct Record<'a> {
    pub(crate) columns: &'a [ColumnView<'a>],
    pub(crate) row: usize,
    pub(crate) time: Timestamp,
}

impl<'a> Record<'a> {
    /// Its event time.
    #[inline]
    pub fn time(&self) -> Timestamp {
        self.time
    }

    /// Its value in a column, or `None` for a null.
    #[inline]
    pub fn get<T: Value + ?Sized>(&self, column: InputColumn<T>) -> Option<T::At<'a>> {
        T::read(&self.columns[column.index], self.row)
    }

    /// The operator's `Input`, whose columns come first.
    #[inline]
    pub(crate) fn typed<R: Row<'a>>(&self) -> Result<R> {
        R::read(self.columns, self.row).map_err(null_in)
    }
}

#[cold]
fn null_in(column: &str) -> Error {
    Error::new(format!("column \"{column}\" is null"))
}

/// The key and window whose aggregate is being finished.
pub struct Group<'a> {
    pub(crate) keys: &'a [ColumnView<'a>],
    pub(crate) row: usize,
    pub(crate) window: Window<'a>,
}

impl<'a> Group<'a> {
    /// The window.
    #[inline]
    pub fn window(&self) -> &Window<'a> {
        &self.window
    }

    /// The key's value in a column, or `None` for a null.
    #[inline]
    pub fn key<T: Value + ?Sized>(&self, column: KeyColumn<T>) -> Option<T::At<'a>> {
        T::read(&self.keys[column.index], self.row)
    }
}

/// The output row at hand, for the columns that were added in [`Setup`](crate::Setup).
///
/// A column that is not set is null. Setting one twice panics.
pub struct Cells<'a> {
    pub(crate) columns: &'a mut [ColumnBuilder],
    pub(crate) row: usize,
}

impl Cells<'_> {
    /// Sets one column.
    #[inline]
    pub fn set<T: Value + ?Sized>(&mut self, column: OutputColumn<T>, value: T::At<'_>) {
        T::write(&value, &mut self.columns[column.index], self.row);
    }

    /// Sets all the columns of `R`.
    #[inline]
    pub fn set_row<R: Row<'static>>(&mut self, columns: OutputRow<R>, row: R) {
        row.write(&mut self.columns[columns.index..], self.row);
    }
}
