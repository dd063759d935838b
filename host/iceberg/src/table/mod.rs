//! One table, as its writer sees it.
//!
//! Each call is one attempt against the version last loaded. After an error the caller refreshes, looks at what
//! the table has, and tries again.

mod compaction;
mod expiry;
mod files;
mod index;
mod inventory;
mod manifest;
mod metrics;
mod projection;
mod snapshot;
mod upsert;

use std::cell::RefCell;
use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use hashbrown::HashSet;
use iceberg::TableUpdate;
use iceberg::io::FileIO;
use iceberg::spec::{
    FormatVersion, MAIN_BRANCH, Schema, SnapshotRef, SnapshotReference, SnapshotRetention, TableMetadata,
    TableMetadataBuilder,
};
use mullion_model::pipeline::iceberg::Upkeep;

use crate::catalog::{Catalog, Version};
use crate::changes::Changes;
use crate::properties::{DELETE_OLD_METADATA, TableProperties};
use crate::storage;
use expiry::Expired;
use files::{Files, NewFile};
use index::Index;
use inventory::{Contents, Inventory, Partition};
use snapshot::Edit;

/// The files that are read or written at a time, which hides the latency of S3 and of a disk's sync.
const CONCURRENCY: usize = 8;
/// The size of a full data file, unless the sink or the table names one.
const FILE_BYTES: u64 = 64 << 20;

/// Changes whose rows are in data files.
pub(crate) struct Written {
    changes: Changes,
    files: Vec<NewFile>,
    /// The ids of the schema and the partition spec that both have.
    shape: (i32, i32),
}

fn shape(table: &TableMetadata) -> (i32, i32) {
    (table.current_schema_id(), table.default_partition_spec_id())
}

impl Written {
    /// Whether the table's columns and partitioning are still those that they were written for.
    pub(crate) fn fit(&self, table: &TableMetadata) -> bool {
        self.shape == shape(table)
    }

    pub(crate) fn rows(&self) -> usize {
        self.changes.written.len()
    }
}

/// A snapshot that the catalog has been asked to commit.
struct Offer {
    id: i64,
    sequence: i64,
    /// What nothing needs if it is not committed.
    files: Vec<String>,
    /// What the same commit removes.
    expired: Vec<SnapshotRef>,
}

pub(crate) struct Table {
    catalog: Catalog,
    version: Version,
    upkeep: Option<Upkeep>,
    file_size: Option<u64>,
    inventory: Inventory,
    index: Index,
    /// Files that have been begun and are in no offer.
    begun: RefCell<Vec<String>>,
    /// Those whose outcome the table has not shown yet.
    offers: Vec<Offer>,
    /// The partitions that have changed since they were last compacted.
    untidy: HashSet<Partition>,
}

impl Table {
    pub(crate) fn new(
        catalog: Catalog,
        version: Version,
        upkeep: Option<Upkeep>,
        file_size: Option<u64>,
        memory: usize,
    ) -> Self {
        let (inventory, begun, offers, untidy) = Default::default();
        Self {
            catalog,
            version,
            upkeep,
            file_size,
            inventory,
            index: Index::new(memory),
            begun,
            offers,
            untidy,
        }
    }

    pub(crate) fn metadata(&self) -> &TableMetadata {
        &self.version.metadata
    }

    pub(crate) fn io(&self) -> &FileIO {
        &self.version.io
    }

    fn file_size(&self) -> u64 {
        let asked = TableProperties::of(self.metadata()).get("write.target-file-size-bytes");
        self.file_size.or(asked.filter(|bytes| *bytes > 0)).unwrap_or(FILE_BYTES)
    }

    /// Loads the newest version, and clears up after earlier attempts.
    pub(crate) async fn refresh(&mut self) -> Result<()> {
        let version =
            self.catalog.load().await?.filter(|version| version.metadata.uuid() == self.metadata().uuid());
        self.version = version
            .context("it has been dropped\n  help: run again, which creates it or takes its successor")?;
        let table = self.metadata();
        ensure!(
            table.format_version() == FormatVersion::V2
                && !table.properties().contains_key("encryption.key-id"),
            "Mullion writes only unencrypted tables of format version 2, and this has {}\n  help: upgrade a table \
             of version 1, or name another",
            table.format_version()
        );
        manifest::check(table, table.default_partition_spec())?;
        storage::discard(&self.version.io, self.begun.take()).await;
        self.settle().await;
        Ok(())
    }

    /// Sets some properties, and perhaps a new schema.
    pub(crate) async fn alter(
        &mut self,
        schema: Option<Schema>,
        properties: HashMap<String, String>,
    ) -> Result<()> {
        let mut updates = vec![TableUpdate::SetProperties { updates: properties }];
        if let Some(schema) = schema {
            let adopt = TableUpdate::SetCurrentSchema { schema_id: TableMetadataBuilder::LAST_ADDED };
            updates.extend([TableUpdate::AddSchema { schema }, adopt]);
        }
        self.version = self.catalog.commit(&self.version, updates).await?;
        Ok(())
    }

    pub(crate) async fn write(&mut self, changes: Changes) -> Result<Written> {
        let files = Files { table: &self.version, begun: &self.begun };
        let files = upsert::write_rows(files, &changes, self.file_size()).await?;
        // They are part of every offer from here on, so no single one's failure frees them.
        self.begun.take();
        Ok(Written { changes, files, shape: shape(self.metadata()) })
    }

    /// Commits the changes together with a property. Where they leave the table as it is, it commits nothing
    /// and returns false.
    pub(crate) async fn commit(&mut self, written: &Written, property: (String, String)) -> Result<bool> {
        let contents = self.inventory.current(&self.version).await?;
        self.index.trim(&contents);
        self.inventory.trim(&self.version, self.upkeep.is_none());
        let files = Files { table: &self.version, begun: &self.begun };
        let mut edit = upsert::delete_rows(files, &mut self.index, &contents, &written.changes).await?;
        edit.added.extend(written.files.iter().cloned());
        if edit.is_empty() {
            return Ok(false);
        }
        if self.upkeep.is_some() {
            let added = edit
                .added
                .iter()
                .map(|new| Partition { spec: new.spec, values: new.file.partition().clone() });
            self.untidy.extend(added.chain(edit.removed.iter().map(|entry| entry.partition.clone())));
        }
        self.publish(&contents, &edit, HashMap::from([property])).await?;
        Ok(true)
    }

    /// Compacts the partitions that need it, in a snapshot of its own, which incremental readers skip. Returns
    /// why any of them could not be.
    pub(crate) async fn compact(&mut self) -> Result<Vec<anyhow::Error>> {
        let Some(upkeep) = self.upkeep.filter(|_| !self.untidy.is_empty()) else { return Ok(Vec::new()) };
        let policy = compaction::Policy { compact_at: upkeep.compact_at, file_size: self.file_size() };
        let contents = self.inventory.current(&self.version).await?;
        let files = Files { table: &self.version, begun: &self.begun };
        let (mut edit, mut failures) = (Edit { only_rewrites: true, ..Edit::default() }, Vec::new());
        for (partition, shelf) in compaction::rewritable(files, &contents)? {
            if !self.untidy.contains(partition) {
                continue;
            }
            let begun_before = self.begun.borrow().len();
            match compaction::compact(files, &mut self.index, partition, &shelf, policy).await {
                Ok(Edit { added, removed, .. }) => {
                    edit.added.extend(added);
                    edit.removed.extend(removed);
                }
                Err(error) => {
                    let scraps = self.begun.borrow_mut().split_off(begun_before);
                    storage::discard(&self.version.io, scraps).await;
                    failures.push(error);
                }
            }
        }
        if !edit.is_empty() {
            self.publish(&contents, &edit, HashMap::new()).await?;
        }
        self.untidy.clear();
        Ok(failures)
    }

    /// Adds a snapshot, and lets old ones expire in the same commit.
    async fn publish(
        &mut self,
        contents: &Contents,
        edit: &Edit<'_>,
        mut properties: HashMap<String, String>,
    ) -> Result<()> {
        let table = &self.version.metadata;
        let snapshot =
            snapshot::write(Files { table: &self.version, begun: &self.begun }, contents, edit).await?;
        let (id, sequence) = (snapshot.snapshot_id(), snapshot.sequence_number());
        let references = expiry::references(table)?;
        let expired =
            self.upkeep.map(|upkeep| expiry::expired(table, &references, upkeep, snapshot.timestamp_ms()));
        let Expired { references: outlived, snapshots: expired } = expired.unwrap_or_default();
        let retention = references
            .get(MAIN_BRANCH)
            .map_or(SnapshotRetention::branch(None, None, None), |main| main.retention.clone());
        let mut updates = vec![
            TableUpdate::AddSnapshot { snapshot },
            TableUpdate::SetSnapshotRef {
                ref_name: MAIN_BRANCH.into(),
                reference: SnapshotReference::new(id, retention),
            },
        ];
        let settings = TableProperties::of(table);
        let may_tidy = self.upkeep.is_some() && settings.allow_gc() && !settings.is_adopted();
        if may_tidy && !table.properties().contains_key(DELETE_OLD_METADATA) {
            properties.insert(DELETE_OLD_METADATA.into(), "true".into());
        }
        if !properties.is_empty() {
            updates.push(TableUpdate::SetProperties { updates: properties });
        }
        updates.extend(outlived.into_iter().map(|ref_name| TableUpdate::RemoveSnapshotRef { ref_name }));
        for snapshot_id in expired.iter().map(|snapshot| snapshot.snapshot_id()) {
            if table.statistics_for_snapshot(snapshot_id).is_some() {
                updates.push(TableUpdate::RemoveStatistics { snapshot_id });
            }
            if table.partition_statistics_for_snapshot(snapshot_id).is_some() {
                updates.push(TableUpdate::RemovePartitionStatistics { snapshot_id });
            }
            // Servers on older Java libraries take only one at a time.
            updates.push(TableUpdate::RemoveSnapshots { snapshot_ids: vec![snapshot_id] });
        }
        self.offers.push(Offer { id, sequence, files: self.begun.take(), expired });
        self.version = self.catalog.commit(&self.version, updates).await?;
        self.settle().await;
        Ok(())
    }

    /// Deletes the files that the outcome of an offer has left unneeded. It goes by the table alone: after a
    /// refusal or a time-out, the commit may have happened all the same, or be about to.
    async fn settle(&mut self) {
        let table = self.version.metadata.clone();
        let decided: Vec<_> =
            self.offers.extract_if(.., |offer| offer.sequence <= table.last_sequence_number()).collect();
        for mut offer in decided {
            let winner = table.snapshots().find(|snapshot| snapshot.sequence_number() == offer.sequence);
            offer.expired.retain(|snapshot| table.snapshot_by_id(snapshot.snapshot_id()).is_none());
            let unneeded = match winner {
                Some(winner) if winner.snapshot_id() != offer.id => Ok(offer.files),
                Some(_) if !offer.expired.is_empty() => {
                    let files = Files { table: &self.version, begun: &self.begun };
                    expiry::unneeded(files, &mut self.inventory, &offer.expired).await
                }
                _ => continue,
            };
            match unneeded {
                Ok(paths) => storage::discard(&self.version.io, paths).await,
                Err(error) => tracing::warn!(reason = %error, "the files of expired snapshots stay"),
            }
        }
    }
}
