//! Aggregates that see all of a window's rows at once.

use std::cell::RefCell;

use crate::runner::Short;
use crate::{
    AggregateOperator, Cells, Fingerprint, Group, Record, Result, Row, Settings, Setup, State, StateIdentity,
    Timestamp, Window,
};

/// The short form of an aggregate that needs the whole window. The host appends rows as they come, so the cost
/// stays linear in the window's size.
pub trait WholeWindow: Default + 'static {
    /// The columns that it reads and keeps. A row with a null in a field that is not an `Option` is rejected.
    type Input: for<'a> Row<'a> + State + 'static;
    /// The columns that it writes.
    type Output<'a>: Row<'a>;

    /// The window's row. `rows` have their event times, and are in order of those; ties are in order of arrival.
    fn finish<'a>(&'a self, rows: Vec<(Timestamp, Self::Input)>, window: &Window<'a>) -> Self::Output<'a>;

    /// The state's name, version and migrations.
    fn state() -> StateIdentity<WindowRows<(Timestamp, Self::Input)>> {
        StateIdentity::version(1)
    }
}

/// The full form of [`WholeWindow`]. It keeps only what it chooses of each row, and nothing is sorted for it.
pub trait WholeWindowOperator: Sized + 'static {
    /// What the pipeline file may set; `()` for nothing.
    type Settings: Settings;
    /// What it keeps of a row, with the [time](Record::time) if it needs that. It must take at least one byte.
    type Kept: State + 'static;
    /// The columns that it always reads. A row with a null in a field that is not an `Option` is rejected.
    type Input<'a>: Row<'a>;
    /// The columns that it always writes.
    type Output<'a>: Row<'a>;

    /// Checks the settings and chooses further columns. The same setup must give the same operator.
    fn configure(settings: Self::Settings, setup: &mut Setup) -> Result<Self>;

    /// What to keep of one row, if anything. An error rejects the row.
    fn keep(&mut self, row: Self::Input<'_>, record: &Record<'_>) -> Result<Option<Self::Kept>>;

    /// The window's row. Slices and sessions come in time order, and the rows of each in order of arrival. After
    /// an error the host sets the window aside.
    fn finish<'a>(
        &'a self,
        rows: Vec<Self::Kept>,
        group: &Group<'a>,
        cells: &mut Cells<'_>,
    ) -> Result<Self::Output<'a>>;

    /// The state's name, version and migrations. A setting that changes what the state means belongs in
    /// its name.
    fn state(&self) -> StateIdentity<WindowRows<Self::Kept>> {
        StateIdentity::version(1)
    }
}

/// Some of the rows that a window has kept, as a migration sees them. They are stored end to end with no count,
/// so this cannot be a part of another state.
pub struct WindowRows<T>(RefCell<Vec<T>>);

impl<T> Default for WindowRows<T> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<T> FromIterator<T> for WindowRows<T> {
    fn from_iter<I: IntoIterator<Item = T>>(rows: I) -> Self {
        Self(RefCell::new(rows.into_iter().collect()))
    }
}

impl<T> IntoIterator for WindowRows<T> {
    type Item = T;
    type IntoIter = std::vec::IntoIter<T>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_inner().into_iter()
    }
}

impl<T: State> State for WindowRows<T> {
    const FINGERPRINT: Fingerprint = Fingerprint::of("rows").part(T::FINGERPRINT);

    fn size(&self) -> usize {
        self.0.borrow().iter().map(T::size).sum()
    }

    fn encode(&self, out: &mut &mut [u8]) {
        self.0.borrow().iter().for_each(|row| row.encode(out));
    }

    fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let mut rows = Vec::new();
        while let left @ 1.. = bytes.len() {
            rows.push(T::decode(bytes).filter(|_| bytes.len() < left)?);
        }
        Some(Self(RefCell::new(rows)))
    }
}

/// A [`WholeWindowOperator`] as an aggregate.
pub struct Whole<W>(W);

impl<W: WholeWindowOperator> AggregateOperator for Whole<W> {
    type Settings = W::Settings;
    type State = WindowRows<W::Kept>;
    type Input<'a> = W::Input<'a>;
    type Output<'a> = W::Output<'a>;

    const WHOLE_WINDOW: bool = true;

    fn configure(settings: W::Settings, setup: &mut Setup) -> Result<Self> {
        W::configure(settings, setup).map(Self)
    }

    #[inline]
    fn add(&mut self, rows: &mut Self::State, row: W::Input<'_>, record: &Record<'_>) -> Result<()> {
        rows.0.get_mut().extend(self.0.keep(row, record)?);
        Ok(())
    }

    fn merge(&self, rows: &mut Self::State, other: Self::State) -> Result<()> {
        rows.0.get_mut().extend(other);
        Ok(())
    }

    /// The runner finishes a state once, so the rows can be handed over without a copy.
    fn finish<'a>(
        &'a self,
        rows: &'a Self::State,
        group: &Group<'a>,
        cells: &mut Cells<'_>,
    ) -> Result<W::Output<'a>> {
        self.0.finish(rows.0.take(), group, cells)
    }

    fn state(&self) -> StateIdentity<Self::State> {
        self.0.state()
    }
}

impl<W: WholeWindow> WholeWindowOperator for Short<W> {
    type Settings = ();
    type Kept = (Timestamp, W::Input);
    type Input<'a> = W::Input;
    type Output<'a> = W::Output<'a>;

    fn configure((): (), _: &mut Setup) -> Result<Self> {
        Ok(Self(W::default()))
    }

    #[inline]
    fn keep(&mut self, row: W::Input, record: &Record<'_>) -> Result<Option<Self::Kept>> {
        Ok(Some((record.time(), row)))
    }

    fn finish<'a>(
        &'a self,
        mut rows: Vec<Self::Kept>,
        group: &Group<'a>,
        _: &mut Cells<'_>,
    ) -> Result<W::Output<'a>> {
        rows.sort_by_key(|row| row.0);
        Ok(self.0.finish(rows, group.window()))
    }

    fn state(&self) -> StateIdentity<WindowRows<Self::Kept>> {
        W::state()
    }
}
