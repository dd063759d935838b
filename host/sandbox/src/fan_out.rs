//! Finds out, before any record comes, how many windows an operator puts one in.

use mullion_model::Rows;
use mullion_model::operator::{Fault, Limits, Selection};

use crate::gather::Gatherer;
use crate::limits::Overrun;
use crate::{Operator, reply};

/// The start of 2024, and some times that fall in other places of any usual period. They serve as ordinals too.
const TIMES: [i64; 4] = [1_704_067_200_000, 1_704_067_199_999, 1_711_111_111_111, 1_727_272_727_272];

/// The windows of one record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FanOut {
    /// The most that a made-up record was in.
    Windows(usize),
    /// More than the operator has the memory to list.
    Countless,
    /// It rejected the made-up records, or failed on them.
    Unknown,
}

impl Operator {
    /// Asks a window operator about a few records whose columns are all null. The calls count nothing, and the limit
    /// on windows does not hold for them.
    pub fn fan_out(&self) -> FanOut {
        match self.most_windows() {
            Ok(most) => most.map_or(FanOut::Unknown, FanOut::Windows),
            Err(fault) if fault.reason == Overrun::Memory(self.limits().memory).to_string() => {
                FanOut::Countless
            }
            Err(_) => FanOut::Unknown,
        }
    }

    fn most_windows(&self) -> Result<Option<usize>, Fault> {
        let (description, limits) = (self.description(), Limits { windows: u32::MAX, ..*self.limits() });
        let rows = Rows::nulls(description.reads.iter().cloned().collect(), 1);
        let (mut guest, mut gatherer, mut most) = (self.fresh_guest()?, Gatherer::default(), None);
        for time in TIMES {
            let row = Selection { rows: &rows, times: &[time], picks: &[0] };
            let (batch, times) = gatherer.selection(row, &description.reads, limits.memory)?;
            let answer =
                guest.call(|store, exports| exports.window()?.assign.call(store, (&batch, times)))?;
            let Ok(answer) = answer else { continue };
            let assignment = reply::assignment(answer, 1, description, &limits)?;
            let windows = match assignment.of(0) {
                &[slice] if description.slices => {
                    let slice = assignment.windows.bounds(slice as usize);
                    let answer = guest.call(|store, exports| {
                        exports.window()?.windows_of_slice.call(store, (slice.start.0, slice.end.0))
                    })?;
                    reply::windows_of_slice(answer, slice, description, &limits)?.len()
                }
                picks => picks.len(),
            };
            most = most.max(Some(windows));
        }
        Ok(most)
    }
}
