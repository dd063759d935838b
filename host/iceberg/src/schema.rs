//! The schema of a new table, and whether an existing one can take the rows.

use std::fmt::Write as _;
use std::sync::Arc;

use anyhow::{Result, bail};
use arrow_array::{RecordBatch, new_null_array};
use arrow_schema::SchemaRef as ArrowSchemaRef;
use iceberg::arrow::arrow_type_to_type;
use iceberg::spec::{MappedField, NestedField, NestedFieldRef, PrimitiveType, Schema, TableMetadata, Type};

use crate::binding::Bound;
use crate::layout::{Layout, other_type};
use crate::properties::NAME_MAPPING;

/// A column that is to be written.
#[derive(Clone, Debug)]
pub(crate) struct Wanted {
    pub(crate) name: String,
    data_type: Type,
    has_nulls: bool,
}

impl Wanted {
    pub(crate) fn of_layout(layout: &Layout) -> Vec<Self> {
        let column = |(name, data_type): (&String, &PrimitiveType)| Self {
            name: name.clone(),
            data_type: data_type.clone().into(),
            has_nulls: false,
        };
        layout.0.iter().map(|target| (&target.name, &target.data_type)).map(column).collect()
    }

    /// The columns of a batch, of which only the rows that `is_written` passes count.
    pub(crate) fn of_batch(batch: &RecordBatch, is_written: impl Fn(usize) -> bool) -> Result<Vec<Self>> {
        let schema = batch.schema();
        let columns = schema.fields().iter().zip(batch.columns()).map(|(field, array)| {
            let has_nulls =
                array.null_count() > 0 && (0..array.len()).any(|row| array.is_null(row) && is_written(row));
            Ok(Self {
                name: field.name().clone(),
                data_type: arrow_type_to_type(field.data_type())?,
                has_nulls,
            })
        });
        columns.collect()
    }
}

/// The schema of a new table. The primary key becomes its identifier fields, which Iceberg wants required, and
/// does not allow to be floats.
pub(crate) fn create(layout: &Layout, primary_key: &[String]) -> Result<Schema> {
    let is_float =
        |data_type: &PrimitiveType| matches!(data_type, PrimitiveType::Float | PrimitiveType::Double);
    let has_float =
        layout.0.iter().any(|target| primary_key.contains(&target.name) && is_float(&target.data_type));
    let fields = layout.0.iter().zip(1..).map(|(target, id)| {
        let identifies = primary_key.contains(&target.name) && !has_float;
        Arc::new(NestedField::new(id, &target.name, target.data_type.clone().into(), identifies))
    });
    let identifiers = fields.clone().filter(|field| field.required).map(|field| field.id);
    Ok(Schema::builder().with_identifier_field_ids(identifiers).with_fields(fields).build()?)
}

/// How a table takes some columns.
pub(crate) struct Fit {
    /// The schema that the table must be given first, unless it has it.
    pub(crate) schema: Option<Schema>,
    /// The field id that each column goes to.
    pub(crate) ids: Vec<i32>,
}

/// Whether a table's column can hold every value of a type.
fn holds(column: &Type, values: &Type) -> bool {
    use PrimitiveType::{Double, Float, Int, Long};
    let pair = values.as_primitive_type().zip(column.as_primitive_type());
    column == values || matches!(pair, Some((Int, Long) | (Float, Double)))
}

/// Only where `may_change` does the table get another schema. The error lists every difference.
pub(crate) fn fit(
    table: &TableMetadata,
    bound: &Bound<'_>,
    wanted: &[Wanted],
    primary_key: &[String],
    may_change: bool,
) -> Result<Fit> {
    let schema = table.current_schema();
    let mut fields = schema.as_struct().fields().to_vec();
    let mut identifiers: Vec<i32> = schema.identifier_field_ids().collect();
    let (mut differences, mut last_id) = (String::new(), table.last_column_id());
    let names: Vec<&str> = wanted.iter().map(|column| column.name.as_str()).collect();
    let id = |name: &str| bound.column(name, &names).ok().flatten().map(|column| column.id);

    identifiers.sort_unstable();
    let is_declared = |name: &String| id(name).is_some_and(|id| identifiers.contains(&id));
    if !identifiers.is_empty()
        && (identifiers.len() != primary_key.len() || !primary_key.iter().all(is_declared))
    {
        let declared: Vec<&str> = identifiers.iter().filter_map(|&id| schema.name_by_field_id(id)).collect();
        write!(differences, "\n  its primary key is {declared:?}, and the sink's is {primary_key:?}")?;
    }
    for field in fields.iter().filter(|field| field.required) {
        if names.iter().all(|name| id(name) != Some(field.id)) {
            write!(differences, "\n  `{}` is required, and the rows do not have it", field.name)?;
        }
    }
    let mut ids = Vec::new();
    for Wanted { name, data_type, has_nulls } in wanted {
        let id = match bound.column(name, &names) {
            Ok(column) => column.map_or(last_id + 1, |column| column.id),
            Err(doubt) => {
                write!(differences, "\n  {doubt}")?;
                continue;
            }
        };
        match fields.iter_mut().find(|field| field.id == id) {
            // A new column would be null in every row, so none of them could be replaced.
            None if primary_key.contains(name) && bound.knows(name) => {
                write!(
                    differences,
                    "\n  `{name}` is in the primary key, and has been dropped from the table"
                )?;
            }
            None if may_change => {
                last_id = id;
                fields.push(Arc::new(NestedField::optional(id, name, data_type.clone())));
            }
            None => write!(differences, "\n  `{name}` ({data_type}) is in the rows, and not in the table")?,
            Some(field) if ids.contains(&id) => {
                write!(
                    differences,
                    "\n  `{name}` and another column have both been written to `{}`",
                    field.name
                )?;
            }
            Some(field) if !holds(&field.field_type, data_type) => {
                let found = &field.field_type;
                write!(differences, "\n  `{name}` is {found} in the table, and {data_type} in the rows")?;
                if data_type
                    .as_primitive_type()
                    .and_then(other_type)
                    .is_some_and(|other| **found == other.into())
                {
                    write!(differences, " (set types = {{ {name} = \"{found}\" }})")?;
                }
            }
            // A null is a key like any other to a step, so the declaration of the key has to give way.
            Some(field) if field.required && *has_nulls && may_change && primary_key.contains(name) => {
                tracing::warn!(
                    column = name,
                    "a primary key has a null, so the table no longer declares that key"
                );
                Arc::make_mut(field).required = false;
                identifiers.clear();
            }
            Some(field) if field.required && *has_nulls => {
                write!(differences, "\n  `{name}` is required, and a row has a null in it")?;
            }
            Some(_) => {}
        }
        ids.push(id);
    }
    if !differences.is_empty() {
        bail!(
            "its schema does not fit the rows{differences}\n  help: alter the table, name another, or fit the \
             rows to it with `columns`, `omit`, `copy` and `types`"
        );
    }
    if fields == schema.as_struct().fields() {
        return Ok(Fit { schema: None, ids });
    }
    let id = table.schemas_iter().map(|schema| schema.schema_id()).max().unwrap_or(0) + 1;
    let schema =
        Schema::builder().with_schema_id(id).with_fields(fields).with_identifier_field_ids(identifiers);
    Ok(Fit { schema: Some(schema.build()?), ids })
}

/// The table's name mapping with some new columns, if it has one. A column takes its name from any dropped one.
pub(crate) fn name_mapping(table: &TableMetadata, added: &[NestedFieldRef]) -> Option<(String, String)> {
    let mapping: Vec<MappedField> = serde_json::from_str(table.properties().get(NAME_MAPPING)?).ok()?;
    let old = mapping.iter().map(|field| {
        let names = field.names().iter().filter(|name| added.iter().all(|new| new.name != **name));
        let inner = field.fields().iter().map(|inner| MappedField::clone(inner));
        MappedField::new(field.field_id(), names.cloned().collect(), inner.collect())
    });
    let new =
        added.iter().map(|field| MappedField::new(Some(field.id), vec![field.name.clone()], Vec::new()));
    Some((NAME_MAPPING.into(), serde_json::to_string(&old.chain(new).collect::<Vec<_>>()).ok()?))
}

/// A batch whose columns have these field ids, with the table's columns, of which `columns` is the Arrow form. One
/// that it lacks is null.
pub(crate) fn align(
    batch: &RecordBatch,
    ids: &[i32],
    table: &Schema,
    columns: &ArrowSchemaRef,
) -> Result<RecordBatch> {
    let arrays = table.as_struct().fields().iter().zip(columns.fields()).map(|(field, column)| {
        match ids.iter().position(|id| *id == field.id) {
            Some(position) => arrow_cast::cast(batch.column(position), column.data_type()),
            None => Ok(new_null_array(column.data_type(), batch.num_rows())),
        }
    });
    Ok(RecordBatch::try_new(columns.clone(), arrays.collect::<Result<_, _>>()?)?)
}
