//! One scalar, and what it means for a declared field. Where the two types differ, the value means what its
//! text would in JSON.

use std::borrow::Cow;
use std::fmt::Write;

use mullion_model::time::DAY_MILLIS;
use mullion_model::{DataType, Timestamp};

use super::schema::{Blob, Count, Scalar};
use super::wire::{Cursor, Malformed};
use crate::decode::batch::ColumnBuffer;
use crate::decode::field::FieldReader;
use crate::decode::time::millis_of;

const OUT_OF_RANGE: &str = "is outside the years 1 to 9999";

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Null,
    Boolean(bool),
    Long(i64, Count),
    Double(f64),
    Text(&'a [u8]),
    Bytes(&'a [u8], Blob),
}

impl<'a> Value<'a> {
    #[inline(always)]
    pub fn read<'data: 'a>(scalar: &'a Scalar, cursor: &mut Cursor<'data>) -> Result<Self, Malformed> {
        Ok(match *scalar {
            Scalar::Null => Self::Null,
            Scalar::Boolean => match cursor.array()? {
                [byte @ (0 | 1)] => Self::Boolean(byte == 1),
                _ => return Err(Malformed::NoSuchChoice),
            },
            Scalar::Long(count) => Self::Long(cursor.long()?, count),
            Scalar::Clock(_) => Self::Long(cursor.long()?, Count::Plain),
            Scalar::Float => Self::Double(f32::from_le_bytes(cursor.array()?).into()),
            Scalar::Double => Self::Double(f64::from_le_bytes(cursor.array()?)),
            Scalar::String => Self::Text(cursor.bytes()?),
            Scalar::Bytes(None, blob) => Self::Bytes(cursor.bytes()?, blob),
            Scalar::Bytes(Some(size), blob) => Self::Bytes(&cursor.data[cursor.take(size)?], blob),
            Scalar::Enum(ref symbols) => Self::Text(cursor.choice(symbols)?.as_bytes()),
        })
    }

    /// Appends it to the field's column, or nothing where it stands for no value.
    #[inline(always)]
    pub fn append(self, reader: &FieldReader, column: &mut ColumnBuffer) -> Result<(), String> {
        let cell = match (self, reader.data_type) {
            (Self::Double(number), DataType::Float) if number.is_finite() => {
                Some(number.to_bits().cast_signed())
            }
            (Self::Long(number, Count::Plain), DataType::Float) => {
                Some((number as f64).to_bits().cast_signed())
            }
            (Self::Long(number, _), DataType::Int) => Some(number),
            (Self::Boolean(truth), DataType::Bool) => Some(truth.into()),
            (Self::Long(number, count), DataType::Timestamp) => instant(number, count, reader),
            (Self::Long(days, Count::Date), DataType::Date) => {
                Some(days).filter(|_| clock(days, Count::Date).is_some())
            }
            (Self::Text(text), DataType::Timestamp) if reader.time.has_shortcuts() => {
                reader.time.of_iso(text)
            }
            _ => None,
        };
        match cell {
            Some(cell) => column.push(cell),
            None => self.convert(reader, column)?,
        }
        Ok(())
    }

    #[inline(never)]
    fn convert(self, reader: &FieldReader, column: &mut ColumnBuffer) -> Result<(), String> {
        // One byte may stand for a long symbol.
        column.check_room(0).map_err(|why| format!("{reader}: {why}"))?;
        let text = || self.text().map_err(|why| format!("{reader} {why}"));
        match (self, reader.data_type) {
            (Self::Null, _) => Ok(()),
            (Self::Text(bytes) | Self::Bytes(bytes, _), DataType::Bytes) => {
                column.push_bytes(bytes, 0..bytes.len());
                Ok(())
            }
            (_, DataType::Bytes) => {
                Err(format!("{reader} is not bytes or a string, but is declared as `bytes`"))
            }
            (Self::Text(_) | Self::Bytes(_, Blob::Plain), _) => reader.read(&text()?, column),
            (
                Self::Long(_, Count::Date | Count::Timestamp(_) | Count::LocalTimestamp(_)),
                DataType::Timestamp,
            ) => Err(format!("{reader} {OUT_OF_RANGE}")),
            _ => reader.read_canonical(&text()?, column),
        }
    }

    /// Its text, or why it has none.
    pub fn text(self) -> Result<Cow<'a, str>, &'static str> {
        Ok(match self {
            Self::Null => "null".into(),
            Self::Text(bytes) | Self::Bytes(bytes, Blob::Plain) => {
                str::from_utf8(bytes).map_err(|_| "is not UTF-8")?.into()
            }
            Self::Bytes(bytes, Blob::Decimal { scale }) => {
                decimal(bytes, scale).ok_or("is a decimal of more than 128 bits")?.into()
            }
            Self::Bytes(bytes, Blob::Uuid) => uuid(bytes).into(),
            Self::Boolean(truth) => truth.to_string().into(),
            Self::Double(number) => number.to_string().into(),
            Self::Long(number, Count::Plain) => number.to_string().into(),
            Self::Long(number, count) => {
                let text = clock(number, count).ok_or(OUT_OF_RANGE)?.to_string();
                match count {
                    Count::Date => text.split('T').take(1).collect::<String>().into(),
                    Count::LocalTimestamp(_) => text.trim_end_matches('Z').to_owned().into(),
                    _ => text.into(),
                }
            }
        })
    }
}

/// The valid time that a logical type gives, as if it were in UTC.
#[inline(always)]
fn clock(number: i64, count: Count) -> Option<Timestamp> {
    let millis = match count {
        Count::Plain => return None,
        Count::Date => number.saturating_mul(DAY_MILLIS),
        Count::Timestamp(unit) | Count::LocalTimestamp(unit) => millis_of(number, unit),
    };
    Some(Timestamp(millis)).filter(|time| time.is_valid())
}

/// A logical type wins over the field's `unit` and `format`.
#[inline(always)]
fn instant(number: i64, count: Count, reader: &FieldReader) -> Option<i64> {
    match count {
        Count::Plain => reader.time.of_count(number).filter(|_| reader.time.has_shortcuts()),
        Count::Timestamp(_) => clock(number, count).map(|time| time.0),
        Count::Date | Count::LocalTimestamp(_) => reader.time.of_local(clock(number, count)?.0),
    }
}

/// The bytes are the digits as one number, in two's complement with the highest byte first.
fn decimal(bytes: &[u8], scale: usize) -> Option<String> {
    let sign = -i128::from(bytes.first().is_some_and(|&byte| byte >= 0x80));
    let number =
        bytes.iter().try_fold(sign, |number, &byte| Some(number.checked_mul(256)? | i128::from(byte)))?;
    let digits = format!("{:0width$}", number.unsigned_abs(), width = scale + 1);
    let (whole, fraction) = digits.split_at(digits.len() - scale);
    Some([if number < 0 { "-" } else { "" }, whole, if scale > 0 { "." } else { "" }, fraction].concat())
}

fn uuid(bytes: &[u8]) -> String {
    bytes.iter().enumerate().fold(String::new(), |mut text, (index, byte)| {
        _ = write!(text, "{}{byte:02x}", if matches!(index, 4 | 6 | 8 | 10) { "-" } else { "" });
        text
    })
}
