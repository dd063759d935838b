//! The calls of a process operator.

use super::state::{KeyState, Timer};
use crate::operator::{Fault, Rejection, Selection, StateId};
use crate::{Column, Rows, Timestamp};

/// The keys of a call. After a fault their states are as they were.
pub struct KeysInCall<'a> {
    /// The step's key columns, with one row for each key.
    pub columns: &'a Rows,
    /// One for each key.
    pub states: &'a mut Vec<KeyState>,
    /// The host's clock.
    pub now: Timestamp,
}

/// Rows, key after key.
#[derive(Clone, Copy)]
pub struct Runs<'a> {
    /// All of them.
    pub rows: Selection<'a>,
    /// Where each key's rows start among the picks, and the last's end. No key has none.
    pub offsets: &'a [u32],
    /// For each pick, the watermark just before it.
    pub watermarks: &'a [i64],
}

/// The rows that a call gave.
#[derive(Debug, Default)]
pub struct Emitted {
    /// For each, the index of the pick or timer that it came from. It never falls.
    pub parents: Vec<u32>,
    /// The written columns, with one row for each parent.
    pub written: Vec<Column>,
}

/// The answer to a call on rows.
#[derive(Debug, Default)]
pub struct Processed {
    /// The output rows.
    pub emitted: Emitted,
    /// For each key, how many of its first rows were handled: at least one.
    pub handled: Vec<u32>,
    /// In rising order of pick.
    pub rejections: Vec<Rejection>,
    /// The picks that came too late, in rising order.
    pub late: Vec<u32>,
}

/// An instance of a process operator. A call that succeeds has changed the keys' states.
pub trait ProcessCalls: Send {
    /// Handles at least the first row of each key.
    fn on_rows(&mut self, keys: KeysInCall<'_>, runs: Runs<'_>) -> Result<Processed, Fault>;
    /// Takes one timer from each key, and fires it at the watermark beside it.
    fn on_timers(
        &mut self,
        keys: KeysInCall<'_>,
        timers: &[Timer],
        watermarks: &[i64],
    ) -> Result<Emitted, Fault>;
    /// Turns the values and maps of an older state into this operator's.
    fn migrate_keys(&mut self, old: &StateId, states: &mut [KeyState]) -> Result<(), Fault>;
    /// Turns this operator's values and maps into an older state's.
    fn migrate_keys_back(&mut self, old: &StateId, states: &mut [KeyState]) -> Result<(), Fault>;
}
