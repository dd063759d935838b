//! Reads a Parquet file's columns as a table's, by field id.
//!
//! Names, order and the fields of structs may all have changed since the file was written. These are the rules of
//! "Column Projection" in Iceberg's specification. The iceberg crate's reader goes by position where types line up.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use arrow_array::cast::AsArray;
use arrow_array::{
    Array, ArrayRef, BinaryArray, BooleanArray, Decimal128Array, Float32Array, Float64Array, Int32Array,
    Int64Array, ListArray, MapArray, RecordBatch, StringArray, StructArray, new_null_array,
};
use arrow_cast::{CastOptions, cast_with_options};
use arrow_schema::{DataType, Field, FieldRef, Fields, Schema, SchemaRef, TimeUnit};
use futures::{Stream, StreamExt};
use hashbrown::HashMap;
use iceberg::arrow::ArrowFileReader;
use iceberg::spec::{MappedField, PrimitiveLiteral};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::arrow::{PARQUET_FIELD_ID_META_KEY, ParquetRecordBatchStreamBuilder, ProjectionMask};
use parquet::basic::Type as PhysicalType;

use super::files::BATCH_ROWS;

/// What to read of one file.
pub(super) struct Projection {
    /// Each of its fields has an id.
    pub(super) columns: SchemaRef,
    /// The ids of the fields of a file that has none.
    pub(super) mapping: Option<Vec<Arc<MappedField>>>,
    /// By field id, what the file's partition says of columns that the file may lack.
    pub(super) constants: HashMap<i32, PrimitiveLiteral>,
}

/// The name mapping of one struct's fields. `None` where the file has ids of its own.
type Mapping<'a> = Option<&'a [Arc<MappedField>]>;

impl Projection {
    /// All of the file's rows, in order.
    pub(super) async fn read(
        mut self,
        mut file: ArrowFileReader,
    ) -> Result<impl Stream<Item = Result<RecordBatch>> + Unpin + use<>> {
        // A writer's note of its Arrow types would only add more forms of the same values.
        let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
        let footer = with_wide_int96(ArrowReaderMetadata::load_async(&mut file, options).await?)?;
        let found = footer.schema().fields();
        if found.iter().any(|field| id(field).is_some()) {
            self.mapping = None;
        } else {
            ensure!(
                self.mapping.is_some(),
                "it has no field ids, and the table has no name mapping\n  help: set the table's property \
                 `schema.name-mapping.default`"
            );
        }
        let wanted = self.columns.fields().iter();
        let roots = wanted.filter_map(|wanted| position(found, self.mapping.as_deref(), wanted));
        let mask = ProjectionMask::roots(footer.parquet_schema(), roots);
        let batches = ParquetRecordBatchStreamBuilder::new_with_metadata(file, footer);
        Ok(batches.with_projection(mask).with_batch_size(BATCH_ROWS).build()?.map(move |batch| {
            let columns = self.fields(&batch?.into(), self.mapping.as_deref(), self.columns.fields())?;
            Ok(RecordBatch::try_new(self.columns.clone(), columns)?)
        }))
    }

    fn fields(&self, found: &StructArray, mapping: Mapping<'_>, wanted: &Fields) -> Result<Vec<ArrayRef>> {
        let column = |wanted: &FieldRef| {
            if let Some(position) = position(found.fields(), mapping, wanted) {
                let mapping = inside(mapping, found.fields()[position].name());
                return self.convert(found.column(position), mapping, wanted.data_type());
            }
            match id(wanted).and_then(|id| self.constants.get(&id)) {
                Some(value) => repeat(value, wanted.data_type(), found.len()),
                None => Ok(new_null_array(wanted.data_type(), found.len())),
            }
        };
        wanted.iter().map(|field| column(field).with_context(|| format!("in `{}`", field.name()))).collect()
    }

    fn convert(&self, found: &ArrayRef, mapping: Mapping<'_>, wanted: &DataType) -> Result<ArrayRef> {
        let nulls = found.nulls().cloned();
        Ok(match (found.data_type(), wanted) {
            (DataType::Struct(_), DataType::Struct(fields)) => {
                let columns = self.fields(found.as_struct(), mapping, fields)?;
                Arc::new(StructArray::try_new_with_length(fields.clone(), columns, nulls, found.len())?)
            }
            (DataType::List(_), DataType::List(element)) => {
                let list = found.as_list::<i32>();
                let values = self.convert(list.values(), inside(mapping, "element"), element.data_type())?;
                Arc::new(ListArray::try_new(element.clone(), list.offsets().clone(), values, nulls)?)
            }
            (DataType::Map(..), DataType::Map(entry, is_sorted)) => {
                let DataType::Struct(pair) = entry.data_type() else { bail!("a map has no entries") };
                let map = found.as_map();
                let keys = self.convert(map.keys(), inside(mapping, "key"), pair[0].data_type())?;
                let values = self.convert(map.values(), inside(mapping, "value"), pair[1].data_type())?;
                let entries = StructArray::try_new(pair.clone(), vec![keys, values], None)?;
                Arc::new(MapArray::try_new(entry.clone(), map.offsets().clone(), entries, nulls, *is_sorted)?)
            }
            (from, to) if is_readable_as(from, to) => cast(found, to)?,
            (from, to) => bail!("the file has {from} where the table has {to}"),
        })
    }
}

fn id(field: &Field) -> Option<i32> {
    field.metadata().get(PARQUET_FIELD_ID_META_KEY)?.parse().ok()
}

fn mapped<'a>(mapping: &'a [Arc<MappedField>], name: &str) -> Option<&'a MappedField> {
    mapping.iter().find(|field| field.names().iter().any(|known| known == name)).map(Arc::as_ref)
}

/// The mapping of what a field contains.
fn inside<'a>(mapping: Mapping<'a>, name: &str) -> Mapping<'a> {
    mapping.map(|mapping| mapped(mapping, name).map_or(&[][..], MappedField::fields))
}

/// Which of a file's fields is the wanted one.
fn position(found: &Fields, mapping: Mapping<'_>, wanted: &Field) -> Option<usize> {
    let found_id = |field: &Field| match mapping {
        Some(mapping) => mapped(mapping, field.name())?.field_id(),
        None => id(field),
    };
    let wanted = id(wanted)?;
    found.iter().position(|field| found_id(field) == Some(wanted))
}

/// Whether one type is the other, another way to store it, or what it was promoted from.
fn is_readable_as(from: &DataType, to: &DataType) -> bool {
    use DataType::{
        Binary, Decimal128, Float32, Float64, LargeBinary, Null, Time32, Time64, Timestamp, Utf8,
    };
    match (from, to) {
        (Null, _) | (Float32, Float64) | (Binary | Utf8, LargeBinary | Utf8) => true,
        (Timestamp(..), Timestamp(..)) | (Time32(_) | Time64(_), Time64(_)) => true,
        (Decimal128(_, from), Decimal128(_, to)) => from == to,
        _ => from == to || from.is_integer() && to.is_integer(),
    }
}

/// A value that does not fit is an error, where Arrow's default is a null.
fn cast(values: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(values, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

fn repeat(value: &PrimitiveLiteral, data_type: &DataType, len: usize) -> Result<ArrayRef> {
    let values: ArrayRef = match value {
        PrimitiveLiteral::Boolean(value) => Arc::new(BooleanArray::from(vec![*value; len])),
        PrimitiveLiteral::Int(value) => Arc::new(Int32Array::from_value(*value, len)),
        PrimitiveLiteral::Long(value) => Arc::new(Int64Array::from_value(*value, len)),
        PrimitiveLiteral::Float(value) => Arc::new(Float32Array::from_value(value.0, len)),
        PrimitiveLiteral::Double(value) => Arc::new(Float64Array::from_value(value.0, len)),
        PrimitiveLiteral::String(value) => Arc::new(StringArray::new_repeated(value, len)),
        PrimitiveLiteral::Binary(value) => Arc::new(BinaryArray::new_repeated(value, len)),
        PrimitiveLiteral::Int128(value) if matches!(data_type, DataType::Decimal128(..)) => {
            Arc::new(Decimal128Array::from_value(*value, len).with_data_type(data_type.clone()))
        }
        _ => bail!("the file's partition has no value of type {data_type}"),
    };
    cast(&values, data_type)
}

/// Has the INT96 timestamps of Hive and Spark read as microseconds. As nanoseconds, they wrap around after 2262.
fn with_wide_int96(footer: ArrowReaderMetadata) -> Result<ArrowReaderMetadata> {
    fn widen(field: &FieldRef, leaves: &mut dyn Iterator<Item = bool>) -> FieldRef {
        let data_type = match field.data_type() {
            DataType::Struct(fields) => {
                DataType::Struct(fields.iter().map(|one| widen(one, leaves)).collect())
            }
            DataType::List(element) => DataType::List(widen(element, leaves)),
            DataType::Map(entry, is_sorted) => DataType::Map(widen(entry, leaves), *is_sorted),
            _ if leaves.next() == Some(true) => DataType::Timestamp(TimeUnit::Microsecond, None),
            other => other.clone(),
        };
        Arc::new(Field::clone(field).with_data_type(data_type))
    }
    let leaves = footer.parquet_schema().columns();
    let is_int96: Vec<bool> = leaves.iter().map(|leaf| leaf.physical_type() == PhysicalType::INT96).collect();
    if !is_int96.contains(&true) {
        return Ok(footer);
    }
    let mut leaves = is_int96.into_iter();
    let fields: Fields = footer.schema().fields().iter().map(|field| widen(field, &mut leaves)).collect();
    let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields)));
    Ok(ArrowReaderMetadata::try_new(footer.metadata().clone(), options)?)
}
