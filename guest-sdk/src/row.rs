//! Rows as structs.

use crate::DataType;
use crate::column::{ColumnBuilder, ColumnView};

/// A struct whose fields are columns. [Derive](macro@crate::Row) it. `()` is the row with no columns.
///
/// `'a` is how long its fields may borrow from the batch.
#[diagnostic::on_unimplemented(message = "`{Self}` is not a row", note = "add `#[derive(Row)]` to it")]
pub trait Row<'a>: Sized {
    /// The name and type of each column, in order.
    const COLUMNS: &'static [(&'static str, DataType)];

    /// The error names a column that is null but not an `Option`.
    #[doc(hidden)]
    fn read(columns: &[ColumnView<'a>], row: usize) -> Result<Self, &'static str>;
    #[doc(hidden)]
    fn write(&self, columns: &mut [ColumnBuilder], row: usize);
}

impl<'a> Row<'a> for () {
    const COLUMNS: &'static [(&'static str, DataType)] = &[];

    #[inline]
    fn read(_: &[ColumnView<'a>], _: usize) -> Result<Self, &'static str> {
        Ok(())
    }

    #[inline]
    fn write(&self, _: &mut [ColumnBuilder], _: usize) {}
}
