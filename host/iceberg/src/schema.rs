//! The schema of a new table, and whether an existing one can take the rows.

use std::fmt::Write as _;
use std::sync::Arc;

use anyhow::{Result, bail};
use arrow_array::{RecordBatch, new_null_array};
use arrow_schema::SchemaRef as ArrowSchemaRef;
use iceberg::arrow::arrow_type_to_type;
use iceberg::spec::{NestedField, PrimitiveType, Schema, TableMetadata, Type};

use crate::layout::{Layout, other_type};

/// A column that is to be written.
#[derive(Clone, Debug)]
pub(crate) struct Wanted {
    name: String,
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

/// The schema that the table must be given before it can take these columns, or `None` where it has it. Only
/// where `may_change` is there such a schema. The error lists every difference.
pub(crate) fn fit(
    table: &TableMetadata,
    wanted: &[Wanted],
    primary_key: &[String],
    may_change: bool,
) -> Result<Option<Schema>> {
    let schema = table.current_schema();
    let mut fields = schema.as_struct().fields().to_vec();
    let mut identifiers: Vec<i32> = schema.identifier_field_ids().collect();
    let (mut differences, mut last_id) = (String::new(), table.last_column_id());

    let mut declared: Vec<&str> = identifiers.iter().filter_map(|&id| schema.name_by_field_id(id)).collect();
    declared.sort_by_key(|name| schema.field_id_by_name(name));
    let is_declared = |name: &String| declared.contains(&name.as_str());
    if !declared.is_empty() && (declared.len() != primary_key.len() || !primary_key.iter().all(is_declared)) {
        write!(differences, "\n  its primary key is {declared:?}, and the sink's is {primary_key:?}")?;
    }
    for field in fields.iter().filter(|field| field.required) {
        if wanted.iter().all(|column| column.name != field.name) {
            write!(differences, "\n  `{}` is required, and the rows do not have it", field.name)?;
        }
    }
    for Wanted { name, data_type, has_nulls } in wanted {
        match fields.iter_mut().find(|field| field.name == *name) {
            None if may_change => {
                last_id += 1;
                fields.push(Arc::new(NestedField::optional(last_id, name, data_type.clone())));
            }
            None => write!(differences, "\n  `{name}` ({data_type}) is in the rows, and not in the table")?,
            Some(field) if *field.field_type != *data_type => {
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
    }
    if !differences.is_empty() {
        bail!(
            "its schema does not fit the rows{differences}\n  help: alter the table, name another, or fit the \
             rows to it with `columns`, `omit`, `copy` and `types`"
        );
    }
    if fields == schema.as_struct().fields() {
        return Ok(None);
    }
    let id = table.schemas_iter().map(|schema| schema.schema_id()).max().unwrap_or(0) + 1;
    Ok(Some(
        Schema::builder()
            .with_schema_id(id)
            .with_fields(fields)
            .with_identifier_field_ids(identifiers)
            .build()?,
    ))
}

/// A batch with exactly these columns, by name. One that it lacks is null.
pub(crate) fn align(batch: &RecordBatch, schema: &ArrowSchemaRef) -> Result<RecordBatch> {
    let columns = schema.fields().iter().map(|field| match batch.column_by_name(field.name()) {
        Some(column) => arrow_cast::cast(column, field.data_type()),
        None => Ok(new_null_array(field.data_type(), batch.num_rows())),
    });
    Ok(RecordBatch::try_new(schema.clone(), columns.collect::<Result<_, _>>()?)?)
}
