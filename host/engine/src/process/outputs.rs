//! Puts the rows that the workers made key by key back in the order of the stream.

use anyhow::Result;
use mullion_model::key::KeyHash;
use mullion_model::{Rows, Timestamp};

use crate::batch::Batch;

/// Where a row or timer would come if the step took one record at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position {
    /// The watermark just before it.
    pub(super) watermark: Timestamp,
    /// A row's number in the step's input. Timers come after all rows.
    pub(super) number: u64,
}

impl Position {
    const FIRST_TIMER: u64 = 1 << 63;

    /// The position of a timer that fires when the watermark reaches its time.
    pub(super) fn of_timer(time: Timestamp, key: KeyHash) -> Self {
        Self { watermark: time.min(Timestamp::LAST_VALID).previous(), number: Self::FIRST_TIMER | key.0 }
    }

    /// How far the watermark had come once it was handled.
    pub(super) fn reached(self) -> Timestamp {
        Timestamp(self.watermark.0.saturating_add((self.number >= Self::FIRST_TIMER).into()))
    }
}

/// The rows of one call.
pub(super) struct CallOutput {
    pub(super) rows: Rows,
    pub(super) times: Vec<i64>,
    pub(super) positions: Vec<Position>,
    /// Where the rows keep the columns of rows of the current batch: the index of each of those.
    pub(super) parents: Option<Vec<u32>>,
}

/// One batch of all the calls' rows, with watermarks of at least `floor`.
///
/// Unless they are `complete`, rows with earlier positions are still to come. All then get the watermark `floor`, so
/// that none of those is late.
pub(super) fn in_order(
    call_outputs: &[CallOutput],
    input: Option<&Batch>,
    floor: Timestamp,
    complete: bool,
) -> Result<Option<Batch>> {
    let Some((first, others)) = call_outputs.split_first() else { return Ok(None) };
    let positions: Vec<Position> = call_outputs.iter().flat_map(|call| &call.positions).copied().collect();
    let mut order: Vec<u32> = (0..positions.len() as u32).collect();
    order.sort_by_key(|&row| positions[row as usize]);

    let rows = first.rows.concat(&others.iter().map(|call| &call.rows).collect::<Vec<_>>())?;
    let rows = if order.is_sorted() { rows } else { rows.take(&order)? };
    let parents: Option<Vec<&[u32]>> = call_outputs.iter().map(|call| call.parents.as_deref()).collect();
    let mut batch = match input.zip(parents) {
        Some((input, parents)) => input.descend(rows, &picked(&parents.concat(), &order)),
        None => {
            let times: Vec<i64> = call_outputs.iter().flat_map(|call| &call.times).copied().collect();
            Batch::new(rows, picked(&times, &order), floor, None)
        }
    };
    for (watermark, position) in batch.watermarks.iter_mut().zip(picked(&positions, &order)) {
        *watermark = if complete { position.watermark.max(floor).0 } else { floor.0 };
    }
    Ok(Some(batch))
}

pub(super) fn picked<T: Copy>(values: &[T], picks: &[u32]) -> Vec<T> {
    picks.iter().map(|&pick| values[pick as usize]).collect()
}
