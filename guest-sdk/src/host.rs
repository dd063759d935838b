//! The host's log and counters.

use std::cell::RefCell;
use std::fmt::Display;

#[cfg(target_arch = "wasm32")]
pub(crate) use crate::bindings::base::mullion::operator::host as imports;
use crate::blobs::same_bytes;
#[cfg(not(target_arch = "wasm32"))]
pub(crate) use crate::testing::host as imports;

thread_local! {
    /// What the current call has counted so far.
    static COUNTS: RefCell<Vec<(String, u64)>> = const { RefCell::new(Vec::new()) };
}

/// How much a log message matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Level {
    /// Something has failed.
    Error,
    /// Something looks wrong.
    Warn,
    /// Worth knowing.
    Info,
    /// For whoever works on the operator.
    Debug,
}

/// Writes to the host's log, which cuts long messages and drops floods.
pub fn log(level: Level, message: impl Display) {
    let level = match level {
        Level::Error => "error",
        Level::Warn => "warn",
        Level::Info => "info",
        Level::Debug => "debug",
    };
    imports::log(level, &message.to_string());
}

/// Adds to one of the operator's counters. It is cheap enough for every row: the host gets one sum for each
/// batch. A call that the host repeats, as it does when an aggregate or a window rejects a row, counts
/// nothing.
pub fn count(name: &str, amount: u64) {
    COUNTS.with_borrow_mut(|counts| {
        match counts.iter_mut().find(|(known, _)| same_bytes(known.as_bytes(), name.as_bytes())) {
            Some((_, sum)) => *sum = sum.saturating_add(amount),
            None => counts.push((name.to_owned(), amount)),
        }
    });
}

/// Runs one of the host's calls, and reports what it counted if it succeeds.
pub(crate) fn counted<T, E>(call: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
    let outcome = call();
    end_call(outcome.is_ok());
    outcome
}

pub(crate) fn end_call(took_effect: bool) {
    let counts = COUNTS.take();
    if took_effect {
        counts.iter().for_each(|(name, sum)| imports::count(name, *sum));
    }
}
