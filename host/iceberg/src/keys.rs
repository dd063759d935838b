//! Keys as numbers.
//!
//! A key is known by a 128-bit hash of its values alone. Among a trillion keys, the chance that any two share one
//! is below 1e-14. Hashes are never stored.

use anyhow::{Context, Result, bail};
use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int64Type};
use arrow_array::{Array, ArrayRef, Int64Array, RecordBatch};
use arrow_schema::DataType;
use xxhash_rust::xxh3::xxh3_128;

pub(crate) type KeyHash = u128;

/// The named columns of a batch.
pub(crate) fn columns(batch: &RecordBatch, names: &[String]) -> Result<Vec<ArrayRef>> {
    let column =
        |name: &String| batch.column_by_name(name).cloned().with_context(|| format!("no column `{name}`"));
    names.iter().map(column).collect()
}

/// The values of a column of integers, dates or timestamps.
pub(crate) fn integers(column: &ArrayRef) -> Option<Int64Array> {
    use DataType::{Date32, Int32, Int64, Timestamp};
    let column = matches!(column.data_type(), Int32 | Int64 | Date32 | Timestamp(..)).then_some(column)?;
    Some(arrow_cast::cast(column, &Int64).ok()?.as_primitive::<Int64Type>().clone())
}

/// A hash for each of `len` rows. Nulls are equal to each other, and to nothing else.
pub(crate) fn hashes(columns: &[ArrayRef], len: usize) -> Result<Vec<KeyHash>> {
    let values = columns.iter().map(Values::of).collect::<Result<Vec<_>>>()?;
    let mut key = Vec::new();
    let hash = |row| {
        key.clear();
        for (column, values) in columns.iter().zip(&values) {
            let is_valid = column.is_valid(row);
            key.push(is_valid.into());
            if is_valid {
                values.encode(row, &mut key);
            }
        }
        xxh3_128(&key)
    };
    Ok((0..len).map(hash).collect())
}

enum Values<'a> {
    Words(Vec<i64>),
    Text(&'a arrow_array::StringArray),
    Bytes(&'a arrow_array::LargeBinaryArray),
}

impl<'a> Values<'a> {
    fn of(column: &'a ArrayRef) -> Result<Self> {
        if let Some(integers) = integers(column) {
            return Ok(Self::Words(integers.values().to_vec()));
        }
        Ok(match column.data_type() {
            DataType::Utf8 => Self::Text(column.as_string()),
            DataType::LargeBinary => Self::Bytes(column.as_binary()),
            DataType::Boolean => Self::Words(column.as_boolean().values().iter().map(i64::from).collect()),
            DataType::Float32 | DataType::Float64 => {
                let floats = arrow_cast::cast(column, &DataType::Float64)?;
                let bits =
                    |value: &f64| if value.is_nan() { f64::NAN } else { *value }.to_bits().cast_signed();
                Self::Words(floats.as_primitive::<Float64Type>().values().iter().map(bits).collect())
            }
            _ if column.logical_null_count() == column.len() => Self::Words(vec![0; column.len()]),
            other => bail!("a column of type {other} cannot be part of a key or a partition"),
        })
    }

    fn encode(&self, row: usize, key: &mut Vec<u8>) {
        let bytes = match self {
            Self::Words(words) => return key.extend_from_slice(&words[row].to_le_bytes()),
            Self::Text(texts) => texts.value(row).as_bytes(),
            Self::Bytes(blobs) => blobs.value(row),
        };
        key.extend_from_slice(&bytes.len().to_le_bytes());
        key.extend_from_slice(bytes);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::sync::Arc;

    use arrow_array::{Int32Array, StringArray};

    use super::*;

    #[test]
    fn keys_differ_by_where_their_values_end_and_by_nulls() {
        let left = StringArray::from(vec![Some("ab"), Some("a"), Some(""), None, Some("")]);
        let right = StringArray::from(vec![Some("c"), Some("bc"), None, Some(""), Some("")]);
        let hashes = hashes(&[Arc::new(left), Arc::new(right)], 5).unwrap();
        assert_eq!(HashSet::<_>::from_iter(hashes).len(), 5);
    }

    #[test]
    fn a_key_outlives_the_widening_of_its_column() {
        let narrow = hashes(&[Arc::new(Int32Array::from(vec![Some(-7), None]))], 2).unwrap();
        assert_eq!(narrow, hashes(&[Arc::new(Int64Array::from(vec![Some(-7), None]))], 2).unwrap());
    }
}
