//! Rows that a checkpoint holds and the table does not have yet.
//!
//! They wait in files under the table's location. No snapshot names these, so readers never see them.
//!
//! In a cluster, a run that has lost the sink may go on until its next checkpoint fails. So no two runs share a
//! file's name, and a run deletes only what a checkpoint has ruled out for all later ones.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, BooleanArray, RecordBatch};
use arrow_schema::{DataType, Field, Schema};
use iceberg::io::FileIO;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::basic::Compression;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use serde::{Deserialize, Serialize};

use crate::fault;
use crate::receipt::Id;

/// What a checkpoint holds for the sink. It is JSON, so that later releases can add to it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StagingLog {
    /// The table's UUID.
    pub(crate) table: String,
    /// Drawn anew for each lineage.
    pub(crate) writer: Id,
    /// The batch that the table's receipt named when `waiting` had not been delivered.
    pub(crate) after: Option<Id>,
    /// Oldest first.
    pub(crate) waiting: Vec<Batch>,
    /// The files of delivered batches. They go once a checkpoint no longer has them waiting.
    pub(crate) spent: Vec<String>,
    /// Drawn anew each time the sink is opened. It names the files.
    pub(crate) run: Id,
    /// The number of the run's next file. After a crash, files from this one on belong to no checkpoint.
    pub(crate) next: u64,
    /// The most bytes of `waiting` in one commit, unless a single batch has more. A commit that would change nothing
    /// leaves no receipt, so two runs that deliver the same batches must cut them alike.
    pub(crate) load_limit: usize,
}

/// One staged file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Batch {
    pub(crate) id: Id,
    pub(crate) path: String,
    /// What its rows take in memory.
    pub(crate) bytes: usize,
    /// The first release did not store this, and then all that is known is that there are some.
    #[serde(default = "at_least_one")]
    pub(crate) rows: u64,
}

fn at_least_one() -> u64 {
    1
}

impl StagingLog {
    pub(crate) fn new(table: String) -> Self {
        let (after, waiting, spent, next, load_limit) = Default::default();
        Self { table, writer: Id::new(), after, waiting, spent, run: Id::new(), next, load_limit }
    }

    pub(crate) fn decode(token: &[u8]) -> Result<Self> {
        serde_json::from_slice(token).context("what the checkpoint holds for an Iceberg sink is damaged")
    }

    pub(crate) fn path(&self, table_location: &str, number: u64) -> String {
        format!("{table_location}/staging/{}-{number}.staged", self.run)
    }

    /// Notes that the oldest batches need no delivery any more.
    pub(crate) fn settle(&mut self, count: usize) {
        self.spent.extend(self.waiting.drain(..count).map(|batch| batch.path));
    }
}

/// Rows with the table's columns, and for each whether it is a withdrawal.
pub(crate) struct Staged {
    pub(crate) batch: RecordBatch,
    pub(crate) withdraws: BooleanArray,
}

/// The content of a file for rows of one schema: Parquet, with the withdrawals' marks as a last column.
pub(crate) fn encode(parts: &[Staged]) -> Result<Vec<u8>> {
    let first = parts.first().context("there is nothing to stage")?.batch.schema();
    let fields = first.fields().iter().cloned().chain([Arc::new(Field::new("", DataType::Boolean, false))]);
    let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    // The file is read once, and whole.
    let properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(Default::default()))
        .set_dictionary_enabled(false)
        .set_statistics_enabled(EnabledStatistics::None);
    let mut writer = ArrowWriter::try_new(Vec::new(), schema.clone(), Some(properties.build()))?;
    for Staged { batch, withdraws } in parts {
        let columns = batch.columns().iter().cloned().chain([Arc::new(withdraws.clone()) as ArrayRef]);
        writer.write(&RecordBatch::try_new(schema.clone(), columns.collect())?)?;
    }
    Ok(writer.into_inner()?)
}

pub(crate) async fn read(io: &FileIO, batch: &Batch) -> Result<Vec<Staged>> {
    let content = match io.new_input(&batch.path)?.read().await.map_err(anyhow::Error::from) {
        Err(error) if fault::is_missing_file(&error) => bail!(
            "{} is gone, and held rows that the table does not have\n  help: restore it, or export the state and \
             import it, which gives up those rows",
            batch.path
        ),
        content => content?,
    };
    let decode = || -> Result<_> {
        let split = |batch: Result<RecordBatch, _>| {
            let mut batch: RecordBatch = batch?;
            let marks = batch.remove_column(batch.num_columns().checked_sub(1).context("it is empty")?);
            Ok(Staged { batch, withdraws: marks.as_boolean_opt().context("it has no marks")?.clone() })
        };
        ParquetRecordBatchReaderBuilder::try_new(content)?
            .with_batch_size(1 << 16)
            .build()?
            .map(split)
            .collect()
    };
    decode().with_context(|| format!("{} is damaged", batch.path))
}
