//! The bytes of rows that wait for the watermark: their columns, encoded like a key's.

use arrow_array::BooleanArray;
use mullion_model::key::{self, Keys};
use mullion_model::{Blobs, Column, DataType, Field, Mark, Rows, Schema};

use super::record::HeldRow;

/// Where some rows of a batch are partial, its layout ends in this column. No operator may write one of that name.
const PARTIAL: &str = "_partial";

/// The layout in which the rows of a batch are held.
pub(super) fn layout_of(rows: &Rows) -> Schema {
    let mark = rows.has_partial().then(|| Field::new(PARTIAL, DataType::Bool));
    rows.schema.fields().iter().cloned().chain(mark).collect()
}

/// Some rows of a batch, in that batch's layout.
pub(super) fn encode(rows: &Rows, layout: &Schema) -> Blobs {
    let marks = layout.field(PARTIAL).map(|_| {
        Column::Bool(BooleanArray::from(Vec::from_iter((0..rows.len).map(|row| rows.mark(row).partial))))
    });
    Keys::encode(&Vec::from_iter(rows.columns.iter().chain(&marks)), rows.len).bytes
}

/// Held rows in the step's present input schema. A column that came after a row was held is null in it.
pub(super) fn decode(held: &[HeldRow], layouts: &[Schema], input: &Schema) -> Option<Rows> {
    let part = |held: &[HeldRow]| {
        let rows = key::decode(layouts.get(held[0].layout as usize)?, held.iter().map(|row| &row.bytes[..]))?;
        let mut part = rows.with_schema(input);
        if let Some(Column::Bool(marks)) = rows.column(PARTIAL) {
            part.marks = marks.values().iter().map(|partial| Mark { partial, ..Mark::default() }).collect();
        }
        Some(part)
    };
    let parts: Vec<Rows> =
        held.chunk_by(|one, next| one.layout == next.layout).map(part).collect::<Option<_>>()?;
    let (first, others) = parts.split_first()?;
    first.concat(&Vec::from_iter(others)).ok()
}
