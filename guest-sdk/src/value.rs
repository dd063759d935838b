//! The types of columns, and the Rust types that stand for them.

use std::fmt;

use crate::column::{ColumnBuilder, ColumnView};
use crate::{Date, Timestamp};

/// The type of a column. Every column can hold nulls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DataType {
    /// `i64`
    Int,
    /// `f64`. An `int` column can be read as one too.
    Float,
    /// `bool`
    Bool,
    /// [`Timestamp`]
    Timestamp,
    /// [`Date`]
    Date,
    /// `&str` or `String`
    String,
    /// `&[u8]` or `Vec<u8>`
    Bytes,
}

impl DataType {
    /// Its name in a pipeline file.
    pub fn name(self) -> &'static str {
        match self {
            Self::Int => "int",
            Self::Float => "float",
            Self::Bool => "bool",
            Self::Timestamp => "timestamp",
            Self::Date => "date",
            Self::String => "string",
            Self::Bytes => "bytes",
        }
    }

    pub(crate) fn named(name: &str) -> Option<Self> {
        [Self::Int, Self::Float, Self::Bool, Self::Timestamp, Self::Date, Self::String, Self::Bytes]
            .into_iter()
            .find(|data_type| data_type.name() == name)
    }

    pub(crate) fn width(self) -> Option<usize> {
        match self {
            Self::Int | Self::Float | Self::Timestamp => Some(8),
            Self::Date => Some(4),
            Self::Bool => Some(1),
            Self::String | Self::Bytes => None,
        }
    }
}

impl fmt::Display for DataType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A Rust type that a column can be read and written as: those listed at [`DataType`], or an `Option` of one.
///
/// Where a column is named by its type, as in `InputColumn<str>`, `str` and `[u8]` stand for the borrowed
/// forms.
#[diagnostic::on_unimplemented(
    message = "a column cannot hold `{Self}`",
    note = "use i64, f64, bool, Timestamp, Date, &str, String, &[u8], Vec<u8>, or an Option of one"
)]
pub trait Value {
    /// The type itself, borrowing from a batch for `'a` if it borrows at all.
    type At<'a>;
    /// The type of its column.
    const TYPE: DataType;

    /// `None` for a null that the type cannot hold.
    #[doc(hidden)]
    fn read<'a>(column: &ColumnView<'a>, row: usize) -> Option<Self::At<'a>>;
    #[doc(hidden)]
    fn write(value: &Self::At<'_>, column: &mut ColumnBuilder, row: usize);
}

macro_rules! fixed_width {
    ($($type:ty: $data_type:ident, $from_bytes:expr, $to_bytes:expr;)*) => {$(
        impl Value for $type {
            type At<'a> = Self;
            const TYPE: DataType = DataType::$data_type;

            #[inline]
            fn read(column: &ColumnView<'_>, row: usize) -> Option<Self> {
                column.has_value(row).then(|| column.fixed(row)).map($from_bytes)
            }

            #[inline]
            fn write(value: &Self, column: &mut ColumnBuilder, row: usize) {
                column.put_fixed(row, $to_bytes(*value));
            }
        }
    )*};
}

fixed_width! {
    i64: Int, i64::from_le_bytes, i64::to_le_bytes;
    f64: Float, f64::from_le_bytes, f64::to_le_bytes;
    bool: Bool, |[byte]| byte != 0, |value| [u8::from(value)];
    Timestamp: Timestamp, |bytes| Self(i64::from_le_bytes(bytes)), |time: Self| time.0.to_le_bytes();
    Date: Date, |bytes| Self(i32::from_le_bytes(bytes)), |date: Self| date.0.to_le_bytes();
}

macro_rules! delimited {
    ($($type:ty => $at:ty: $data_type:ident, $read:ident;)*) => {$(
        impl Value for $type {
            type At<'a> = $at;
            const TYPE: DataType = DataType::$data_type;

            #[inline]
            fn read<'a>(column: &ColumnView<'a>, row: usize) -> Option<Self::At<'a>> {
                column.has_value(row).then(|| column.$read(row).into())
            }

            #[inline]
            fn write(value: &Self::At<'_>, column: &mut ColumnBuilder, row: usize) {
                column.put_bytes(row, value.as_ref());
            }
        }
    )*};
}

delimited! {
    str => &'a str: String, text;
    &str => &'a str: String, text;
    String => String: String, text;
    [u8] => &'a [u8]: Bytes, bytes;
    &[u8] => &'a [u8]: Bytes, bytes;
    Vec<u8> => Vec<u8>: Bytes, bytes;
}

impl<T: Value> Value for Option<T> {
    type At<'a> = Option<T::At<'a>>;
    const TYPE: DataType = T::TYPE;

    #[inline]
    fn read<'a>(column: &ColumnView<'a>, row: usize) -> Option<Self::At<'a>> {
        Some(T::read(column, row))
    }

    #[inline]
    fn write(value: &Self::At<'_>, column: &mut ColumnBuilder, row: usize) {
        if let Some(value) = value {
            T::write(value, column, row);
        }
    }
}
