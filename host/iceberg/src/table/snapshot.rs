//! Writes a snapshot's manifests.
//!
//! Added files get manifests of their own. Older manifests are written again when they lose a file, or when
//! enough of like size have gathered. So their number, and the entries that a commit copies, stay small however
//! many commits there have been.

use std::collections::BTreeMap;

use anyhow::Result;
use futures::future::try_join_all;
use hashbrown::HashSet;
use iceberg::spec::{
    DataContentType, ManifestContentType, ManifestEntry, ManifestFile, ManifestListWriter, ManifestStatus,
    Operation, Snapshot, Summary,
};
use mullion_model::Timestamp;

use super::files::{Files, NewFile};
use super::inventory::{Contents, Entry};
use super::manifest;
use crate::properties::TableProperties;

/// A manifest's tier is the number of these that its count of live files reaches. In the last it is full.
const TIERS: [usize; 3] = [16, 128, 1024];
/// The number of manifests in a tier that are merged.
const MERGE_AT: usize = 8;

/// What a snapshot changes.
#[derive(Default)]
pub(super) struct Edit<'a> {
    pub(super) added: Vec<NewFile>,
    pub(super) removed: Vec<&'a Entry>,
    /// The table's rows stay the same.
    pub(super) only_rewrites: bool,
}

impl Edit<'_> {
    pub(super) fn is_empty(&self) -> bool {
        self.added.is_empty() && self.removed.is_empty()
    }

    fn operation(&self) -> Operation {
        let data_files =
            self.added.iter().filter(|new| new.file.content_type() == DataContentType::Data).count();
        match data_files {
            _ if self.only_rewrites => Operation::Replace,
            0 => Operation::Delete,
            _ if data_files == self.added.len() && self.removed.is_empty() => Operation::Append,
            _ => Operation::Overwrite,
        }
    }
}

/// The snapshot that follows the current one, whose contents these are.
pub(super) async fn write(files: Files<'_>, contents: &Contents, edit: &Edit<'_>) -> Result<Snapshot> {
    let table = &files.table.metadata;
    let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
    let (id, sequence) = (((high ^ low) >> 1).cast_signed().max(1), table.next_sequence_number());

    let mut added: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for NewFile { spec, file } in &edit.added {
        let entry = ManifestEntry::builder().status(ManifestStatus::Added).data_file(file.clone()).build();
        added.entry((*spec, file.content_type() == DataContentType::Data)).or_default().push(entry);
    }
    let writes = added.iter().flat_map(|((spec, _), entries)| {
        entries
            .chunks(TIERS[TIERS.len() - 1])
            .map(|entries| manifest::write(files, id, *spec, entries.to_vec()))
    });
    let mut manifests = try_join_all(writes).await?;

    let removed: HashSet<&str> = edit.removed.iter().map(|entry| &*entry.path).collect();
    let may_merge = TableProperties::of(table).get("commit.manifest-merge.enabled").unwrap_or(true);
    let (kept, merges) = regroup(contents, &removed, may_merge);
    for merge in merges {
        let mut entries =
            try_join_all(merge.iter().map(|old| manifest::read(files.table, old))).await?.concat();
        for entry in &mut entries {
            let is_removed = removed.contains(entry.file_path());
            entry.status = if is_removed { ManifestStatus::Deleted } else { ManifestStatus::Existing };
        }
        manifests.push(manifest::write(files, id, merge[0].partition_spec_id, entries).await?);
    }

    let (list, parent) =
        (files.begin(&table.metadata_location()?, "-snap.avro"), table.current_snapshot_id());
    let mut writer =
        ManifestListWriter::v2(files.table.io.new_output(&list)?.writer().await?, id, parent, sequence);
    writer.add_manifests(manifests.into_iter().chain(kept.into_iter().cloned()))?;
    writer.close().await?;
    Ok(Snapshot::builder()
        .with_snapshot_id(id)
        .with_parent_snapshot_id(parent)
        .with_sequence_number(sequence)
        // Another writer's clock may be ahead, and a table's history must not go back.
        .with_timestamp_ms(Timestamp::now().0.max(table.last_updated_ms()))
        .with_manifest_list(list)
        .with_summary(summary(contents, edit, &removed))
        .with_schema_id(table.current_schema_id())
        .build())
}

/// The manifests that stay as they are, and the groups that each become a new one. Those with no live file go.
fn regroup<'a>(
    contents: &'a Contents,
    removed: &HashSet<&str>,
    may_merge: bool,
) -> (Vec<&'a ManifestFile>, Vec<Vec<&'a ManifestFile>>) {
    let mut tiers: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (manifest, entries) in contents.0.iter().filter(|(_, entries)| !entries.is_empty()) {
        let tier = TIERS.partition_point(|&count| count <= entries.len());
        let loses_a_file = entries.iter().any(|entry| removed.contains(&*entry.path));
        let kind = (tier, manifest.partition_spec_id, manifest.content == ManifestContentType::Data);
        tiers.entry(kind).or_default().push((manifest, loses_a_file));
    }
    let (mut kept, mut merges) = (Vec::new(), Vec::new());
    for ((tier, ..), manifests) in tiers {
        let is_full = tier == TIERS.len() || !may_merge;
        let is_crowded = !is_full && manifests.len() >= MERGE_AT;
        let mut rewritten = Vec::new();
        for (manifest, loses_a_file) in manifests {
            if loses_a_file || is_crowded { &mut rewritten } else { &mut kept }.push(manifest);
        }
        merges.extend(rewritten.chunks(if is_full { 1 } else { 2 * MERGE_AT }).map(<[_]>::to_vec));
    }
    (kept, merges)
}

/// The figures that Iceberg's specification names, which query planners and tools read.
fn summary(contents: &Contents, edit: &Edit<'_>, removed: &HashSet<&str>) -> Summary {
    let size = |entry: &Entry| (entry.content, entry.rows, entry.bytes);
    let added = edit
        .added
        .iter()
        .map(|NewFile { file, .. }| (file.content_type(), file.record_count(), file.file_size_in_bytes()));
    let staying = contents.entries().filter(|entry| !removed.contains(&*entry.path)).map(size);
    let all = staying.chain(added.clone());
    let figures = [
        (
            tally(added),
            [
                "added-data-files",
                "added-records",
                "added-delete-files",
                "added-position-deletes",
                "added-equality-deletes",
                "added-files-size",
            ],
        ),
        (
            tally(edit.removed.iter().copied().map(size)),
            [
                "deleted-data-files",
                "deleted-records",
                "removed-delete-files",
                "removed-position-deletes",
                "removed-equality-deletes",
                "removed-files-size",
            ],
        ),
        (
            tally(all),
            [
                "total-data-files",
                "total-records",
                "total-delete-files",
                "total-position-deletes",
                "total-equality-deletes",
                "total-files-size",
            ],
        ),
    ];
    let figures = figures.into_iter().flat_map(|(counts, names)| names.into_iter().zip(counts));
    let figures = figures.filter(|(name, count)| *count > 0 || name.starts_with("total-"));
    let figures = figures.map(|(name, count)| (name.into(), count.to_string()));
    let additional_properties = figures.chain([("engine-name".into(), "mullion".into())]).collect();
    Summary { operation: edit.operation(), additional_properties }
}

/// Data files, their rows, delete files, position deletes, equality deletes, and bytes.
fn tally(files: impl Iterator<Item = (DataContentType, u64, u64)>) -> [u64; 6] {
    let mut counts = [0; 6];
    for (content, rows, bytes) in files {
        let (files_at, rows_at) = match content {
            DataContentType::Data => (0, 1),
            DataContentType::PositionDeletes => (2, 3),
            DataContentType::EqualityDeletes => (2, 4),
        };
        counts[files_at] += 1;
        counts[rows_at] += rows;
        counts[5] += bytes;
    }
    counts
}
