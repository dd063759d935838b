//! Catalogs: what a writer needs of one, which is to load, create and change one table.

mod rest;
mod sql;

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use iceberg::io::FileIO;
use iceberg::spec::{FormatVersion, PartitionSpec, Schema, SortOrder, TableMetadata, TableMetadataBuilder};
use iceberg::{TableRequirement, TableUpdate};
use mullion_model::Diagnostic;
use mullion_model::pipeline::iceberg::{Catalog as Address, IcebergTable};

use crate::storage::Properties;

/// One version of a table.
#[derive(Clone)]
pub(crate) struct Version {
    pub(crate) metadata: Arc<TableMetadata>,
    /// Of its metadata file.
    pub(crate) location: String,
    pub(crate) io: FileIO,
}

/// A table to create.
#[derive(Clone)]
pub(crate) struct NewTable {
    pub(crate) schema: Schema,
    pub(crate) spec: PartitionSpec,
    pub(crate) properties: HashMap<String, String>,
}

impl NewTable {
    /// The first version of the table, were it at this location.
    pub(crate) fn metadata(&self, location: String) -> iceberg::Result<TableMetadata> {
        let (Self { schema, spec, properties }, order) = (self.clone(), SortOrder::unsorted_order());
        Ok(TableMetadataBuilder::new(schema, spec, order, location, FormatVersion::V2, properties)?
            .build()?
            .metadata)
    }
}

/// What to tell the user, if the iceberg crate has refused metadata for a `void` partition field of a dropped column.
/// Format version 1 leaves such a field in the place of one that is removed.
fn void_field_error(refusal: &impl ToString) -> Option<anyhow::Error> {
    refusal.to_string().contains("No column with source column id").then(|| {
        anyhow!(
            "its partitioning still has a `void` field of a dropped column\n  help: drop that partition field, \
             which changes no file"
        )
    })
}

/// A client for one table. It connects when it is first asked.
pub(crate) enum Catalog {
    Sql(sql::Client),
    Rest(rest::Client),
}

impl Catalog {
    pub(crate) fn new(table: &IcebergTable) -> Result<Self, Diagnostic> {
        let properties: Properties =
            table.properties.iter().map(|(name, value)| (name.clone(), value.0.clone())).collect();
        Ok(match &table.catalog {
            Address::Sqlite(file) => Self::Sql(sql::Client::sqlite(file, table, properties)?),
            Address::Postgres(url) => Self::Sql(sql::Client::postgres(&url.0, table, properties)?),
            Address::Rest(url) => Self::Rest(rest::Client::new(&url.0, table, properties)?),
        })
    }

    /// The table as it is now, if it exists.
    pub(crate) async fn load(&mut self) -> Result<Option<Version>> {
        match self {
            Self::Sql(client) => client.load().await,
            Self::Rest(client) => client.load().await,
        }
    }

    /// The same, with nothing created or written on the way. It also checks the storage that a new table would get,
    /// where that is known.
    pub(crate) async fn probe(&mut self) -> Result<Option<Version>> {
        match self {
            Self::Sql(client) => client.probe().await,
            Self::Rest(client) => client.load().await,
        }
    }

    /// Creates the table and its namespace, unless somebody else just has.
    pub(crate) async fn create(&mut self, new_table: NewTable) -> Result<()> {
        match self {
            Self::Sql(client) => client.create(new_table).await,
            Self::Rest(client) => client.create(new_table).await,
        }
    }

    /// Applies all updates or none, provided that the table's rows and columns are still those of `base`. After
    /// any error, only the table can tell which it was.
    pub(crate) async fn commit(&mut self, base: &Version, updates: Vec<TableUpdate>) -> Result<Version> {
        let table = &base.metadata;
        let mut requirements = vec![
            TableRequirement::UuidMatch { uuid: table.uuid() },
            TableRequirement::RefSnapshotIdMatch {
                r#ref: iceberg::spec::MAIN_BRANCH.into(),
                snapshot_id: table.current_snapshot_id(),
            },
            TableRequirement::CurrentSchemaIdMatch { current_schema_id: table.current_schema_id() },
            TableRequirement::LastAssignedFieldIdMatch { last_assigned_field_id: table.last_column_id() },
        ];
        for update in &updates {
            // Somebody may just have moved it, which makes it young again.
            if let TableUpdate::RemoveSnapshotRef { ref_name } = update {
                let snapshot_id = table.snapshot_for_ref(ref_name).map(|snapshot| snapshot.snapshot_id());
                requirements
                    .push(TableRequirement::RefSnapshotIdMatch { r#ref: ref_name.clone(), snapshot_id });
            }
        }
        match self {
            // It requires that nothing at all has changed.
            Self::Sql(client) => client.commit(base, updates).await,
            Self::Rest(client) => client.commit(base, &requirements, &updates).await,
        }
    }
}
