//! Checks replies against the rules of the interface, and turns them into the model's types without a copy.

/// Ends with a fault, whose reason is formatted only then, unless a rule holds.
macro_rules! require {
    ($rule:expr, $($reason:tt)+) => {
        if !$rule {
            return Err(mullion_model::operator::Fault::new(format!($($reason)+)));
        }
    };
}

mod columns;
mod processed;
#[cfg(test)]
mod tests;
mod transformed;
mod windows;

use mullion_model::Blobs;
use mullion_model::operator::{Fault, Rejection};

pub(crate) use self::columns::batch;
pub(crate) use self::processed::{Terms, fired, migrated, processed};
pub(crate) use self::transformed::transformed;
pub(crate) use self::windows::{assignment, windows_of_slice};
use crate::limits::Size;
use crate::text::plain;
use crate::wire;

/// Whether a rule holds of all the items. It never stops early, which lets the loop be vectorised.
#[inline]
fn each<T>(items: impl IntoIterator<Item = T>, rule: impl Fn(T) -> bool) -> bool {
    items.into_iter().fold(true, |held, item| held & rule(item))
}

/// Each value with the next.
#[inline]
fn neighbours<T: Copy>(values: &[T]) -> impl Iterator<Item = (T, T)> {
    values.iter().copied().zip(values.get(1..).unwrap_or_default().iter().copied())
}

/// Whether each value is greater than the one before.
pub(crate) fn rises(values: &[u32]) -> bool {
    each(neighbours(values), |(value, next)| value < next)
}

/// The length of the longest item that valid offsets delimit.
fn longest(offsets: &[u32]) -> u32 {
    neighbours(offsets).map(|(start, end)| end - start).fold(0, u32::max)
}

/// An error that a guest returned.
pub(crate) fn error(message: String) -> Fault {
    Fault::new(plain(&message))
}

pub(crate) fn accumulators(reply: wire::Blobs, expected: usize, limit: u64) -> Result<Blobs, Fault> {
    let blobs = Blobs::from_parts(reply.offsets, reply.bytes)
        .ok_or_else(|| Fault::new("returned accumulators whose offsets do not delimit their bytes"))?;
    require!(blobs.len() == expected, "returned {} accumulators in place of {expected}", blobs.len());
    require!(
        blobs.bytes().len() as u64 <= limit || u64::from(longest(blobs.offsets())) <= limit,
        "returned an accumulator larger than its {} limit",
        Size(limit)
    );
    Ok(blobs)
}

/// The error of a call on `rows` rows.
pub(crate) fn refusal(reply: Vec<wire::Rejection>, rows: usize) -> Result<Vec<Rejection>, Fault> {
    require!(!reply.is_empty(), "refused the rows without rejecting any");
    rejections(reply, rows)
}

fn rejections(reply: Vec<wire::Rejection>, rows: usize) -> Result<Vec<Rejection>, Fault> {
    require!(reply.is_sorted_by(|one, next| one.row < next.row), "returned rejections out of order");
    require!(
        reply.last().is_none_or(|last| (last.row as usize) < rows),
        "rejected a row that it was not given"
    );
    Ok(reply
        .into_iter()
        .map(|wire::Rejection { row, reason }| Rejection { row, reason: plain(&reason) })
        .collect())
}
