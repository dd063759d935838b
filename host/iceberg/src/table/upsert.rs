//! Turns changes into data files and position deletes.

use anyhow::Result;
use arrow_array::UInt32Array;
use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::HashMap;

use super::CONCURRENCY;
use super::files::{BATCH_ROWS, Files, NewFile};
use super::index::{Index, Probe};
use super::inventory::{Contents, Partition};
use super::snapshot::Edit;
use crate::changes::Changes;
use crate::partition;

/// The data files of the rows that are written. They hold for any snapshot, and so outlive a conflict.
pub(super) async fn write_rows(files: Files<'_>, changes: &Changes, file_size: u64) -> Result<Vec<NewFile>> {
    let table = &files.table.metadata;
    let spec = table.default_partition_spec();
    let fields: Vec<_> = spec.fields().iter().collect();
    let groups = partition::group(&changes.batch, &changes.written, &fields, table.current_schema())?;
    let write = |(values, rows): (_, Vec<u32>)| async move {
        let (partition, mut written) = (Partition { spec: spec.spec_id(), values }, Vec::new());
        let mut chunks = rows.chunks(BATCH_ROWS).peekable();
        while chunks.peek().is_some() {
            let mut draft = files.draft(&partition).await?;
            while let Some(chunk) = chunks.next_if(|_| draft.bytes() < file_size) {
                let rows = UInt32Array::from(chunk.to_vec());
                draft.write(&arrow_select::take::take_record_batch(&changes.batch, &rows)?).await?;
            }
            written.extend(draft.finish().await?);
        }
        anyhow::Ok(written)
    };
    stream::iter(groups).map(write).buffer_unordered(CONCURRENCY).try_concat().await
}

/// What removes the replaced and withdrawn rows from the snapshot with these contents.
pub(super) async fn delete_rows<'a>(
    files: Files<'_>,
    index: &mut Index,
    contents: &'a Contents,
    changes: &Changes,
) -> Result<Edit<'a>> {
    let searches =
        [&changes.replaced, &changes.withdrawn].into_iter().filter(|search| !search.rows.is_empty());
    let (mut probes, mut edit, mut deletes) = (HashMap::new(), Edit::default(), Vec::new());
    for (partition, shelf) in contents.shelves() {
        if !probes.contains_key(&partition.spec) {
            let probe = |search| Probe::new(files, partition.spec, changes, search);
            probes.insert(partition.spec, searches.clone().map(probe).collect::<Result<Vec<_>>>()?);
        }
        let mut in_partition = Vec::new();
        for &file in &shelf.data {
            let mut found = index.find(files, file, &probes[&partition.spec]).await?;
            if found.is_empty() {
                continue;
            }
            let deleted = index.deleted(files, file, &shelf).await?;
            found.retain(|position| deleted.binary_search(position).is_err());
            match found.len() {
                0 => {}
                count if (count + deleted.len()) as u64 == file.rows => edit.removed.push(file),
                _ => in_partition.push((&*file.path, found)),
            }
        }
        if !in_partition.is_empty() {
            deletes.push(files.write_deletes(partition, in_partition));
        }
    }
    let written: Vec<_> = stream::iter(deletes).buffer_unordered(CONCURRENCY).try_collect().await?;
    edit.added.extend(written.into_iter().flatten());
    Ok(edit)
}
