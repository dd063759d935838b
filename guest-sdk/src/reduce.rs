//! Aggregates that combine two rows into one of the same columns.

use crate::{AggregateOperator, Cells, Group, OutputRow, Record, Result, Row, Setup, State, StateIdentity};

/// The shortest form of an aggregate, implemented on the row that it both reads and writes.
pub trait Reduce: for<'a> Row<'a> + State + 'static {
    /// Combines this with a row that comes after it. It must be associative.
    fn reduce(self, next: Self) -> Self;

    /// The state's name, version and migrations.
    fn state() -> StateIdentity<Option<Self>> {
        StateIdentity::version(1)
    }
}

/// The full form of a [`Reduce`].
pub struct Reducing<R>(OutputRow<R>);

impl<R: Reduce> AggregateOperator for Reducing<R> {
    type Settings = ();
    type State = Option<R>;
    type Input<'a> = R;
    type Output<'a> = ();

    fn configure((): (), setup: &mut Setup) -> Result<Self> {
        Ok(Self(setup.write_row()))
    }

    #[inline]
    fn add(&mut self, state: &mut Option<R>, row: R, _: &Record<'_>) -> Result<()> {
        self.merge(state, Some(row))
    }

    #[inline]
    fn merge(&self, state: &mut Option<R>, other: Option<R>) -> Result<()> {
        *state = state.take().into_iter().chain(other).reduce(R::reduce);
        Ok(())
    }

    /// An empty accumulator gives nulls.
    fn finish<'a>(&'a self, state: &'a Option<R>, _: &Group<'a>, cells: &mut Cells<'_>) -> Result<()> {
        state.iter().for_each(|row| row.write(&mut cells.columns[self.0.index..], cells.row));
        Ok(())
    }

    fn state(&self) -> StateIdentity<Option<R>> {
        R::state()
    }
}
