//! Windows that no watermark closes: count windows, whose bounds are ordinals within the key, and the global window.
//!
//! No record is late for them. They close when they are full, when the key's `ttl` runs out, or at the end of the input.

use anyhow::Result;
use mullion_model::pipeline::Emit;
use mullion_model::{Bounds, Timestamp};
use mullion_state::Keyed;

use super::record::{KeyCounter, KeyWindows, Owner, Window};
use super::update::{Undo, Update};
use crate::window::assigner::Assigners;
use crate::window::clock::Clock;
use crate::window::emit::FiredWindows;
use crate::window::piece::{MOST_PAIRS, Piece, Placement};

/// Counts each row and gives it its windows. Stops at a row whose key has outlived its `ttl`.
pub(super) fn place(
    keyed: &mut Keyed<KeyWindows>,
    piece: &Piece<'_>,
    assigners: &Assigners,
    clock: Clock,
    update: &mut Update,
) -> Result<Placement> {
    let Piece { batch, keys, rows, assignment } = *piece;
    let counts = assigners.current.description.ordinals;
    let fires_when_full = counts && !matches!(assigners.timing.emit, Emit::Complete(_));
    let mut placed = Placement::default();
    for (position, &row) in rows.iter().enumerate() {
        let watermark = clock.watermark.max(Timestamp(batch.watermarks[row as usize]));
        let slot = keyed.load(keys.hashes[row as usize], keys.bytes.get(row as usize))?;
        let record = keyed.get(slot).1;
        let before = record.counter;
        if before.is_empty() {
            update.loaded.push(slot);
        } else if watermark < Timestamp::MAX && before.expires(assigners.timing) <= watermark {
            (placed.advance_to, update.overdue) = (Some(watermark), Some(slot));
            break;
        }
        let time = Timestamp(batch.times[row as usize].max(watermark.0.saturating_add(1)));
        record.counter = KeyCounter { records: before.records + 1, latest: before.latest.max(time) };
        update.undo.push((slot, 0, Undo::Counted(before)));
        if !before.is_empty() && assigners.lacks_from(before.latest) {
            record.windows.iter_mut().for_each(|window| window.partial = true);
        }
        // A global window has no start, so any missing record makes it partial, unless the record is more than `ttl`
        // older than this one.
        let earliest =
            if counts { time } else { assigners.timing.ttl.map_or(Timestamp::MIN, |ttl| time.minus(ttl)) };
        let bounds = assignment.of(position).iter().map(|&pick| assignment.windows.bounds(pick as usize));
        // A count window that is full takes no more.
        for bounds in bounds.filter(|bounds| !counts || before.records < bounds.end.0) {
            let index = record.place_of(bounds);
            if record.windows.get(index).is_none_or(|window| window.bounds != bounds) {
                let window = Window::new(bounds, assigners.current.id, Default::default());
                record.windows.insert(index, Window { partial: assigners.lacks_from(earliest), ..window });
                update.undo.push((slot, index, Undo::Created));
            }
            if counts {
                let window = &mut record.windows[index];
                window.partial |=
                    !assigners.retired.is_empty() && window.next.max(bounds.start.0) < before.records;
                window.next = before.records + 1;
            }
            update.picks.push(row);
            update.places.push((slot, bounds));
        }
        if fires_when_full {
            let end = record.counter.records;
            let from = record.windows[record.place_of(Bounds::new(i64::MIN, end))..].iter();
            let filled = from.take_while(|window| window.bounds.end.0 == end);
            update.filled.extend(filled.map(|window| (slot, window.bounds, time, record.counter)));
        }
        placed.rows += 1;
        if update.picks.len() >= MOST_PAIRS {
            break;
        }
    }
    Ok(placed)
}

/// Fires a key's remaining windows and forgets the key, if its `ttl` has run out or the input has ended. In the second
/// case the rows get the time `end`.
pub(super) fn close(
    key: &[u8],
    record: &mut KeyWindows,
    goal: Clock,
    end: Timestamp,
    assigners: &mut Assigners,
    firing: &mut FiredWindows,
) {
    let expires = record.counter.expires(assigners.timing);
    if expires > goal.watermark {
        return;
    }
    let KeyWindows { windows, counter } = std::mem::take(record);
    let all = matches!(assigners.timing.emit, Emit::Complete(_));
    for mut window in windows {
        let is_unfilled = assigners.current.description.ordinals && counter.records < window.bounds.end.0;
        if all || window.changed || is_unfilled {
            window.partial |= is_unfilled;
            window.show(Owner { key, counter }, expires.min(end), assigners, firing);
        }
    }
}
