//! Rows that are easy to make up and cut down, and their way into a batch.

use mullion_model::{Column, DataType, Rows, Schema, json};
use serde_json::Value;

/// Its column's type says what it means.
#[derive(Clone, PartialEq)]
pub enum Cell {
    Null,
    /// An int, a bool, a timestamp or a date.
    Whole(i64),
    Float(f64),
    /// A string or bytes.
    Text(String),
}

#[derive(Clone)]
pub struct Row {
    pub time: i64,
    /// One for each column of the [`Layout`].
    pub cells: Vec<Cell>,
}

pub struct Layout {
    /// The columns that the operator reads, but for the key's.
    pub columns: Schema,
    pub key: Schema,
    /// The key of every row.
    pub key_cells: Vec<Cell>,
}

impl Cell {
    pub fn of(column: &Column, row: usize) -> Self {
        match column {
            _ if column.array().is_null(row) => Self::Null,
            Column::Int(values) => Self::Whole(values.value(row)),
            Column::Timestamp(values) => Self::Whole(values.value(row)),
            Column::Date(values) => Self::Whole(values.value(row).into()),
            Column::Bool(values) => Self::Whole(values.value(row).into()),
            Column::Float(values) => Self::Float(values.value(row)),
            Column::String(values) => Self::Text(values.value(row).into()),
            Column::Bytes(values) => Self::Text(String::from_utf8_lossy(values.value(row)).into()),
        }
    }

    fn whole(&self) -> Option<i64> {
        if let Self::Whole(value) = self { Some(*value) } else { None }
    }

    fn float(&self) -> Option<f64> {
        if let Self::Float(value) = self { Some(*value) } else { None }
    }

    fn text(&self) -> Option<&str> {
        if let Self::Text(value) = self { Some(value) } else { None }
    }
}

impl Layout {
    pub fn batch(&self, rows: &[Row]) -> Rows {
        let own = self.columns.fields().iter().enumerate();
        let own = own.map(|(index, field)| column(field.data_type, rows.iter().map(|row| &row.cells[index])));
        let schema = self.columns.fields().iter().chain(self.key.fields()).cloned().collect();
        Rows::new(schema, own.chain(self.keys(rows.len()).columns).collect(), rows.len())
    }

    /// The key, `count` times.
    pub fn keys(&self, count: usize) -> Rows {
        let fields = self.key.fields().iter().zip(&self.key_cells);
        let columns = fields.map(|(field, cell)| column(field.data_type, std::iter::repeat_n(cell, count)));
        Rows::new(self.key.clone(), columns.collect(), count)
    }

    /// Each row as its time and a JSON object.
    pub fn show(&self, rows: &[Row]) -> Vec<String> {
        let batch = self.batch(rows);
        let line = |(index, row): (usize, &Row)| {
            format!("{}  {}", iso(row.time).as_str().unwrap_or_default(), json::to_value(&batch, index))
        };
        rows.iter().enumerate().map(line).collect()
    }
}

/// A time as it is written in output.
pub fn iso(time: i64) -> Value {
    let mut text = Vec::new();
    json::CellEncoder::new(&Column::Timestamp(vec![time].into())).write_text(0, &mut text);
    String::from_utf8_lossy(&text).into()
}

fn column<'a>(data_type: DataType, cells: impl Iterator<Item = &'a Cell>) -> Column {
    match data_type {
        DataType::Int => Column::Int(cells.map(Cell::whole).collect()),
        DataType::Timestamp => Column::Timestamp(cells.map(Cell::whole).collect()),
        DataType::Date => Column::Date(cells.map(|cell| Some(cell.whole()? as i32)).collect()),
        DataType::Bool => Column::Bool(cells.map(|cell| Some(cell.whole()? != 0)).collect::<Vec<_>>().into()),
        DataType::Float => Column::Float(cells.map(Cell::float).collect()),
        DataType::String => Column::String(cells.map(Cell::text).collect()),
        DataType::Bytes => Column::Bytes(cells.map(Cell::text).collect()),
    }
}
