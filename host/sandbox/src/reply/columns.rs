//! Written columns.

use arrow_array::types::{ArrowPrimitiveType, ByteArrayType};
use arrow_array::{BooleanArray, GenericByteArray, PrimitiveArray};
use arrow_buffer::{BooleanBuffer, Buffer, NullBuffer, OffsetBuffer, ScalarBuffer};
use mullion_model::blobs::delimits;
use mullion_model::operator::Fault;
use mullion_model::{Column, DataType, Field};

use super::each;
use crate::wire;

/// What is wrong with a column.
type Flaw = &'static str;

const WRONG_LENGTH: Flaw = "data of the wrong length";

pub(crate) fn batch(reply: wire::Batch, fields: &[Field], rows: usize) -> Result<Vec<Column>, Fault> {
    require!(reply.rows as usize == rows, "returned {} rows in place of {rows}", reply.rows);
    let count = reply.columns.len();
    require!(count == fields.len(), "returned {count} columns in place of {}", fields.len());
    let checked = |(reply, field): (wire::Column, &Field)| {
        column(reply, field.data_type, rows)
            .map_err(|flaw| Fault::new(format!("returned the column `{}` with {flaw}", field.name)))
    };
    reply.columns.into_iter().zip(fields).map(checked).collect()
}

fn column(reply: wire::Column, data_type: DataType, rows: usize) -> Result<Column, Flaw> {
    let wire::Column { validity, offsets, data } = reply;
    let nulls = nulls(validity, rows)?;
    Ok(match data_type {
        DataType::String => Column::String(delimited(offsets, data, nulls, rows)?),
        DataType::Bytes => Column::Bytes(delimited(offsets, data, nulls, rows)?),
        _ if !offsets.is_empty() => return Err("offsets, which its type does not have"),
        DataType::Int => Column::Int(fixed(data, nulls, rows)?),
        DataType::Float => Column::Float(fixed(data, nulls, rows)?),
        DataType::Timestamp => Column::Timestamp(fixed(data, nulls, rows)?),
        DataType::Date => Column::Date(fixed(data, nulls, rows)?),
        DataType::Bool if data.len() != rows => return Err(WRONG_LENGTH),
        DataType::Bool if !each(&data, |&byte| byte <= 1) => return Err("a bool that is neither 0 nor 1"),
        DataType::Bool => {
            Column::Bool(BooleanArray::new(BooleanBuffer::collect_bool(rows, |row| data[row] == 1), nulls))
        }
    })
}

fn nulls(validity: Vec<u8>, rows: usize) -> Result<Option<NullBuffer>, Flaw> {
    if validity.is_empty() {
        return Ok(None);
    }
    if validity.len() != rows.div_ceil(8) {
        return Err("a validity bitmap of the wrong length");
    }
    let nulls = NullBuffer::new(BooleanBuffer::new(Buffer::from_vec(validity), 0, rows));
    Ok((nulls.null_count() > 0).then_some(nulls))
}

fn fixed<T: ArrowPrimitiveType>(
    data: Vec<u8>,
    nulls: Option<NullBuffer>,
    rows: usize,
) -> Result<PrimitiveArray<T>, Flaw> {
    if data.len() != rows * size_of::<T::Native>() {
        return Err(WRONG_LENGTH);
    }
    // Allocators align bytes well enough in practice, but need not.
    let aligned = data.as_ptr().cast::<T::Native>().is_aligned();
    let buffer = if aligned { Buffer::from_vec(data) } else { Buffer::from_slice_ref(data) };
    Ok(PrimitiveArray::new(ScalarBuffer::new(buffer, 0, rows), nulls))
}

fn delimited<T: ByteArrayType<Offset = i32>>(
    mut offsets: Vec<u32>,
    data: Vec<u8>,
    nulls: Option<NullBuffer>,
    rows: usize,
) -> Result<GenericByteArray<T>, Flaw> {
    if offsets.is_empty() {
        offsets.push(0);
    }
    if offsets.len() != rows + 1 || !delimits(&offsets, data.len()) {
        return Err("offsets that do not delimit its rows");
    }
    if i32::try_from(data.len()).is_err() {
        return Err("more than 2 GiB of data");
    }
    let offsets = OffsetBuffer::new(ScalarBuffer::new(Buffer::from_vec(offsets), 0, rows + 1));
    GenericByteArray::try_new(offsets, Buffer::from_vec(data), nulls).map_err(|_| "text that is not UTF-8")
}
