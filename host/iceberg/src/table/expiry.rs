//! Which snapshots expire, and which files go with them.
//!
//! A file goes only when no snapshot that the table still has reaches it. That is worked out from the manifests
//! themselves, after the commit that removed the snapshots, and takes nothing on trust about who wrote them.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use hashbrown::{HashMap, HashSet};
use iceberg::spec::{
    MAIN_BRANCH, ManifestFile, SnapshotRef, SnapshotReference, SnapshotRetention, TableMetadata,
};
use mullion_model::pipeline::iceberg::Upkeep;
use mullion_model::time::millis;
use serde::Deserialize;

use super::files::Files;
use super::inventory::Inventory;
use crate::properties::TableProperties;

/// Iceberg's default for the age at which a snapshot expires.
const DEFAULT_AGE_MILLIS: i64 = 5 * 86_400_000;

/// A table's branches and tags, which the iceberg crate shows only as JSON.
pub(super) fn references(table: &TableMetadata) -> Result<BTreeMap<String, SnapshotReference>> {
    #[derive(Deserialize)]
    struct References {
        refs: Option<BTreeMap<String, SnapshotReference>>,
    }
    Ok(serde_json::from_slice::<References>(&serde_json::to_vec(table)?)?.refs.unwrap_or_default())
}

/// What leaves a table.
#[derive(Default)]
pub(super) struct Expired {
    /// The names of branches and tags.
    pub(super) references: Vec<String>,
    pub(super) snapshots: Vec<SnapshotRef>,
}

/// What expires when one more snapshot is added to the main branch at `now`. This is the "Snapshot Retention Policy"
/// of Iceberg's specification, except that the sink may ask for more to be kept.
pub(super) fn expired(
    table: &TableMetadata,
    references: &BTreeMap<String, SnapshotReference>,
    upkeep: Upkeep,
    now: i64,
) -> Expired {
    let (properties, mut expired) = (TableProperties::of(table), Expired::default());
    if !properties.allow_gc() {
        return expired;
    }
    let setting = |name: &str| properties.get::<i64>(&format!("history.expire.{name}"));
    let age = |snapshot: &SnapshotRef| now.saturating_sub(snapshot.timestamp_ms());
    let (keep_for, table_age) = (upkeep.keep_for.map(millis), setting("max-snapshot-age-ms"));
    let other_age = table_age.unwrap_or(DEFAULT_AGE_MILLIS).max(keep_for.unwrap_or(0));
    let main_age = match table_age.max(keep_for) {
        None if properties.is_adopted() => DEFAULT_AGE_MILLIS,
        age => age.unwrap_or(0),
    };

    let (mut kept, mut on_a_branch) = (HashSet::new(), HashSet::new());
    for (name, SnapshotReference { snapshot_id, retention }) in references {
        let Some(head) = table.snapshot_by_id(*snapshot_id) else { continue };
        let is_main = name == MAIN_BRANCH;
        let (SnapshotRetention::Branch { max_ref_age_ms, .. } | SnapshotRetention::Tag { max_ref_age_ms }) =
            retention;
        if !is_main && max_ref_age_ms.or(setting("max-ref-age-ms")).is_some_and(|limit| age(head) > limit) {
            expired.references.push(name.clone());
            continue;
        }
        let SnapshotRetention::Branch { min_snapshots_to_keep, max_snapshot_age_ms, .. } = retention else {
            kept.insert(*snapshot_id);
            continue;
        };
        let count = min_snapshots_to_keep.map(i64::from).or(setting("min-snapshots-to-keep")).unwrap_or(0);
        let count = upkeep.keep_snapshots.max(usize::try_from(count).unwrap_or(0)) - usize::from(is_main);
        let limit = match max_snapshot_age_ms {
            Some(own) => keep_for.unwrap_or(0).max(*own),
            None if is_main => main_age,
            None => other_age,
        };
        let ancestors =
            std::iter::successors(Some(head), |one| table.snapshot_by_id(one.parent_snapshot_id()?));
        for (position, snapshot) in ancestors.take(table.snapshots().len()).enumerate() {
            on_a_branch.insert(snapshot.snapshot_id());
            if position < count || age(snapshot) < limit {
                kept.insert(snapshot.snapshot_id());
            }
        }
    }
    // A snapshot on no branch may be staged for an audit.
    let is_expired = |snapshot: &&SnapshotRef| {
        let id = snapshot.snapshot_id();
        !kept.contains(&id)
            && (on_a_branch.contains(&id) || age(snapshot) >= other_age.max(DEFAULT_AGE_MILLIS))
    };
    expired.snapshots = table.snapshots().filter(is_expired).cloned().collect();
    expired
}

/// The files that only these snapshots, which the table no longer has, were made of.
pub(super) async fn unneeded(
    files: Files<'_>,
    inventory: &mut Inventory,
    gone: &[SnapshotRef],
) -> Result<Vec<String>> {
    let table = files.table;
    let (mut kept_lists, mut gone_lists) = (Vec::new(), Vec::new());
    for snapshot in table.metadata.snapshots() {
        kept_lists.push(inventory.list(table, snapshot).await?);
    }
    for snapshot in gone {
        gone_lists.push(inventory.list(table, snapshot).await?);
    }
    let (kept, mut dropped) = (by_path(&kept_lists), by_path(&gone_lists));
    dropped.retain(|path, _| !kept.contains_key(path));

    let dropped_entries = inventory.entries(table, &dropped.values().copied().collect::<Vec<_>>()).await?;
    let mut unneeded: HashSet<&str> =
        dropped_entries.iter().flat_map(|entries| entries.iter()).map(|entry| &*entry.path).collect();
    if !unneeded.is_empty() {
        for entries in inventory.entries(table, &kept.into_values().collect::<Vec<_>>()).await? {
            entries.iter().for_each(|entry| _ = unneeded.remove(&*entry.path));
        }
    }
    unneeded.extend(dropped.into_keys().chain(gone.iter().map(|snapshot| snapshot.manifest_list())));
    table.metadata.snapshots().for_each(|snapshot| _ = unneeded.remove(snapshot.manifest_list()));

    // A file that was added to the table from elsewhere may have other users.
    let homes = [table.metadata.location().into(), files.data_folder(), table.metadata.metadata_location()?];
    let is_at_home = |path: &&str| {
        homes.iter().any(|home| {
            path.strip_prefix(home).is_some_and(|rest| rest.starts_with('/') && !rest.contains("/../"))
        })
    };
    Ok(unneeded.into_iter().filter(is_at_home).map(String::from).collect())
}

fn by_path(lists: &[Arc<[ManifestFile]>]) -> HashMap<&str, &ManifestFile> {
    lists
        .iter()
        .flat_map(|list| list.iter())
        .map(|manifest| (manifest.manifest_path.as_str(), manifest))
        .collect()
}
