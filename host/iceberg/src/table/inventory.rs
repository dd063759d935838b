//! The files that snapshots are made of.
//!
//! Manifests never change, so each is read once, and only what a writer needs of it stays in memory.

use std::sync::Arc;

use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::{HashMap, HashSet};
use iceberg::spec::{
    DataContentType, DataFileFormat, Datum, FormatVersion, ManifestEntry, ManifestFile, ManifestList,
    PrimitiveLiteral, Snapshot, Struct,
};

use super::{CONCURRENCY, manifest};
use crate::catalog::Version;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Partition {
    pub(super) spec: i32,
    pub(super) values: Struct,
}

/// A live file of a snapshot.
pub(super) struct Entry {
    pub(super) path: Arc<str>,
    pub(super) content: DataContentType,
    pub(super) format: DataFileFormat,
    pub(super) partition: Partition,
    pub(super) rows: u64,
    pub(super) bytes: u64,
    pub(super) sequence: i64,
    /// For columns of integers, dates and timestamps that have no nulls: the id, the least and the greatest value.
    pub(super) ranges: Box<[(i32, i64, i64)]>,
}

/// The manifests of one snapshot, each with its live files.
#[derive(Default)]
pub(super) struct Contents(pub(super) Vec<(ManifestFile, Arc<[Entry]>)>);

/// The live files of one partition.
#[derive(Default)]
pub(super) struct Shelf<'a> {
    pub(super) data: Vec<&'a Entry>,
    pub(super) position_deletes: Vec<&'a Entry>,
    pub(super) has_equality_deletes: bool,
}

impl Contents {
    pub(super) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.0.iter().flat_map(|(_, entries)| entries.iter())
    }

    pub(super) fn shelves(&self) -> HashMap<&Partition, Shelf<'_>> {
        let mut shelves: HashMap<_, Shelf<'_>> = HashMap::new();
        for entry in self.entries() {
            let shelf = shelves.entry(&entry.partition).or_default();
            match entry.content {
                DataContentType::Data => shelf.data.push(entry),
                DataContentType::PositionDeletes => shelf.position_deletes.push(entry),
                DataContentType::EqualityDeletes => shelf.has_equality_deletes = true,
            }
        }
        shelves
    }
}

#[derive(Default)]
pub(super) struct Inventory {
    lists: HashMap<String, Arc<[ManifestFile]>>,
    manifests: HashMap<String, Arc<[Entry]>>,
    /// The current schema's id and the number of schemas, which decide the types of partitions' values.
    schemas: (i32, usize),
}

impl Inventory {
    /// What the current snapshot is made of.
    pub(super) async fn current(&mut self, table: &Version) -> Result<Contents> {
        let Some(snapshot) = table.metadata.current_snapshot() else { return Ok(Contents::default()) };
        let list = self.list(table, snapshot).await?;
        let entries = self.entries(table, &list.iter().collect::<Vec<_>>()).await?;
        Ok(Contents(list.iter().cloned().zip(entries).collect()))
    }

    /// A snapshot's manifests.
    pub(super) async fn list(&mut self, table: &Version, snapshot: &Snapshot) -> Result<Arc<[ManifestFile]>> {
        let path = snapshot.manifest_list();
        if let Some(list) = self.lists.get(path) {
            return Ok(list.clone());
        }
        let read = async {
            ManifestList::parse_with_version(&table.io.new_input(path)?.read().await?, FormatVersion::V2)
        };
        let list = read.await.with_context(|| format!("cannot read {path}"))?;
        let list: Arc<[_]> = list.consume_entries().into_iter().collect();
        self.lists.insert(path.into(), list.clone());
        Ok(list)
    }

    /// The live files of each manifest.
    pub(super) async fn entries(
        &mut self,
        table: &Version,
        manifests: &[&ManifestFile],
    ) -> Result<Vec<Arc<[Entry]>>> {
        let schemas = (table.metadata.current_schema_id(), table.metadata.schemas_iter().len());
        if std::mem::replace(&mut self.schemas, schemas) != schemas {
            self.manifests.clear();
        }
        let unread =
            manifests.iter().filter(|manifest| !self.manifests.contains_key(&manifest.manifest_path));
        let summarise = |manifest: &&ManifestFile| {
            let manifest = (*manifest).clone();
            async move {
                let entries = manifest::read(table, &manifest).await?;
                let entries =
                    entries.iter().map(|entry| Entry::new(entry, manifest.partition_spec_id)).collect();
                anyhow::Ok((manifest.manifest_path, entries))
            }
        };
        let read: Vec<_> =
            stream::iter(unread.map(summarise)).buffer_unordered(CONCURRENCY).try_collect().await?;
        self.manifests.extend(read);
        Ok(manifests.iter().map(|manifest| self.manifests[&manifest.manifest_path].clone()).collect())
    }

    /// Forgets all but what the table's snapshots are made of, or with `only_current` the current one.
    pub(super) fn trim(&mut self, table: &Version, only_current: bool) {
        let current = table.metadata.current_snapshot_id();
        let snapshots =
            table.metadata.snapshots().filter(|one| !only_current || Some(one.snapshot_id()) == current);
        let lists: HashSet<&str> = snapshots.map(|snapshot| snapshot.manifest_list()).collect();
        // A new snapshot shares most manifests with its parent, whose list must stay until the new one is read.
        let is_read = |snapshot: &Arc<Snapshot>| self.lists.contains_key(snapshot.manifest_list());
        if table.metadata.current_snapshot().is_none_or(is_read) {
            self.lists.retain(|path, _| lists.contains(path.as_str()));
            let manifests = self.lists.values().flat_map(|list| list.iter());
            let manifests: HashSet<&str> =
                manifests.map(|manifest| manifest.manifest_path.as_str()).collect();
            self.manifests.retain(|path, _| manifests.contains(path.as_str()));
        }
    }
}

impl Entry {
    fn new(entry: &ManifestEntry, spec: i32) -> Self {
        let file = entry.data_file();
        let integer = |bound: &Datum| match bound.literal() {
            PrimitiveLiteral::Int(value) => Some(i64::from(*value)),
            PrimitiveLiteral::Long(value) => Some(*value),
            _ => None,
        };
        let complete = file.null_value_counts().iter().filter(|(_, nulls)| **nulls == 0);
        let ranges = complete.filter_map(|(id, _)| {
            Some((*id, integer(file.lower_bounds().get(id)?)?, integer(file.upper_bounds().get(id)?)?))
        });
        Self {
            path: file.file_path().into(),
            content: file.content_type(),
            format: file.file_format(),
            partition: Partition { spec, values: file.partition().clone() },
            rows: file.record_count(),
            bytes: file.file_size_in_bytes(),
            sequence: entry.sequence_number().unwrap_or(0),
            ranges: ranges.collect(),
        }
    }
}
