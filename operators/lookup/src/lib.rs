//! Adds the columns of a table's row to each row with its key.

mod column;
mod csv;
mod table;

use std::collections::BTreeMap;
use std::fmt::Write;

use mullion_sdk::prelude::*;

use crate::column::{Column, ColumnType};
use crate::table::{Header, Table, same_name};

#[derive(Settings)]
struct Options {
    /// The string or int column to look up.
    on: String,
    /// CSV with a header, usually as { file = "…" }.
    table: String,
    /// The table's column to match. The default is the name in `on`.
    key: Option<String>,
    /// The types of new columns that are not strings.
    types: Option<BTreeMap<String, ColumnType>>,
    /// What becomes of a row whose key is not in the table.
    #[setting(default = "keep")]
    on_missing: OnMissing,
}

#[derive(Settings)]
enum OnMissing {
    Keep,
    Drop,
    Reject,
}

enum Key {
    String(InputColumn<str>),
    /// With room for its digits.
    Int(InputColumn<i64>, String),
}

impl Key {
    #[inline]
    fn of<'a>(&'a mut self, record: &Record<'a>) -> Option<&'a str> {
        match self {
            Self::String(column) => record.get(*column),
            Self::Int(column, digits) => {
                digits.clear();
                write!(digits, "{}", record.get(*column)?).ok()?;
                Some(digits)
            }
        }
    }
}

struct Lookup {
    on: String,
    key: Key,
    table: Table,
    columns: Vec<Column>,
    /// The table has a column of the input. To fill its gaps, the operator must write the whole row.
    fills_gaps: bool,
    on_missing: OnMissing,
}

#[operator(name = "lookup")]
impl TransformOperator for Lookup {
    type Settings = Options;
    type Input = ();
    type Output = ();

    fn configure(Options { on, table, key, types, on_missing }: Options, setup: &mut Setup) -> Result<Self> {
        let header = Header::find(&table, key.as_ref().unwrap_or(&on)).blame("table")?;
        let key = match setup.type_of(&on).blame("on")? {
            DataType::String => Key::String(setup.read(&on)?),
            DataType::Int => Key::Int(setup.read(&on)?, String::new()),
            other => return Err(Error::in_setting("on", format!("a {other} column cannot be looked up"))),
        };
        let input: Vec<_> = setup.input().map(|(name, data_type)| (name.to_owned(), data_type)).collect();
        let cell_of = |name: &str| header.values().find(|(_, known)| same_name(known, name));
        let fills_gaps = input.iter().any(|(name, _)| cell_of(name).is_some());

        let mut columns = Vec::new();
        for (name, data_type) in input.iter().filter(|_| fills_gaps) {
            columns.push(Column::of_input(name, *data_type, cell_of(name).map(|(cell, _)| cell), setup)?);
        }
        let mut types = types.unwrap_or_default();
        for (cell, name) in header.values() {
            if !input.iter().any(|(known, _)| same_name(known, name)) {
                let typed = types.extract_if(.., |typed, _| same_name(typed, name)).next();
                let column_type = typed.map_or(ColumnType::String, |(_, column_type)| column_type);
                columns.push(Column::new(name, column_type, cell, setup)?);
            }
        }
        if let Some(name) = types.keys().next() {
            return Err(Error::in_setting("types", format!("the table adds no column \"{name}\"")));
        }
        let table = Table::read(header, matches!(key, Key::Int(..)), &columns).blame("table")?;
        Ok(Self { on, key, table, columns, fills_gaps, on_missing })
    }

    fn replaces_columns(&self) -> bool {
        self.fills_gaps
    }

    fn apply(&mut self, (): (), record: &Record, out: &mut Emitter<Self>) -> Result<()> {
        let key = self.key.of(record);
        let entry = key.and_then(|key| self.table.get(key));
        match (entry, &self.on_missing) {
            (None, OnMissing::Drop) => {}
            (None, OnMissing::Reject) => {
                let key = key.map_or("null".into(), |key| format!("\"{key:.100}\""));
                return Err(format!("the table has no row whose {} is {key}", self.on).into());
            }
            _ => {
                let mut cells = out.emit(());
                self.columns.iter().for_each(|column| column.write(record, entry, &mut cells));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
