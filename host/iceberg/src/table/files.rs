//! Reading and writing data files and position deletes.

use std::cell::RefCell;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use futures::stream::{Stream, StreamExt, TryStreamExt};
use hashbrown::HashMap;
use iceberg::arrow::{ArrowFileReader, schema_to_arrow_schema};
use iceberg::io::FileMetadata;
use iceberg::metadata_columns::{delete_file_path_field, delete_file_pos_field};
use iceberg::spec::{
    DataContentType, DataFile, DataFileFormat, MappedField, PartitionSpecRef, Schema, SchemaRef, Transform,
};
use iceberg::writer::CurrentFileStatus;
use iceberg::writer::file_writer::{FileWriter, FileWriterBuilder, ParquetWriter, ParquetWriterBuilder};

use super::inventory::{Entry, Partition};
use super::metrics::Metrics;
use super::projection::Projection;
use crate::catalog::Version;
use crate::properties::{NAME_MAPPING, TableProperties};

pub(super) const BATCH_ROWS: usize = 8192;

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
    /// Absent for deletes, whose whole bounds tell readers which files they apply to.
    metrics: Option<Metrics>,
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
        let properties = TableProperties::of(&self.table.metadata);
        let metrics = is_data.then(|| Metrics::new(properties, &schema));
        let output = self.table.io.new_output(path)?;
        let writer = ParquetWriterBuilder::new(properties.parquet(), schema).build(output).await?;
        Ok(Draft { writer, partition: partition.clone(), content, metrics })
    }

    /// One file with the deletes of some data files of a partition. `None` where there are none.
    pub(super) async fn write_deletes(
        self,
        partition: &Partition,
        mut deletes: Vec<(&str, Positions)>,
    ) -> Result<Option<NewFile>> {
        let schema = Arc::new(deletes_schema()?);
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
        let schema = deletes_schema()?;
        let fields = schema.as_struct().fields().iter();
        let mapping =
            fields.map(|field| MappedField::new(Some(field.id), vec![field.name.clone()], Vec::new()));
        let projection = Projection {
            columns: Arc::new(schema_to_arrow_schema(&schema)?),
            mapping: Some(mapping.map(Arc::new).collect()),
            constants: HashMap::new(),
        };
        let mut batches = self.project(file, projection).await?;
        let mut deletes: HashMap<String, Positions> = HashMap::new();
        while let Some(batch) = batches.try_next().await? {
            let (paths, positions) = (batch.column(0).as_string::<i32>(), batch.column(1));
            for pair in paths.iter().zip(positions.as_primitive::<Int64Type>()) {
                if let (Some(path), Some(Ok(position))) = (pair.0, pair.1.map(u32::try_from)) {
                    deletes.entry_ref(path).or_default().push(position);
                }
            }
        }
        Ok(deletes)
    }

    /// All rows of a data file in order, deleted or not, with the current schema's columns that have these ids.
    pub(super) async fn read(
        self,
        file: &Entry,
        ids: &[i32],
    ) -> Result<impl Stream<Item = Result<RecordBatch>> + Unpin + use<>> {
        let (table, schema) = (&self.table.metadata, self.table.metadata.current_schema());
        let position = |id: &i32| {
            let position = schema.as_struct().fields().iter().position(|field| field.id == *id);
            position.with_context(|| format!("it has no column with the id {id}"))
        };
        let positions = ids.iter().map(position).collect::<Result<Vec<_>>>()?;
        let mapping = table.properties().get(NAME_MAPPING).map(|json| serde_json::from_str(json)).transpose();
        let partition = self.spec(file.partition.spec)?.fields().iter().zip(file.partition.values.iter());
        let constants = partition
            .filter(|(field, _)| field.transform == Transform::Identity)
            .filter_map(|(field, value)| Some((field.source_id, value?.as_primitive_literal()?)));
        let projection = Projection {
            columns: Arc::new(schema_to_arrow_schema(schema)?.project(&positions)?),
            mapping: mapping.with_context(|| format!("its property `{NAME_MAPPING}` is malformed"))?,
            constants: constants.collect(),
        };
        self.project(file, projection).await
    }

    async fn project(
        self,
        file: &Entry,
        projection: Projection,
    ) -> Result<impl Stream<Item = Result<RecordBatch>> + Unpin + use<>> {
        let failure = format!("cannot read {}", file.path);
        let open = async {
            ensure!(
                file.format == DataFileFormat::Parquet && u32::try_from(file.rows).is_ok(),
                "it is not a Parquet file of under four billion rows\n  help: rewrite the table's files as such"
            );
            let reader = self.table.io.new_input(&*file.path)?.reader().await?;
            projection.read(ArrowFileReader::new(FileMetadata { size: file.bytes }, reader)).await
        };
        let batches = open.await.with_context(|| failure.clone())?;
        Ok(batches.map(move |batch| batch.with_context(|| failure.clone())))
    }
}

fn deletes_schema() -> Result<Schema> {
    let fields = [delete_file_path_field().clone(), delete_file_pos_field().clone()];
    Ok(Schema::builder().with_fields(fields).build()?)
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
        if let Some(metrics) = self.metrics {
            metrics.apply(&file, &mut builder);
            file = builder.build()?;
        }
        Ok(Some(NewFile { spec, file }))
    }
}
