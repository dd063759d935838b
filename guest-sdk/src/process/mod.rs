//! Process operators, which handle a key's rows and timers one by one, with state that lasts.

mod context;
mod key_state;
mod map;
mod name;

pub(crate) use self::context::Outbox;
pub use self::context::{Clock, Context, OperatorContext, Timer};
pub use self::key_state::KeyState;
pub(crate) use self::key_state::{Framed, encoded};
pub use self::map::StateMap;
pub use self::name::Name;
use crate::runner::Short;
use crate::{Record, Result, Row, Settings, Setup, State, StateIdentity};

/// The short form of a process operator, implemented on the value that it keeps for each key.
///
/// A key is forgotten when its value is the `Default` again, its map is empty and it has no timer.
pub trait Process: State + Default + 'static {
    /// The columns that it reads. A row with a null in a field that is not an `Option` is rejected.
    type Input<'a>: Row<'a>;
    /// The columns that it writes, after those of the key.
    type Output<'a>: Row<'a>;
    /// What the entries of a key's [map](OperatorContext::map) are sorted by. It may be left out.
    type Name: Name;
    /// What those entries hold. It may be left out.
    type Entry: State + 'static;

    /// Whether the host holds rows back until it can bring them in event-time order.
    const ORDERED: bool = false;

    /// Handles one row of the key.
    fn on_row(&mut self, row: Self::Input<'_>, context: &mut Context<'_, Self>);

    /// Handles a timer of the key that is due.
    fn on_timer(&mut self, _timer: Timer, _context: &mut Context<'_, Self>) {}

    /// The state's name, version and migrations.
    fn state() -> StateIdentity<KeyState<Self, Self::Name, Self::Entry>> {
        StateIdentity::version(1)
    }
}

/// The full form of a process operator, implemented on the configured operator.
pub trait ProcessOperator: Sized + 'static {
    /// What the pipeline file may set; `()` for nothing.
    type Settings: Settings;
    /// The value that it keeps for each key. It is read and written whole, so what grows belongs in the map.
    type State: State + Default + 'static;
    /// What the entries of a key's [map](OperatorContext::map) are sorted by. It may be left out.
    type Name: Name;
    /// What those entries hold. It may be left out.
    type Entry: State + 'static;
    /// The columns that it always reads. A row with a null in a field that is not an `Option` is rejected.
    type Input<'a>: Row<'a>;
    /// The columns that it always writes.
    type Output<'a>: Row<'a>;

    /// Checks the settings and chooses further columns. The same setup must give the same operator.
    fn configure(settings: Self::Settings, setup: &mut Setup) -> Result<Self>;

    /// Handles one row. An error rejects the row and takes back what it has emitted. Changes to state and
    /// timers stand, so check a row before making any.
    fn on_row(
        &mut self,
        state: &mut Self::State,
        row: Self::Input<'_>,
        record: &Record<'_>,
        context: &mut OperatorContext<'_, Self>,
    ) -> Result<()>;

    /// Handles a timer that is due. An error is a fault, and undoes all that this did.
    fn on_timer(
        &mut self,
        _state: &mut Self::State,
        _timer: Timer,
        _context: &mut OperatorContext<'_, Self>,
    ) -> Result<()> {
        Ok(())
    }

    /// Whether the host holds rows back until it can bring them in event-time order. A row that arrives at or
    /// behind the watermark is then late.
    fn ordered(&self) -> bool {
        false
    }

    /// Whether an output row has all the columns of its input row before the written ones, and not only the
    /// key. A timer can then emit nothing.
    fn keeps_columns(&self) -> bool {
        false
    }

    /// The state's name, version and migrations. A setting that changes what the state means belongs in
    /// its name.
    fn state(&self) -> StateIdentity<KeyState<Self::State, Self::Name, Self::Entry>> {
        StateIdentity::version(1)
    }
}

impl<P: Process> ProcessOperator for Short<P> {
    type Settings = ();
    type State = P;
    type Name = P::Name;
    type Entry = P::Entry;
    type Input<'a> = P::Input<'a>;
    type Output<'a> = P::Output<'a>;

    fn configure((): (), _: &mut Setup) -> Result<Self> {
        Ok(Self(P::default()))
    }

    #[inline]
    fn on_row(
        &mut self,
        state: &mut P,
        row: P::Input<'_>,
        _: &Record<'_>,
        context: &mut Context<'_, P>,
    ) -> Result<()> {
        state.on_row(row, context);
        Ok(())
    }

    #[inline]
    fn on_timer(&mut self, state: &mut P, timer: Timer, context: &mut Context<'_, P>) -> Result<()> {
        state.on_timer(timer, context);
        Ok(())
    }

    fn ordered(&self) -> bool {
        P::ORDERED
    }

    fn state(&self) -> StateIdentity<KeyState<P, P::Name, P::Entry>> {
        P::state()
    }
}
