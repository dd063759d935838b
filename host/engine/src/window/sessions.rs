//! Windows that merge where they touch. Each key has its own, which are sorted and apart.

use anyhow::Result;
use mullion_model::key::KeyHash;
use mullion_model::{Blobs, Bounds, Change, Mark, Timestamp};
use mullion_state::{Cell, Fold, Keyed, Parts, Record, RuleId, Slot, StateTag};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::aggregates::{Aggregates, Declined};
use super::clock::Clock;
use super::emit::{Emitter, Heads};
use super::rules::Rules;
use super::shard::{Logic, Piece, Placed};

const ROWS_PER_FIRING: usize = 4096;
const BYTES_PER_FIRING: usize = 8 << 20;
/// Few enough that the stream does not notice.
const KEYS_PER_SWEEP: usize = 512;
/// Merging sessions only joins their lists of parts. A list this long is worth a call to the guest.
const MOST_PARTS: usize = 8;
const UNCLAIMED: u32 = u32::MAX;

#[derive(Clone, Serialize, Deserialize)]
struct Session {
    bounds: Bounds,
    rule: RuleId,
    /// A row with these bounds is out.
    emitted: bool,
    /// It has records that no row shows yet.
    changed: bool,
    /// The partial accumulators of all aggregates, in merging order.
    cells: SmallVec<[Cell; 1]>,
    /// The number under which the current update knows it.
    #[serde(skip, default = "unclaimed")]
    claim: u32,
}

fn unclaimed() -> u32 {
    UNCLAIMED
}

impl Session {
    /// The cell that new records are added to, if it is in the running version.
    fn open_cell(&self, tag: StateTag) -> Option<usize> {
        self.cells
            .iter()
            .rposition(|cell| cell.tag.slot == tag.slot)
            .filter(|&last| self.cells[last].tag == tag)
    }

    fn mark(&self, rules: &mut Rules) -> Mark {
        let partial = rules.cut_short(self.bounds, |rule| rule.description.merging);
        Mark { change: if self.emitted { Change::Replace } else { Change::Insert }, partial }
    }
}

/// One key's sessions.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct KeySessions(SmallVec<[Session; 1]>);

impl KeySessions {
    pub(crate) fn into_cells(self) -> impl Iterator<Item = Cell> {
        self.0.into_iter().flat_map(|session| session.cells)
    }

    /// The watermark at which one of them fires or expires.
    fn wake(&self, rules: &Rules) -> Option<Timestamp> {
        let wake = |session: &Session| {
            session.bounds.last().plus(if session.changed { Default::default() } else { rules.lateness })
        };
        self.0.iter().map(wake).min()
    }
}

impl Record for KeySessions {
    fn memory(&self) -> usize {
        let cells = self
            .0
            .iter()
            .flat_map(|session| &session.cells)
            .map(|cell| size_of::<Cell>() + cell.bytes.capacity());
        cells.sum::<usize>() + if self.0.spilled() { self.0.capacity() * size_of::<Session>() } else { 0 }
    }
}

/// How to take back one row's effect on its key's sessions.
enum Undo {
    Created,
    Extended { bounds: Bounds, emitted: bool },
    Merged(Vec<Session>),
}

/// What one piece of rows has done so far.
#[derive(Default)]
struct Update {
    loaded: Vec<Slot>,
    /// For each row that is on time: the row, its key, and its own window's start.
    picks: Vec<u32>,
    places: Vec<(Slot, Timestamp)>,
    undo: Vec<(Slot, usize, Undo)>,
    withdrawn_keys: Blobs,
    withdrawn: Heads,
}

/// One worker's sessions.
pub(super) struct Sessions {
    pub(super) keyed: Keyed<KeySessions>,
    /// How many more are open than when the state was opened.
    pub(super) opened: i64,
    /// The sessions that the sweep could not migrate.
    pub(super) stuck: u64,
}

impl Sessions {
    /// Adds the rows, or as many as can be added before the watermark has to be advanced. If they are declined it
    /// adds none.
    pub(super) fn add(
        &mut self,
        piece: &Piece<'_>,
        logic: &mut Logic,
        clock: Clock,
        emitter: &mut Emitter,
    ) -> Result<Result<Placed, Declined>> {
        let mut update = Update::default();
        let (placed, expired) = self.place(piece, &logic.rules, clock, &mut update)?;
        let (targets, claimed) = self.claim(&update.places);
        let keyed = &self.keyed;
        let stored = |_, tag| {
            claimed.iter().map(move |&(slot, index)| {
                let session = &keyed.peek(slot).0[index];
                session.open_cell(tag).map_or(&[][..], |cell| &session.cells[cell].bytes)
            })
        };
        let added = if claimed.is_empty() {
            Ok(Vec::new())
        } else {
            logic.aggregates.add(piece.batch.select(&update.picks), &targets, stored)
        };
        claimed.iter().for_each(|&(slot, index)| self.keyed.get(slot).1.0[index].claim = UNCLAIMED);
        let outcome = match added {
            Ok(added) => {
                self.commit(&claimed, &added, &update.undo, logic);
                emitter.withdraw(logic, &update.withdrawn_keys, &update.withdrawn)?;
                // Its timer may be later than now, if `allowed_lateness` was longer when it was set.
                expired.into_iter().for_each(|slot| self.keyed.settle(slot, Some(Timestamp::MIN)));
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

    /// Gives each row a session. Stops at a row that touches an expired one, and returns that key too.
    fn place(
        &mut self,
        piece: &Piece<'_>,
        rules: &Rules,
        clock: Clock,
        update: &mut Update,
    ) -> Result<(Placed, Option<Slot>)> {
        let Piece { batch, keys, rows, assignment } = *piece;
        let mut placed = Placed::default();
        for (position, &row) in rows.iter().enumerate() {
            if let [pick] = *assignment.of(position) {
                let (window, key) = (assignment.windows.bounds(pick as usize), keys.bytes.get(row as usize));
                let now = clock.at(Timestamp(batch.watermarks[row as usize]), rules.lateness);
                let slot = self.keyed.load(keys.hashes[row as usize], key)?;
                let sessions = &mut self.keyed.get(slot).1.0;
                if sessions.is_empty() {
                    update.loaded.push(slot);
                }
                let first = sessions.partition_point(|session| session.bounds.end < window.start);
                let touched = first
                    ..first
                        + sessions[first..]
                            .iter()
                            .take_while(|session| session.bounds.touches(window))
                            .count();
                if sessions[touched.clone()].iter().any(|session| session.bounds.last() <= now.horizon) {
                    placed.advance_to = Some(now.watermark);
                    return Ok((placed, Some(slot)));
                }
                let bounds = sessions[touched.clone()]
                    .iter()
                    .fold(window, |bounds, session| bounds.cover(session.bounds));
                if bounds.last() <= now.horizon {
                    placed.late.push(row);
                } else {
                    for old in
                        sessions[touched.clone()].iter().filter(|old| old.emitted && old.bounds != bounds)
                    {
                        update.withdrawn_keys.push(key);
                        update.withdrawn.push(
                            old.bounds,
                            &[],
                            old.rule,
                            Mark { change: Change::Withdraw, partial: false },
                        );
                    }
                    update.undo.push((slot, first, merge(sessions, touched, bounds, rules.current.id)));
                    update.picks.push(row);
                    update.places.push((slot, window.start));
                }
            }
            placed.rows += 1;
        }
        Ok((placed, None))
    }

    /// Numbers the sessions that the rows ended up in. Returns each row's number, and where each session is.
    fn claim(&mut self, places: &[(Slot, Timestamp)]) -> (Vec<u32>, Vec<(Slot, usize)>) {
        let mut claimed = Vec::new();
        let claim = |&(slot, start): &(Slot, Timestamp)| {
            let sessions = &mut self.keyed.get(slot).1.0;
            let index = sessions.partition_point(|session| session.bounds.end <= start);
            if sessions[index].claim == UNCLAIMED {
                sessions[index].claim = claimed.len() as u32;
                claimed.push((slot, index));
            }
            sessions[index].claim
        };
        (places.iter().map(claim).collect(), claimed)
    }

    fn commit(
        &mut self,
        claimed: &[(Slot, usize)],
        added: &[Blobs],
        undo: &[(Slot, usize, Undo)],
        logic: &mut Logic,
    ) {
        let tags = logic.aggregates.tags();
        let mut crowded = Vec::new();
        for (target, &(slot, index)) in claimed.iter().enumerate() {
            let sessions = self.keyed.get(slot).1;
            let session = &mut sessions.0[index];
            for (&tag, added) in tags.iter().zip(added) {
                match session.open_cell(tag) {
                    Some(cell) => added.get(target).clone_into(&mut session.cells[cell].bytes),
                    None => session.cells.push(Cell { tag, bytes: added.get(target).to_vec() }),
                }
            }
            (session.changed, session.rule) = (true, logic.rules.current.id);
            // Once at each doubling, since it may be that they cannot be merged.
            if session.cells.len() >= MOST_PARTS * tags.len()
                && (session.cells.len() / tags.len()).is_power_of_two()
            {
                crowded.push((slot, index));
            }
            let wake = sessions.wake(&logic.rules);
            self.keyed.settle(slot, wake);
        }
        self.fold(&crowded, &mut logic.aggregates);
        self.opened += undo
            .iter()
            .map(|(_, _, undo)| match undo {
                Undo::Created => 1,
                Undo::Extended { .. } => 0,
                Undo::Merged(old) => 1 - old.len() as i64,
            })
            .sum::<i64>();
    }

    fn revert(&mut self, undo: Vec<(Slot, usize, Undo)>) {
        for (slot, index, undo) in undo.into_iter().rev() {
            let sessions = &mut self.keyed.get(slot).1.0;
            match undo {
                Undo::Created => drop(sessions.remove(index)),
                Undo::Extended { bounds, emitted } => {
                    (sessions[index].bounds, sessions[index].emitted) = (bounds, emitted)
                }
                Undo::Merged(old) => {
                    sessions.remove(index);
                    sessions.insert_many(index, old);
                }
            }
        }
    }

    /// Leaves each of these sessions one cell for each aggregate, in the running version. Returns how many it could not.
    fn fold(&mut self, chosen: &[(Slot, usize)], aggregates: &mut Aggregates) -> usize {
        let tags = aggregates.tags();
        let mut parts = Parts::new(&tags);
        let rows: Vec<_> = chosen
            .iter()
            .filter(|&&(slot, index)| parts.push_row(&self.keyed.peek(slot).0[index].cells))
            .collect();
        let folded = aggregates.fold(&parts);
        for (position, &row) in folded.rows.iter().enumerate() {
            let cells = tags
                .iter()
                .zip(&folded.columns)
                .map(|(&tag, column)| Cell { tag, bytes: column.get(position).to_vec() });
            self.keyed.get(rows[row as usize].0).1.0[rows[row as usize].1].cells = cells.collect();
        }
        rows.len() - folded.rows.len()
    }

    /// Fires and expires some of the sessions that are due at `goal`. Returns whether there were any.
    pub(super) fn fire(&mut self, logic: &mut Logic, goal: Clock, emitter: &mut Emitter) -> Result<bool> {
        if !self.keyed.is_due(goal.watermark) {
            return Ok(false);
        }
        let (mut keys, mut heads, mut parts) =
            (Blobs::default(), Heads::default(), Parts::new(&logic.aggregates.tags()));
        for _ in 0..ROWS_PER_FIRING {
            let Some(slot) = self.keyed.pop_due(goal.watermark)? else { break };
            let (key, sessions) = self.keyed.get(slot);
            for session in sessions
                .0
                .iter_mut()
                .filter(|session| session.changed && session.bounds.last() <= goal.watermark)
            {
                if parts.push_row(&session.cells) {
                    keys.push(key);
                    heads.push(session.bounds, &[], session.rule, session.mark(&mut logic.rules));
                    session.emitted = true;
                }
                session.changed = false;
            }
            let expired = sessions.0.partition_point(|session| session.bounds.last() <= goal.horizon);
            sessions.0.drain(..expired);
            self.opened -= expired as i64;
            let wake = sessions.wake(&logic.rules);
            self.keyed.settle(slot, wake);
            if parts.bytes() >= BYTES_PER_FIRING {
                break;
            }
        }
        emitter.emit(logic, &keys, &heads, &parts, (0..keys.len() as u32).collect())?;
        Ok(true)
    }

    /// Brings the sessions of a few more keys to the running versions.
    pub(super) fn sweep(&mut self, logic: &mut Logic) -> Result<()> {
        let (slots, tags) = (self.keyed.tour_on(KEYS_PER_SWEEP)?, logic.aggregates.tags());
        let mut stale = Vec::new();
        for &slot in &slots {
            let sessions = self.keyed.peek(slot).0.iter().enumerate();
            stale.extend(
                sessions
                    .filter(|(_, session)| session.cells.iter().any(|cell| !tags.contains(&cell.tag)))
                    .map(|(index, _)| (slot, index)),
            );
        }
        self.stuck += self.fold(&stale, &mut logic.aggregates) as u64;
        for (slot, _) in stale {
            self.keyed.settle(slot, self.keyed.peek(slot).wake(&logic.rules));
        }
        slots.into_iter().for_each(|slot| self.keyed.release(slot));
        Ok(())
    }

    /// Appends one key's open sessions.
    pub(super) fn peek(
        &mut self,
        key: &[u8],
        rules: &mut Rules,
        heads: &mut Heads,
        parts: &mut Parts,
    ) -> Result<()> {
        let slot = self.keyed.load(KeyHash::of(key), key)?;
        for session in self.keyed.peek(slot).0.iter().filter(|session| parts.push_row(&session.cells)) {
            heads.push(session.bounds, &[], session.rule, session.mark(rules));
        }
        self.keyed.release(slot);
        Ok(())
    }
}

/// Replaces the `touched` sessions, of which there may be none, by one with `bounds`.
fn merge(
    sessions: &mut SmallVec<[Session; 1]>,
    touched: std::ops::Range<usize>,
    bounds: Bounds,
    rule: RuleId,
) -> Undo {
    if let [only] = &mut sessions[touched.clone()] {
        let undo = Undo::Extended { bounds: only.bounds, emitted: only.emitted };
        only.emitted &= only.bounds == bounds;
        only.bounds = bounds;
        return undo;
    }
    let old: Vec<Session> = sessions.drain(touched.clone()).collect();
    let cells = old.iter().flat_map(|session| session.cells.iter().cloned()).collect();
    sessions.insert(
        touched.start,
        Session { bounds, rule, emitted: false, changed: true, cells, claim: UNCLAIMED },
    );
    if old.is_empty() { Undo::Created } else { Undo::Merged(old) }
}
