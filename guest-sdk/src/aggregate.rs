//! Aggregates, which fold the rows of one key and window into one row.

use crate::runner::Short;
use crate::{Cells, Group, Record, Result, Row, Settings, Setup, State, StateIdentity, Window};

/// The short form of an aggregate, implemented on its accumulator.
///
/// The host may start from an empty accumulator, the `Default`, at any time and merge the parts later. So
/// [`merge`](Self::merge) must be associative, with the empty accumulator as its identity.
pub trait Aggregate: State + Default + 'static {
    /// The columns that it reads. A row with a null in a field that is not an `Option` is rejected.
    type Input<'a>: Row<'a>;
    /// The columns that it writes.
    type Output<'a>: Row<'a>;

    /// Takes in one row.
    fn add(&mut self, row: Self::Input<'_>);

    /// Takes in another part of the window, which comes after this one.
    fn merge(&mut self, other: Self);

    /// The window's row.
    fn finish<'a>(&'a self, window: &Window<'a>) -> Self::Output<'a>;

    /// The state's name, version and migrations.
    fn state() -> StateIdentity<Self> {
        StateIdentity::version(1)
    }
}

/// The full form of an aggregate, implemented on the configured operator. The laws of [`Aggregate`] hold.
pub trait AggregateOperator: Sized + 'static {
    /// What the pipeline file may set; `()` for nothing.
    type Settings: Settings;
    /// The accumulator, whose `Default` is the empty one.
    type State: State + Default + 'static;
    /// The columns that it always reads. A row with a null in a field that is not an `Option` is rejected.
    type Input<'a>: Row<'a>;
    /// The columns that it always writes.
    type Output<'a>: Row<'a>;

    /// See [`WholeWindowOperator`](crate::WholeWindowOperator).
    #[doc(hidden)]
    const WHOLE_WINDOW: bool = false;

    /// Checks the settings and chooses further columns. The same setup must give the same operator.
    fn configure(settings: Self::Settings, setup: &mut Setup) -> Result<Self>;

    /// Takes in one row. An error rejects the row, and undoes whatever this did to `state`.
    fn add(&mut self, state: &mut Self::State, row: Self::Input<'_>, record: &Record<'_>) -> Result<()>;

    /// Takes in another part of the window, which comes after `state`. After an error the host sets the
    /// window aside.
    fn merge(&self, state: &mut Self::State, other: Self::State) -> Result<()>;

    /// The window's row. After an error the host sets the window aside.
    fn finish<'a>(
        &'a self,
        state: &'a Self::State,
        group: &Group<'a>,
        cells: &mut Cells<'_>,
    ) -> Result<Self::Output<'a>>;

    /// The state's name, version and migrations. A setting that changes what the state means belongs in
    /// its name.
    fn state(&self) -> StateIdentity<Self::State> {
        StateIdentity::version(1)
    }
}

impl<A: Aggregate> AggregateOperator for Short<A> {
    type Settings = ();
    type State = A;
    type Input<'a> = A::Input<'a>;
    type Output<'a> = A::Output<'a>;

    fn configure((): (), _: &mut Setup) -> Result<Self> {
        Ok(Self(A::default()))
    }

    #[inline]
    fn add(&mut self, state: &mut A, row: A::Input<'_>, _: &Record<'_>) -> Result<()> {
        state.add(row);
        Ok(())
    }

    #[inline]
    fn merge(&self, state: &mut A, other: A) -> Result<()> {
        state.merge(other);
        Ok(())
    }

    #[inline]
    fn finish<'a>(&'a self, state: &'a A, group: &Group<'a>, _: &mut Cells<'_>) -> Result<A::Output<'a>> {
        Ok(state.finish(group.window()))
    }

    fn state(&self) -> StateIdentity<A> {
        A::state()
    }
}
