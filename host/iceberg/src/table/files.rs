//! Reading and writing data files and position deletes.

use std::cell::RefCell;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use arrow_schema::{DataType, Schema as ArrowSchema};
use futures::stream::{self, Stream, StreamExt, TryStreamExt};
use hashbrown::HashMap;
use iceberg::arrow::{ArrowFileReader, ArrowReaderBuilder, schema_to_arrow_schema};
use iceberg::io::FileMetadata;
use iceberg::metadata_columns::{delete_file_path_field, delete_file_pos_field};
use iceberg::scan::FileScanTask;
use iceberg::spec::{
    DataContentType, DataFile, DataFileFormat, Datum, NameMapping, PartitionSpecRef, Schema, SchemaRef,
};
use iceberg::writer::CurrentFileStatus;
use iceberg::writer::file_writer::{FileWriter, FileWriterBuilder, ParquetWriter, ParquetWriterBuilder};
use parquet::arrow::ParquetRecordBatchStreamBuilder;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use super::inventory::{Entry, Partition};
use crate::catalog::Version;
use crate::schema;

pub(super) const BATCH_ROWS: usize = 8192;
const ROW_GROUP_BYTES: usize = 16 << 20;
/// A column whose least or greatest value is longer has no bounds in a manifest.
const LONGEST_BOUND: usize = 128;

/// Rows of a data file, by their positions in ascending order.
pub(super) type Positions = Vec<u32>;

/// A file that no snapshot has yet.
#[derive(Clone)]
pub(super) struct NewFile {
    pub(super) spec: i32,
    pub(super) file: DataFile,
}

/// The files of one version of a table.
#[derive(Clone, Copy)]
pub(super) struct Files<'a> {
    pub(super) table: &'a Version,
    /// Gets the path of each file before it is begun.
    pub(super) begun: &'a RefCell<Vec<String>>,
}

/// A file that is being written.
pub(super) struct Draft {
    writer: ParquetWriter,
    partition: Partition,
    content: DataContentType,
}

impl<'a> Files<'a> {
    pub(super) fn spec(self, id: i32) -> Result<&'a PartitionSpecRef> {
        self.table.metadata.partition_spec_by_id(id).with_context(|| format!("it has no partition spec {id}"))
    }

    pub(super) fn data_folder(self) -> String {
        let table = &self.table.metadata;
        let folder = table.properties().get("write.data.path");
        folder.map_or_else(
            || format!("{}/data", table.location()),
            |folder| folder.trim_end_matches('/').into(),
        )
    }

    /// A path that no file has had.
    pub(super) fn begin(self, folder: &str, suffix: &str) -> String {
        let path = format!("{folder}/{}{suffix}", uuid::Uuid::now_v7());
        self.begun.borrow_mut().push(path.clone());
        path
    }

    /// A data file, which takes batches of the current schema.
    pub(super) async fn draft(self, partition: &Partition) -> Result<Draft> {
        self.draft_of(DataContentType::Data, self.table.metadata.current_schema().clone(), partition).await
    }

    async fn draft_of(
        self,
        content: DataContentType,
        schema: SchemaRef,
        partition: &Partition,
    ) -> Result<Draft> {
        let is_data = content == DataContentType::Data;
        let path = self.begin(&self.data_folder(), if is_data { ".parquet" } else { "-deletes.parquet" });
        // The iceberg crate leaves a row group with truncated statistics out of a file's bounds, which are then wrong.
        let properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(Default::default()))
            .set_statistics_truncate_length(None)
            .set_max_row_group_bytes(Some(ROW_GROUP_BYTES));
        let writer = ParquetWriterBuilder::new(properties.build(), schema)
            .build(self.table.io.new_output(path)?)
            .await?;
        Ok(Draft { writer, partition: partition.clone(), content })
    }

    /// One file with the deletes of some data files of a partition. `None` where there are none.
    pub(super) async fn write_deletes(
        self,
        partition: &Partition,
        mut deletes: Vec<(&str, Positions)>,
    ) -> Result<Option<NewFile>> {
        let fields = [delete_file_path_field().clone(), delete_file_pos_field().clone()];
        let schema = Arc::new(Schema::builder().with_fields(fields).build()?);
        let columns = Arc::new(schema_to_arrow_schema(&schema)?);
        let mut draft = self.draft_of(DataContentType::PositionDeletes, schema, partition).await?;
        deletes.sort_unstable_by_key(|(path, _)| *path);
        for (path, positions) in &deletes {
            for positions in positions.chunks(BATCH_ROWS) {
                let paths: ArrayRef = Arc::new(StringArray::new_repeated(path, positions.len()));
                let positions =
                    Int64Array::from_iter_values(positions.iter().map(|&position| position.into()));
                draft
                    .write(&RecordBatch::try_new(columns.clone(), vec![paths, Arc::new(positions)])?)
                    .await?;
            }
        }
        draft.finish().await
    }

    /// What a file of position deletes says of each data file.
    pub(super) async fn read_deletes(self, file: &Entry) -> Result<HashMap<String, Positions>> {
        let read = async {
            require_parquet(file)?;
            let reader = self.table.io.new_input(&*file.path)?.reader().await?;
            let reader = ArrowFileReader::new(FileMetadata { size: file.bytes }, reader);
            let mut batches =
                ParquetRecordBatchStreamBuilder::new(reader).await?.with_batch_size(BATCH_ROWS).build()?;
            let mut deletes: HashMap<String, Positions> = HashMap::new();
            while let Some(batch) = batches.try_next().await? {
                let column = |name: &str, data_type: DataType| {
                    let column =
                        batch.column_by_name(name).with_context(|| format!("it has no column `{name}`"))?;
                    anyhow::Ok(arrow_cast::cast(column, &data_type)?)
                };
                let (paths, positions) =
                    (column("file_path", DataType::Utf8)?, column("pos", DataType::Int64)?);
                for pair in paths.as_string::<i32>().iter().zip(positions.as_primitive::<Int64Type>()) {
                    if let (Some(path), Some(Ok(position))) = (pair.0, pair.1.map(u32::try_from)) {
                        deletes.entry_ref(path).or_default().push(position);
                    }
                }
            }
            anyhow::Ok(deletes)
        };
        read.await.with_context(|| format!("cannot read {}", file.path))
    }

    /// All rows of a data file in order, deleted or not, with these columns of the current schema.
    pub(super) fn read(
        self,
        file: &Entry,
        names: &[String],
    ) -> Result<impl Stream<Item = Result<RecordBatch>> + Unpin + use<>> {
        let path = file.path.clone();
        require_parquet(file).with_context(|| format!("cannot read {path}"))?;
        let table = &self.table.metadata;
        let (schema, all) = (table.current_schema(), schema_to_arrow_schema(table.current_schema())?);
        let fields = names.iter().map(|name| all.field_with_name(name).cloned());
        let columns = Arc::new(ArrowSchema::new(fields.collect::<Result<Vec<_>, _>>()?));
        let mapping = table.properties().get("schema.name-mapping.default");
        let mapping =
            mapping.map(|json| serde_json::from_str::<NameMapping>(json).map(Arc::new)).transpose()?;
        let task = FileScanTask::builder()
            .with_data_file_path(path.to_string())
            .with_data_file_format(file.format)
            .with_file_size_in_bytes(file.bytes)
            .with_start(0)
            .with_length(file.bytes)
            .with_schema(schema.clone())
            .with_project_field_ids(names.iter().filter_map(|name| schema.field_id_by_name(name)).collect())
            .with_partition(Some(file.partition.values.clone()))
            .with_partition_spec(Some(self.spec(file.partition.spec)?.clone()))
            .with_name_mapping(mapping)
            .with_case_sensitive(true)
            .build();
        let reader = ArrowReaderBuilder::new(self.table.io.clone(), iceberg::Runtime::try_current()?);
        let reader = reader.with_data_file_concurrency_limit(1).with_batch_size(BATCH_ROWS).build();
        let batches = reader.read(stream::iter([task]).boxed())?.stream();
        Ok(batches.map(move |batch| {
            let batch = batch.map_err(anyhow::Error::from).and_then(|batch| schema::align(&batch, &columns));
            batch.with_context(|| format!("cannot read {path}"))
        }))
    }
}

fn require_parquet(file: &Entry) -> Result<()> {
    ensure!(
        file.format == DataFileFormat::Parquet && u32::try_from(file.rows).is_ok(),
        "it is not a Parquet file of under four billion rows\n  help: rewrite the table's files as such"
    );
    Ok(())
}

impl Draft {
    pub(super) async fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        self.writer
            .write(batch)
            .await
            .with_context(|| format!("cannot write {}", self.writer.current_file_path()))
    }

    pub(super) fn bytes(&self) -> u64 {
        self.writer.current_written_size() as u64
    }

    /// `None` where it has no rows.
    pub(super) async fn finish(self) -> Result<Option<NewFile>> {
        let path = self.writer.current_file_path();
        let mut written = self.writer.close().await.with_context(|| format!("cannot write {path}"))?;
        let Some(mut builder) = written.pop() else { return Ok(None) };
        let Partition { spec, values } = self.partition;
        let mut file = builder.content(self.content).partition(values).partition_spec_id(spec).build()?;
        if self.content == DataContentType::Data {
            let is_short = |bound: Option<&Datum>| {
                bound.is_some_and(|bound| bound.to_bytes().is_ok_and(|bytes| bytes.len() <= LONGEST_BOUND))
            };
            let (mut lower, mut upper) = (file.lower_bounds().clone(), file.upper_bounds().clone());
            lower.retain(|id, bound| is_short(Some(bound)) && is_short(upper.get(id)));
            upper.retain(|id, _| lower.contains_key(id));
            file = builder.lower_bounds(lower).upper_bounds(upper).build()?;
        }
        Ok(Some(NewFile { spec, file }))
    }
}
