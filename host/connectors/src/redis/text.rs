//! How values are written in Redis, in keys and fields alike.

use mullion_model::Column;
use mullion_model::json::CellEncoder;

/// Writes a column's values as JSON does, but with no quotes, and timestamps as epoch milliseconds.
pub(super) struct Cells<'a> {
    column: &'a Column,
    encoder: CellEncoder<'a>,
}

impl<'a> Cells<'a> {
    pub(super) fn new(column: &'a Column) -> Self {
        Self { column, encoder: CellEncoder::new(column) }
    }

    /// Whether there is no value, or a float that is not finite.
    pub(super) fn is_null(&self, row: usize) -> bool {
        self.encoder.is_null(row)
    }

    /// Writes nothing for a null.
    pub(super) fn write(&self, row: usize, out: &mut Vec<u8>) {
        match self.column {
            Column::Timestamp(times) if !self.is_null(row) => {
                out.extend_from_slice(itoa::Buffer::new().format(times.value(row)).as_bytes());
            }
            _ => self.encoder.write_text(row, out),
        }
    }
}
