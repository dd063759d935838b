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
    DataContentType, ManifestContentType, ManifestFile, ManifestListWriter, ManifestWriter,
    ManifestWriterBuilder, Operation, Snapshot, Summary, UNASSIGNED_SEQUENCE_NUMBER,
};
use mullion_model::Timestamp;

use super::files::{Files, NewFile};
use super::inventory::{self, Contents, Entry};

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
    let folder = table.metadata_location()?;
    let writer = |spec: i32, is_data: bool| -> Result<ManifestWriter> {
        let output = files.table.io.new_output(files.begin(&folder, "-m.avro"))?;
        let (schema, spec) = (table.current_schema().clone(), (**files.spec(spec)?).clone());
        let builder = ManifestWriterBuilder::new(output, Some(id), schema, spec);
        Ok(if is_data { builder.build_v2_data() } else { builder.build_v2_deletes() })
    };

    let mut added: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for NewFile { spec, file } in &edit.added {
        added.entry((*spec, file.content_type() == DataContentType::Data)).or_default().push(file);
    }
    let mut writers = Vec::new();
    for ((spec, is_data), added) in added {
        for added in added.chunks(TIERS[TIERS.len() - 1]) {
            let mut writer = writer(spec, is_data)?;
            added.iter().try_for_each(|&file| writer.add_file(file.clone(), UNASSIGNED_SEQUENCE_NUMBER))?;
            writers.push(writer);
        }
    }
    let mut manifests = try_join_all(writers.into_iter().map(ManifestWriter::write_manifest_file)).await?;

    let removed: HashSet<&str> = edit.removed.iter().map(|entry| &*entry.path).collect();
    let (kept, merges) = regroup(contents, &removed);
    for merge in merges {
        let mut writer = writer(merge[0].partition_spec_id, merge[0].content == ManifestContentType::Data)?;
        for entry in try_join_all(merge.iter().map(|old| inventory::read(files.table, old)))
            .await?
            .into_iter()
            .flatten()
        {
            let (sequence, file_sequence) = (entry.sequence_number.unwrap_or(0), entry.file_sequence_number);
            if removed.contains(entry.file_path()) {
                writer.add_delete_file(entry.data_file, sequence, file_sequence)?;
            } else {
                writer.add_existing_file(
                    entry.data_file,
                    entry.snapshot_id.unwrap_or(id),
                    sequence,
                    file_sequence,
                )?;
            }
        }
        manifests.push(writer.write_manifest_file().await?);
    }

    let (list, parent) = (files.begin(&folder, "-snap.avro"), table.current_snapshot_id());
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
        let is_full = tier == TIERS.len();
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
