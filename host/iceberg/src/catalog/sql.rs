//! The SQL catalog that Iceberg's Java, Python and Rust libraries share: a row for each table, which names its
//! metadata file and is changed by compare-and-swap.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use iceberg::io::FileIO;
use iceberg::spec::{PartitionField, TableMetadata, TableMetadataBuildResult};
use iceberg::{MetadataLocation, TableUpdate};
use mullion_model::Diagnostic;
use mullion_model::pipeline::iceberg::IcebergTable;
use reqwest::Url;
use sqlx::any::{AnyConnectOptions, AnyRow};
use sqlx::{AnyConnection, ConnectOptions, Row};

use super::{NewTable, Version, void_field_error};
use crate::fault::Trouble;
use crate::properties::{DELETE_OLD_METADATA, TableProperties};
use crate::storage::{self, Properties};

const PATIENCE: Duration = Duration::from_secs(30);

const TABLES: [(&str, &str); 2] = [
    (
        "iceberg_tables",
        "catalog_name VARCHAR(255) NOT NULL, table_namespace VARCHAR(255) NOT NULL, \
         table_name VARCHAR(255) NOT NULL, metadata_location VARCHAR(1000), \
         previous_metadata_location VARCHAR(1000), iceberg_type VARCHAR(5), \
         PRIMARY KEY (catalog_name, table_namespace, table_name)",
    ),
    (
        "iceberg_namespace_properties",
        "catalog_name VARCHAR(255) NOT NULL, namespace VARCHAR(255) NOT NULL, \
         property_key VARCHAR(255), property_value VARCHAR(1000), \
         PRIMARY KEY (catalog_name, namespace, property_key)",
    ),
];
const THIS_TABLE: &str = "catalog_name = $1 AND table_namespace = $2 AND table_name = $3";

pub(crate) struct Client {
    url: Url,
    /// Where the database is a file.
    file: Option<PathBuf>,
    /// The catalog, the namespace and the table.
    names: [String; 3],
    /// Of a new table, unless its namespace has one.
    location: String,
    properties: Properties,
    connection: Option<AnyConnection>,
    last_seen: Option<Version>,
}

impl Client {
    pub(super) fn sqlite(
        file: &Path,
        table: &IcebergTable,
        properties: Properties,
    ) -> Result<Self, Diagnostic> {
        let url = Url::from_file_path(file).ok().map(|url| format!("sqlite://{}?mode=rwc", url.path()));
        Self::new(&url.unwrap_or_default(), Some(file.into()), table, properties)
    }

    pub(super) fn postgres(
        url: &str,
        table: &IcebergTable,
        properties: Properties,
    ) -> Result<Self, Diagnostic> {
        Self::new(url, None, table, properties)
    }

    fn new(
        url: &str,
        file: Option<PathBuf>,
        table: &IcebergTable,
        properties: Properties,
    ) -> Result<Self, Diagnostic> {
        let url = Url::parse(url).map_err(|error| {
            Diagnostic::new(format!("`catalog` is not a database's address: {error}"))
                .at_setting(&table.places, "catalog")
                .help("write it like \"postgres://user:password@host/database\"")
        })?;
        let warehouse = table.warehouse.as_deref().unwrap_or_default();
        Ok(Self {
            url,
            file,
            names: [table.catalog_name.clone(), table.namespace.join("."), table.name.clone()],
            location: format!("{warehouse}/{}", table.namespace.join("/")),
            properties,
            connection: None,
            last_seen: None,
        })
    }

    pub(super) async fn load(&mut self) -> Result<Option<Version>> {
        let Some(location) = self.locate().await? else { return Ok(None) };
        if self.last_seen.as_ref().is_none_or(|version| version.location != location) {
            let version = self.read(location).await?;
            self.see(version).await;
        }
        Ok(self.last_seen.clone())
    }

    pub(super) async fn probe(&mut self) -> Result<Option<Version>> {
        if let Some(folder) = self.file.as_ref().and_then(|file| file.parent()) {
            storage::check_writable(folder)?;
        }
        if self.file.as_ref().is_none_or(|file| file.exists()) {
            let mut connection = connect(&self.url).await.map_err(|error| self.explain(&error))?;
            if has_table(&mut connection, TABLES[0].0).await {
                self.connection = Some(connection);
                if let Some(location) = self.locate().await? {
                    return self.read(location).await.map(Some);
                }
            }
        }
        storage::probe(&self.location, &self.properties).await.map(|()| None)
    }

    async fn read(&mut self, location: String) -> Result<Version> {
        let io = storage::open(&location, &self.properties)?;
        let metadata = TableMetadata::read_from(&io, &location).await;
        let metadata = metadata.map_err(|error| void_field_error(&error).unwrap_or_else(|| error.into()));
        let metadata = Arc::new(metadata.with_context(|| format!("cannot read {location}"))?);
        Ok(Version { metadata, location, io })
    }

    pub(super) async fn create(&mut self, new_table: NewTable) -> Result<()> {
        let add_namespace = "INSERT INTO iceberg_namespace_properties (catalog_name, namespace, property_key, \
                             property_value) VALUES ($1, $2, 'exists', 'true') ON CONFLICT DO NOTHING";
        self.run(add_namespace, 2, &[]).await?;
        let home = "SELECT property_value FROM iceberg_namespace_properties \
                    WHERE catalog_name = $1 AND namespace = $2 AND property_key = 'location'";
        let home: Option<String> =
            self.run(home, 2, &[]).await?.pop().map(|row| row.try_get(0)).transpose()?;
        let location =
            format!("{}/{}", home.as_ref().unwrap_or(&self.location).trim_end_matches('/'), self.names[2]);

        let (io, metadata) = (storage::open(&location, &self.properties)?, new_table.metadata(location)?);
        let file = MetadataLocation::try_new_with_metadata(&metadata)?;
        metadata
            .write_to(&io, &file)
            .await
            .with_context(|| format!("cannot write in {}", metadata.location()))?;
        // Older catalogs have no `iceberg_type`, and in newer ones a null means a table.
        let add_table = "INSERT INTO iceberg_tables (catalog_name, table_namespace, table_name, metadata_location) \
                         VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING RETURNING table_name";
        if self.run(add_table, 3, &[&file.to_string()]).await?.is_empty() {
            storage::discard(&io, vec![file.to_string()]).await;
        }
        Ok(())
    }

    pub(super) async fn commit(&mut self, base: &Version, updates: Vec<TableUpdate>) -> Result<Version> {
        let built = apply(base, updates)?;
        let file = match MetadataLocation::from_str(&base.location) {
            Ok(previous) => previous.with_next_version().try_with_new_metadata(&built.metadata)?,
            Err(_) => MetadataLocation::try_new_with_metadata(&built.metadata)?,
        };
        built.metadata.write_to(&base.io, &file).await?;
        let version =
            Version { metadata: Arc::new(built.metadata), location: file.to_string(), io: base.io.clone() };

        let swap = format!(
            "UPDATE iceberg_tables SET metadata_location = $4, previous_metadata_location = $5 \
             WHERE {THIS_TABLE} AND metadata_location = $5 RETURNING table_name"
        );
        if self.run(&swap, 3, &[&version.location, &base.location]).await?.is_empty() {
            storage::discard(&base.io, vec![version.location]).await;
            bail!(Trouble::Conflict);
        }
        self.see(version.clone()).await;
        let properties = TableProperties::of(&version.metadata);
        if properties.get(DELETE_OLD_METADATA) == Some(true) && properties.allow_gc() {
            let files = built.expired_metadata_logs.into_iter().map(|entry| entry.metadata_file);
            storage::discard(&base.io, files.collect()).await;
        }
        Ok(version)
    }

    /// The table's metadata file, if it exists.
    async fn locate(&mut self) -> Result<Option<String>> {
        let query = format!("SELECT metadata_location FROM iceberg_tables WHERE {THIS_TABLE}");
        Ok(self.run(&query, 3, &[]).await?.pop().map(|row| row.try_get(0)).transpose()?)
    }

    async fn see(&mut self, version: Version) {
        // A writer that was held up has just replaced a later one's hint, so it looks again.
        let mut unhinted = Some(version.location.clone());
        while let Some(location) = unhinted {
            if write_hint(&version.io, &location).await.is_err() {
                tracing::warn!(table = version.metadata.location(), "cannot write version-hint.text");
                break;
            }
            unhinted = self.locate().await.ok().flatten().filter(|newest| *newest != location);
        }
        self.last_seen = Some(version);
    }

    /// Runs a statement whose parameters are the first `names` of the table's three names, and then `more`.
    async fn run(&mut self, statement: &str, names: usize, more: &[&str]) -> Result<Vec<AnyRow>> {
        if let Some(folder) =
            self.file.as_ref().and_then(|file| file.parent()).filter(|_| self.connection.is_none())
        {
            std::fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
        }
        let attempt = async {
            // A connection that has failed is not put back.
            let mut connection = match self.connection.take() {
                Some(connection) => connection,
                None => set_up(connect(&self.url).await?).await?,
            };
            let values = self.names[..names].iter().map(String::as_str).chain(more.iter().copied());
            let query = values.fold(sqlx::query(statement), |query, value| query.bind(value.to_owned()));
            let rows = query.fetch_all(&mut connection).await?;
            self.connection = Some(connection);
            Ok(rows)
        };
        let silence = || sqlx::Error::Io(std::io::ErrorKind::TimedOut.into());
        let rows = tokio::time::timeout(PATIENCE, attempt).await.unwrap_or_else(|_| Err(silence()));
        rows.map_err(|error| self.explain(&error))
    }

    fn explain(&self, error: &sqlx::Error) -> anyhow::Error {
        let (code, reason) = match error.as_database_error() {
            Some(error) => (error.code().unwrap_or_default().into_owned(), error.message().into()),
            None => (String::new(), error.to_string()),
        };
        let (is_passing, is_refusal, place) = match &self.file {
            // Busy, locked or full.
            Some(file) => (
                matches!(code.parse().map(|code: u32| code & 0xff), Ok(5 | 6 | 13)),
                false,
                file.display().to_string(),
            ),
            None => {
                // The connection, a transaction, resources, an operator, a standby, or a race to create a table.
                let passing = ["08", "40", "53", "57", "25006", "23505", "42P07", "42710"];
                let is_passing = passing.iter().any(|class| code.starts_with(class));
                (is_passing, code.starts_with("28"), self.url.host_str().unwrap_or("localhost").into())
            }
        };
        let text = format!("the catalog at {place}: {reason}");
        match error {
            _ if is_refusal => Trouble::Refused(text).into(),
            sqlx::Error::Io(_) => Trouble::Unreachable(text).into(),
            _ if is_passing => Trouble::Unreachable(text).into(),
            _ => anyhow!(text),
        }
    }
}

/// The metadata that follows from some updates, of which none changes the partitioning.
fn apply(base: &Version, updates: Vec<TableUpdate>) -> Result<TableMetadataBuildResult> {
    let build = |table: TableMetadata| {
        let builder = table.into_builder(Some(base.location.clone()));
        updates.into_iter().try_fold(builder, |builder, update| update.apply(builder))?.build()
    };
    let (table, spec) = (&base.metadata, base.metadata.default_partition_spec());
    if (**spec).clone().into_unbound().bind(table.current_schema().clone()).is_ok() {
        return Ok(build(TableMetadata::clone(table))?);
    }
    // The builder refuses specs that other writers make, such as `hour(ts)` beside `day(ts)`, so it is not shown this.
    let mut built = build(with_partition_fields(table, &[])?)?;
    built.metadata = with_partition_fields(&built.metadata, spec.fields())?;
    Ok(built)
}

fn with_partition_fields(table: &TableMetadata, fields: &[PartitionField]) -> Result<TableMetadata> {
    let mut json = serde_json::to_value(table)?;
    let specs = json["partition-specs"].as_array_mut().into_iter().flatten();
    for spec in specs.filter(|spec| spec["spec-id"] == table.default_partition_spec_id()) {
        spec["fields"] = serde_json::to_value(fields)?;
    }
    Ok(serde_json::from_value(json)?)
}

async fn connect(url: &Url) -> Result<AnyConnection, sqlx::Error> {
    sqlx::any::install_default_drivers();
    AnyConnectOptions::from_url(url)?.disable_statement_logging().connect().await
}

async fn has_table(connection: &mut AnyConnection, name: &str) -> bool {
    sqlx::query(&format!("SELECT 1 FROM {name} WHERE 1 = 0")).execute(connection).await.is_ok()
}

/// Creates the catalog's own tables where they are missing.
async fn set_up(mut connection: AnyConnection) -> Result<AnyConnection, sqlx::Error> {
    for (name, columns) in TABLES {
        // A user who may use a table need not be allowed to create it.
        if !has_table(&mut connection, name).await {
            sqlx::query(&format!("CREATE TABLE IF NOT EXISTS {name} ({columns})"))
                .execute(&mut connection)
                .await?;
        }
    }
    Ok(connection)
}

/// Names the newest metadata file in `version-hint.text`, by which DuckDB reads a table with no catalog.
async fn write_hint(io: &FileIO, location: &str) -> Result<()> {
    let (folder, file) = location.rsplit_once('/').context("no folder")?;
    let name = file.strip_suffix(".metadata.json").context("no metadata file")?.to_owned();
    let hint = format!("{folder}/version-hint.text");
    let Some(path) = storage::local_path(&hint) else {
        return Ok(io.new_output(&hint)?.write(name.into()).await?);
    };
    let draft = format!("{path}.{}", uuid::Uuid::new_v4());
    std::fs::write(&draft, name)?;
    Ok(std::fs::rename(draft, path)?)
}
