//! Merges a partition's small files and its deletes.
//!
//! Only files of like size are merged, so a row is written again a few times in all, and not once for each merge.

use std::collections::BTreeMap;

use anyhow::Result;
use arrow_array::BooleanArray;
use futures::TryStreamExt;
use hashbrown::{HashMap, HashSet};
use iceberg::spec::Transform;

use super::files::{Files, NewFile, Positions};
use super::index::Index;
use super::inventory::{Contents, Entry, Partition, Shelf};
use super::snapshot::Edit;

/// Files below this size are all alike: opening one costs more than reading it.
const TINY_BYTES: u64 = 256 << 10;
/// A file with this share of deleted rows is written again.
const WASTED_PERCENT: u64 = 30;

#[derive(Clone, Copy)]
pub(super) struct Policy {
    pub(super) compact_at: usize,
    pub(super) file_size: u64,
}

/// A data file, by what the policy needs of it.
#[derive(Clone, Copy)]
struct Size {
    bytes: u64,
    rows: u64,
    deleted: u64,
}

impl Size {
    fn live_bytes(self) -> u64 {
        let live =
            u128::from(self.bytes) * u128::from(self.rows - self.deleted) / u128::from(self.rows.max(1));
        live as u64
    }

    fn is_wasteful(self) -> bool {
        self.deleted > 0 && self.deleted * 100 >= self.rows * WASTED_PERCENT
    }
}

impl Policy {
    /// Groups of data files that each become one file, and the delete files all become one too. `None` where the
    /// partition is fine as it is.
    fn plan(self, files: &[Size], delete_files: usize) -> Option<Vec<Vec<usize>>> {
        let mut tiers: BTreeMap<u32, Vec<usize>> = BTreeMap::new();
        for (index, file) in
            files.iter().enumerate().filter(|(_, file)| file.live_bytes() < self.file_size / 2)
        {
            let tier = (file.live_bytes() / TINY_BYTES)
                .checked_ilog(self.compact_at as u64)
                .map_or(0, |log| log + 1);
            tiers.entry(tier).or_default().push(index);
        }
        let mut chosen: Vec<usize> =
            tiers.into_values().filter(|tier| tier.len() >= self.compact_at).flatten().collect();
        let has_much_waste = files.iter().any(|file| file.is_wasteful() && file.bytes >= TINY_BYTES);
        let has_only_deletes = files.is_empty() && delete_files > 0;
        if chosen.is_empty() && delete_files < self.compact_at && !has_much_waste && !has_only_deletes {
            return None;
        }
        chosen.extend((0..files.len()).filter(|&index| files[index].is_wasteful()));
        chosen.sort_unstable();
        chosen.dedup();

        let (mut groups, mut room) = (Vec::<Vec<usize>>::new(), 0);
        for index in chosen {
            let bytes = files[index].live_bytes();
            match groups.last_mut() {
                Some(group) if bytes <= room => group.push(index),
                _ => {
                    groups.push(vec![index]);
                    room = self.file_size;
                }
            }
            room = room.saturating_sub(bytes);
        }
        groups.retain(|group| group.len() > 1 || files[group[0]].deleted > 0);
        Some(groups)
    }
}

/// The partitions whose rows can move to new files without escaping a delete.
pub(super) fn rewritable<'a>(
    files: Files<'_>,
    contents: &'a Contents,
) -> Result<HashMap<&'a Partition, Shelf<'a>>> {
    let (mut shelves, schema) = (contents.shelves(), files.table.metadata.current_schema());
    // When Iceberg's Java library copies a manifest, the values of a dropped column become null. The files of such
    // a spec and their deletes may then seem to be in different partitions.
    let mut blurred = HashSet::new();
    for (partition, shelf) in &shelves {
        // Equality deletes would not apply to the new files, and those of no partition are for every one.
        if shelf.has_equality_deletes && partition.values.iter().all(|value| value.is_none()) {
            return Ok(HashMap::new());
        }
        for (field, value) in files.spec(partition.spec)?.fields().iter().zip(partition.values.iter()) {
            if value.is_none()
                && field.transform != Transform::Void
                && schema.field_by_id(field.source_id).is_none()
            {
                blurred.insert(partition.spec);
            }
        }
    }
    shelves.retain(|partition, shelf| !shelf.has_equality_deletes && !blurred.contains(&partition.spec));
    Ok(shelves)
}

/// The edit that tidies one partition. It is empty where there is nothing to do.
pub(super) async fn compact<'a>(
    files: Files<'_>,
    index: &mut Index,
    partition: &Partition,
    shelf: &Shelf<'a>,
    policy: Policy,
) -> Result<Edit<'a>> {
    let mut data = shelf.data.clone();
    data.sort_by_key(|file| file.sequence);
    let mut deleted = Vec::new();
    for file in &data {
        deleted.push(index.deleted(files, file, shelf).await?);
    }
    let size = |(file, deleted): (&&Entry, &Positions)| Size {
        bytes: file.bytes,
        rows: file.rows,
        deleted: deleted.len() as u64,
    };
    let sizes: Vec<_> = data.iter().zip(&deleted).map(size).collect();
    let mut edit = Edit::default();
    let Some(groups) = policy.plan(&sizes, shelf.position_deletes.len()) else { return Ok(edit) };
    for group in groups {
        let group: Vec<_> =
            group.into_iter().map(|file| (data[file], std::mem::take(&mut deleted[file]))).collect();
        edit.added.extend(merge(files, partition, &group).await?);
        edit.removed.extend(group.iter().map(|(file, _)| *file));
    }
    let remaining: Vec<_> =
        data.iter().map(|file| &*file.path).zip(deleted).filter(|(_, rows)| !rows.is_empty()).collect();
    let count: usize = remaining.iter().map(|(_, rows)| rows.len()).sum();
    if !matches!(shelf.position_deletes[..], [only] if only.rows == count as u64) {
        edit.removed.extend(&shelf.position_deletes);
        if count > 0 {
            edit.added.extend(files.write_deletes(partition, remaining).await?);
        }
    }
    Ok(edit)
}

/// One file with the rows that these have left.
async fn merge(
    files: Files<'_>,
    partition: &Partition,
    group: &[(&Entry, Positions)],
) -> Result<Option<NewFile>> {
    let fields = files.table.metadata.current_schema().as_struct().fields();
    let columns: Vec<i32> = fields.iter().map(|field| field.id).collect();
    let mut draft = files.draft(partition).await?;
    for (file, deleted) in group {
        let (mut batches, mut deleted, mut start) =
            (files.read(file, &columns).await?, deleted.iter().peekable(), 0);
        while let Some(batch) = batches.try_next().await? {
            let positions = start..start + batch.num_rows() as u32;
            start = positions.end;
            let stays: Vec<bool> =
                positions.map(|position| deleted.next_if_eq(&&position).is_none()).collect();
            draft
                .write(&arrow_select::filter::filter_record_batch(&batch, &BooleanArray::from(stays))?)
                .await?;
        }
        anyhow::ensure!(
            u64::from(start) == file.rows,
            "{} has {start} rows, and should have {}",
            file.path,
            file.rows
        );
    }
    draft.finish().await
}

#[cfg(test)]
mod tests {
    use super::*;

    const POLICY: Policy = Policy { compact_at: 4, file_size: 64 << 20 };

    fn file(kib: u64, deleted_percent: u64) -> Size {
        Size { bytes: kib << 10, rows: 100, deleted: deleted_percent }
    }

    #[test]
    fn small_files_are_merged_and_a_larger_one_is_left() {
        assert_eq!(POLICY.plan(&[file(5000, 1), file(3, 0), file(9, 50), file(4, 0)], 3), None);
        let plan = POLICY.plan(&[file(5000, 1), file(3, 0), file(9, 50), file(4, 0), file(100, 0)], 3);
        assert_eq!(plan, Some(vec![vec![1, 2, 3, 4]]));
    }

    #[test]
    fn no_merged_file_is_larger_than_a_full_one_and_full_ones_are_left() {
        assert_eq!(POLICY.plan(&[file(30_000, 0); 5], 0), Some(vec![vec![0, 1], vec![2, 3]]));
        assert_eq!(POLICY.plan(&[file(40_000, 0); 50], 0), None);
    }

    #[test]
    fn many_deletes_are_merged_and_much_waste_is_dropped() {
        assert_eq!(POLICY.plan(&[file(60_000, 5)], 4), Some(vec![]));
        assert_eq!(POLICY.plan(&[file(60_000, 5), file(60_000, 30)], 1), Some(vec![vec![1]]));
    }
}
