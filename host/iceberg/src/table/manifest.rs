//! Reading and writing one manifest.
//!
//! A partition's values are matched by field id. The iceberg crate's reader matches them by name, which makes them
//! null where Avro has another spelling of it, and it refuses partition specs that Iceberg allows.

use std::collections::HashMap;
use std::io::Read;

use anyhow::{Context, Result, bail, ensure};
use apache_avro::types::Value;
use iceberg::metadata_columns::get_metadata_field;
use iceberg::spec::{
    DataContentType, DataFile, DataFileBuilder, Datum, Literal, ManifestEntry, ManifestFile, ManifestStatus,
    ManifestWriterBuilder, NestedField, PartitionField, PartitionSpec, PrimitiveLiteral, PrimitiveType,
    Schema, TableMetadata, Transform, Type, UNASSIGNED_SEQUENCE_NUMBER,
};
use serde_json::{Value as Json, json};

use super::files::Files;
use crate::catalog::Version;
use crate::partition;

/// The type of a partition field's column in the newest schema that has it. A dropped column may be in none.
fn source_type<'a>(table: &'a TableMetadata, field: &PartitionField) -> Option<&'a Type> {
    let schemas = table.schemas_iter().filter(|schema| schema.field_by_id(field.source_id).is_some());
    let newest =
        schemas.max_by_key(|schema| (schema.schema_id() == table.current_schema_id(), schema.schema_id()));
    Some(&newest?.field_by_id(field.source_id)?.field_type)
}

fn value_type(table: &TableMetadata, field: &PartitionField) -> Option<PrimitiveType> {
    field.transform.result_type(source_type(table, field)?).ok()?.as_primitive_type().cloned()
}

/// Whether a partition field's values have their column's type.
fn keeps_type(field: &PartitionField) -> bool {
    matches!(field.transform, Transform::Identity | Transform::Truncate(_))
}

/// Makes sure that manifests of this spec can be written.
pub(super) fn check(table: &TableMetadata, spec: &PartitionSpec) -> Result<()> {
    for field in spec.fields().iter().filter(|field| source_type(table, field).is_some()) {
        // The iceberg crate would write a UUID as text.
        ensure!(
            field.transform != Transform::Unknown
                && value_type(table, field).is_some_and(|found| found != PrimitiveType::Uuid),
            "Mullion cannot write its partition field `{}`\n  help: partition it by something else, such as a \
             bucket of that column",
            field.name
        );
    }
    Ok(())
}

/// Writes a snapshot's manifest of some files, which have one spec and are all data or all deletes.
pub(super) async fn write(
    files: Files<'_>,
    snapshot: i64,
    spec: i32,
    entries: Vec<ManifestEntry>,
) -> Result<ManifestFile> {
    let (table, spec) = (&files.table.metadata, files.spec(spec)?);
    check(table, spec)?;
    // The writer takes the values' types from the schema, and the spec's names for those of Avro's fields.
    let (mut dropped, mut fields) = (HashMap::new(), spec.fields().to_vec());
    for (position, field) in fields.iter_mut().enumerate() {
        field.name = partition::avro_name(&field.name);
        let id = field.source_id;
        if table.current_schema().field_by_id(id).is_none() {
            let value = entries.iter().find_map(|entry| entry.data_file.partition()[position].as_ref());
            let found =
                source_type(table, field).cloned().unwrap_or_else(|| likely_type(field, value).into());
            dropped.insert(id, NestedField::optional(id, format!("_dropped_{id}"), found).into());
        }
    }
    let schema = match table.current_schema() {
        schema if dropped.is_empty() => schema.clone(),
        schema => Schema::clone(schema).into_builder().with_fields(dropped.into_values()).build()?.into(),
    };
    let spec = serde_json::from_value(json!({ "spec-id": spec.spec_id(), "fields": fields }))?;

    let output = files.table.io.new_output(files.begin(&table.metadata_location()?, "-m.avro"))?;
    let builder = ManifestWriterBuilder::new(output, Some(snapshot), schema, spec);
    let is_data = entries.iter().all(|entry| entry.content_type() == DataContentType::Data);
    let mut writer = if is_data { builder.build_v2_data() } else { builder.build_v2_deletes() };
    for ManifestEntry { status, snapshot_id, sequence_number, file_sequence_number, data_file } in entries {
        let sequence = sequence_number.unwrap_or(UNASSIGNED_SEQUENCE_NUMBER);
        match status {
            ManifestStatus::Added => writer.add_file(data_file, sequence)?,
            ManifestStatus::Deleted => writer.add_delete_file(data_file, sequence, file_sequence_number)?,
            ManifestStatus::Existing => {
                let added_by = snapshot_id.unwrap_or(snapshot);
                writer.add_existing_file(data_file, added_by, sequence, file_sequence_number)?;
            }
        }
    }
    Ok(writer.write_manifest_file().await?)
}

/// A type of column that gives this value, for a column that no schema has any more.
fn likely_type(field: &PartitionField, value: Option<&Literal>) -> PrimitiveType {
    if !keeps_type(field) {
        return PrimitiveType::Timestamp;
    }
    match value.and_then(Literal::as_primitive_literal) {
        Some(PrimitiveLiteral::Boolean(_)) => PrimitiveType::Boolean,
        Some(PrimitiveLiteral::Double(_)) => PrimitiveType::Double,
        Some(PrimitiveLiteral::String(_)) => PrimitiveType::String,
        Some(PrimitiveLiteral::Binary(_)) => PrimitiveType::Binary,
        _ => PrimitiveType::Long,
    }
}

/// A manifest's live entries, with what they inherit, and with values of the current schema's types.
pub(super) async fn read(table: &Version, file: &ManifestFile) -> Result<Vec<ManifestEntry>> {
    let read = async {
        let content = table.io.new_input(&file.manifest_path)?.read().await?;
        let spec = table.metadata.partition_spec_by_id(file.partition_spec_id);
        let spec = spec.context("the table does not have its partition spec")?;
        let partition: Vec<_> = spec.fields().iter().map(|field| Slot::new(&table.metadata, field)).collect();
        let mut entries = Vec::new();
        for entry in apache_avro::Reader::new(relabel(&content, spec)?)? {
            let entry = entry?;
            let entry = Record::of(&entry)?;
            let status = ManifestStatus::try_from(entry.required("status", int)?)?;
            if status != ManifestStatus::Deleted {
                let inherited = |name, default| anyhow::Ok(entry.optional(name, long)?.or(Some(default)));
                let record = entry.required("data_file", Record::of)?;
                entries.push(ManifestEntry {
                    status,
                    snapshot_id: inherited("snapshot_id", file.added_snapshot_id)?,
                    sequence_number: inherited("sequence_number", file.sequence_number)?,
                    file_sequence_number: inherited("file_sequence_number", file.sequence_number)?,
                    data_file: data_file(record, table.metadata.current_schema(), spec, &partition)?,
                });
            }
        }
        anyhow::Ok(entries)
    };
    read.await.with_context(|| format!("cannot read {}", file.manifest_path))
}

fn label(field_id: i32) -> String {
    format!("field_{field_id}")
}

/// The same file, with its partition fields named after their ids and stripped of logical types. Avro's reader
/// would refuse the names that Iceberg's writers make of letters beyond ASCII.
fn relabel<'a>(content: &'a [u8], spec: &PartitionSpec) -> Result<impl Read + use<'a>> {
    const MAGIC: &[u8] = b"Obj\x01";
    fn field<'a>(record: &'a mut Json, name: &str) -> Option<&'a mut Json> {
        let fields = record.get_mut("fields")?.as_array_mut()?;
        fields.iter_mut().find(|field| field["name"] == name)?.get_mut("type")
    }
    let mut blocks = content.strip_prefix(MAGIC).context("it is not an Avro file")?;
    let header_schema = apache_avro::Schema::map(apache_avro::Schema::Bytes);
    let mut header = apache_avro::from_avro_datum(&header_schema, &mut blocks, None)?;
    let Value::Map(properties) = &mut header else { bail!("it has no header") };
    let Some(Value::Bytes(text)) = properties.get_mut("avro.schema") else { bail!("it has no schema") };
    let mut schema: Json = serde_json::from_slice(text)?;
    let partition = field(&mut schema, "data_file").and_then(|file| field(file, "partition"));
    let fields = partition.and_then(|partition| partition.get_mut("fields")?.as_array_mut());
    for (position, field) in fields.context("it has no partitions")?.iter_mut().enumerate() {
        let field = field.as_object_mut().context("a partition field is malformed")?;
        // The first writers of format version 1 gave no ids.
        let id = field.get("field-id").and_then(|id| i32::try_from(id.as_i64()?).ok());
        let id = id.or(spec.fields().get(position).map(|field| field.field_id));
        let id = id.filter(|id| spec.fields().iter().any(|field| field.field_id == *id));
        field
            .insert("name".into(), label(id.context("it has a field that its partition spec lacks")?).into());
        let types = match field.get_mut("type") {
            Some(Json::Array(union)) => union.iter_mut().collect(),
            other => Vec::from_iter(other),
        };
        for annotated in types.into_iter().filter_map(Json::as_object_mut) {
            annotated.remove("logicalType");
        }
    }
    *text = serde_json::to_vec(&schema)?;
    let header = [MAGIC, &apache_avro::to_avro_datum(&header_schema, header)?].concat();
    Ok(std::io::Cursor::new(header).chain(blocks))
}

fn data_file(
    file: Record<'_>,
    schema: &Schema,
    spec: &PartitionSpec,
    partition: &[Slot],
) -> Result<DataFile> {
    let values = file.required("partition", Record::of)?;
    let values = partition.iter().map(|slot| values.optional(&slot.label, |value| slot.literal(value)));
    let counts = |name: &str| {
        let counts = file.by_column(name, long)?.into_iter();
        anyhow::Ok(counts.filter_map(|(id, count)| Some((id, u64::try_from(count).ok()?))).collect())
    };
    // A file need have no bounds, so those of a dropped column, or that make no sense, are left out.
    let bound = |(id, bytes): (i32, &[u8])| {
        let column = schema.field_by_id(id).or_else(|| get_metadata_field(id).ok())?;
        Some((id, Datum::try_from_bytes(bytes, column.field_type.as_primitive_type()?.clone()).ok()?))
    };
    let bounds =
        |name: &str| anyhow::Ok(file.by_column(name, bytes)?.into_iter().filter_map(bound).collect());
    let mut builder = DataFileBuilder::default();
    builder
        .content(file.optional("content", int)?.unwrap_or(0).try_into()?)
        .file_path(file.required("file_path", text)?.into())
        .file_format(file.required("file_format", text)?.parse()?)
        .partition_spec_id(spec.spec_id())
        .partition(values.collect::<Result<_>>()?)
        .record_count(file.required("record_count", long)?.try_into()?)
        .file_size_in_bytes(file.required("file_size_in_bytes", long)?.try_into()?)
        .column_sizes(counts("column_sizes")?)
        .value_counts(counts("value_counts")?)
        .null_value_counts(counts("null_value_counts")?)
        .nan_value_counts(counts("nan_value_counts")?)
        .lower_bounds(bounds("lower_bounds")?)
        .upper_bounds(bounds("upper_bounds")?)
        .key_metadata(file.optional("key_metadata", bytes)?.map(Vec::from))
        .split_offsets(file.optional("split_offsets", |offsets| list(offsets, long))?)
        .equality_ids(file.optional("equality_ids", |ids| list(ids, int))?)
        .referenced_data_file(file.optional("referenced_data_file", text)?.map(String::from));
    if let Some(order) = file.optional("sort_order_id", int)? {
        builder.sort_order_id(order);
    }
    Ok(builder.build()?)
}

/// How the values of one partition field are read.
struct Slot {
    label: String,
    /// Unknown where no schema has the field's column.
    value_type: Option<PrimitiveType>,
    /// Whether the column may have been widened, so that older manifests have narrower values.
    is_wide: bool,
}

impl Slot {
    fn new(table: &TableMetadata, field: &PartitionField) -> Self {
        let value_type = value_type(table, field);
        let is_wide = match value_type {
            Some(ref known) => matches!(known, PrimitiveType::Long | PrimitiveType::Double),
            None => keeps_type(field),
        };
        Self { label: label(field.field_id), value_type, is_wide }
    }

    fn literal(&self, value: &Value) -> Result<Literal> {
        Ok(match value {
            Value::Boolean(value) => Literal::bool(*value),
            Value::Int(value) if self.is_wide => Literal::long(*value),
            Value::Int(value) => Literal::int(*value),
            Value::Long(value) => Literal::long(*value),
            Value::Float(value) if self.is_wide => Literal::double(*value),
            Value::Float(value) => Literal::float(*value),
            Value::Double(value) => Literal::double(*value),
            Value::String(value) => Literal::string(value),
            _ => {
                let value_type = self.value_type.clone().unwrap_or(PrimitiveType::Binary);
                Datum::try_from_bytes(bytes(value)?, value_type)?.into()
            }
        })
    }
}

#[derive(Clone, Copy)]
struct Record<'a>(&'a [(String, Value)]);

impl<'a> Record<'a> {
    fn of(value: &'a Value) -> Result<Self> {
        if let Value::Record(fields) = value { Ok(Self(fields)) } else { bail!("it is not a record") }
    }

    fn optional<T>(self, name: &str, read: impl Fn(&'a Value) -> Result<T>) -> Result<Option<T>> {
        let value = self.0.iter().find(|(known, _)| known == name).map(|(_, value)| match value {
            Value::Union(_, value) => value,
            value => value,
        });
        let value = value.filter(|value| !matches!(value, Value::Null));
        value.map(read).transpose().with_context(|| format!("in `{name}`"))
    }

    fn required<T>(self, name: &str, read: impl Fn(&'a Value) -> Result<T>) -> Result<T> {
        self.optional(name, read)?.with_context(|| format!("an entry has no `{name}`"))
    }

    /// A map from field ids, which Avro holds as a list of pairs.
    fn by_column<T>(self, name: &str, read: fn(&'a Value) -> Result<T>) -> Result<Vec<(i32, T)>> {
        let pair = |pair: &'a Value| {
            let pair = Self::of(pair)?;
            Ok((pair.required("key", int)?, pair.required("value", read)?))
        };
        Ok(self.optional(name, |pairs| list(pairs, pair))?.unwrap_or_default())
    }
}

fn long(value: &Value) -> Result<i64> {
    match value {
        Value::Int(value) => Ok((*value).into()),
        Value::Long(value) => Ok(*value),
        _ => bail!("it is not an integer"),
    }
}

fn int(value: &Value) -> Result<i32> {
    Ok(long(value)?.try_into()?)
}

fn text(value: &Value) -> Result<&str> {
    if let Value::String(text) = value { Ok(text) } else { bail!("it is not text") }
}

fn bytes(value: &Value) -> Result<&[u8]> {
    if let Value::Bytes(bytes) | Value::Fixed(_, bytes) = value {
        Ok(bytes)
    } else {
        bail!("it is not bytes")
    }
}

fn list<'a, T>(value: &'a Value, read: impl Fn(&'a Value) -> Result<T>) -> Result<Vec<T>> {
    if let Value::Array(items) = value { items.iter().map(read).collect() } else { bail!("it is not a list") }
}
