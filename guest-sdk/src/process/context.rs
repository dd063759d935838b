//! What a process operator has at hand while it handles one row or timer.

use std::marker::PhantomData;

use super::{ProcessOperator, StateMap};
use crate::bindings::process_calls::TimerChanges;
use crate::column::{ColumnBuilder, ColumnView};
use crate::runner::Short;
use crate::{Cells, KeyColumn, Row, Timestamp, Value};

/// What a timer goes by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Clock {
    /// The watermark.
    Event = 0,
    /// The host's clock.
    Processing = 1,
}

/// A timer of the key at hand. Setting the same one twice sets it once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timer {
    /// What it goes by.
    pub clock: Clock,
    /// When it is due.
    pub time: Timestamp,
}

impl Timer {
    /// Due when the watermark reaches `time`.
    pub fn event(time: Timestamp) -> Self {
        Self { clock: Clock::Event, time }
    }

    /// Due when the host's clock reaches `time`.
    pub fn processing(time: Timestamp) -> Self {
        Self { clock: Clock::Processing, time }
    }
}

/// The parts of a reply that grow as a call goes on.
pub(crate) struct Outbox {
    pub(crate) columns: Vec<ColumnBuilder>,
    pub(crate) parents: Vec<u32>,
    pub(crate) timers: TimerChanges,
    /// The earliest event-time timer that the key at hand has set in this call.
    pub(crate) earliest_set: Option<i64>,
    /// The row at hand was called late.
    pub(crate) is_late: bool,
}

/// The context of a [`Process`](super::Process).
pub type Context<'a, P> = OperatorContext<'a, Short<P>>;

/// The key whose row or timer is being handled: its map and timers, the time, and the way out for rows.
pub struct OperatorContext<'a, P> {
    pub(crate) outbox: &'a mut Outbox,
    pub(crate) keys: &'a [ColumnView<'a>],
    pub(crate) key: u32,
    pub(crate) parent: u32,
    pub(crate) time: Timestamp,
    pub(crate) watermark: Timestamp,
    pub(crate) now: Timestamp,
    pub(crate) operator: PhantomData<P>,
}

impl<'a, P: ProcessOperator> OperatorContext<'a, P> {
    /// The time of the row or timer.
    #[inline]
    pub fn time(&self) -> Timestamp {
        self.time
    }

    /// The watermark just before the row, or when the timer fires. [`Timestamp::MIN`] at the start of a stream.
    #[inline]
    pub fn watermark(&self) -> Timestamp {
        self.watermark
    }

    /// Whether this timer fires only because a finite input has ended. An operator that always sets a next
    /// timer must stop then.
    #[inline]
    pub fn input_has_ended(&self) -> bool {
        self.watermark == Timestamp::MAX
    }

    /// The host's clock. Results that depend on it differ from run to run.
    #[inline]
    pub fn now(&self) -> Timestamp {
        self.now
    }

    /// The key's value in a column, or `None` for a null.
    #[inline]
    pub fn key<T: Value + ?Sized>(&self, column: KeyColumn<T>) -> Option<T::At<'a>> {
        T::read(&self.keys[column.index], self.key as usize)
    }

    /// The key's map. It stays in the host, so only the entries that are touched cost anything.
    #[inline]
    pub fn map(&self) -> StateMap<'a, P::Name, P::Entry> {
        StateMap::of(self.key)
    }

    /// Emits a row, which keeps the time of the row or timer. The result takes the columns that were added in
    /// [`Setup`](crate::Setup).
    #[inline]
    pub fn emit(&mut self, output: P::Output<'_>) -> Cells<'_> {
        let row = self.outbox.parents.len();
        self.outbox.parents.push(self.parent);
        output.write(&mut self.outbox.columns, row);
        Cells { columns: &mut self.outbox.columns, row }
    }

    /// Sends the row at hand to the step's late records, and takes back what it emits. It does nothing for a timer.
    pub fn mark_late(&mut self) {
        self.outbox.is_late = true;
    }

    /// Sets a timer. One that is due already fires before the key's next row.
    #[inline]
    pub fn set_timer(&mut self, timer: Timer) {
        if timer.clock == Clock::Event {
            let earliest = self.outbox.earliest_set.get_or_insert(timer.time.0);
            *earliest = timer.time.0.min(*earliest);
        }
        self.change(timer, true);
    }

    /// Cancels a timer, if it is set.
    #[inline]
    pub fn cancel_timer(&mut self, timer: Timer) {
        self.change(timer, false);
    }

    fn change(&mut self, timer: Timer, set: bool) {
        let changes = &mut self.outbox.timers;
        changes.parents.push(self.parent);
        changes.clocks.push(timer.clock as u8);
        changes.times.push(timer.time.0);
        changes.sets.push(set.into());
    }
}
