//! Lays out the selected rows of the columns that an operator reads, as the interface wants them.
//!
//! A run of consecutive rows is lent to wasmtime where it lies. Any other selection is gathered into buffers
//! that last from call to call.

use std::ops::Range;

use arrow_array::GenericByteArray;
use arrow_array::types::ByteArrayType;
use arrow_buffer::{ArrowNativeType, NullBuffer, ToByteSlice};
use mullion_model::operator::{Fault, Selection};
use mullion_model::{Column, DataType, Field, Rows};

use crate::limits::Overrun;
use crate::wire::{BatchRef, ColumnRef};

/// A buffer that one outsized call has grown past this is given back.
const KEPT_BYTES: usize = 4 << 20;
/// Values up to this long are copied as one fixed block, which needs no call to `memcpy`.
const SHORT_BYTES: usize = 32;

/// One instance's buffers.
#[derive(Default)]
pub(crate) struct Gatherer {
    columns: Vec<Buffers>,
    times: Vec<i64>,
}

impl Gatherer {
    /// The selected rows and their times. Fails rather than lay out more text than a guest's `memory` holds.
    pub fn selection<'a>(
        &'a mut self,
        selection: Selection<'a>,
        fields: &[Field],
        memory: u64,
    ) -> Result<(BatchRef<'a>, &'a [i64]), Fault> {
        let picks = Picks::new(selection.picks);
        let batch = batch(&mut self.columns, selection.rows, &picks, fields, memory)?;
        Ok((batch, picks.values(selection.times, &mut self.times)))
    }

    /// All the rows.
    pub fn all<'a>(
        &'a mut self,
        rows: &'a Rows,
        fields: &[Field],
        memory: u64,
    ) -> Result<BatchRef<'a>, Fault> {
        batch(&mut self.columns, rows, &Picks::Run(0..rows.len), fields, memory)
    }
}

fn batch<'a>(
    buffers: &'a mut Vec<Buffers>,
    rows: &'a Rows,
    picks: &Picks<'_>,
    fields: &[Field],
    memory: u64,
) -> Result<BatchRef<'a>, Fault> {
    if buffers.len() < fields.len() {
        buffers.resize_with(fields.len(), Buffers::default);
    }
    let mut budget = Budget { left: memory.min(u32::MAX.into()), memory };
    let columns = fields.iter().zip(buffers).map(|(field, buffers)| {
        let missing = || Fault::new(format!("reads the column `{}`, which its input lacks", field.name));
        buffers.column(rows.column(&field.name).ok_or_else(missing)?, field, picks, &mut budget)
    });
    Ok(BatchRef { rows: picks.len() as u32, columns: columns.collect::<Result<_, _>>()? })
}

/// The bytes of text that a call may still take. Picks can repeat a long value many times.
struct Budget {
    left: u64,
    memory: u64,
}

impl Budget {
    fn spend(&mut self, bytes: u64) -> Result<(), Fault> {
        let overrun = || Fault::new(Overrun::Memory(self.memory).to_string());
        self.left = self.left.checked_sub(bytes).ok_or_else(overrun)?;
        Ok(())
    }
}

enum Picks<'a> {
    Run(Range<usize>),
    Scattered(&'a [u32]),
}

impl<'a> Picks<'a> {
    fn new(picks: &'a [u32]) -> Self {
        let (Some(&first), Some(&last)) = (picks.first(), picks.last()) else { return Self::Run(0..0) };
        let run = first as usize..last as usize + 1;
        if run.len() == picks.len() && crate::reply::rises(picks) {
            Self::Run(run)
        } else {
            Self::Scattered(picks)
        }
    }

    fn len(&self) -> usize {
        match self {
            Self::Run(run) => run.len(),
            Self::Scattered(picks) => picks.len(),
        }
    }

    /// Appends what `value` makes of each picked row's index.
    fn map_into<T>(&self, buffer: &mut Vec<T>, mut value: impl FnMut(usize) -> T) {
        match self {
            Self::Run(run) => buffer.extend(run.clone().map(value)),
            Self::Scattered(picks) => buffer.extend(picks.iter().map(|&row| value(row as usize))),
        }
    }

    fn values<'b, T: Copy>(&self, values: &'b [T], buffer: &'b mut Vec<T>) -> &'b [T] {
        if let Self::Run(run) = self {
            return &values[run.clone()];
        }
        self.map_into(emptied(buffer), |row| values[row]);
        buffer
    }

    fn bytes<'b, T: ArrowNativeType>(&self, values: &'b [T], buffer: &'b mut Vec<T>) -> &'b [u8] {
        self.values(values, buffer).to_byte_slice()
    }

    /// The validity bitmap, which is empty when no picked row is null.
    fn validity<'b>(&self, nulls: Option<&NullBuffer>, bitmap: &'b mut Vec<u8>) -> &'b [u8] {
        let Some(nulls) = nulls.filter(|nulls| nulls.null_count() > 0) else { return &[] };
        emptied(bitmap);
        match self {
            Self::Run(run) => {
                let bits = nulls.inner().slice(run.start, run.len());
                bitmap.extend(bits.bit_chunks().iter_padded().flat_map(u64::to_le_bytes));
                bitmap.truncate(run.len().div_ceil(8));
            }
            Self::Scattered(picks) => {
                let bit = |byte: u8, &row: &u32| byte << 1 | u8::from(nulls.is_valid(row as usize));
                bitmap.extend(picks.chunks(8).map(|rows| rows.iter().rfold(0, bit)));
            }
        }
        let valid: usize = bitmap.iter().map(|byte| byte.count_ones() as usize).sum();
        if valid == self.len() { &[] } else { bitmap }
    }
}

/// One column's buffers. Only those of its type are ever allocated.
#[derive(Default)]
struct Buffers {
    validity: Vec<u8>,
    offsets: Vec<u32>,
    bytes: Vec<u8>,
    ints: Vec<i64>,
    floats: Vec<f64>,
    dates: Vec<i32>,
}

impl Buffers {
    fn column<'a>(
        &'a mut self,
        column: &'a Column,
        field: &Field,
        picks: &Picks<'_>,
        budget: &mut Budget,
    ) -> Result<ColumnRef<'a>, Fault> {
        let Self { validity, offsets, bytes, ints, floats, dates } = self;
        emptied(offsets);
        let data = match (column, field.data_type) {
            (Column::Int(array), DataType::Int) => picks.bytes(array.values(), ints),
            (Column::Timestamp(array), DataType::Timestamp) => picks.bytes(array.values(), ints),
            (Column::Float(array), DataType::Float) => picks.bytes(array.values(), floats),
            (Column::Date(array), DataType::Date) => picks.bytes(array.values(), dates),
            (Column::Int(array), DataType::Float) => {
                let values: &[i64] = array.values();
                picks.map_into(emptied(floats), |row| values[row] as f64);
                floats.to_byte_slice()
            }
            (Column::Bool(array), DataType::Bool) => {
                picks.map_into(emptied(bytes), |row| u8::from(array.value(row)));
                bytes
            }
            (Column::String(array), DataType::String) => delimited(array, picks, offsets, bytes, budget)?,
            (Column::Bytes(array), DataType::Bytes) => delimited(array, picks, offsets, bytes, budget)?,
            (_, wanted) => {
                return Err(Fault::new(format!("reads `{}` as {wanted}, which it is not", field.name)));
            }
        };
        Ok(ColumnRef { validity: picks.validity(column.array().nulls(), validity), offsets, data })
    }
}

/// Fills in the picked values' offsets, and returns their bytes.
fn delimited<'a, T: ByteArrayType<Offset = i32>>(
    array: &'a GenericByteArray<T>,
    picks: &Picks<'_>,
    offsets: &mut Vec<u32>,
    buffer: &'a mut Vec<u8>,
    budget: &mut Budget,
) -> Result<&'a [u8], Fault> {
    let (starts, source) = (array.value_offsets(), array.value_data());
    let rows = match picks {
        Picks::Scattered(rows) => rows,
        Picks::Run(run) => {
            let (first, end) = (starts[run.start], starts[run.end]);
            budget.spend((end - first) as u64)?;
            offsets.extend(starts[run.start..=run.end].iter().map(|start| (start - first) as u32));
            return Ok(&source[first as usize..end as usize]);
        }
    };

    let mut total = 0;
    offsets.push(0);
    picks.map_into(offsets, |row| {
        total += (starts[row + 1] - starts[row]) as u64;
        total as u32
    });
    budget.spend(total)?;

    // A block may run past its value's end, into room that the next value or the padding takes.
    emptied(buffer).resize(total as usize + SHORT_BYTES, 0);
    for (&row, span) in rows.iter().zip(offsets.windows(2)) {
        let (from, to) = (&source[starts[row as usize] as usize..], &mut buffer[span[0] as usize..]);
        let length = (span[1] - span[0]) as usize;
        match (from.first_chunk::<SHORT_BYTES>(), to.first_chunk_mut()) {
            (Some(from), Some(to)) if length <= SHORT_BYTES => *to = *from,
            _ => to[..length].copy_from_slice(&from[..length]),
        }
    }
    Ok(&buffer[..total as usize])
}

fn emptied<T>(buffer: &mut Vec<T>) -> &mut Vec<T> {
    buffer.clear();
    buffer.shrink_to(KEPT_BYTES / size_of::<T>());
    buffer
}

#[cfg(test)]
mod tests {
    use arrow_array::{BinaryArray, Int64Array};

    use super::*;
    use crate::{reply, wire};

    const ROWS: usize = 150;

    /// Columns of every type with nulls, which begin part-way into their buffers.
    fn every_type() -> Rows {
        let numbers = || (0..ROWS as i64 + 3).map(|row| (row % 5 != 0).then_some(row * 7 - 40));
        let texts =
            || numbers().map(|number| number.map(|number| "é".repeat(number.unsigned_abs() as usize % 23)));
        let columns = [
            Column::String(texts().collect()),
            Column::Int(numbers().collect()),
            Column::Float(numbers().map(|number| number.map(|number| number as f64 / 4.0)).collect()),
            Column::Bool(numbers().map(|number| number.map(|number| number % 3 == 0)).collect()),
            Column::Timestamp(numbers().collect()),
            Column::Date(numbers().map(|number| number.map(|number| number as i32)).collect()),
            Column::Bytes(texts().collect()),
        ];
        let schema = DataType::ALL.map(|data_type| Field::new(data_type.name(), data_type));
        Rows::new(schema.into_iter().collect(), columns.map(|column| column.slice(3, ROWS)).into(), ROWS)
    }

    fn single(field: Field, column: Column) -> Rows {
        let len = column.array().len();
        Rows::new([field].into_iter().collect(), vec![column], len)
    }

    #[test]
    fn any_selection_gives_the_rows_that_arrow_takes() {
        let (rows, times): (_, Vec<i64>) = (every_type(), (0..ROWS as i64).collect());
        let mut gatherer = Gatherer::default();
        let all = || 0..ROWS as u32;
        let selections = [
            all().collect(),
            all().rev().collect(),
            (9..80).collect(),
            vec![],
            vec![2],
            vec![4, 4, 6],
            vec![149, 0],
        ];
        for picks in selections {
            let selection = Selection { rows: &rows, times: &times, picks: &picks };
            let (batch, times) = gatherer.selection(selection, rows.schema.fields(), 1 << 20).unwrap();
            assert!(times.iter().map(|&time| time as u32).eq(picks.iter().copied()));

            let owned = |column: &ColumnRef<'_>| {
                let ColumnRef { validity, offsets, data } = *column;
                wire::Column { validity: validity.into(), offsets: offsets.into(), data: data.into() }
            };
            let batch = wire::Batch { rows: batch.rows, columns: batch.columns.iter().map(owned).collect() };
            let columns = reply::batch(batch, rows.schema.fields(), picks.len()).unwrap();
            assert_eq!(columns, rows.take(&picks).unwrap().columns, "{picks:?}");
        }
    }

    #[test]
    fn an_int_is_widened_and_has_no_bitmap_when_no_picked_row_is_null() {
        let rows =
            single(Field::new("n", DataType::Int), Column::Int(Int64Array::from(vec![Some(-3), None])));
        let (selection, mut gatherer) =
            (Selection { rows: &rows, times: &[0, 0], picks: &[0] }, Gatherer::default());
        let (batch, _) = gatherer.selection(selection, &[Field::new("n", DataType::Float)], 1024).unwrap();
        assert_eq!((batch.columns[0].data, batch.columns[0].validity), (&(-3f64).to_le_bytes()[..], &[][..]));
    }

    #[test]
    fn more_text_than_the_guest_could_hold_is_never_gathered() {
        let rows =
            single(Field::new("b", DataType::Bytes), Column::Bytes(BinaryArray::from(vec![&[0; 600][..]])));
        let selection = Selection { rows: &rows, times: &[0], picks: &[0, 0] };
        let fault = Gatherer::default().selection(selection, rows.schema.fields(), 1024).err().unwrap();
        assert_eq!(fault.reason, "asked for more than its 1 KiB");
    }
}
