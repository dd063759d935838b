//! Records that could not be handled.

use std::sync::{Arc, LazyLock};

use arrow_array::{BinaryArray, Int64Array, StringArray};

use crate::{Column, DataType, Field, Rows, Schema};

/// Where a record stands in its partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Location {
    /// The line on which it starts, from 1.
    Line(u64),
    /// Its Kafka offset.
    Offset(u64),
}

/// Where a record came from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    /// The partition's name.
    pub partition: Arc<str>,
    /// The place in it.
    pub location: Location,
}

impl std::fmt::Display for Origin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.location {
            Location::Line(line) => write!(f, "{}, line {line}", self.partition),
            Location::Offset(offset) => write!(f, "{}, offset {offset}", self.partition),
        }
    }
}

/// A record that could not be handled, and why.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DeadLetter {
    /// The step that gave it up, or `source`.
    pub step: String,
    /// Why.
    pub reason: String,
    /// Absent for a row that a window made.
    pub origin: Option<Origin>,
    /// The original bytes, or the row as JSON.
    pub record: Vec<u8>,
}

impl DeadLetter {
    /// The columns of the stream `dead-letters`. `record_base64` is used where `record` is not UTF-8.
    pub fn schema() -> Schema {
        static SCHEMA: LazyLock<Schema> = LazyLock::new(|| {
            let fields = [
                ("step", DataType::String),
                ("reason", DataType::String),
                ("source", DataType::String),
                ("line", DataType::Int),
                ("offset", DataType::Int),
                ("record", DataType::String),
                ("record_base64", DataType::Bytes),
            ];
            fields.into_iter().map(|(name, data_type)| Field::new(name, data_type)).collect()
        });
        SCHEMA.clone()
    }

    /// The letters as rows of [`DeadLetter::schema`].
    pub fn rows(letters: &[Self]) -> Rows {
        let texts = |text: fn(&Self) -> Option<&str>| {
            Column::String(StringArray::from_iter(letters.iter().map(text)))
        };
        let numbers = |number: fn(Location) -> Option<u64>| {
            let values = letters.iter().map(|letter| Some(number(letter.origin.as_ref()?.location)? as i64));
            Column::Int(Int64Array::from_iter(values))
        };
        let binary =
            letters.iter().map(|letter| str::from_utf8(&letter.record).is_err().then_some(&letter.record));
        let columns = vec![
            texts(|letter| Some(&letter.step)),
            texts(|letter| Some(&letter.reason)),
            texts(|letter| letter.origin.as_ref().map(|origin| &*origin.partition)),
            numbers(|location| if let Location::Line(line) = location { Some(line) } else { None }),
            numbers(|location| if let Location::Offset(offset) = location { Some(offset) } else { None }),
            texts(|letter| str::from_utf8(&letter.record).ok()),
            Column::Bytes(BinaryArray::from_iter(binary)),
        ];
        Rows::new(Self::schema(), columns, letters.len())
    }
}
