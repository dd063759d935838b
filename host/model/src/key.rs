//! Keys as bytes, and their split into groups.
//!
//! Both are part of the stored format. A key is its fields end to end, each a byte 0 for null, or a byte 1
//! and the value: a number little-endian, a bool as one byte, and text or bytes after their length in
//! LEB128. So two keys have the same bytes only if they are equal. A key's group is the top byte of the
//! XXH3-64 hash of its bytes, with seed 0.

use std::ops::Range;

use arrow_array::Array;
use arrow_array::builder::{
    BinaryBuilder, BooleanBuilder, Date32Builder, Float64Builder, Int64Builder, StringBuilder,
    TimestampMillisecondBuilder,
};
use serde::{Deserialize, Serialize};

use crate::{Blobs, Column, DataType, Rows, Schema};

/// The hash of a key's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct KeyHash(pub u64);

impl KeyHash {
    /// Hashes a key's bytes.
    #[inline]
    pub fn of(key: &[u8]) -> Self {
        Self(xxhash_rust::xxh3::xxh3_64(key))
    }

    /// The group that the key belongs to.
    #[inline]
    pub fn group(self) -> KeyGroup {
        KeyGroup((self.0 >> 56) as u8)
    }
}

/// One of the fixed parts into which keyed state is split.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct KeyGroup(pub u8);

impl KeyGroup {
    /// The number of groups, and so the most workers.
    pub const COUNT: usize = 256;

    /// Which of `workers` owns it.
    #[inline]
    pub fn owner(self, workers: usize) -> usize {
        usize::from(self.0) * workers / Self::COUNT
    }

    /// The numbers of the groups that one of `workers` owns.
    pub fn owned_by(worker: usize, workers: usize) -> Range<usize> {
        (worker * Self::COUNT).div_ceil(workers)..((worker + 1) * Self::COUNT).div_ceil(workers)
    }
}

/// The keys of a batch's rows.
#[derive(Clone, Debug, Default)]
pub struct Keys {
    /// Each row's key.
    pub bytes: Blobs,
    /// The hash of each.
    pub hashes: Vec<KeyHash>,
}

impl Keys {
    /// The keys that `columns` make, for `len` rows.
    pub fn encode(columns: &[&Column], len: usize) -> Self {
        let mut bytes = Blobs::with_capacity(len, len * columns.len() * 16);
        for row in 0..len {
            bytes.push_with(|key| columns.iter().for_each(|column| encode_field(column, row, key)));
        }
        let hashes = bytes.iter().map(KeyHash::of).collect();
        Self { bytes, hashes }
    }
}

#[inline]
fn encode_field(column: &Column, row: usize, key: &mut Vec<u8>) {
    #[inline]
    fn fixed<const N: usize>(value: [u8; N], key: &mut Vec<u8>) {
        key.push(1);
        key.extend_from_slice(&value);
    }
    #[inline]
    fn sized(value: &[u8], key: &mut Vec<u8>) {
        key.push(1);
        write_sized(value, key);
    }
    match column {
        Column::String(values) if values.is_valid(row) => sized(values.value(row).as_bytes(), key),
        Column::Bytes(values) if values.is_valid(row) => sized(values.value(row), key),
        Column::Int(values) if values.is_valid(row) => fixed(values.value(row).to_le_bytes(), key),
        Column::Timestamp(values) if values.is_valid(row) => fixed(values.value(row).to_le_bytes(), key),
        Column::Date(values) if values.is_valid(row) => fixed(values.value(row).to_le_bytes(), key),
        Column::Bool(values) if values.is_valid(row) => fixed([u8::from(values.value(row))], key),
        Column::Float(values) if values.is_valid(row) => {
            // Adding zero turns -0 into 0. All NaNs are one key too.
            let value = values.value(row) + 0.0;
            fixed(if value.is_nan() { f64::NAN } else { value }.to_le_bytes(), key);
        }
        _ => key.push(0),
    }
}

/// Appends `value` after its length in LEB128.
#[inline]
pub fn write_sized(value: &[u8], out: &mut Vec<u8>) {
    let mut len = value.len();
    while len >= 0x80 {
        out.push(len as u8 | 0x80);
        len >>= 7;
    }
    out.push(len as u8);
    out.extend_from_slice(value);
}

/// Takes what [`write_sized`] wrote off the front of `bytes`.
#[inline]
pub fn read_sized<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let mut len = 0;
    for shift in (0..35).step_by(7) {
        let byte = *bytes.split_off_first()?;
        len |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return bytes.split_off(..len);
        }
    }
    None
}

/// Turns keys back into the columns of `schema`, or returns `None` where they are not of that schema.
pub fn decode<'a>(schema: &Schema, keys: impl Iterator<Item = &'a [u8]>) -> Option<Rows> {
    let mut rests: Vec<&[u8]> = keys.collect();
    let columns = schema.fields().iter().map(|field| decode_field(field.data_type, &mut rests));
    let columns = columns.collect::<Option<_>>()?;
    rests.iter().all(|rest| rest.is_empty()).then(|| Rows::new(schema.clone(), columns, rests.len()))
}

/// Takes one field off the front of each key.
fn decode_field(data_type: DataType, rests: &mut [&[u8]]) -> Option<Column> {
    fn fixed<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
        rest.split_off(..N)?.try_into().ok()
    }
    macro_rules! column {
        ($case:ident, $builder:ident, $read:expr) => {{
            let mut builder = $builder::new();
            for rest in rests {
                match rest.split_off_first()? {
                    0 => builder.append_null(),
                    _ => builder.append_value($read(rest)?),
                }
            }
            Column::$case(builder.finish())
        }};
    }
    Some(match data_type {
        DataType::String => column!(String, StringBuilder, |rest| str::from_utf8(read_sized(rest)?).ok()),
        DataType::Bytes => column!(Bytes, BinaryBuilder, read_sized),
        DataType::Int => column!(Int, Int64Builder, |rest| fixed(rest).map(i64::from_le_bytes)),
        DataType::Float => column!(Float, Float64Builder, |rest| fixed(rest).map(f64::from_le_bytes)),
        DataType::Bool => column!(Bool, BooleanBuilder, |rest| fixed(rest).map(|[byte]| byte != 0)),
        DataType::Date => column!(Date, Date32Builder, |rest| fixed(rest).map(i32::from_le_bytes)),
        DataType::Timestamp => {
            column!(Timestamp, TimestampMillisecondBuilder, |rest| fixed(rest).map(i64::from_le_bytes))
        }
    })
}

#[cfg(test)]
mod tests {
    use arrow_array::{Float64Array, StringArray};

    use super::*;
    use crate::Field;

    fn texts(values: &[Option<&str>]) -> Column {
        Column::String(StringArray::from(values.to_vec()))
    }

    #[test]
    fn composite_keys_never_collide_and_come_back_whole() {
        let long = "é".repeat(200);
        let left = texts(&[Some("a"), Some("ab"), Some(""), None, Some(&long)]);
        let right = texts(&[Some("bc"), Some("c"), None, Some(""), Some("")]);
        let keys = Keys::encode(&[&left, &right], 5);
        assert_eq!(keys.bytes.iter().collect::<std::collections::HashSet<_>>().len(), 5);
        assert_eq!(keys.bytes.get(0), b"\x01\x01a\x01\x02bc");
        let schema = ["left", "right"].into_iter().map(|name| Field::new(name, DataType::String)).collect();
        assert_eq!(decode(&schema, keys.bytes.iter()).unwrap().columns, [left, right]);
    }

    #[test]
    fn floats_that_mean_the_same_are_one_key() {
        let keys =
            Keys::encode(&[&Column::Float(Float64Array::from(vec![0.0, -0.0, f64::NAN, -f64::NAN]))], 4);
        assert_eq!(keys.bytes.get(0), keys.bytes.get(1));
        assert_eq!(keys.bytes.get(2), keys.bytes.get(3));
    }

    #[test]
    fn the_hash_is_xxh3() {
        // The published XXH3-64 value for no bytes.
        assert_eq!(KeyHash::of(b""), KeyHash(0x2d06_8005_38d3_94c2));
        assert_eq!(KeyHash::of(b"").group(), KeyGroup(0x2d));
    }

    #[test]
    fn every_group_has_the_one_owner_that_lists_it() {
        for workers in 1..=KeyGroup::COUNT {
            let owners =
                (0..workers).flat_map(|worker| KeyGroup::owned_by(worker, workers).map(move |_| worker));
            assert!(owners.eq((0..=255).map(|group| KeyGroup(group).owner(workers))));
        }
    }
}
