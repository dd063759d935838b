//! Operators as the engine sees them: what they declare, and the calls of each kind.
//!
//! Whoever implements the calls has checked every length, index, type and rule of `wit/operator.wit` in a
//! reply before returning it, and is ready for the next call after any failure.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Blobs, Bounds, Column, Field, Rows, Windows};

/// The slot of a step that an operator fills.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// Turns each row into none, one or many.
    Transform,
    /// Decides which windows a row belongs to.
    Window,
    /// Folds a window's rows into one.
    Aggregate,
    /// Handles a key's rows and timers one by one, with state that lasts.
    Process,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Transform => "transform",
            Self::Window => "window",
            Self::Aggregate => "aggregate",
            Self::Process => "process",
        })
    }
}

/// An operator's settings, with each `{ file = "…" }` replaced by the file's text.
pub type Settings = serde_json::Map<String, serde_json::Value>;

/// What an operator's stored bytes mean.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StateId {
    /// States of different names never meet.
    pub name: String,
    /// A migration leads from one version to another.
    pub version: u32,
    /// A hash of the layout.
    pub fingerprint: u64,
}

impl fmt::Display for StateId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} version {}", self.name, self.version)
    }
}

/// What a configured operator declares. The fields follow `description` and the capabilities in the WIT.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Description {
    /// The input columns that it reads.
    pub reads: Vec<Field>,
    /// The columns that it writes.
    pub writes: Vec<Field>,
    /// A transform's rows have only the written columns.
    pub replaces_columns: bool,
    /// A transform may turn one row into several.
    pub one_to_many: bool,
    /// A window operator's windows merge where they touch.
    pub merging: bool,
    /// A window operator assigns slices.
    pub slices: bool,
    /// How long past its end a window operator may keep a window.
    pub keeps_for: Duration,
    /// A window operator counts each key's rows in place of time.
    pub ordinals: bool,
    /// A window operator's windows never end.
    pub endless: bool,
    /// An aggregate's accumulators are rows, which merge by concatenation.
    pub whole_window: bool,
    /// A process operator gets its rows in event-time order.
    pub ordered: bool,
    /// A process operator's rows have all the columns of the input, not only the key.
    pub keeps_columns: bool,
    /// An aggregate's or a process operator's state.
    pub state: Option<StateId>,
    /// The states that it can migrate from.
    pub migrates_from: Vec<StateId>,
    /// The states that it can migrate back to.
    pub migrates_back_to: Vec<StateId>,
}

/// What one guest may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Limits {
    /// The bytes of an instance's memory.
    pub memory: u64,
    /// The time for one call.
    pub call: Duration,
    /// The time for starting and configuring an instance.
    pub configure: Duration,
    /// The bytes of one accumulator, or of one key's state in a process step.
    pub accumulator: u64,
    /// The windows that one record may be in.
    pub windows: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            memory: 256 << 20,
            call: Duration::from_secs(2),
            configure: Duration::from_secs(60),
            accumulator: 16 << 20,
            windows: 10_000,
        }
    }
}

/// A call that had no effect: it trapped, overran a limit, returned an error or broke a rule.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{reason}")]
pub struct Fault {
    /// What happened, fit for a dead letter.
    pub reason: String,
    /// It ran out of time, which a busy machine can cause too.
    pub timed_out: bool,
}

impl Fault {
    /// A fault other than a time-out.
    pub fn new(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), timed_out: false }
    }
}

/// A row that an operator will not take.
#[derive(Clone, Debug, PartialEq)]
pub struct Rejection {
    /// An index into [`Selection::picks`].
    pub row: u32,
    /// Why, fit for a dead letter.
    pub reason: String,
}

/// Why a call on rows gave no result.
#[derive(Clone, Debug, PartialEq)]
pub enum Refusal {
    /// The operator named the rows: at least one, in rising order.
    Rejected(Vec<Rejection>),
    /// Any of the rows may be the cause.
    Fault(Fault),
}

impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

/// Some rows of a batch. The operator gets only those rows, and only the columns that it reads.
#[derive(Clone, Copy)]
pub struct Selection<'a> {
    /// The whole batch, which has the columns that the operator reads, by name.
    pub rows: &'a Rows,
    /// The event time of each row of the whole batch.
    pub times: &'a [i64],
    /// The rows to pass, in order. One may come more than once.
    pub picks: &'a [u32],
}

/// A transform's answer.
#[derive(Debug)]
pub struct Transformed {
    /// For each output row, the index into [`Selection::picks`] of the row that it came from; rising.
    pub parents: Vec<u32>,
    /// The written columns, with one row for each parent.
    pub written: Vec<Column>,
    /// In rising order of row.
    pub rejections: Vec<Rejection>,
}

/// A window operator's answer.
#[derive(Clone, Debug, Default)]
pub struct Assignment {
    /// The windows or slices that the rows fall in. One may be listed more than once.
    pub windows: Windows,
    /// Indices into `windows`, row after row.
    pub picks: Vec<u32>,
    /// Where each row's picks start, and the last's end; or empty when each row has one.
    pub offsets: Vec<u32>,
}

impl Assignment {
    /// The windows of one row, as indices into `windows`.
    #[inline]
    pub fn of(&self, row: usize) -> &[u32] {
        if self.offsets.is_empty() {
            &self.picks[row..=row]
        } else {
            &self.picks[self.offsets[row] as usize..self.offsets[row + 1] as usize]
        }
    }
}

/// Runs of accumulators, each of which is to become one.
#[derive(Clone, Debug, Default)]
pub struct Partials {
    /// All accumulators, run after run.
    pub accumulators: Blobs,
    /// Where each run starts, and the last ends. No run is empty.
    pub offsets: Vec<u32>,
}

/// An instance of a transform.
pub trait TransformCalls: Send {
    /// Transforms the selected rows.
    fn apply(&mut self, rows: Selection<'_>) -> Result<Transformed, Fault>;
}

/// An instance of a window operator.
pub trait WindowCalls: Send {
    /// Finds the windows, or the slice, of each selected row.
    fn assign(&mut self, rows: Selection<'_>) -> Result<Assignment, Refusal>;
    /// The windows that hold a slice, in rising order of end.
    fn windows_of_slice(&mut self, slice: Bounds) -> Result<Windows, Fault>;
    /// The written columns, with one row for each window.
    fn columns(&mut self, windows: &Windows) -> Result<Vec<Column>, Fault>;
}

/// An instance of an aggregate. An accumulator of no bytes is the empty one.
pub trait AggregateCalls: Send {
    /// Adds selected row `i` to accumulator `targets[i]`, and returns all the accumulators.
    fn add(&mut self, rows: Selection<'_>, targets: &[u32], accumulators: &Blobs) -> Result<Blobs, Refusal>;
    /// Returns one accumulator for each run.
    fn merge(&mut self, partials: &Partials) -> Result<Blobs, Fault>;
    /// Merges each run and returns the written columns. `keys` and `windows` have one row for each run.
    fn finish(&mut self, partials: &Partials, keys: &Rows, windows: &Windows) -> Result<Vec<Column>, Fault>;
    /// Turns accumulators of an older state into this operator's.
    fn migrate(&mut self, old: &StateId, accumulators: &Blobs) -> Result<Blobs, Fault>;
    /// Turns this operator's accumulators into an older state's.
    fn migrate_back(&mut self, old: &StateId, accumulators: &Blobs) -> Result<Blobs, Fault>;
}
