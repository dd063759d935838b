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

/// How long a snapshot outside the table's history stays, such as one that is staged for an audit. It is the
/// default age of Iceberg's own expiry.
const STRAY_MILLIS: i64 = 5 * 86_400_000;

/// A table's branches and tags, which the iceberg crate shows only as JSON.
pub(super) fn references(table: &TableMetadata) -> Result<BTreeMap<String, SnapshotReference>> {
    #[derive(Deserialize)]
    struct References {
        refs: Option<BTreeMap<String, SnapshotReference>>,
    }
    Ok(serde_json::from_slice::<References>(&serde_json::to_vec(table)?)?.refs.unwrap_or_default())
}

/// The snapshots that expire when one more is added to the main branch at `now`.
pub(super) fn expired(
    table: &TableMetadata,
    references: &BTreeMap<String, SnapshotReference>,
    upkeep: Upkeep,
    now: i64,
) -> Vec<SnapshotRef> {
    let property = |name: &str| table.properties().get(name);
    if property("gc.enabled").is_some_and(|flag| flag.eq_ignore_ascii_case("false")) {
        return Vec::new();
    }
    // The table may ask for more than the sink does.
    let number = |name: &str| property(name).and_then(|text| text.parse::<i64>().ok());
    let (branch_count, branch_age) = match references.get(MAIN_BRANCH).map(|main| &main.retention) {
        Some(SnapshotRetention::Branch { min_snapshots_to_keep, max_snapshot_age_ms, .. }) => {
            (min_snapshots_to_keep.map(i64::from), *max_snapshot_age_ms)
        }
        _ => (None, None),
    };
    let count = branch_count.or(number("history.expire.min-snapshots-to-keep")).unwrap_or(0);
    let count = upkeep.keep_snapshots.max(usize::try_from(count).unwrap_or(0));
    let age =
        millis(upkeep.keep_for).max(branch_age.or(number("history.expire.max-snapshot-age-ms")).unwrap_or(0));

    let ancestry = |id: Option<i64>| {
        let find = |id: Option<i64>| table.snapshot_by_id(id?);
        let ancestors = std::iter::successors(find(id), move |snapshot| find(snapshot.parent_snapshot_id()));
        ancestors.take(table.snapshots().len()).map(|snapshot| snapshot.snapshot_id())
    };
    let history: HashSet<i64> = ancestry(table.current_snapshot_id()).collect();
    let mut kept: HashSet<i64> = ancestry(table.current_snapshot_id()).take(count - 1).collect();
    for (_, reference) in references.iter().filter(|(name, _)| *name != MAIN_BRANCH) {
        kept.extend(ancestry(Some(reference.snapshot_id)).take(if reference.is_branch() {
            usize::MAX
        } else {
            1
        }));
    }
    let is_expired = |snapshot: &&SnapshotRef| {
        let age = if history.contains(&snapshot.snapshot_id()) { age } else { age.max(STRAY_MILLIS) };
        !kept.contains(&snapshot.snapshot_id()) && now.saturating_sub(snapshot.timestamp_ms()) >= age
    };
    table.snapshots().filter(is_expired).cloned().collect()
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
