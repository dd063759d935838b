//! Windows that no watermark closes: count windows, whose bounds are ordinals within the key, and the global window.
//!
//! No record is late for them. They close when they are full, when the key's `ttl` runs out, or at the end of the input.

use anyhow::Result;
use mullion_model::key::Keys;
use mullion_model::pipeline::Emit;
use mullion_model::{Bounds, Timestamp};
use mullion_state::Slot;

use super::record::{KeyWindows, Owner, Tally, Window};
use super::{Own, Undo, Update};
use crate::window::clock::Clock;
use crate::window::emit::{Emitter, Firing};
use crate::window::rules::Rules;
use crate::window::shard::{Logic, MOST_PAIRS, Piece, Placed};

impl Own {
    /// The ordinal that each of `rows` will have if all are taken, at its place in the batch.
    pub(in crate::window) fn ordinals(&mut self, keys: &Keys, rows: &[u32]) -> Result<Vec<i64>> {
        let mut ordinals = vec![0; keys.hashes.len()];
        let mut slots = Vec::with_capacity(rows.len());
        for row in rows.iter().map(|&row| row as usize) {
            let slot = self.keyed.load(keys.hashes[row], keys.bytes.get(row))?;
            let records = &mut self.keyed.get(slot).1.tally.records;
            ordinals[row] = std::mem::replace(records, *records + 1);
            slots.push(slot);
        }
        slots.iter().for_each(|&slot| self.keyed.get(slot).1.tally.records -= 1);
        slots.into_iter().for_each(|slot| self.keyed.release(slot));
        Ok(ordinals)
    }

    /// Counts each row and gives it its windows. Stops at a row whose key has outlived its `ttl`.
    pub(super) fn place_by_tally(
        &mut self,
        piece: &Piece<'_>,
        rules: &Rules,
        clock: Clock,
        update: &mut Update,
    ) -> Result<Placed> {
        let Piece { batch, keys, rows, assignment } = *piece;
        let counts = rules.current.description.ordinals;
        let fires_when_full = counts && !matches!(rules.timing.emit, Emit::Complete(_));
        let mut placed = Placed::default();
        for (position, &row) in rows.iter().enumerate() {
            let watermark = clock.watermark.max(Timestamp(batch.watermarks[row as usize]));
            let slot = self.keyed.load(keys.hashes[row as usize], keys.bytes.get(row as usize))?;
            let record = self.keyed.get(slot).1;
            let before = record.tally;
            if before.is_empty() {
                update.loaded.push(slot);
            } else if watermark < Timestamp::MAX && before.expires(rules.timing) <= watermark {
                (placed.advance_to, update.overdue) = (Some(watermark), Some(slot));
                break;
            }
            let time = Timestamp(batch.times[row as usize].max(watermark.0.saturating_add(1)));
            record.tally = Tally { records: before.records + 1, latest: before.latest.max(time) };
            update.undo.push((slot, 0, Undo::Counted(before)));
            if !before.is_empty() && rules.lacks_from(before.latest) {
                record.windows.iter_mut().for_each(|window| window.short = true);
            }
            // A missing record would have opened a global window earlier, unless `ttl` had closed that one since.
            let earliest =
                if counts { time } else { rules.timing.ttl.map_or(Timestamp::MIN, |ttl| time.minus(ttl)) };
            let bounds = assignment.of(position).iter().map(|&pick| assignment.windows.bounds(pick as usize));
            // A count window that is full takes no more.
            for bounds in bounds.filter(|bounds| !counts || before.records < bounds.end.0) {
                let index = record.place_of(bounds);
                if record.windows.get(index).is_none_or(|window| window.bounds != bounds) {
                    let window = Window::new(bounds, rules.current.id, Default::default());
                    record.windows.insert(index, Window { short: rules.lacks_from(earliest), ..window });
                    update.undo.push((slot, index, Undo::Created));
                }
                if counts {
                    let window = &mut record.windows[index];
                    window.short |=
                        !rules.retired.is_empty() && window.next.max(bounds.start.0) < before.records;
                    window.next = before.records + 1;
                }
                update.picks.push(row);
                update.places.push((slot, bounds));
            }
            if fires_when_full {
                let end = record.tally.records;
                let from = record.windows[record.place_of(Bounds::new(i64::MIN, end))..].iter();
                let filled = from.take_while(|window| window.bounds.end.0 == end);
                update.filled.extend(filled.map(|window| (slot, window.bounds, time, record.tally)));
            }
            placed.rows += 1;
            if update.picks.len() >= MOST_PAIRS {
                break;
            }
        }
        Ok(placed)
    }

    /// Fires count windows that are full, in the order in which they filled, and drops them.
    pub(super) fn fire_filled(
        &mut self,
        filled: &[(Slot, Bounds, Timestamp, Tally)],
        logic: &mut Logic,
        emitter: &mut Emitter,
    ) -> Result<()> {
        if filled.is_empty() {
            return Ok(());
        }
        let mut firing = Firing::new(logic);
        for &(slot, bounds, time, tally) in filled {
            let (key, record) = self.keyed.get(slot);
            let owner = Owner { key, tally };
            record.windows[record.place_of(bounds)].show(owner, time, &mut logic.rules, &mut firing);
        }
        for &(slot, ..) in filled {
            let KeyWindows { windows, tally } = self.keyed.get(slot).1;
            let full = windows.partition_point(|window| window.bounds.end.0 <= tally.records);
            if full > 0 {
                windows.drain(..full);
                self.opened -= full as i64;
                self.settle(slot, &logic.rules);
            }
        }
        emitter.emit_all(logic, &firing)
    }
}

/// Fires what is left of a key and forgets it, if its `ttl` has run out at `goal`, or the input has ended at `end`.
pub(super) fn close(
    key: &[u8],
    record: &mut KeyWindows,
    goal: Clock,
    end: Timestamp,
    rules: &mut Rules,
    firing: &mut Firing,
) {
    let expires = record.tally.expires(rules.timing);
    if expires > goal.watermark {
        return;
    }
    let KeyWindows { windows, tally } = std::mem::take(record);
    let all = matches!(rules.timing.emit, Emit::Complete(_));
    for mut window in windows {
        let is_unfilled = rules.current.description.ordinals && tally.records < window.bounds.end.0;
        if all || window.changed || is_unfilled {
            window.short |= is_unfilled;
            window.show(Owner { key, tally }, expires.min(end), rules, firing);
        }
    }
}
