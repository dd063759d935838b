//! Fires windows that all keys share, a few key groups at a time, so that memory does not grow with the window.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::Result;
use mullion_model::key::{KeyGroup, KeyHash};
use mullion_model::pipeline::Emit;
use mullion_model::{Blobs, Bounds, Change, Mark};
use mullion_state::{AssignerId, Cell, Damaged, Joined, KeySet, PaneId, Parts};

use super::aligned::AlignedWindows;
use super::assigner::Assigners;
use super::clock::Clock;
use super::emit::{Emitter, FiredWindows, RowHeaders};
use super::logic::WindowLogic;
use super::notes::{changes_of, last_bounds_of, notes_partials, partials_of};
use super::schedule::{Member, ScheduledFiring, Window, WindowId};

/// Which of a window's keys are looked at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    All,
    /// Those that changed since the last refresh.
    Changed,
}

/// Which of those get a row.
enum Cause<'a> {
    /// Those for which this is the window's last firing.
    ScheduledFiring(&'a ScheduledFiring),
    /// Those for which the window has fired already.
    LateUpdate,
    Everyone,
}

/// Where to find the bounds with which a labelled window's rows came out before.
struct Earlier {
    notes: PaneId,
    /// By row: the bounds that it had before a swap gave the window a label.
    unnoted: BTreeMap<usize, Bounds>,
    /// The window may give more rows, so the present bounds must be noted.
    stays_open: bool,
}

impl AlignedWindows {
    /// Whether the clock can move to `goal` only after some work.
    pub(super) fn has_work(&self, goal: Clock) -> bool {
        !self.late_updates.is_empty() || self.schedule.due.first().is_some_and(|due| due.at <= goal.closed)
    }

    /// Emits one window's keys that got late rows. Returns whether there was such a window.
    pub(super) fn refire(
        &mut self,
        logic: &mut WindowLogic,
        clock: Clock,
        emitter: &mut Emitter,
    ) -> Result<bool> {
        let Some((id, keys)) = self.late_updates.pop_first() else { return Ok(false) };
        if let Some(window) = self.schedule.windows.get(&id) {
            let (panes, bounds) = window.panes(&self.panes);
            let joined = self.panes.join_keys(&panes, &keys)?;
            self.emit(&id, &joined, &bounds, Cause::LateUpdate, logic, (clock, clock), emitter)?;
        }
        Ok(true)
    }

    /// Fires a part of the first window that is due at `goal`. Returns whether there was one.
    pub(super) fn fire(
        &mut self,
        groups: &Range<usize>,
        scope: Scope,
        logic: &mut WindowLogic,
        clocks: (Clock, Clock),
        emitter: &mut Emitter,
    ) -> Result<bool> {
        let Some(due) = self.schedule.due.first().filter(|due| due.at <= clocks.1.closed).cloned() else {
            return Ok(false);
        };
        let id = WindowId::new(due.bounds, &due.label);
        let is_done =
            |group: &usize| self.fired.get(&KeyGroup(*group as u8)).is_some_and(|fired| due <= *fired);
        let (Some(first), Some(window)) =
            (groups.clone().find(|group| !is_done(group)), self.schedule.windows.get(&id))
        else {
            self.schedule.due.pop_first();
            return Ok(true);
        };
        let waiting = first..(first..groups.end).find(is_done).unwrap_or(groups.end);
        let (mut panes, mut bounds) = window.panes(&self.panes);
        if let Some(span) = window.sliced_span().filter(|_| scope == Scope::All) {
            panes = self.blocks.cover(span, panes, groups, &mut self.panes, &mut logic.aggregates)?;
            bounds.truncate(panes.len());
        }
        let (part, joined) = self.join_part(&panes, waiting, scope)?;
        let cause = if logic.assigners.timing.closes_on_expiry() {
            Cause::Everyone
        } else {
            Cause::ScheduledFiring(&due)
        };
        self.emit(&id, &joined, &bounds, cause, logic, clocks, emitter)?;
        if part.end == groups.end {
            self.schedule.due.pop_first();
        }
        self.fired.extend(part.map(|group| (KeyGroup(group as u8), due.clone())));
        Ok(true)
    }

    /// Emits a window as it stands, for the first few of `groups`. Returns the group to go on with.
    pub(super) fn refresh(
        &mut self,
        id: &WindowId,
        groups: Range<usize>,
        scope: Scope,
        logic: &mut WindowLogic,
        clock: Clock,
        emitter: &mut Emitter,
    ) -> Result<usize> {
        let Some(window) = self.schedule.windows.get(id) else { return Ok(groups.end) };
        let (panes, bounds) = window.panes(&self.panes);
        let (part, joined) = self.join_part(&panes, groups, scope)?;
        self.emit(id, &joined, &bounds, Cause::Everyone, logic, (clock, clock), emitter)?;
        Ok(part.end)
    }

    /// Joins a window's panes for the first few of `groups`. Returns those, and the join.
    fn join_part(
        &self,
        panes: &[PaneId],
        groups: Range<usize>,
        scope: Scope,
    ) -> Result<(Range<usize>, Joined)> {
        let changes = (scope == Scope::Changed).then(|| Vec::from_iter(panes.iter().map(changes_of)));
        let first = changes.as_deref().unwrap_or(panes);
        let part = self.panes.groups_that_fit(first, groups);
        let mut joined = self.panes.join_groups(first, part.clone())?;
        if changes.is_some() {
            joined = self.panes.join_keys(panes, &joined.keys)?;
        }
        Ok((part, joined))
    }

    #[expect(clippy::too_many_arguments, reason = "each is one thing that a row depends on")]
    fn emit(
        &mut self,
        id: &WindowId,
        joined: &Joined,
        pane_bounds: &[Bounds],
        cause: Cause<'_>,
        logic: &mut WindowLogic,
        (clock, goal): (Clock, Clock),
        emitter: &mut Emitter,
    ) -> Result<()> {
        let Some(window) = self.schedule.windows.get(id).filter(|_| !joined.keys.is_empty()) else {
            return Ok(());
        };
        let (label, assigner, mut judged) = (id.label(), window.assigner(), Vec::<(Bounds, bool)>::new());
        let is_first =
            matches!(cause, Cause::ScheduledFiring(_)) || logic.assigners.timing.emit == Emit::Final;
        let change = if is_first { Change::Insert } else { Change::Replace };
        let inherited = self.took_partial_rows(window, &joined.keys)?;
        let (mut headers, mut rows) = (RowHeaders::default(), Vec::with_capacity(joined.keys.len()));
        for (row, (span, last)) in spans(joined, pane_bounds, window.continued_as).into_iter().enumerate() {
            let known = judged.iter().find(|(bounds, _)| *bounds == span).map(|&(_, partial)| partial);
            let partial = known.unwrap_or_else(|| lacks_records(window, span, &mut logic.assigners));
            judged.extend(known.is_none().then_some((span, partial)));
            let inherits =
                || inherited.find(joined.keys.hashes()[row], joined.keys.keys().get(row)).is_some();
            let partial = partial || !inherited.is_empty() && inherits();
            headers.push(span, &label, assigner, Mark { change, partial });
            let is_its_turn = match cause {
                Cause::ScheduledFiring(due) => last == due.bounds,
                Cause::LateUpdate => last.last() <= clock.closed,
                Cause::Everyone => true,
            };
            rows.extend(is_its_turn.then_some(row as u32));
        }
        if !label.is_empty() {
            let mut unnoted = BTreeMap::new();
            if let Some(shown) = window.shown_unlabelled(&logic.assigners) {
                let had_it = joined.occurrences().filter(|&(_, pane)| pane_bounds[pane] == shown);
                unnoted.extend(had_it.map(|(row, _)| (row, shown)));
            }
            let earlier = Earlier {
                notes: last_bounds_of(id.label()),
                unnoted,
                stays_open: window.expires > goal.horizon,
            };
            self.withdraw_old_bounds(&earlier, joined, (&headers, &rows), logic, emitter)?;
        }
        emitter.emit(logic, joined.keys.keys(), &headers, &joined.parts, rows)
    }

    /// Those of `keys` for which a window has taken a partial row.
    fn took_partial_rows(&self, window: &Window, keys: &KeySet) -> Result<KeySet> {
        // A sliding window can have thousands of slices, and most steps have no such notes at all.
        let has_notes =
            |member: &Member| self.panes.within(AssignerId::NOTES, member.window.bounds).any(notes_partials);
        if !window.members.iter().any(has_notes) {
            return Ok(KeySet::default());
        }
        let notes = Vec::from_iter(window.panes(&self.panes).0.iter().map(partials_of));
        Ok(self.panes.join_keys(&notes, keys)?.keys)
    }

    /// A labelled window's bounds can grow after it has fired. So each key's last bounds are noted, to withdraw
    /// that row when the next one has others.
    fn withdraw_old_bounds(
        &mut self,
        Earlier { notes, unnoted, stays_open }: &Earlier,
        joined: &Joined,
        (headers, rows): (&RowHeaders, &[u32]),
        logic: &mut WindowLogic,
        emitter: &mut Emitter,
    ) -> Result<()> {
        let noted = self.panes.join_keys(std::slice::from_ref(notes), &joined.keys)?;
        if noted.keys.is_empty() && unnoted.is_empty() && !stays_open {
            return Ok(());
        }
        let (mut old_keys, mut old) = (Blobs::default(), RowHeaders::default());
        let mut table = self.panes.check_out(notes);
        for row in rows.iter().map(|&row| row as usize) {
            let (hash, key, bounds) =
                (joined.keys.hashes()[row], joined.keys.keys().get(row), headers.windows.bounds(row));
            let before =
                noted.keys.find(hash, key).map(|row| last_note(&noted.parts, row as usize)).transpose()?;
            if let Some(before) = before.or(unnoted.get(&row).copied()).filter(|&before| before != bounds) {
                old_keys.push(key);
                old.push(
                    before,
                    &notes.label,
                    headers.assigners[row],
                    Mark { change: Change::Withdraw, partial: false },
                );
            }
            if before != Some(bounds) && *stays_open {
                let (entry, _) = table.claim(hash, key, 0);
                table.set(
                    0,
                    entry,
                    [bounds.start.0.to_le_bytes(), bounds.end.0.to_le_bytes()].as_flattened(),
                );
            }
        }
        table.accept();
        self.panes.check_in(notes.clone(), table);
        emitter.withdraw(logic, &old_keys, &old)
    }

    /// Appends one key's open windows.
    pub(super) fn peek(
        &self,
        key: &[u8],
        assigners: &mut Assigners,
        firing: &mut FiredWindows,
    ) -> Result<()> {
        let mut keys = KeySet::default();
        keys.insert(KeyHash::of(key), key);
        // A slice is read once, however many windows it is in.
        let mut cells = BTreeMap::<&PaneId, Vec<Cell>>::new();
        for pane in self.panes.ids().filter(|pane| pane.assigner != AssignerId::NOTES) {
            let joined = self.panes.join_keys(std::slice::from_ref(pane), &keys)?;
            cells.extend((!joined.keys.is_empty()).then(|| (pane, joined.parts.cells(0))));
        }
        for (id, window) in &self.schedule.windows {
            let (panes, bounds) = window.panes(&self.panes);
            let held =
                || panes.iter().zip(&bounds).filter_map(|(pane, &bounds)| Some((cells.get(pane)?, bounds)));
            if let Some(span) = held().map(|(_, bounds)| bounds).reduce(Bounds::cover)
                && firing.parts.push_row(&held().flat_map(|(cells, _)| cells.clone()).collect::<Vec<_>>())
            {
                let partial = lacks_records(window, span, assigners)
                    || !self.took_partial_rows(window, &keys)?.is_empty();
                firing.keys.push(key);
                firing.headers.push(
                    span,
                    &id.label(),
                    window.assigner(),
                    Mark { change: Change::Insert, partial },
                );
            }
        }
        Ok(())
    }
}

/// For each key: the bounds of its row, and the bounds of the firing at which the row comes out.
fn spans(joined: &Joined, pane_bounds: &[Bounds], continued_as: Option<Bounds>) -> Vec<(Bounds, Bounds)> {
    let later = |one: Bounds, other: Bounds| {
        if (one.end, one.start) < (other.end, other.start) { other } else { one }
    };
    let alone = |bounds: Bounds| (bounds, continued_as.map_or(bounds, |continued| later(bounds, continued)));
    if let [first, rest @ ..] = pane_bounds
        && rest.iter().all(|bounds| bounds == first)
    {
        return vec![alone(*first); joined.keys.len()];
    }
    // Keys are numbered in the order in which they are first seen.
    let mut spans: Vec<(Bounds, Bounds)> = Vec::with_capacity(joined.keys.len());
    for (key, pane) in joined.occurrences() {
        match spans.get_mut(key) {
            Some((span, last)) => {
                (*span, *last) = (span.cover(pane_bounds[pane]), later(*last, pane_bounds[pane]))
            }
            None => spans.push(alone(pane_bounds[pane])),
        }
    }
    spans
}

/// Whether the row with these bounds may lack some records. The keys of a labelled window can have different bounds. An
/// assigner with no labels has added to it only for keys whose bounds equal those of its own window.
fn lacks_records(window: &Window, span: Bounds, assigners: &mut Assigners) -> bool {
    let panes = || window.members.iter().map(|member| &member.window);
    let Some(own) = panes().max_by_key(|pane| !pane.label.is_empty()) else { return false };
    let own = PaneId { bounds: span, ..own.clone() };
    assigners.lacks_records(span, |assigner, horizon| {
        // A twin that had expired by the swap took its records with it.
        panes().any(|pane| pane.assigner == assigner.id && (pane.bounds == span || !pane.label.is_empty()))
            || assigner.twin_of(&own).is_some_and(|twin| twin.kept_until.previous() > horizon)
    })
}

fn last_note(notes: &Parts, row: usize) -> Result<Bounds> {
    match notes.cells(row).pop().as_ref().map(|note| note.bytes.as_chunks()) {
        Some(([start, end], [])) => Ok(Bounds::new(i64::from_le_bytes(*start), i64::from_le_bytes(*end))),
        _ => Err(Damaged::new("a window's bounds are unreadable").into()),
    }
}
