//! A checkpoint's work on panes, away from the workers: it writes sealed tables as runs, merges runs once there
//! are many, and migrates those of older versions.

use std::sync::Arc;

use anyhow::Result;
use mullion_model::Blobs;
use mullion_model::key::KeyGroup;

use crate::address::{Address, StepId};
use crate::join::{Entries, Join};
use crate::pane_id::{AssignerId, PaneId};
use crate::parts::{Cell, Parts, StateTag};
use crate::run::{Place, Run};
use crate::store::{Commit, Snapshot};
use crate::table::Table;

/// Runs merge when there are this many of about one size, so an entry is rewritten a logarithmic number of times.
const FAN_IN: usize = 8;

/// The newest runs of one pane and key group that are worth rewriting as one; often none.
pub(crate) fn runs_to_merge<'a>(runs: &'a [Arc<Run>], tags: &Arc<[StateTag]>) -> &'a [Arc<Run>] {
    let free = &runs[runs.iter().rposition(|run| run.stuck).map_or(0, |stuck| stuck + 1)..];
    if let Some(stale) = runs.iter().position(|run| !run.stuck && run.tags != *tags) {
        return &runs[stale..];
    }
    // The longest tail in which no run outweighs the others by much.
    let (mut bytes, mut largest, mut chosen) = (0, 0, &free[..0]);
    for (position, run) in free.iter().enumerate().rev() {
        (bytes, largest) = (bytes + run.bytes, largest.max(run.bytes));
        let tail = &free[position..];
        if tail.len() >= FAN_IN && (bytes >= 3 * largest || tail.len() >= 4 * FAN_IN) {
            chosen = tail;
        }
    }
    chosen
}

/// Partial accumulators, merged and in the running versions.
pub struct Folded {
    /// The rows that it worked for, in rising order.
    pub rows: Vec<u32>,
    /// For each aggregate, one accumulator for each of those rows.
    pub columns: Vec<Blobs>,
}

/// Merges partial accumulators, which takes the guests.
pub trait Fold {
    /// Merges each row's, leaving out the rows on which a guest fails.
    fn fold(&mut self, parts: &Parts) -> Folded;
}

/// Keeps the last part of each row.
struct KeepLast;

impl Fold for KeepLast {
    fn fold(&mut self, parts: &Parts) -> Folded {
        let columns = parts.columns.iter().map(|column| {
            column.partials.offsets[1..]
                .iter()
                .map(|&end| column.partials.accumulators.get(end as usize - 1))
                .collect()
        });
        Folded { rows: (0..parts.len() as u32).collect(), columns: columns.collect() }
    }
}

/// Neighbouring runs of one pane and key group, to become one in these versions.
pub(crate) struct Rewrite {
    pub(crate) runs: Vec<Arc<Run>>,
    pub(crate) tags: Arc<[StateTag]>,
}

/// What one worker's panes hand to a checkpoint.
pub struct PaneFlush {
    pub(crate) step: StepId,
    pub(crate) snapshot: Snapshot,
    pub(crate) tables: Vec<(PaneId, Arc<Table>)>,
    pub(crate) rewrites: Vec<Rewrite>,
    pub(crate) garbage: Vec<Arc<Run>>,
}

/// What a checkpoint hands back.
#[derive(Default)]
pub struct PaneUpdate {
    pub(crate) added: Vec<Arc<Run>>,
    pub(crate) replaced: Vec<Arc<Run>>,
}

impl PaneFlush {
    /// Adds its share to a checkpoint.
    pub fn write(&self, commit: &mut Commit<'_>, guests: &mut dyn Fold) -> Result<PaneUpdate> {
        let mut update = PaneUpdate::default();
        for (pane, table) in &self.tables {
            self.write_table(commit, pane, table, &mut update)?;
        }
        for rewrite in &self.rewrites {
            self.rewrite(commit, rewrite, guests, &mut update)?;
        }
        self.garbage
            .iter()
            .chain(&update.replaced)
            .for_each(|run| run.remove(self.step, &mut commit.changes));
        Ok(update)
    }

    /// Only the memory that it holds, for dropping where that disturbs nobody.
    pub fn into_tables(self) -> impl Send + 'static {
        self.tables
    }

    fn write_table(
        &self,
        commit: &mut Commit<'_>,
        pane: &PaneId,
        table: &Table,
        update: &mut PaneUpdate,
    ) -> Result<()> {
        let field = |entry: u32, column: usize| match column.checked_sub(1) {
            Some(column) => table.get(column, entry),
            None => table.keys.keys().get(entry as usize),
        };
        for group in (0..KeyGroup::COUNT).filter(|&group| !table.entries_of(group..group + 1).is_empty()) {
            let entries = table
                .entries_of(group..group + 1)
                .iter()
                .map(|&entry| (table.keys.hashes()[entry as usize], entry));
            let place = Place { pane: pane.clone(), group: KeyGroup(group as u8), age: commit.checkpoint() };
            update.added.push(Arc::new(Run::write(
                commit,
                self.step,
                place,
                table.tags.clone(),
                entries.collect(),
                field,
            )?));
        }
        Ok(())
    }

    fn rewrite(
        &self,
        commit: &mut Commit<'_>,
        rewrite: &Rewrite,
        guests: &mut dyn Fold,
        update: &mut PaneUpdate,
    ) -> Result<()> {
        let Some(Run { place, entries, .. }) = rewrite.runs.last().map(Arc::as_ref) else { return Ok(()) };
        let mut join = Join::new(&rewrite.tags, None, *entries as usize);
        for run in &rewrite.runs {
            if join.wants(&run.tags) {
                join.add_loaded(0, &run.tags, run.load(&self.snapshot, None)?);
            }
        }
        let folded = if place.pane.assigner == AssignerId::NOTES {
            KeepLast.fold(&join.parts())
        } else {
            guests.fold(&join.parts())
        };
        let (keys, hashes) = (join.keys.keys(), join.keys.hashes());

        // A key that failed keeps its parts as they were, in runs of their own.
        if folded.rows.len() < join.keys.len() {
            let failed: Vec<_> =
                join.found.iter().filter(|found| folded.rows.binary_search(&found.key).is_err()).collect();
            for left in failed.chunk_by(|one, next| one.source == next.source) {
                let source: &Entries<'_> = &join.sources[left[0].source as usize].1;
                let entries =
                    left.iter().zip(0..).map(|(found, at)| (hashes[found.key as usize], at)).collect();
                let field = |at: u32, column: usize| match column.checked_sub(1) {
                    Some(column) => source.accumulator(column, left[at as usize].entry),
                    None => keys.get(left[at as usize].key as usize),
                };
                let run =
                    Run::write(commit, self.step, place.clone(), source.tags().clone(), entries, field)?;
                update.added.push(Arc::new(run.into_stuck()));
            }
        }
        if !folded.rows.is_empty() {
            let entries = folded.rows.iter().zip(0..).map(|(&key, at)| (hashes[key as usize], at)).collect();
            let field = |at: u32, column: usize| match column.checked_sub(1) {
                Some(column) => folded.columns[column].get(at as usize),
                None => keys.get(folded.rows[at as usize] as usize),
            };
            update.added.push(Arc::new(Run::write(
                commit,
                self.step,
                place.clone(),
                rewrite.tags.clone(),
                entries,
                field,
            )?));
        }
        update.replaced.extend(rewrite.runs.iter().cloned());
        Ok(())
    }
}

/// Up to about `limit` of the accumulators that a step's panes hold, to try a migration on.
pub fn sample_panes(snapshot: &Snapshot, step: StepId, limit: usize) -> Result<Vec<Cell>> {
    let mut cells = Vec::new();
    for run in snapshot.values::<Run>(Address::runs(step)) {
        let run = run?;
        for (&tag, column) in run.tags.iter().zip(run.load_some(snapshot)?.columns) {
            cells.extend(column.iter().map(|bytes| Cell { tag, bytes: bytes.to_vec() }));
        }
        if cells.len() >= limit {
            break;
        }
    }
    Ok(cells)
}
