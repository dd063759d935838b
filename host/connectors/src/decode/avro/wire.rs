//! Avro's binary encoding.

use std::fmt;
use std::ops::Range;

use mullion_model::source::MAX_NESTING;

use super::schema::{Scalar, Schema, Type, TypeId};

/// Why bytes are no value of their type. Nothing after them can be found.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Malformed {
    CutShort,
    LongNumber,
    NegativeLength,
    NoSuchChoice,
    TooDeep,
}

impl fmt::Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::CutShort => f.write_str("it ends within a value"),
            Self::LongNumber => f.write_str("a number has more than 64 bits"),
            Self::NegativeLength => f.write_str("a length is negative"),
            Self::NoSuchChoice => f.write_str("a union, enum or boolean has a value that does not exist"),
            Self::TooDeep => write!(f, "it is nested deeper than the limit of {MAX_NESTING} levels"),
        }
    }
}

/// A place in some bytes, never past their end.
pub struct Cursor<'a> {
    pub data: &'a [u8],
    at: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(data: &'a [u8]) -> Self {
        Self { data, at: 0 }
    }

    pub fn at(&self) -> usize {
        self.at
    }

    pub fn left(&self) -> usize {
        self.data.len() - self.at
    }

    #[inline(always)]
    pub fn long(&mut self) -> Result<i64, Malformed> {
        let mut zigzag = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = *self.data.get(self.at).ok_or(Malformed::CutShort)?;
            self.at += 1;
            zigzag |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 && (shift < 63 || byte <= 1) {
                return Ok((zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed());
            }
        }
        Err(Malformed::LongNumber)
    }

    #[inline(always)]
    pub fn length(&mut self) -> Result<usize, Malformed> {
        self.long()?.try_into().map_err(|_| Malformed::NegativeLength)
    }

    /// Steps over so many bytes.
    #[inline(always)]
    pub fn take(&mut self, length: usize) -> Result<Range<usize>, Malformed> {
        if length > self.left() {
            return Err(Malformed::CutShort);
        }
        self.at += length;
        Ok(self.at - length..self.at)
    }

    #[inline(always)]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let bytes = *self.data[self.at..].first_chunk().ok_or(Malformed::CutShort)?;
        self.at += N;
        Ok(bytes)
    }

    /// Where the bytes of a `string` or `bytes` are.
    #[inline(always)]
    pub fn delimited(&mut self) -> Result<Range<usize>, Malformed> {
        self.length().and_then(|length| self.take(length))
    }

    #[inline(always)]
    pub fn bytes(&mut self) -> Result<&'a [u8], Malformed> {
        Ok(&self.data[self.delimited()?])
    }

    /// The branch of a union or the symbol of an enum.
    #[inline(always)]
    pub fn choice<'c, T>(&mut self, choices: &'c [T]) -> Result<&'c T, Malformed> {
        choices.get(self.long()? as usize).ok_or(Malformed::NoSuchChoice)
    }

    /// The number of items in the next block of an array or map, or `None` at its end.
    #[inline(always)]
    pub fn block(&mut self) -> Result<Option<usize>, Malformed> {
        let count = self.long()?;
        if count < 0 {
            self.length()?;
        }
        Ok((count != 0).then_some(count.unsigned_abs() as usize))
    }

    /// Steps over a value that lies within `depth` records, arrays and maps. Each call that does not return
    /// at once consumes a byte or goes deeper, so no count in the data can make it loop for long.
    pub fn skip(&mut self, schema: &Schema, mut id: TypeId, depth: usize) -> Result<(), Malformed> {
        if let Some(size) = schema.fixed_size(id) {
            return self.take(size).map(drop);
        }
        match schema.get(id) {
            Type::Scalar(Scalar::Long(_) | Scalar::Clock(_) | Scalar::Enum(_)) => self.long().map(drop),
            Type::Scalar(_) => self.delimited().map(drop),
            Type::Union(_) => {
                // Unions within unions add no depth, so they must take no stack.
                while let Type::Union(branches) = schema.get(id) {
                    id = *self.choice(branches)?;
                }
                self.skip(schema, id, depth)
            }
            _ if depth >= MAX_NESTING => Err(Malformed::TooDeep),
            Type::Record(record) => {
                record.encoded.iter().try_for_each(|&id| self.skip(schema, id, depth + 1))
            }
            &Type::Array(item) => {
                while let Some(count) = self.block()? {
                    match schema.fixed_size(item) {
                        Some(size) => self.take(size.saturating_mul(count)).map(drop)?,
                        None => (0..count).try_for_each(|_| self.skip(schema, item, depth + 1))?,
                    }
                }
                Ok(())
            }
            &Type::Map(value) => {
                while let Some(count) = self.block()? {
                    (0..count).try_for_each(|_| {
                        self.delimited().and_then(|_| self.skip(schema, value, depth + 1))
                    })?;
                }
                Ok(())
            }
        }
    }
}
