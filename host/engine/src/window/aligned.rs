//! Adds rows to windows that all keys share: tumbling, sliding, calendar and the like.

use std::collections::BTreeMap;

use mullion_model::Timestamp;
use mullion_model::key::KeyGroup;
use mullion_model::operator::Fault;
use mullion_model::pipeline::Emit;
use mullion_state::{KeySet, PaneId, Panes, Table};

use super::aggregates::Declined;
use super::assigner::Assigners;
use super::blocks::Blocks;
use super::clock::Clock;
use super::logic::WindowLogic;
use super::notes::{changes_of, note, partials_of};
use super::piece::{MOST_PAIRS, Piece, Placement};
use super::schedule::{FiringSchedule, PaneLifetime, ScheduledFiring, WindowId};

/// One worker's windows that all keys share.
pub(super) struct AlignedWindows {
    pub(super) panes: Panes,
    pub(super) schedule: FiringSchedule,
    pub(super) blocks: Blocks,
    /// The keys that got rows after their window had fired.
    pub(super) late_updates: BTreeMap<WindowId, KeySet>,
    /// While the watermark is being advanced: for each key group, the last firing that it has had.
    pub(super) fired: BTreeMap<KeyGroup, ScheduledFiring>,
}

/// A pane that one piece of rows goes to.
struct Open {
    id: PaneId,
    lifetime: Option<PaneLifetime>,
    table: Table,
}

/// What one piece of rows is about to do.
#[derive(Default)]
struct Update {
    open: Vec<Open>,
    open_by_id: BTreeMap<PaneId, u32>,
    /// For each pair of row and pane: the row, and the accumulator's index in `entries`.
    picks: Vec<u32>,
    targets: Vec<u32>,
    /// The accumulators, as a position in `open` and an entry of its table.
    entries: Vec<(u32, u32)>,
}

impl AlignedWindows {
    pub(super) fn new(panes: Panes, assigners: &mut Assigners, clock: Clock) -> Result<Self, Fault> {
        let schedule = FiringSchedule::of(&panes, assigners, clock)?;
        Ok(Self {
            panes,
            schedule,
            blocks: Blocks::default(),
            late_updates: BTreeMap::new(),
            fired: BTreeMap::new(),
        })
    }

    /// Goes on under another assigner's schedule. During a pause, some late rows may not have been shown yet.
    pub(super) fn switch(&mut self, schedule: FiringSchedule) {
        for (id, keys) in std::mem::take(&mut self.late_updates) {
            let renamed = self.late_updates.entry(schedule.renamed(id)).or_default();
            for (&hash, key) in keys.hashes().iter().zip(keys.keys().iter()) {
                renamed.insert(hash, key);
            }
        }
        self.schedule = schedule;
    }

    /// Adds the rows, or as many as can be added before the watermark has to be advanced. On an error it adds none.
    pub(super) fn add(
        &mut self,
        piece: &Piece<'_>,
        logic: &mut WindowLogic,
        clock: Clock,
    ) -> Result<Placement, Declined> {
        let mut update = Update::default();
        let placed = self
            .place(piece, &mut logic.assigners, clock, &mut update)
            .map_err(Declined::Fault)
            .and_then(|placed| {
                let Update { open, picks, targets, entries, .. } = &mut update;
                if picks.is_empty() {
                    return Ok(placed);
                }
                let tables = &*open;
                let stored = |column, _| {
                    entries.iter().map(move |&(pane, entry)| tables[pane as usize].table.get(column, entry))
                };
                let added = logic.aggregates.add(piece.batch.select(picks), targets, stored)?;
                for (column, (added, aggregate)) in added.iter().zip(&logic.aggregates.0).enumerate() {
                    for (&(pane, entry), bytes) in entries.iter().zip(added.iter()) {
                        let table = &mut open[pane as usize].table;
                        if aggregate.appends {
                            table.append(column, entry, bytes)
                        } else {
                            table.set(column, entry, bytes)
                        }
                    }
                }
                if piece.batch.rows.has_partial() {
                    self.note_keys(piece, &update, partials_of, |row| {
                        piece.batch.rows.mark(row as usize).partial
                    });
                }
                match logic.assigners.timing.emit {
                    Emit::OnClose => self.note_late_updates(piece, &update, clock),
                    Emit::Updates(_) => self.note_keys(piece, &update, changes_of, |_| true),
                    Emit::Final | Emit::Complete(_) => {}
                }
                Ok(placed)
            });
        for Open { id, mut table, .. } in update.open {
            if placed.is_ok() {
                table.accept()
            } else {
                table.revert()
            }
            self.panes.check_in(id, table);
        }
        placed
    }

    /// Finds each row's accumulators. This is the hot loop: one hash look-up for each row and pane.
    fn place(
        &mut self,
        piece: &Piece<'_>,
        assigners: &mut Assigners,
        clock: Clock,
        update: &mut Update,
    ) -> Result<Placement, Fault> {
        const UNSEEN: u32 = u32::MAX;
        let Piece { batch, keys, rows, assignment } = *piece;
        let (sliced, timing) = (assigners.current.description.slices, assigners.timing);
        let mut open_by_pick = vec![UNSEEN; assignment.windows.len()];
        let mut placed = Placement::default();
        update.picks.reserve(rows.len());
        update.targets.reserve(rows.len());
        update.entries.reserve(rows.len());
        let (mut watermark, mut horizon) = (Timestamp::MIN, clock.horizon);
        for (position, &row) in rows.iter().enumerate() {
            if watermark.0 != batch.watermarks[row as usize] {
                watermark = Timestamp(batch.watermarks[row as usize]);
                horizon = clock.at(watermark, timing).horizon;
            }
            if let (Some(ahead), Some(&(pane, _))) = (piece.keys_ahead(position), update.entries.last()) {
                update.open[pane as usize].table.warm(ahead);
            }
            let (mut in_window, mut on_time) = (false, false);
            for &pick in assignment.of(position) {
                if open_by_pick[pick as usize] == UNSEEN {
                    let id = assigners.current.pane(&assignment.windows, pick as usize);
                    open_by_pick[pick as usize] = self.open(id, assigners, clock, horizon, update)?;
                }
                let pane = open_by_pick[pick as usize];
                let Open { lifetime: Some(lifetime), table, .. } = &mut update.open[pane as usize] else {
                    continue;
                };
                in_window = true;
                if lifetime.expires <= horizon {
                    continue;
                }
                // The row is too late for one of the slice's windows, which has to be gone before the slice changes.
                if sliced && lifetime.first <= horizon && self.schedule.expires_by(horizon) {
                    placed.advance_to = Some(watermark);
                    return Ok(placed);
                }
                on_time = true;
                let next = update.entries.len() as u32;
                let (entry, target) =
                    table.claim(keys.hashes[row as usize], keys.bytes.get(row as usize), next);
                if target == next {
                    update.entries.push((pane, entry));
                }
                update.picks.push(row);
                update.targets.push(target);
            }
            if in_window && !on_time {
                placed.late.push(row);
            }
            placed.rows += 1;
            if update.picks.len() >= MOST_PAIRS {
                break;
            }
        }
        Ok(placed)
    }

    fn open(
        &mut self,
        id: PaneId,
        assigners: &mut Assigners,
        clock: Clock,
        horizon: Timestamp,
        update: &mut Update,
    ) -> Result<u32, Fault> {
        if let Some(&position) = update.open_by_id.get(&id) {
            return Ok(position);
        }
        let (position, lifetime) =
            (update.open.len() as u32, self.schedule.enter(&id, assigners, clock, horizon)?);
        update.open_by_id.insert(id.clone(), position);
        update.open.push(Open { table: self.panes.check_out(&id), id, lifetime });
        Ok(position)
    }

    /// For each pane, writes the keys of the chosen rows that went to it into its pane of notes.
    fn note_keys(
        &mut self,
        piece: &Piece<'_>,
        update: &Update,
        notes_of: fn(&PaneId) -> PaneId,
        is_noted: impl Fn(u32) -> bool,
    ) {
        let mut rows_by_pane = vec![Vec::new(); update.open.len()];
        for (&row, &target) in update.picks.iter().zip(&update.targets).filter(|&(&row, _)| is_noted(row)) {
            rows_by_pane[update.entries[target as usize].0 as usize].push(row);
        }
        for (open, rows) in update.open.iter().zip(rows_by_pane) {
            note(&mut self.panes, notes_of(&open.id), piece.keys, rows);
        }
    }

    fn note_late_updates(&mut self, piece: &Piece<'_>, update: &Update, clock: Clock) {
        let fired = |open: &Open| match open.lifetime {
            Some(lifetime) if lifetime.first <= clock.closed => self.schedule.fired_with(&open.id, clock),
            _ => Vec::new(),
        };
        let fired: Vec<Vec<WindowId>> = update.open.iter().map(fired).collect();
        if fired.iter().all(Vec::is_empty) {
            return;
        }
        for (&row, &target) in update.picks.iter().zip(&update.targets) {
            for window in &fired[update.entries[target as usize].0 as usize] {
                let keys = self.late_updates.entry(window.clone()).or_default();
                keys.insert(piece.keys.hashes[row as usize], piece.keys.bytes.get(row as usize));
            }
        }
    }
}
