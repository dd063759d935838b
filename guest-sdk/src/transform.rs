//! Transforms, which turn each row into none, one or many.

use std::marker::PhantomData;

use crate::column::ColumnBuilder;
use crate::runner::Short;
use crate::{Cells, Record, Result, Row, Settings, Setup};

/// The short form of a transform, which adds columns to a row or drops it.
pub trait Transform: Default + 'static {
    /// The columns that it reads. A row with a null in a field that is not an `Option` is rejected.
    type Input<'a>: Row<'a>;
    /// The columns that it adds; `()` for none.
    type Output<'a>: Row<'a>;

    /// The row's new columns, or `None` to drop it.
    fn apply<'a>(&'a self, row: Self::Input<'a>) -> Option<Self::Output<'a>>;
}

/// The full form of a transform.
pub trait TransformOperator: Sized + 'static {
    /// What the pipeline file may set; `()` for nothing.
    type Settings: Settings;
    /// The columns that it always reads. A row with a null in a field that is not an `Option` is rejected.
    type Input<'a>: Row<'a>;
    /// The columns that it always writes.
    type Output<'a>: Row<'a>;

    /// Checks the settings and chooses further columns. The same setup must give the same operator.
    fn configure(settings: Self::Settings, setup: &mut Setup) -> Result<Self>;

    /// Emits what becomes of one row; nothing drops it. An error rejects the row, and takes back what it
    /// has emitted.
    fn apply<'a>(
        &'a mut self,
        row: Self::Input<'a>,
        record: &Record<'_>,
        out: &mut Emitter<Self>,
    ) -> Result<()>;

    /// Whether an output row has only the written columns. Otherwise they follow those of the input row.
    fn replaces_columns(&self) -> bool {
        false
    }

    /// Whether a row may become more than one. Otherwise that is a fault.
    fn one_to_many(&self) -> bool {
        false
    }
}

/// Takes a transform's output rows.
pub struct Emitter<T> {
    pub(crate) columns: Vec<ColumnBuilder>,
    pub(crate) parents: Vec<u32>,
    /// The input row at hand.
    pub(crate) parent: u32,
    pub(crate) operator: PhantomData<T>,
}

impl<T: TransformOperator> Emitter<T> {
    /// Emits a row. The result takes the columns that were added in [`Setup`].
    #[inline]
    pub fn emit(&mut self, output: T::Output<'_>) -> Cells<'_> {
        let row = self.parents.len();
        self.parents.push(self.parent);
        output.write(&mut self.columns, row);
        Cells { columns: &mut self.columns, row }
    }
}

impl<T: Transform> TransformOperator for Short<T> {
    type Settings = ();
    type Input<'a> = T::Input<'a>;
    type Output<'a> = T::Output<'a>;

    fn configure((): (), _: &mut Setup) -> Result<Self> {
        Ok(Self(T::default()))
    }

    #[inline]
    fn apply<'a>(&'a mut self, row: T::Input<'a>, _: &Record<'_>, out: &mut Emitter<Self>) -> Result<()> {
        if let Some(output) = self.0.apply(row) {
            out.emit(output);
        }
        Ok(())
    }
}
