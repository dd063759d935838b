//! Batches of rows, held as Arrow arrays.

use arrow_array::cast::AsArray;
use arrow_array::{
    Array, BinaryArray, BooleanArray, Date32Array, Float64Array, Int64Array, StringArray,
    TimestampMillisecondArray, UInt32Array,
};
use arrow_schema::ArrowError;

use crate::{DataType, Schema};

/// The values of one field. Cheap to clone.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs, reason = "the cases are those of DataType")]
pub enum Column {
    String(StringArray),
    Int(Int64Array),
    Float(Float64Array),
    Bool(BooleanArray),
    Timestamp(TimestampMillisecondArray),
    Date(Date32Array),
    Bytes(BinaryArray),
}

impl Column {
    /// `len` nulls.
    pub fn nulls(data_type: DataType, len: usize) -> Self {
        match data_type {
            DataType::String => Self::String(StringArray::new_null(len)),
            DataType::Int => Self::Int(Int64Array::new_null(len)),
            DataType::Float => Self::Float(Float64Array::new_null(len)),
            DataType::Bool => Self::Bool(BooleanArray::new_null(len)),
            DataType::Timestamp => Self::Timestamp(TimestampMillisecondArray::new_null(len)),
            DataType::Date => Self::Date(Date32Array::new_null(len)),
            DataType::Bytes => Self::Bytes(BinaryArray::new_null(len)),
        }
    }

    /// The Arrow array behind it.
    #[inline]
    pub fn array(&self) -> &dyn Array {
        match self {
            Self::String(values) => values,
            Self::Int(values) => values,
            Self::Float(values) => values,
            Self::Bool(values) => values,
            Self::Timestamp(values) => values,
            Self::Date(values) => values,
            Self::Bytes(values) => values,
        }
    }

    /// Wraps the result of an Arrow kernel that kept this column's type.
    fn like(&self, array: &dyn Array) -> Self {
        match self {
            Self::String(_) => Self::String(array.as_string().clone()),
            Self::Int(_) => Self::Int(array.as_primitive().clone()),
            Self::Float(_) => Self::Float(array.as_primitive().clone()),
            Self::Bool(_) => Self::Bool(array.as_boolean().clone()),
            Self::Timestamp(_) => Self::Timestamp(array.as_primitive().clone()),
            Self::Date(_) => Self::Date(array.as_primitive().clone()),
            Self::Bytes(_) => Self::Bytes(array.as_binary().clone()),
        }
    }

    /// The values at `indices`; a null index gives a null. Fails past 2 GiB of text.
    pub fn take(&self, indices: &UInt32Array) -> Result<Self, ArrowError> {
        Ok(self.like(&arrow_select::take::take(self.array(), indices, None)?))
    }

    /// `len` values from `start`, without a copy.
    pub fn slice(&self, start: usize, len: usize) -> Self {
        self.like(&self.array().slice(start, len))
    }
}

/// What a row does to the table that its stream describes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Change {
    /// It is the first with its identity.
    #[default]
    Insert,
    /// It takes the place of an earlier row with its identity, if there is one.
    Replace,
    /// It withdraws the row with its identity, if there is one. Its other columns are null.
    Withdraw,
}

/// What the host knows of a row besides its columns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    /// Written as `"_op": "delete"` for a withdrawal.
    pub change: Change,
    /// The row's window may lack records, or the row was made from such a row. Written as `"_partial": true`.
    pub partial: bool,
}

/// A batch of rows.
#[derive(Clone, Debug, PartialEq)]
pub struct Rows {
    /// The columns' names and types.
    pub schema: Schema,
    /// One for each field, each with `len` values.
    pub columns: Vec<Column>,
    /// One for each row, or empty when all are the default.
    pub marks: Vec<Mark>,
    /// Empty, or for count windows the latest time of the key's records when each row was made. Unlike ordinals, it
    /// never falls from one of a key's rows to the next.
    pub as_of: Vec<i64>,
    /// The number of rows, which a batch with no columns has too.
    pub len: usize,
}

impl Rows {
    /// Plain rows with no marks.
    pub fn new(schema: Schema, columns: Vec<Column>, len: usize) -> Self {
        Self { schema, columns, marks: Vec::new(), as_of: Vec::new(), len }
    }

    /// `len` rows of nulls.
    pub fn nulls(schema: Schema, len: usize) -> Self {
        let columns = schema.fields().iter().map(|field| Column::nulls(field.data_type, len)).collect();
        Self::new(schema, columns, len)
    }

    /// The column with this name.
    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.get(self.schema.index_of(name)?)
    }

    /// The mark of one row.
    #[inline]
    pub fn mark(&self, row: usize) -> Mark {
        self.marks.get(row).copied().unwrap_or_default()
    }

    /// Whether some row is partial.
    pub fn has_partial(&self) -> bool {
        self.marks.iter().any(|mark| mark.partial)
    }

    /// The same rows with the columns of `schema`. A column that they lack, or have with another type, is null.
    pub fn with_schema(&self, schema: &Schema) -> Self {
        let columns = schema.fields().iter().map(|field| {
            let own = self.column(&field.name).filter(|_| self.schema.field(&field.name) == Some(field));
            own.cloned().unwrap_or_else(|| Column::nulls(field.data_type, self.len))
        });
        Self { schema: schema.clone(), columns: columns.collect(), ..self.clone() }
    }

    /// The rows at `indices`, in that order.
    pub fn take(&self, indices: &[u32]) -> Result<Self, ArrowError> {
        let picks = UInt32Array::from(indices.to_vec());
        let columns = self.columns.iter().map(|column| column.take(&picks)).collect::<Result<_, _>>()?;
        let marks = indices.iter().filter_map(|&row| self.marks.get(row as usize).copied()).collect();
        let as_of = indices.iter().filter_map(|&row| self.as_of.get(row as usize).copied()).collect();
        Ok(Self { schema: self.schema.clone(), columns, marks, as_of, len: indices.len() })
    }

    /// These rows, followed by `others` of the same schema.
    pub fn concat(&self, others: &[&Self]) -> Result<Self, ArrowError> {
        let parts = || std::iter::once(self).chain(others.iter().copied());
        let join = |(index, column): (usize, &Column)| {
            let arrays: Vec<_> = parts().map(|part| part.columns[index].array()).collect();
            Ok(column.like(&arrow_select::concat::concat(&arrays)?))
        };
        let columns = self.columns.iter().enumerate().map(join).collect::<Result<_, ArrowError>>()?;
        let mut joined = Self::new(self.schema.clone(), columns, parts().map(|part| part.len).sum());
        if parts().any(|part| !part.marks.is_empty()) {
            joined.marks = parts().flat_map(|part| (0..part.len).map(|row| part.mark(row))).collect();
        }
        if parts().all(|part| part.as_of.len() == part.len) {
            joined.as_of = parts().flat_map(|part| &part.as_of).copied().collect();
        }
        Ok(joined)
    }
}
