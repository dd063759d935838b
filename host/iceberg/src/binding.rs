//! Which of a table's columns each of the rows' columns goes to.
//!
//! Rows have names, and a table's columns are known by their field ids, whatever they are renamed to. So a table
//! property keeps the id that each name has been written to.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use iceberg::spec::{NestedFieldRef, Schema, TableMetadata};

/// The property of one sink: a JSON object of names and field ids.
#[derive(Clone)]
pub(crate) struct Bindings {
    pub(crate) property: String,
}

/// What one version of a table says of a sink's names.
pub(crate) struct Bound<'a> {
    property: &'a str,
    schema: &'a Schema,
    ids: BTreeMap<String, i32>,
    /// Whether the table has the property.
    is_recorded: bool,
}

impl Bindings {
    pub(crate) fn new(pipeline: &str, sink: &str) -> Self {
        Self { property: format!("mullion.columns.{pipeline}.{sink}") }
    }

    /// `has_written` tells whether the sink has had rows for the table before. If so and the property is missing,
    /// a name stands for the column that had it last.
    pub(crate) fn read<'a>(&'a self, table: &'a TableMetadata, has_written: bool) -> Bound<'a> {
        let recorded =
            table.properties().get(&self.property).and_then(|json| serde_json::from_str(json).ok());
        let is_recorded = recorded.is_some();
        let ids = recorded.unwrap_or_else(|| {
            let mut schemas: Vec<_> = table.schemas_iter().filter(|_| has_written).collect();
            schemas
                .sort_by_key(|schema| (schema.schema_id() == table.current_schema_id(), schema.schema_id()));
            let fields = schemas.iter().flat_map(|schema| schema.as_struct().fields());
            fields.map(|field| (field.name.clone(), field.id)).collect()
        });
        Bound { property: &self.property, schema: table.current_schema(), ids, is_recorded }
    }

    /// The property and its value for a new table.
    pub(crate) fn of_new_table(&self, schema: &Schema) -> (String, String) {
        let ids = schema.as_struct().fields().iter().map(|field| (field.name.clone(), field.id));
        (self.property.clone(), encode(&ids.collect()))
    }
}

fn encode(ids: &BTreeMap<String, i32>) -> String {
    serde_json::json!(ids).to_string()
}

impl<'a> Bound<'a> {
    /// The column for one of the rows' `names`, if the table has one.
    pub(crate) fn column(&self, name: &str, names: &[&str]) -> Result<Option<&'a NestedFieldRef>> {
        let columns = self.schema.as_struct();
        let written = self.ids.get(name).and_then(|&id| columns.field_by_id(id));
        // Where the rows have its new name too, the pipeline has caught up, and the old name is free.
        let is_taken = |column: &NestedFieldRef| {
            names.contains(&column.name.as_str())
                && self.ids.get(&column.name).is_none_or(|id| *id == column.id)
        };
        let renamed = written.filter(|column| column.name != name && !is_taken(column));
        match (renamed, columns.field_by_name(name)) {
            (Some(renamed), Some(_)) => bail!(
                "`{name}` has been written to the column that is now `{}`, and another column has its name \
                 (undo that, or remove the table's property `{}` to write by name)",
                renamed.name,
                self.property
            ),
            (renamed, named) => Ok(renamed.or(named)),
        }
    }

    /// The property and its value once these names have these ids, unless the table has that already. Other names
    /// stay, since staged rows may have them.
    pub(crate) fn with(&self, names: impl IntoIterator<Item = (String, i32)>) -> Option<(String, String)> {
        let mut ids = self.ids.clone();
        ids.extend(names);
        (!self.is_recorded || ids != self.ids).then(|| (self.property.into(), encode(&ids)))
    }

    /// Whether the name has ever had a column.
    pub(crate) fn knows(&self, name: &str) -> bool {
        self.ids.contains_key(name)
    }
}
