//! The accumulators of windows and slices that all keys share.
//!
//! A pane is three layers, oldest first: runs on disk, sealed tables that wait for a checkpoint, and the live
//! table. Records only ever touch the live table, so an update never reads the disk, and a checkpoint or a swap
//! costs the workers one pointer move for each pane. The layers meet when the pane is read.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use mullion_model::key::KeyGroup;
use mullion_model::{Bounds, Timestamp};

use crate::address::{Address, StepId};
use crate::flush::{Fold, PaneFlush, PaneUpdate, Rewrite, runs_to_merge};
use crate::join::{Join, Joined};
use crate::pane_id::{AssignerId, PaneId};
use crate::parts::{SlotId, StateTag};
use crate::run::Run;
use crate::store::Snapshot;
use crate::table::{KeySet, Table};

/// A join of this size stays in the processor's cache.
const JOIN_ENTRIES: usize = 8 << 10;
const JOIN_BYTES: usize = 8 << 20;

#[derive(Default)]
struct Pane {
    runs: BTreeMap<KeyGroup, Vec<Arc<Run>>>,
    sealed: Vec<Arc<Table>>,
    /// How many of `sealed` the current checkpoint is writing.
    writing: usize,
    live: Option<Table>,
}

impl Pane {
    fn tables(&self) -> impl Iterator<Item = &Table> {
        self.sealed.iter().map(Arc::as_ref).chain(&self.live)
    }

    fn runs_of(&self, groups: &Range<usize>) -> impl Iterator<Item = &Arc<Run>> {
        let end = groups.end;
        let from = self.runs.range(KeyGroup(groups.start as u8)..);
        from.take_while(move |(group, _)| usize::from(group.0) < end).flat_map(|(_, runs)| runs)
    }
}

/// What the runs on disk hold.
#[derive(Clone, Copy, Debug, Default)]
pub struct EntryCounts {
    /// All their entries.
    pub stored: u64,
    /// The entries, sealed ones included, that the sweep has yet to bring to the running versions.
    pub stale: u64,
    /// The entries that a merge or a migration failed on.
    pub stuck: u64,
}

/// One worker's share of a step's panes.
pub struct Panes {
    step: StepId,
    tags: Arc<[StateTag]>,
    panes: BTreeMap<PaneId, Pane>,
    blocks: BTreeMap<PaneId, Pane>,
    snapshot: Snapshot,
    /// The runs of panes that are gone, for the next checkpoint to remove.
    garbage: Vec<Arc<Run>>,
    /// The bytes of the tables that no checkpoint has taken yet.
    unwritten: usize,
    /// The entries of all tables.
    in_memory: u64,
    counts: EntryCounts,
    /// A swap came since the last checkpoint, so runs that are stuck get another try.
    retry_stuck: bool,
}

impl Panes {
    /// The panes that `snapshot` holds for some key groups. Only their directory is read.
    pub fn open(
        step: StepId,
        groups: Range<usize>,
        tags: Arc<[StateTag]>,
        snapshot: Snapshot,
    ) -> Result<Self> {
        let prefixes = groups.map(|group| Address::runs(step).then(&[group as u8]));
        let runs: Vec<Run> = prefixes.flat_map(|prefix| snapshot.values(prefix)).collect::<Result<_>>()?;
        let (panes, garbage, counts) = (BTreeMap::new(), Vec::new(), EntryCounts::default());
        let mut opened = Self {
            step,
            tags,
            panes,
            blocks: BTreeMap::new(),
            snapshot,
            garbage,
            unwritten: 0,
            in_memory: 0,
            counts,
            retry_stuck: false,
        };
        for run in runs {
            run.check_sizes()?;
            opened.panes.entry(run.place.pane.clone()).or_default();
            opened.add_run(Arc::new(run));
        }
        opened.recount();
        Ok(opened)
    }

    /// From now on, new accumulators are in these versions.
    pub fn retag(&mut self, tags: Arc<[StateTag]>) {
        self.retry_stuck = true;
        self.blocks.clear();
        if self.tags != tags {
            self.tags = tags;
            self.panes.values_mut().for_each(|pane| pane.sealed.extend(pane.live.take().map(Arc::new)));
        }
        self.recount();
    }

    /// All panes, by assigner and then by start.
    pub fn ids(&self) -> impl Iterator<Item = &PaneId> {
        self.panes.keys()
    }

    /// The panes of one assigner that start within `bounds`, in time order.
    pub fn within(&self, assigner: AssignerId, bounds: Bounds) -> impl Iterator<Item = &PaneId> {
        let first = Bounds { start: bounds.start, end: Timestamp::MIN };
        let from = PaneId { assigner, bounds: first, kept_until: Timestamp::MIN, label: Arc::default() };
        self.panes
            .range(from..)
            .map(|(id, _)| id)
            .take_while(move |id| id.assigner == assigner && id.bounds.start < bounds.end)
    }

    /// Lends out a pane's live table for one update. [`Panes::check_in`] takes it back.
    pub fn check_out(&mut self, id: &PaneId) -> Table {
        let live = self.panes.get_mut(id).and_then(|pane| pane.live.take());
        live.inspect(|table| self.forget(table)).unwrap_or_else(|| Table::new(tags_of(id, &self.tags)))
    }

    /// Takes back a live table. A pane exists from its first key on.
    pub fn check_in(&mut self, id: PaneId, table: Table) {
        if table.len() > 0 {
            self.blocks.retain(|block, _| !(block.bounds.start..block.bounds.end).contains(&id.bounds.start));
            self.unwritten += table.memory();
            self.in_memory += table.len() as u64;
            self.panes.entry(id).or_default().live = Some(table);
        }
    }

    /// Drops a pane that has expired.
    pub fn remove(&mut self, id: &PaneId) {
        let Some(pane) = self.panes.remove(id) else { return };
        pane.tables().skip(pane.writing).for_each(|table| self.forget(table));
        self.in_memory -= pane.tables().take(pane.writing).map(|table| table.len() as u64).sum::<u64>();
        for run in pane.runs.into_values().flatten() {
            self.counts.stored -= run.entries;
            self.garbage.push(run);
        }
    }

    fn forget(&mut self, table: &Table) {
        self.unwritten -= table.memory();
        self.in_memory -= table.len() as u64;
    }

    fn get(&self, id: &PaneId) -> Option<&Pane> {
        if id.assigner == AssignerId::BLOCKS { self.blocks.get(id) } else { self.panes.get(id) }
    }

    /// The blocks that it keeps.
    pub fn blocks(&self) -> impl Iterator<Item = &PaneId> {
        self.blocks.keys()
    }

    /// Lets go of all blocks but these.
    pub fn keep_blocks(&mut self, wanted: &[PaneId]) {
        self.blocks.retain(|block, _| wanted.contains(block));
    }

    /// Merges some panes into a block, unless a guest fails or the blocks would take more than `budget` bytes.
    pub fn make_block(
        &mut self,
        block: PaneId,
        ids: &[PaneId],
        mut groups: Range<usize>,
        guests: &mut dyn Fold,
        budget: usize,
    ) -> Result<bool> {
        let taken: usize = self.blocks.values().flat_map(Pane::tables).map(Table::memory).sum();
        let mut table = Table::new(self.tags.clone());
        while !groups.is_empty() {
            let part = self.groups_that_fit(ids, groups.clone());
            groups.start = part.end;
            let Joined { keys, parts, .. } = self.join_groups(ids, part)?;
            let folded = guests.fold(&parts);
            if folded.rows.len() < keys.len() || taken + table.memory() > budget {
                return Ok(false);
            }
            for (row, &hash) in keys.hashes().iter().enumerate() {
                let (entry, _) = table.claim(hash, keys.keys().get(row), 0);
                (0..)
                    .zip(&folded.columns)
                    .for_each(|(column, merged)| table.set(column, entry, merged.get(row)));
            }
        }
        table.accept();
        self.blocks.insert(block, Pane { live: (table.len() > 0).then_some(table), ..Pane::default() });
        Ok(true)
    }

    /// The first of `groups`, and as many more as one join of `ids` should take.
    pub fn groups_that_fit(&self, ids: &[PaneId], groups: Range<usize>) -> Range<usize> {
        let (mut all_entries, mut all_bytes) = (0, 0);
        for pane in ids.iter().filter_map(|id| self.get(id)) {
            for table in pane.tables() {
                let share = table.entries_of(groups.clone()).len();
                (all_entries, all_bytes) =
                    (all_entries + share, all_bytes + table.memory() / table.len() * share);
            }
            for run in pane.runs_of(&groups) {
                (all_entries, all_bytes) =
                    (all_entries + run.entries as usize, all_bytes + run.bytes as usize);
            }
        }
        let joins = all_entries.div_ceil(JOIN_ENTRIES).max(all_bytes.div_ceil(JOIN_BYTES)).max(1);
        groups.start..groups.start + groups.len().div_ceil(joins)
    }

    /// Joins all the keys that some panes hold in some key groups. The panes are all notes, or none is.
    pub fn join_groups(&self, ids: &[PaneId], groups: Range<usize>) -> Result<Joined> {
        let panes = || ids.iter().enumerate().filter_map(|(position, id)| Some((position, self.get(id)?)));
        let tables = panes().flat_map(|(_, pane)| pane.tables());
        let tags = self.tags_of_all(ids);
        let mut join =
            Join::new(&tags, None, tables.map(|table| table.entries_of(groups.clone()).len()).sum());
        for (position, pane) in panes() {
            for run in pane.runs_of(&groups) {
                if join.wants(&run.tags) {
                    join.add_loaded(position, &run.tags, run.load(&self.snapshot, None)?);
                }
            }
            pane.tables().for_each(|table| {
                join.add_table(position, table, table.entries_of(groups.clone()).iter().copied())
            });
        }
        Ok(join.finish())
    }

    /// Joins those of `keys` that some panes hold. The panes are all notes, or none is.
    pub fn join_keys(&self, ids: &[PaneId], keys: &KeySet) -> Result<Joined> {
        let mut hashes = keys.hashes().to_vec();
        hashes.sort_unstable();
        let group = |hash: Option<&_>| {
            hash.map_or(0, |hash: &mullion_model::key::KeyHash| usize::from(hash.group().0))
        };
        let groups = group(hashes.first())..group(hashes.last()) + 1;
        let tags = self.tags_of_all(ids);
        let mut join = Join::new(&tags, Some(keys), keys.len());
        for (position, pane) in
            ids.iter().enumerate().filter_map(|(position, id)| Some((position, self.panes.get(id)?)))
        {
            for run in pane.runs_of(&groups) {
                if join.wants(&run.tags) {
                    join.add_loaded(position, &run.tags, run.load(&self.snapshot, Some(&hashes))?);
                }
            }
            for table in pane.tables() {
                let wanted = keys.hashes().iter().zip(keys.keys().iter());
                join.add_table(position, table, wanted.filter_map(|(&hash, key)| table.keys.find(hash, key)));
            }
        }
        Ok(join.finish())
    }

    fn tags_of_all(&self, ids: &[PaneId]) -> Arc<[StateTag]> {
        ids.first().map_or_else(|| self.tags.clone(), |id| tags_of(id, &self.tags))
    }

    /// Hands over what changed, and runs worth rewriting. [`Panes::install`] must come before the next call.
    pub fn freeze(&mut self, spare_bytes: u64) -> PaneFlush {
        let retry_stuck = std::mem::take(&mut self.retry_stuck);
        // Rewriting has to keep up with new data, and must not hold a checkpoint back for long.
        let mut budget = spare_bytes + std::mem::take(&mut self.unwritten) as u64 * 3 / 2;
        let (mut tables, mut rewrites) = (Vec::new(), Vec::new());
        for (id, pane) in &mut self.panes {
            pane.sealed.extend(pane.live.take().map(Arc::new));
            pane.writing = pane.sealed.len();
            tables.extend(pane.sealed.iter().map(|table| (id.clone(), table.clone())));
            let tags = tags_of(id, &self.tags);
            for runs in pane.runs.values_mut() {
                if retry_stuck {
                    runs.iter_mut().filter(|run| run.stuck).for_each(|run| Arc::make_mut(run).stuck = false);
                }
                let chosen = if budget > 0 { runs_to_merge(runs, &tags) } else { &[] };
                if !chosen.is_empty() {
                    budget = budget.saturating_sub(chosen.iter().map(|run| run.bytes).sum());
                    rewrites.push(Rewrite { runs: chosen.to_vec(), tags: tags.clone() });
                }
            }
        }
        let (step, snapshot, garbage) = (self.step, self.snapshot.clone(), std::mem::take(&mut self.garbage));
        PaneFlush { step, snapshot, tables, rewrites, garbage }
    }

    /// Lets go of the tables that a checkpoint wrote, and reads their runs from now on.
    pub fn install(&mut self, update: PaneUpdate, snapshot: Snapshot) {
        self.snapshot = snapshot;
        for pane in self.panes.values_mut() {
            let written = pane.sealed.drain(..std::mem::take(&mut pane.writing));
            self.in_memory -= written.map(|table| table.len() as u64).sum::<u64>();
        }
        for old in update.replaced {
            let runs =
                self.panes.get_mut(&old.place.pane).and_then(|pane| pane.runs.get_mut(&old.place.group));
            runs.into_iter().for_each(|runs| runs.retain(|run| run.id != old.id));
        }
        update.added.into_iter().for_each(|run| self.add_run(run));
        self.recount();
    }

    fn add_run(&mut self, run: Arc<Run>) {
        let Some(pane) = self.panes.get_mut(&run.place.pane) else { return self.garbage.push(run) };
        let runs = pane.runs.entry(run.place.group).or_default();
        runs.insert(runs.partition_point(|other| (other.place.age, other.id) < (run.place.age, run.id)), run);
    }

    fn recount(&mut self) {
        let mut counts = EntryCounts::default();
        for (id, pane) in &self.panes {
            let tags = tags_of(id, &self.tags);
            for run in pane.runs.values().flatten() {
                let stuck = run.stuck && !self.retry_stuck;
                counts.stored += run.entries;
                counts.stuck += if stuck { run.entries } else { 0 };
                counts.stale += if !stuck && run.tags != tags { run.entries } else { 0 };
            }
            counts.stale +=
                pane.tables().filter(|table| table.tags != tags).map(|table| table.len() as u64).sum::<u64>();
        }
        self.counts = counts;
    }

    /// What the runs held at the last checkpoint or swap.
    pub fn counts(&self) -> EntryCounts {
        self.counts
    }

    /// The entries of all layers. A key counts once for each layer that has it.
    pub fn entries(&self) -> u64 {
        self.counts.stored + self.in_memory
    }

    /// The memory that the next checkpoint will free.
    pub fn unwritten_bytes(&self) -> usize {
        self.unwritten
    }
}

fn tags_of(id: &PaneId, running: &Arc<[StateTag]>) -> Arc<[StateTag]> {
    let notes = StateTag { slot: SlotId(u32::MAX), version: 0 };
    if id.assigner == AssignerId::NOTES { Arc::new([notes]) } else { running.clone() }
}
