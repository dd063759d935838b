//! Column names and types.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// The column of a window's row that holds its first millisecond.
pub const WINDOW_START: &str = "window_start";
/// The column of a window's row that holds the first millisecond after it.
pub const WINDOW_END: &str = "window_end";
/// The column of a union's row that names the input which it came from.
pub const INPUT_COLUMN: &str = "_input";

/// The type of a column. Every column can hold nulls.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DataType {
    /// UTF-8 text.
    String,
    /// A signed 64-bit integer.
    Int,
    /// A 64-bit float.
    Float,
    /// True or false.
    Bool,
    /// Milliseconds since the epoch.
    Timestamp,
    /// Days since the epoch.
    Date,
    /// Any bytes.
    Bytes,
}

impl DataType {
    /// Every type.
    pub const ALL: [Self; 7] =
        [Self::String, Self::Int, Self::Float, Self::Bool, Self::Timestamp, Self::Date, Self::Bytes];

    /// Its name in a pipeline file and in the operator interface.
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::Int => "int",
            Self::Float => "float",
            Self::Bool => "bool",
            Self::Timestamp => "timestamp",
            Self::Date => "date",
            Self::Bytes => "bytes",
        }
    }

    /// The type with this name.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|data_type| data_type.name() == name)
    }
}

impl fmt::Display for DataType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A column's name and type.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Field {
    /// The column's name.
    pub name: String,
    /// The column's type.
    #[serde(rename = "type")]
    pub data_type: DataType,
}

impl Field {
    /// A field with this name and type.
    pub fn new(name: impl Into<String>, data_type: DataType) -> Self {
        Self { name: name.into(), data_type }
    }
}

/// The fields of a stream, in order. Cheap to clone, and to compare with a clone.
#[derive(Clone, Debug, Default, Eq, Serialize, Deserialize)]
pub struct Schema(Arc<[Field]>);

impl Schema {
    /// The fields in order.
    #[inline]
    pub fn fields(&self) -> &[Field] {
        &self.0
    }

    /// The position of the field with this name.
    pub fn index_of(&self, name: &str) -> Option<usize> {
        self.0.iter().position(|field| field.name == name)
    }

    /// The field with this name.
    pub fn field(&self, name: &str) -> Option<&Field> {
        self.0.iter().find(|field| field.name == name)
    }

    /// The fields' names in order.
    pub fn names(&self) -> impl Iterator<Item = &str> + Clone {
        self.0.iter().map(|field| field.name.as_str())
    }
}

impl PartialEq for Schema {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0 == other.0
    }
}

impl FromIterator<Field> for Schema {
    fn from_iter<I: IntoIterator<Item = Field>>(fields: I) -> Self {
        Self(fields.into_iter().collect())
    }
}

/// What a stream's readers may rely on.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Shape {
    /// Its columns. A swap can change those that no reader needs.
    pub schema: Schema,
    /// Present when its rows are windows' results: the names of their key columns. With [`WINDOW_START`]
    /// and [`WINDOW_END`] these identify a row.
    pub window_key: Option<Vec<String>>,
    /// Where its rows come from a process step: the names of that step's key columns. Rows may share them.
    pub process_key: Vec<String>,
    /// Whether a row can be replaced or withdrawn by a later one.
    pub replaceable: bool,
}
