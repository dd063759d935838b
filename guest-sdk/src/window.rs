//! Window operators, which decide what windows a row belongs to.

use crate::runner::Short;
use crate::{Cells, Duration, Record, Result, Row, Settings, Setup, Timestamp, Windows};

/// A half-open span of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Window<'a> {
    /// Its first millisecond.
    pub start: Timestamp,
    /// The first millisecond after it, which must be later than `start`.
    pub end: Timestamp,
    /// It fires at its end, but takes records as if it ended at this time. See [`WindowKind::KeptFor`].
    pub keep_until: Timestamp,
    /// Unless it is empty, this identifies the window in place of its bounds. At most 256 bytes.
    pub label: &'a str,
}

impl<'a> Window<'a> {
    /// All of the years 1 to 9999. See [`WindowKind::Endless`].
    pub const ENDLESS: Self = Self::new(Timestamp(-62_135_596_800_000), Timestamp(253_402_300_799_999));

    /// The window from `start` up to `end`.
    #[inline]
    pub const fn new(start: Timestamp, end: Timestamp) -> Self {
        Self { start, end, keep_until: end, label: "" }
    }

    /// The same window with a label. A key has one row for each label, whose bounds span those of all the
    /// windows with that label that the key's records fell in.
    #[inline]
    pub fn labelled(self, label: &'a str) -> Self {
        Self { label, ..self }
    }

    /// The same window, taking records until `time` if that is after its end.
    #[inline]
    pub fn kept_until(self, time: Timestamp) -> Self {
        Self { keep_until: time.max(self.end), ..self }
    }

    /// Whether `time` is in it.
    #[inline]
    pub fn contains(&self, time: Timestamp) -> bool {
        self.start <= time && time < self.end
    }
}

/// How the host treats an operator's windows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WindowKind {
    /// Each window stands alone, and is kept until its end.
    Plain,
    /// Each window stands alone, and may be [kept](Window::kept_until) for up to this long after its end.
    KeptFor(Duration),
    /// A row has at most one window, with no label. Those of one key that overlap or touch become one.
    Merging,
    /// A row has at most one *slice*, and is added once however many windows hold that. Slices must not
    /// overlap, a window must be made of all the slices within its bounds, and neither has a label.
    Sliced,
    /// In place of its time, a row has its ordinal within its key, counted from 0, and bounds are ordinals too. A
    /// window fires when its key has had as many rows as its end says. It has no label.
    Counted,
    /// Each window is [`Window::ENDLESS`], which only the end of a finite input closes.
    Endless,
}

/// The short form of a window operator, which goes by time alone.
pub trait WindowRule: Default + 'static {
    /// The windows of a row with this time, such as an `Option` or an array. A row with none is not late.
    fn windows(&self, time: Timestamp) -> impl IntoIterator<Item = Window<'_>>;
}

/// The full form of a window operator.
pub trait WindowOperator: Sized + 'static {
    /// What the pipeline file may set; `()` for nothing.
    type Settings: Settings;
    /// The columns that it always reads. A row with a null in a field that is not an `Option` is rejected.
    type Input<'a>: Row<'a>;

    /// Checks the settings and chooses further columns. The same setup must give the same operator.
    fn configure(settings: Self::Settings, setup: &mut Setup) -> Result<Self>;

    /// Pushes each of a row's windows once, or its slice. An error rejects the row.
    fn assign(&mut self, row: Self::Input<'_>, record: &Record<'_>, windows: &mut Windows) -> Result<()>;

    /// How the host is to treat its windows.
    fn kind(&self) -> WindowKind {
        WindowKind::Plain
    }

    /// Pushes the windows that hold a slice, in rising order of end. Only for [`WindowKind::Sliced`].
    fn windows_of_slice(&self, slice: &Window<'_>, windows: &mut Windows) {
        windows.push(*slice);
    }

    /// Sets the columns that it added in [`Setup`] for a window's row. The bounds are the row's, so they may
    /// span several windows that were assigned.
    fn columns(&mut self, _window: &Window<'_>, _cells: &mut Cells<'_>) -> Result<()> {
        Ok(())
    }
}

impl<W: WindowRule> WindowOperator for Short<W> {
    type Settings = ();
    type Input<'a> = ();

    fn configure((): (), _: &mut Setup) -> Result<Self> {
        Ok(Self(W::default()))
    }

    #[inline]
    fn assign(&mut self, (): (), record: &Record<'_>, windows: &mut Windows) -> Result<()> {
        self.0.windows(record.time()).into_iter().for_each(|window| windows.push(window));
        Ok(())
    }
}
