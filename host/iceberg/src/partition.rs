//! Partitionings, and rows grouped by them.
//!
//! A partition's values are kept in manifests alone. No path holds them, so they need no escaping.

use anyhow::{Context, Result};
use arrow_array::{ArrayRef, RecordBatch, new_null_array};
use arrow_schema::DataType;
use hashbrown::HashMap;
use iceberg::arrow::{arrow_primitive_to_literal, type_to_arrow_type};
use iceberg::spec::{PartitionField, PartitionSpec, Schema, Struct, Transform};
use iceberg::transform::create_transform_function;
use mullion_model::Diagnostic;
use mullion_model::pipeline::Placed;
use mullion_model::pipeline::iceberg::{PartitionTransform, Partitioning};

use crate::keys;
use crate::layout::Layout;

/// The partitioning of a new table with this schema.
pub(crate) fn create(
    fields: &[Placed<Partitioning>],
    layout: &Layout,
    schema: &Schema,
) -> Result<PartitionSpec, Diagnostic> {
    let mut builder = PartitionSpec::builder(schema.clone());
    for Placed { value: field, place } in fields {
        let column = layout.find(&Placed { value: field.column.clone(), place: place.clone() })?;
        let (transform, suffix) = match field.transform {
            PartitionTransform::Identity => (Transform::Identity, ""),
            PartitionTransform::Year => (Transform::Year, "_year"),
            PartitionTransform::Month => (Transform::Month, "_month"),
            PartitionTransform::Day => (Transform::Day, "_day"),
            PartitionTransform::Hour => (Transform::Hour, "_hour"),
            PartitionTransform::Bucket(count) => (Transform::Bucket(count), "_bucket"),
            PartitionTransform::Truncate(width) => (Transform::Truncate(width), "_trunc"),
        };
        let refusal = |reason: String| {
            let error = Diagnostic::new(format!("cannot partition by `{field}`: {reason}"));
            error.at(place).help("change or remove this field")
        };
        if transform.result_type(&column.data_type.clone().into()).is_err() {
            return Err(refusal(format!("the column is a {}", column.data_type)));
        }
        builder = builder
            .add_partition_field(&column.name, avro_name(&column.name) + suffix, transform)
            .map_err(|error| refusal(error.message().into()))?;
    }
    builder.build().map_err(|error| Diagnostic::new(error.message()))
}

/// A partition field's name is that of a field in a manifest, which is Avro.
pub(crate) fn avro_name(column: &str) -> String {
    let escape = |(index, character): (usize, char)| {
        let is_plain =
            character.is_ascii_alphabetic() || character == '_' || character.is_ascii_digit() && index > 0;
        if is_plain { character.to_string() } else { format!("_x{:X}", u32::from(character)) }
    };
    column.chars().enumerate().map(escape).collect()
}

/// Each column with its transform, as a person would compare them.
pub(crate) fn describe(spec: &PartitionSpec, schema: &Schema) -> Vec<String> {
    let fields = spec.fields().iter().filter(|field| field.transform != Transform::Void);
    fields
        .map(|field| {
            format!("{}({})", field.transform, schema.name_by_field_id(field.source_id).unwrap_or("?"))
        })
        .collect()
}

/// Some rows of a batch that has the schema's columns, grouped by their values in some partition fields.
pub(crate) fn group(
    batch: &RecordBatch,
    rows: &[u32],
    fields: &[&PartitionField],
    schema: &Schema,
) -> Result<Vec<(Struct, Vec<u32>)>> {
    let (mut columns, mut types) = (Vec::<ArrayRef>::new(), Vec::new());
    for field in fields {
        let missing = || format!("the table has no column for its partition field `{}`", field.name);
        let source = schema.field_by_id(field.source_id).with_context(missing)?;
        let column = match schema.as_struct().fields().iter().position(|column| column.id == source.id) {
            Some(position) => batch.column(position).clone(),
            // It is inside a struct, and rows have none.
            None => new_null_array(&type_to_arrow_type(&source.field_type)?, batch.num_rows()),
        };
        columns.push(transform(field.transform, column)?);
        types.push(field.transform.result_type(&source.field_type)?);
    }
    let hashes = keys::hashes(&columns, batch.num_rows())?;
    let (mut groups, mut positions) = (Vec::<(Struct, Vec<u32>)>::new(), HashMap::new());
    for &row in rows {
        let position = *positions.entry(hashes[row as usize]).or_insert(groups.len());
        if position == groups.len() {
            let values = columns.iter().zip(&types).map(|(column, data_type)| {
                Ok(arrow_primitive_to_literal(&column.slice(row as usize, 1), data_type)?.pop().flatten())
            });
            groups.push((values.collect::<Result<_>>()?, Vec::new()));
        }
        groups[position].1.push(row);
    }
    Ok(groups)
}

fn transform(transform: Transform, column: ArrayRef) -> Result<ArrayRef> {
    let function = create_transform_function(&transform)?;
    // The iceberg crate holds bytes in the large form, and truncates only the small one.
    if matches!((transform, column.data_type()), (Transform::Truncate(_), DataType::LargeBinary)) {
        let truncated = function.transform(arrow_cast::cast(&column, &DataType::Binary)?)?;
        return Ok(arrow_cast::cast(&truncated, &DataType::LargeBinary)?);
    }
    Ok(function.transform(column)?)
}
