//! A transform's reply.

use mullion_model::Column;
use mullion_model::operator::{Description, Fault, Limits, Selection, Transformed};

use super::{batch, each, neighbours, rejections, rises};
use crate::limits::Size;
use crate::wire;

/// A generous guess at what the host keeps for each row and each value, besides text.
const FIXED_BYTES: u64 = 8;

pub(crate) fn transformed(
    reply: wire::Transformed,
    input: Selection<'_>,
    description: &Description,
    limits: &Limits,
) -> Result<Transformed, Fault> {
    let (parents, rows) = (reply.parents, input.picks.len());
    require!(each(neighbours(&parents), |(parent, next)| parent <= next), "returned rows out of order");
    require!(parents.last().is_none_or(|&last| (last as usize) < rows), "returned a row that has no parent");
    if !rises(&parents) {
        require!(
            description.one_to_many,
            "returned several rows for one, without the capability `one-to-many`"
        );
        require!(
            copied_bytes(&parents, input, !description.replaces_columns) <= limits.memory,
            "returned more rows than would fit in its {}",
            Size(limits.memory)
        );
    }
    let rejections = rejections(reply.rejections, rows)?;
    require!(
        rejections.iter().all(|rejection| parents.binary_search(&rejection.row).is_err()),
        "returned a row for one that it rejected"
    );
    let written = batch(reply.written, &description.writes, parents.len())?;
    Ok(Transformed { parents, written, rejections })
}

/// What the host will allocate to repeat rows. Each repeat costs the guest four bytes, however wide the row.
pub(super) fn copied_bytes(parents: &[u32], input: Selection<'_>, keeps_columns: bool) -> u64 {
    let carried = if keeps_columns { &input.rows.columns[..] } else { &[] };
    let repeats = || neighbours(parents).filter(|(parent, next)| parent == next);
    let text = |offsets: &[i32]| {
        let rows = repeats().map(|(parent, _)| input.picks[parent as usize] as usize);
        rows.map(|row| (offsets[row + 1] - offsets[row]) as u64).sum::<u64>()
    };
    let column = |column: &Column| match column {
        Column::String(values) => text(values.value_offsets()),
        Column::Bytes(values) => text(values.value_offsets()),
        _ => 0,
    };
    let fixed = repeats().count() as u64 * (carried.len() as u64 + 1) * FIXED_BYTES;
    carried.iter().map(column).fold(fixed, u64::saturating_add)
}
