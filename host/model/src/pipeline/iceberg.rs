//! The settings of an Iceberg sink.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use super::{Placed, Secret};
use crate::Places;

/// A sink with `type = "iceberg"`.
#[derive(Clone, Debug)]
pub struct IcebergTable {
    /// What knows the table's current state.
    pub catalog: Catalog,
    /// Tells the catalogs in one SQL database apart.
    pub catalog_name: String,
    /// For a SQL catalog, where new tables go: a folder or an `s3://` address. A REST catalog gets it as it is.
    pub warehouse: Option<String>,
    /// The namespace's levels, of which there is at least one.
    pub namespace: Vec<String>,
    /// The table's name in its namespace.
    pub name: String,
    /// For the catalog's client and the storage's.
    pub properties: BTreeMap<String, Secret>,
    /// Set on a table when it is created.
    pub table_properties: BTreeMap<String, String>,
    /// How rows become the table's columns.
    pub columns: Columns,
    /// The columns that identify a row, where the file names them.
    pub primary_key: Option<Vec<Placed<String>>>,
    /// How a new table is partitioned.
    pub partition_by: Vec<Placed<Partitioning>>,
    /// The time between commits.
    pub commit_every: Duration,
    /// Absent where another system looks after the table.
    pub upkeep: Option<Upkeep>,
    /// The size at which a data file is full, where the file names one.
    pub file_size: Option<u64>,
    /// Where the file says all this.
    pub places: Places,
}

/// A kind of catalog, and its address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Catalog {
    /// A SQL catalog in this file.
    Sqlite(PathBuf),
    /// A SQL catalog in this database.
    Postgres(Secret),
    /// A server with Iceberg's REST API.
    Rest(Secret),
}

/// How rows become a table's columns.
#[derive(Clone, Debug, Default)]
pub struct Columns {
    /// Where present, no other column of the input is written.
    pub only: Option<Vec<Placed<String>>>,
    /// Columns of the input that are not written.
    pub omit: Vec<Placed<String>>,
    /// Further columns, each with the column of the input that it repeats.
    pub copies: Vec<(String, Placed<String>)>,
    /// Columns that have another type than the usual one.
    pub types: Vec<(String, Placed<ColumnType>)>,
    /// A further column, with the time at which the row reached the sink.
    pub written_at: Option<Placed<String>>,
    /// Present where `window_end` is to be the window's last millisecond.
    pub inclusive_end: Option<Placed<()>>,
}

/// An Iceberg type that a column can be given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ColumnType {
    /// A 32-bit integer.
    Int,
    /// A 64-bit integer.
    Long,
    /// A 32-bit float.
    Float,
    /// A 64-bit float.
    Double,
    /// A time with no zone, which Mullion writes in UTC.
    Timestamp,
    /// An instant.
    Timestamptz,
}

/// One field of a partitioning.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Partitioning {
    /// The table's column that it derives from.
    pub column: String,
    /// How.
    pub transform: PartitionTransform,
}

/// Iceberg's partition transforms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the cases are those of Iceberg's specification")]
pub enum PartitionTransform {
    Identity,
    Year,
    Month,
    Day,
    Hour,
    Bucket(u32),
    Truncate(u32),
}

impl fmt::Display for Partitioning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let column = &self.column;
        match self.transform {
            PartitionTransform::Identity => f.write_str(column),
            PartitionTransform::Year => write!(f, "year({column})"),
            PartitionTransform::Month => write!(f, "month({column})"),
            PartitionTransform::Day => write!(f, "day({column})"),
            PartitionTransform::Hour => write!(f, "hour({column})"),
            PartitionTransform::Bucket(count) => write!(f, "bucket({count}, {column})"),
            PartitionTransform::Truncate(width) => write!(f, "truncate({width}, {column})"),
        }
    }
}

/// How a table is kept fast.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Upkeep {
    /// The newest snapshots, which never expire.
    pub keep_snapshots: usize,
    /// No snapshot expires before it is this old. The default depends on who has created the table.
    pub keep_for: Option<Duration>,
    /// The number of small files of like size in a partition that are merged.
    pub compact_at: usize,
}

impl Default for Upkeep {
    fn default() -> Self {
        Self { keep_snapshots: 100, keep_for: None, compact_at: 8 }
    }
}
