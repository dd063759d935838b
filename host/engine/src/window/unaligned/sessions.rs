//! Windows that merge where they touch. A key's sessions are sorted and apart.

use std::ops::Range;

use anyhow::Result;
use mullion_model::pipeline::Emit;
use mullion_model::{Bounds, Change, Mark, Timestamp};
use mullion_state::{AssignerId, Keyed};

use super::record::{KeyWindows, Owner, Window};
use super::update::{Undo, Update};
use crate::window::assigner::Assigners;
use crate::window::clock::Clock;
use crate::window::emit::FiredWindows;
use crate::window::piece::{Piece, Placement};

/// Gives each row a session. Stops at a row that touches one that has expired.
pub(super) fn place(
    keyed: &mut Keyed<KeyWindows>,
    piece: &Piece<'_>,
    assigners: &Assigners,
    clock: Clock,
    update: &mut Update,
) -> Result<Placement> {
    let Piece { batch, keys, rows, assignment } = *piece;
    let mut placed = Placement::default();
    update.picks.reserve(rows.len());
    update.places.reserve(rows.len());
    update.undo.reserve(rows.len());
    for (position, &row) in rows.iter().enumerate() {
        if let Some(ahead) = piece.keys_ahead(position) {
            keyed.warm(ahead, |record| record.windows.first().map_or(0, |first| first.bounds.end.0 as usize));
        }
        if let [pick] = *assignment.of(position) {
            let (window, key) = (assignment.windows.bounds(pick as usize), keys.bytes.get(row as usize));
            let now = clock.at(Timestamp(batch.watermarks[row as usize]), assigners.timing);
            let slot = keyed.load(keys.hashes[row as usize], key)?;
            let record = keyed.get(slot).1;
            if record.windows.is_empty() {
                update.loaded.push(slot);
            }
            let range = touched_by(window, &record.windows);
            let touched = &record.windows[range.clone()];
            if touched.first().is_some_and(|session| session.bounds.last() <= now.horizon) {
                (placed.advance_to, update.overdue) = (Some(now.watermark), Some(slot));
                return Ok(placed);
            }
            let bounds = touched.iter().fold(window, |bounds, session| bounds.cover(session.bounds));
            if bounds.last() <= now.horizon {
                placed.late.push(row);
            } else {
                for old in touched.iter().filter(|old| old.emitted && old.bounds != bounds) {
                    let mark = Mark { change: Change::Withdraw, partial: false };
                    update.withdrawn_keys.push(key);
                    update.withdrawn.push(old.bounds, &[], old.assigner, mark);
                }
                update.undo.push((slot, range.start, merge(record, range, bounds, assigners.current.id)));
                update.picks.push(row);
                update.places.push((slot, window));
            }
        }
        placed.rows += 1;
    }
    Ok(placed)
}

#[inline]
fn touched_by(window: Bounds, sessions: &[Window]) -> Range<usize> {
    let first = sessions.partition_point(|session| session.bounds.end < window.start);
    first..first + sessions[first..].iter().take_while(|session| session.bounds.touches(window)).count()
}

/// Replaces the `touched` sessions, of which there may be none, by one with `bounds`.
#[inline]
fn merge(record: &mut KeyWindows, touched: Range<usize>, bounds: Bounds, assigner: AssignerId) -> Undo {
    if let [only] = &mut record.windows[touched.clone()] {
        let undo = Undo::Extended { bounds: only.bounds, emitted: only.emitted };
        only.emitted &= only.bounds == bounds;
        only.bounds = bounds;
        return undo;
    }
    let old: Vec<Window> = record.windows.drain(touched.clone()).collect();
    let cells = old.iter().flat_map(|session| session.cells.iter().cloned()).collect();
    let partial = old.iter().any(|session| session.partial);
    record.windows.insert(touched.start, Window { partial, ..Window::new(bounds, assigner, cells) });
    if old.is_empty() { Undo::Created } else { Undo::Merged(old) }
}

/// Fires and drops those of one key's sessions that `goal` has passed.
pub(super) fn close(
    key: &[u8],
    record: &mut KeyWindows,
    goal: Clock,
    assigners: &mut Assigners,
    firing: &mut FiredWindows,
) {
    let all = matches!(assigners.timing.emit, Emit::Complete(_));
    let owner = Owner { key, counter: record.counter };
    let closed = record.windows.iter_mut().take_while(|session| session.bounds.last() <= goal.closed);
    for session in closed.filter(|session| all || session.changed) {
        session.fire(owner, session.bounds.last(), assigners, firing);
    }
    let expired = record.windows.partition_point(|session| session.bounds.last() <= goal.horizon);
    record.windows.drain(..expired);
}
