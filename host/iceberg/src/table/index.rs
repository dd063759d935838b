//! Finds rows of the table by key.
//!
//! It remembers keys and deletes file by file. Files never change, so nothing that another writer does can make
//! it wrong: the snapshot that is being committed on says which files count. Only files whose partition and
//! bounds allow one of the keys are read, and those used longest ago are forgotten when memory is short.

use std::sync::Arc;

use anyhow::{Context, Result};
use futures::TryStreamExt;
use hashbrown::{HashMap, HashSet};
use iceberg::spec::Struct;

use super::files::{Files, Positions};
use super::inventory::{Contents, Entry, Shelf};
use crate::changes::{Changes, Search};
use crate::keys::{self, KeyHash};
use crate::partition;

/// A data file's keys in ascending order, and the position of each.
struct FileKeys {
    hashes: Vec<KeyHash>,
    positions: Vec<u32>,
}

#[derive(Clone)]
enum Known {
    Keys(Arc<FileKeys>),
    Deletes(Arc<HashMap<String, Positions>>),
}

struct Slot {
    known: Known,
    bytes: usize,
    last_use: u64,
}

pub(super) struct Index {
    /// By the file, and for keys their columns' ids.
    slots: HashMap<(Arc<str>, Vec<i32>), Slot>,
    bytes: usize,
    limit: usize,
    uses: u64,
}

/// A search, made ready for the files of one partition spec.
pub(super) struct Probe {
    /// Their field ids.
    columns: Vec<i32>,
    /// The positions of the partition fields whose values follow from the search's columns.
    known_fields: Vec<usize>,
    /// By their values in those fields.
    groups: HashMap<Struct, Group>,
}

struct Group {
    /// In ascending order.
    hashes: Vec<KeyHash>,
    /// As those of an [`Entry`].
    ranges: Vec<(i32, i64, i64)>,
}

impl Probe {
    pub(super) fn new(files: Files<'_>, spec: i32, changes: &Changes, search: &Search) -> Result<Self> {
        let schema = files.table.metadata.current_schema();
        let id = |name: &String| Some(schema.as_struct().field_by_name(name)?.id);
        let ids: Vec<_> =
            search.columns.iter().map(id).collect::<Option<_>>().context("it lacks a key's column")?;
        let fields = files.spec(spec)?.fields().iter().enumerate();
        let (known_fields, fields): (_, Vec<_>) =
            fields.filter(|(_, field)| ids.contains(&field.source_id)).unzip();
        let columns = keys::columns(&changes.batch, &search.columns)?;
        let integers: Vec<_> = ids
            .iter()
            .zip(&columns)
            .filter_map(|(id, column)| Some((*id, keys::integers(column)?)))
            .collect();
        let group = |(values, rows): (Struct, Vec<u32>)| {
            let mut hashes: Vec<_> = rows.iter().map(|&row| search.hashes[row as usize]).collect();
            hashes.sort_unstable();
            // What stands in a null's place can only widen a range.
            let range = |(id, column): &(i32, arrow_array::Int64Array)| {
                let values = rows.iter().map(|&row| column.value(row as usize));
                Some((*id, values.clone().min()?, values.max()?))
            };
            (values, Group { hashes, ranges: integers.iter().filter_map(range).collect() })
        };
        let groups = partition::group(&changes.batch, &search.rows, &fields, schema)?;
        Ok(Self { columns: ids, known_fields, groups: groups.into_iter().map(group).collect() })
    }

    /// The keys that a file may hold.
    fn keys_for(&self, file: &Entry) -> Option<&[KeyHash]> {
        let values = file.partition.values.fields();
        let known: Struct =
            self.known_fields.iter().map(|&field| values.get(field).cloned().flatten()).collect();
        let group = self.groups.get(&known)?;
        let excludes = |&(id, least, greatest): &(i32, i64, i64)| {
            group.ranges.iter().any(|range| range.0 == id && (range.2 < least || greatest < range.1))
        };
        (!file.ranges.iter().any(excludes)).then_some(&group.hashes)
    }
}

impl Index {
    pub(super) fn new(limit: usize) -> Self {
        Self { slots: HashMap::new(), bytes: 0, limit, uses: 0 }
    }

    /// The rows of a data file that any of the probes looks for, deleted or not.
    pub(super) async fn find(
        &mut self,
        files: Files<'_>,
        file: &Entry,
        probes: &[Probe],
    ) -> Result<Positions> {
        let mut found = Positions::new();
        for probe in probes {
            if let Some(wanted) = probe.keys_for(file) {
                self.keys(files, file, &probe.columns).await?.find(wanted, &mut found);
            }
        }
        found.sort_unstable();
        found.dedup();
        Ok(found)
    }

    /// The rows of a data file that position deletes have removed.
    pub(super) async fn deleted(
        &mut self,
        files: Files<'_>,
        file: &Entry,
        shelf: &Shelf<'_>,
    ) -> Result<Positions> {
        let mut deleted = Positions::new();
        for deletes in shelf.position_deletes.iter().filter(|deletes| deletes.sequence >= file.sequence) {
            let positions = self.deletes(files, deletes).await?;
            let positions = positions.get(&*file.path).into_iter().flatten();
            deleted.extend(positions.filter(|&&position| u64::from(position) < file.rows));
        }
        // They come as a few sorted runs, which a stable sort merges.
        deleted.sort();
        deleted.dedup();
        Ok(deleted)
    }

    /// Forgets the files that have left the table.
    pub(super) fn trim(&mut self, contents: &Contents) {
        let live: HashSet<&str> = contents.entries().map(|entry| &*entry.path).collect();
        self.slots.retain(|(path, _), _| live.contains(&**path));
        self.bytes = self.slots.values().map(|slot| slot.bytes).sum();
    }

    async fn keys(&mut self, files: Files<'_>, file: &Entry, columns: &[i32]) -> Result<Arc<FileKeys>> {
        let name = (file.path.clone(), columns.to_vec());
        if let Some(Known::Keys(keys)) = self.recall(&name) {
            return Ok(keys);
        }
        let (mut batches, mut hashes) = (files.read(file, columns).await?, Vec::new());
        while let Some(batch) = batches.try_next().await? {
            hashes.extend(keys::hashes(batch.columns(), batch.num_rows())?);
        }
        let keys = Arc::new(FileKeys::new(&hashes));
        let bytes = hashes.len() * (size_of::<KeyHash>() + size_of::<u32>());
        self.remember(name, Known::Keys(keys.clone()), bytes);
        Ok(keys)
    }

    async fn deletes(&mut self, files: Files<'_>, file: &Entry) -> Result<Arc<HashMap<String, Positions>>> {
        let name = (file.path.clone(), Vec::new());
        if let Some(Known::Deletes(deletes)) = self.recall(&name) {
            return Ok(deletes);
        }
        let deletes = Arc::new(files.read_deletes(file).await?);
        let bytes =
            deletes.iter().map(|(path, positions)| path.len() + positions.capacity() * size_of::<u32>());
        self.remember(name, Known::Deletes(deletes.clone()), bytes.sum());
        Ok(deletes)
    }

    fn recall(&mut self, name: &(Arc<str>, Vec<i32>)) -> Option<Known> {
        let slot = self.slots.get_mut(name)?;
        self.uses += 1;
        slot.last_use = self.uses;
        Some(slot.known.clone())
    }

    fn remember(&mut self, name: (Arc<str>, Vec<i32>), known: Known, bytes: usize) {
        const OVERHEAD: usize = 512;
        let bytes = bytes + OVERHEAD;
        if bytes > self.limit {
            return;
        }
        while self.bytes + bytes > self.limit {
            let oldest =
                self.slots.iter().min_by_key(|(_, slot)| slot.last_use).map(|(name, _)| name.clone());
            let Some(oldest) = oldest.and_then(|name| self.slots.remove(&name)) else { break };
            self.bytes -= oldest.bytes;
        }
        (self.uses, self.bytes) = (self.uses + 1, self.bytes + bytes);
        self.slots.insert(name, Slot { known, bytes, last_use: self.uses });
    }
}

impl FileKeys {
    fn new(in_file_order: &[KeyHash]) -> Self {
        // Sorting the hashes' upper halves with the positions moves half the bytes that whole hashes would.
        let mut order: Vec<(u64, u32)> =
            in_file_order.iter().map(|hash| (hash >> 64) as u64).zip(0..).collect();
        order.sort_unstable_by(|a, b| {
            a.0.cmp(&b.0).then_with(|| in_file_order[a.1 as usize].cmp(&in_file_order[b.1 as usize]))
        });
        let (hashes, positions) =
            order.iter().map(|&(_, position)| (in_file_order[position as usize], position)).unzip();
        Self { hashes, positions }
    }

    /// Both sides are sorted, so each search starts where the last ended, in steps that double.
    fn find(&self, wanted: &[KeyHash], found: &mut Positions) {
        let mut at = 0;
        for hash in wanted {
            let rest = &self.hashes[at..];
            let mut reach = 1;
            while reach < rest.len() && rest[reach - 1] < *hash {
                reach *= 2;
            }
            at += rest[..reach.min(rest.len())].partition_point(|other| other < hash);
            while self.hashes.get(at) == Some(hash) {
                found.push(self.positions[at]);
                at += 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_of_a_wanted_key_is_found() {
        let in_file: Vec<KeyHash> = (0..1000).map(|row| row * 7 % 400).collect();
        let wanted = [0, 1, 1, 2, 57, 398, 399, 400, 5000];
        let mut found = Positions::new();
        FileKeys::new(&in_file).find(&wanted, &mut found);
        found.sort_unstable();
        assert_eq!(
            found,
            (0..1000).filter(|&row| wanted.contains(&in_file[row as usize])).collect::<Vec<u32>>()
        );
    }

    #[test]
    fn the_file_used_longest_ago_makes_room() {
        let mut index = Index::new(25_000);
        let name = |path: &str| (Arc::from(path), Vec::new());
        let known = Known::Deletes(Arc::default());
        index.remember(name("a"), known.clone(), 10_000);
        index.remember(name("b"), known.clone(), 10_000);
        index.recall(&name("a"));
        index.remember(name("c"), known.clone(), 10_000);
        index.remember(name("huge"), known, 30_000);
        assert_eq!(
            ["a", "b", "c", "huge"].map(|path| index.recall(&name(path)).is_some()),
            [true, false, true, false]
        );
    }
}
