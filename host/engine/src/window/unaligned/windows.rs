//! One worker's unaligned windows: adds rows to them, fires them, and migrates their state.

use std::collections::BTreeSet;

use anyhow::Result;
use mullion_model::key::{KeyHash, Keys};
use mullion_model::pipeline::Emit;
use mullion_model::{Blobs, Bounds, Timestamp};
use mullion_state::{Cell, Fold, KeySet, Keyed, Parts, Slot, StateTag};

use super::record::{KeyCounter, KeyWindows, Owner, UNCLAIMED};
use super::update::{Undo, Update};
use super::{counted, sessions};
use crate::window::aggregates::{Aggregates, Declined};
use crate::window::assigner::Assigners;
use crate::window::clock::Clock;
use crate::window::emit::{Emitter, FiredWindows};
use crate::window::logic::WindowLogic;
use crate::window::piece::{Piece, Placement};

const KEYS_PER_FIRING: usize = 4096;
const BYTES_PER_FIRING: usize = 8 << 20;
/// Few enough that the stream does not notice.
const KEYS_PER_SWEEP: usize = 512;
/// Merging sessions only joins their lists of parts. A list this long is worth a call to the guest.
const MOST_PARTS: usize = 8;

/// One worker's sessions, count windows or global windows.
pub(in crate::window) struct UnalignedWindows {
    pub(in crate::window) keyed: Keyed<KeyWindows>,
    /// Its part of the count of open windows. It can be negative, since a restore gives the whole count to one worker.
    pub(in crate::window) opened: i64,
    /// The keys with an open window that the sweep could not migrate.
    pub(in crate::window) stuck: BTreeSet<Vec<u8>>,
}

impl UnalignedWindows {
    /// Adds the rows, or as many as can be added before the watermark has to be advanced. If they are declined it
    /// adds none.
    pub(in crate::window) fn add(
        &mut self,
        piece: &Piece<'_>,
        logic: &mut WindowLogic,
        clock: Clock,
        emitter: &mut Emitter,
    ) -> Result<Result<Placement, Declined>> {
        let (mut update, merging) = (Update::default(), logic.assigners.current.description.merging);
        let placed = if merging {
            sessions::place(&mut self.keyed, piece, &logic.assigners, clock, &mut update)?
        } else {
            counted::place(&mut self.keyed, piece, &logic.assigners, clock, &mut update)?
        };
        let (targets, claimed) = self.claim(&update.places, merging);
        let keyed = &self.keyed;
        let stored = |_, tag| {
            claimed.iter().map(move |&(slot, index)| {
                let window = &keyed.peek(slot).windows[index];
                window.open_cell(tag).map_or(&[][..], |cell| &window.cells[cell].bytes)
            })
        };
        let added = if claimed.is_empty() {
            Ok(Vec::new())
        } else {
            logic.aggregates.add(piece.batch.select(&update.picks), &targets, stored)
        };
        claimed.iter().for_each(|&(slot, index)| self.keyed.get(slot).1.windows[index].claim = UNCLAIMED);
        let outcome = match added {
            Ok(added) => {
                if piece.batch.rows.has_partial() {
                    let pairs = update.picks.iter().zip(&targets);
                    for (_, &target) in pairs.filter(|&(&row, _)| piece.batch.rows.mark(row as usize).partial)
                    {
                        let (slot, index) = claimed[target as usize];
                        self.keyed.get(slot).1.windows[index].partial = true;
                    }
                }
                self.commit(&claimed, &added, &update.undo, logic);
                emitter.withdraw(logic, &update.withdrawn_keys, &update.withdrawn)?;
                self.fire_filled(&update.filled, logic, emitter)?;
                // The key must expire now, though its timer may be later if `allowed_lateness` or `ttl` has been
                // shortened.
                update.overdue.into_iter().for_each(|slot| self.keyed.settle(slot, Some(Timestamp::MIN)));
                Ok(placed)
            }
            Err(declined) => {
                self.revert(update.undo);
                Err(declined)
            }
        };
        update.loaded.into_iter().for_each(|slot| self.keyed.release(slot));
        Ok(outcome)
    }

    /// The ordinal that each of `rows` will have if all are taken, at its place in the batch.
    pub(in crate::window) fn ordinals(&mut self, keys: &Keys, rows: &[u32]) -> Result<Vec<i64>> {
        let mut ordinals = vec![0; keys.hashes.len()];
        let mut slots = Vec::with_capacity(rows.len());
        for row in rows.iter().map(|&row| row as usize) {
            let slot = self.keyed.load(keys.hashes[row], keys.bytes.get(row))?;
            let records = &mut self.keyed.get(slot).1.counter.records;
            ordinals[row] = std::mem::replace(records, *records + 1);
            slots.push(slot);
        }
        slots.iter().for_each(|&slot| self.keyed.get(slot).1.counter.records -= 1);
        slots.into_iter().for_each(|slot| self.keyed.release(slot));
        Ok(ordinals)
    }

    /// Fires count windows that are full, in the order in which they filled, and drops them.
    fn fire_filled(
        &mut self,
        filled: &[(Slot, Bounds, Timestamp, KeyCounter)],
        logic: &mut WindowLogic,
        emitter: &mut Emitter,
    ) -> Result<()> {
        if filled.is_empty() {
            return Ok(());
        }
        let mut firing = FiredWindows::new(logic);
        for &(slot, bounds, time, counter) in filled {
            let (key, record) = self.keyed.get(slot);
            let owner = Owner { key, counter };
            let index = record.place_of(bounds);
            record.windows[index].fire(owner, time, &mut logic.assigners, &mut firing);
        }
        for &(slot, ..) in filled {
            let (key, KeyWindows { windows, counter }) = self.keyed.get(slot);
            let full = windows.partition_point(|window| window.bounds.end.0 <= counter.records);
            if full > 0 {
                // Windows that filled under `emit = "complete"` may not have been shown yet.
                for window in windows.drain(..full).filter(|window| window.changed) {
                    let owner = Owner { key, counter: *counter };
                    window.show(owner, counter.latest, &mut logic.assigners, &mut firing);
                }
                self.opened -= full as i64;
                self.settle(slot, &logic.assigners);
            }
        }
        emitter.emit_all(logic, &firing)
    }

    /// Numbers the windows that the rows ended up in. Returns each pair's number, and where each window is.
    fn claim(&mut self, places: &[(Slot, Bounds)], merging: bool) -> (Vec<u32>, Vec<(Slot, usize)>) {
        let mut claimed = Vec::with_capacity(places.len());
        let claim = |&(slot, assigned): &(Slot, Bounds)| {
            let record = self.keyed.get(slot).1;
            let index = if merging { record.session_at(assigned.start) } else { record.place_of(assigned) };
            let claim = &mut record.windows[index].claim;
            if *claim == UNCLAIMED {
                *claim = claimed.len() as u32;
                claimed.push((slot, index));
            }
            *claim
        };
        (places.iter().map(claim).collect(), claimed)
    }

    fn commit(
        &mut self,
        claimed: &[(Slot, usize)],
        added: &[Blobs],
        undo: &[(Slot, usize, Undo)],
        logic: &mut WindowLogic,
    ) {
        let (mut crowded, aggregates) = (Vec::new(), &logic.aggregates.0);
        let mut touched = Vec::with_capacity(claimed.len());
        for (target, &(slot, index)) in claimed.iter().enumerate() {
            let window = &mut self.keyed.get(slot).1.windows[index];
            for (aggregate, added) in aggregates.iter().zip(added) {
                let added = added.get(target);
                match window.open_cell(aggregate.tag).map(|cell| &mut window.cells[cell].bytes) {
                    Some(bytes) if aggregate.appends => bytes.extend_from_slice(added),
                    Some(bytes) => added.clone_into(bytes),
                    None => window.cells.push(Cell { tag: aggregate.tag, bytes: added.to_vec() }),
                }
            }
            (window.changed, window.assigner) = (true, logic.assigners.current.id);
            // Merging can fail, so it is tried only each time the list has doubled.
            let cells = window.cells.len();
            if cells >= MOST_PARTS * aggregates.len() && (cells / aggregates.len()).is_power_of_two() {
                crowded.push((slot, index));
            }
            touched.push(slot);
        }
        for (slot, _, undo) in undo {
            match undo {
                Undo::Created => self.opened += 1,
                Undo::Extended { .. } => {}
                Undo::Merged(old) => self.opened += 1 - old.len() as i64,
                Undo::Counted(_) => touched.push(*slot),
            }
        }
        // Settling a key walks all its windows, so each key is settled once. Only counted windows repeat a key often.
        if !logic.assigners.current.description.merging {
            touched.sort_unstable();
        }
        touched.dedup();
        touched.into_iter().for_each(|slot| self.settle(slot, &logic.assigners));
        self.fold(&crowded, &mut logic.aggregates);
    }

    #[inline]
    fn settle(&mut self, slot: Slot, assigners: &Assigners) {
        self.keyed.settle(slot, self.keyed.peek(slot).wake(assigners.timing));
    }

    fn revert(&mut self, undo: Vec<(Slot, usize, Undo)>) {
        for (slot, index, undo) in undo.into_iter().rev() {
            let KeyWindows { windows, counter } = self.keyed.get(slot).1;
            match undo {
                Undo::Created => drop(windows.remove(index)),
                Undo::Extended { bounds, emitted } => {
                    (windows[index].bounds, windows[index].emitted) = (bounds, emitted)
                }
                Undo::Merged(old) => {
                    windows.remove(index);
                    windows.insert_many(index, old);
                }
                Undo::Counted(before) => *counter = before,
            }
        }
    }

    /// Merges and migrates these windows' accumulators into one for each aggregate. A window that a guest fails on
    /// stays as it is.
    fn fold(&mut self, chosen: &[(Slot, usize)], aggregates: &mut Aggregates) {
        if chosen.is_empty() {
            return;
        }
        let tags = aggregates.tags();
        let mut parts = Parts::new(&tags);
        let rows: Vec<_> = chosen
            .iter()
            .filter(|&&(slot, index)| parts.push_row(&self.keyed.peek(slot).windows[index].cells))
            .collect();
        let folded = aggregates.fold(&parts);
        for (position, &row) in folded.rows.iter().enumerate() {
            let cells = tags
                .iter()
                .zip(&folded.columns)
                .map(|(&tag, column)| Cell { tag, bytes: column.get(position).to_vec() });
            let (slot, index) = *rows[row as usize];
            self.keyed.get(slot).1.windows[index].cells = cells.collect();
        }
    }

    /// Fires and expires some of the windows that are due at `goal`. Returns whether there were any. A count or
    /// global window that the end of the input closes gets the time `end`.
    pub(in crate::window) fn fire(
        &mut self,
        logic: &mut WindowLogic,
        goal: Clock,
        end: Timestamp,
        emitter: &mut Emitter,
    ) -> Result<bool> {
        if !self.keyed.is_due(goal.closed) {
            return Ok(false);
        }
        let (mut firing, assigners) = (FiredWindows::new(logic), &mut logic.assigners);
        for _ in 0..KEYS_PER_FIRING {
            let Some(slot) = self.keyed.pop_due(goal.closed)? else { break };
            let (key, record) = self.keyed.get(slot);
            let before = record.windows.len();
            if record.counter.is_empty() {
                sessions::close(key, record, goal, assigners, &mut firing);
            } else {
                counted::close(key, record, goal, end, assigners, &mut firing);
            }
            if self.stuck.contains(key) && !is_unmigrated(record, &logic.aggregates.tags()) {
                self.stuck.remove(key);
            }
            self.opened -= (before - record.windows.len()) as i64;
            self.settle(slot, assigners);
            if firing.parts.bytes() >= BYTES_PER_FIRING {
                break;
            }
        }
        emitter.emit_all(logic, &firing)?;
        Ok(true)
    }

    /// Emits the windows of some keys as they stand: those that changed, or with `emit = "complete"` all.
    pub(in crate::window) fn refresh(
        &mut self,
        keys: &KeySet,
        logic: &mut WindowLogic,
        emitter: &mut Emitter,
    ) -> Result<()> {
        let (mut firing, assigners) = (FiredWindows::new(logic), &mut logic.assigners);
        let all = matches!(assigners.timing.emit, Emit::Complete(_));
        for (&hash, key) in keys.hashes().iter().zip(keys.keys().iter()) {
            let slot = self.keyed.load(hash, key)?;
            let KeyWindows { windows, counter } = self.keyed.get(slot).1;
            let changed = windows.iter().any(|window| window.changed);
            for window in windows.iter_mut().filter(|window| all || window.changed) {
                let time = if counter.is_empty() { window.bounds.last() } else { counter.latest };
                window.fire(Owner { key, counter: *counter }, time, assigners, &mut firing);
            }
            if changed { self.settle(slot, assigners) } else { self.keyed.release(slot) }
        }
        emitter.emit_all(logic, &firing)
    }

    /// Brings the windows of a few more keys to the running versions and settings. Returns those keys.
    pub(in crate::window) fn sweep(&mut self, logic: &mut WindowLogic) -> Result<Keys> {
        let (slots, tags) = (self.keyed.scan_next(KEYS_PER_SWEEP)?, logic.aggregates.tags());
        let mut stale = Vec::new();
        for &slot in &slots {
            let windows = self.keyed.peek(slot).windows.iter().enumerate();
            stale.extend(
                windows
                    .filter(|(_, window)| window.cells.iter().any(|cell| !tags.contains(&cell.tag)))
                    .map(|(index, _)| (slot, index)),
            );
        }
        self.fold(&stale, &mut logic.aggregates);
        stale.dedup_by_key(|(slot, _)| *slot);
        for (slot, _) in stale {
            let (key, record) = self.keyed.get(slot);
            self.stuck.extend(is_unmigrated(record, &tags).then(|| key.to_vec()));
            self.settle(slot, &logic.assigners);
        }
        // A shorter `ttl` brings a key's timer forward.
        for &slot in &slots {
            if self.keyed.peek(slot).wake(logic.assigners.timing) < self.keyed.wake(slot) {
                self.settle(slot, &logic.assigners);
            }
        }
        let bytes: Blobs = slots.iter().map(|&slot| self.keyed.key(slot)).collect();
        slots.into_iter().for_each(|slot| self.keyed.release(slot));
        Ok(Keys { hashes: bytes.iter().map(KeyHash::of).collect(), bytes })
    }

    /// Appends one key's open windows.
    pub(in crate::window) fn peek(
        &mut self,
        key: &[u8],
        assigners: &mut Assigners,
        firing: &mut FiredWindows,
    ) -> Result<()> {
        let slot = self.keyed.load(KeyHash::of(key), key)?;
        let KeyWindows { windows, counter } = self.keyed.peek(slot);
        for window in windows {
            window.show(Owner { key, counter: *counter }, window.bounds.last(), assigners, firing);
        }
        self.keyed.release(slot);
        Ok(())
    }
}

/// Whether some accumulator is in another version than its aggregate runs. Those of aggregates that were reset or
/// removed do not count.
fn is_unmigrated(record: &KeyWindows, tags: &[StateTag]) -> bool {
    let mut cells = record.windows.iter().flat_map(|window| &window.cells);
    cells.any(|cell| tags.iter().any(|tag| tag.slot == cell.tag.slot && *tag != cell.tag))
}
