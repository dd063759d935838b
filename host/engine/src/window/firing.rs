//! Fires windows that all keys share, a few key groups at a time, so that memory does not grow with the window.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::Result;
use mullion_model::key::{KeyGroup, KeyHash};
use mullion_model::pipeline::Emit;
use mullion_model::{Blobs, Bounds, Change, Mark};
use mullion_state::{Cell, Damaged, Joined, KeySet, PaneId, Parts, RuleId};

use super::agenda::{Due, Member, Window, WindowId, notes_of, notes_partials, partials_of};
use super::aligned::Aligned;
use super::clock::Clock;
use super::emit::{Emitter, Firing, Heads};
use super::refresh::changes_of;
use super::rules::Rules;
use super::shard::Logic;

/// Which of a window's keys are looked at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    All,
    /// Those that changed since the last refresh.
    Changed,
}

/// Which of those get a row.
enum Occasion<'a> {
    /// Those for which this is the window's last firing.
    Due(&'a Due),
    /// Those for which the window has fired already.
    Retouched,
    Everyone,
}

/// What tells the bounds of a labelled window's earlier rows.
struct Earlier {
    notes: PaneId,
    /// By row, those from before the window had a label.
    unnoted: BTreeMap<usize, Bounds>,
    /// More rows may follow, so these must be noted.
    stays_open: bool,
}

impl Aligned {
    /// Whether the clock can move to `goal` only after some work.
    pub(super) fn has_work(&self, goal: Clock) -> bool {
        !self.retouched.is_empty() || self.agenda.due.first().is_some_and(|due| due.at <= goal.closed)
    }

    /// Emits one window's keys that got late rows. Returns whether there was such a window.
    pub(super) fn refire(&mut self, logic: &mut Logic, clock: Clock, emitter: &mut Emitter) -> Result<bool> {
        let Some((id, keys)) = self.retouched.pop_first() else { return Ok(false) };
        if let Some(window) = self.agenda.windows.get(&id) {
            let (panes, bounds) = window.panes(&self.panes);
            let joined = self.panes.join_keys(&panes, &keys)?;
            self.emit(&id, &joined, &bounds, Occasion::Retouched, logic, (clock, clock), emitter)?;
        }
        Ok(true)
    }

    /// Fires a part of the first window that is due at `goal`. Returns whether there was one.
    pub(super) fn fire(
        &mut self,
        groups: &Range<usize>,
        scope: Scope,
        logic: &mut Logic,
        clocks: (Clock, Clock),
        emitter: &mut Emitter,
    ) -> Result<bool> {
        let Some(due) = self.agenda.due.first().filter(|due| due.at <= clocks.1.closed).cloned() else {
            return Ok(false);
        };
        let id = WindowId::new(due.bounds, &due.label);
        let is_done =
            |group: &usize| self.fired.get(&KeyGroup(*group as u8)).is_some_and(|fired| due <= *fired);
        let (Some(first), Some(window)) =
            (groups.clone().find(|group| !is_done(group)), self.agenda.windows.get(&id))
        else {
            self.agenda.due.pop_first();
            return Ok(true);
        };
        let waiting = first..(first..groups.end).find(is_done).unwrap_or(groups.end);
        let (mut panes, mut bounds) = window.panes(&self.panes);
        if let Some(span) = window.sliced_span().filter(|_| scope == Scope::All) {
            panes = self.blocks.cover(span, panes, groups, &mut self.panes, &mut logic.aggregates)?;
            bounds.truncate(panes.len());
        }
        let (part, joined) = self.join_part(&panes, waiting, scope)?;
        let occasion =
            if logic.rules.timing.closes_on_expiry() { Occasion::Everyone } else { Occasion::Due(&due) };
        self.emit(&id, &joined, &bounds, occasion, logic, clocks, emitter)?;
        if part.end == groups.end {
            self.agenda.due.pop_first();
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
        logic: &mut Logic,
        clock: Clock,
        emitter: &mut Emitter,
    ) -> Result<usize> {
        let Some(window) = self.agenda.windows.get(id) else { return Ok(groups.end) };
        let (panes, bounds) = window.panes(&self.panes);
        let (part, joined) = self.join_part(&panes, groups, scope)?;
        self.emit(id, &joined, &bounds, Occasion::Everyone, logic, (clock, clock), emitter)?;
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
        occasion: Occasion<'_>,
        logic: &mut Logic,
        (clock, goal): (Clock, Clock),
        emitter: &mut Emitter,
    ) -> Result<()> {
        let Some(window) = self.agenda.windows.get(id).filter(|_| !joined.keys.is_empty()) else {
            return Ok(());
        };
        let (label, rule, mut judged) = (id.label(), window.rule(), Vec::<(Bounds, bool)>::new());
        let is_first = matches!(occasion, Occasion::Due(_)) || logic.rules.timing.emit == Emit::Final;
        let change = if is_first { Change::Insert } else { Change::Replace };
        let inherited = self.took_partial_rows(window, &joined.keys)?;
        let (mut heads, mut rows) = (Heads::default(), Vec::with_capacity(joined.keys.len()));
        for (row, (span, last)) in spans(joined, pane_bounds, window.continued_as).into_iter().enumerate() {
            let known = judged.iter().find(|(bounds, _)| *bounds == span).map(|&(_, partial)| partial);
            let partial = known.unwrap_or_else(|| is_cut_short(window, span, &mut logic.rules));
            judged.extend(known.is_none().then_some((span, partial)));
            let inherits =
                || inherited.find(joined.keys.hashes()[row], joined.keys.keys().get(row)).is_some();
            let partial = partial || !inherited.is_empty() && inherits();
            heads.push(span, &label, rule, Mark { change, partial });
            let is_its_turn = match occasion {
                Occasion::Due(due) => last == due.bounds,
                Occasion::Retouched => last.last() <= clock.closed,
                Occasion::Everyone => true,
            };
            rows.extend(is_its_turn.then_some(row as u32));
        }
        if !label.is_empty() {
            let mut unnoted = BTreeMap::new();
            if let Some(shown) = window.shown_unlabelled(&logic.rules) {
                let had_it = joined.sightings().filter(|&(_, pane)| pane_bounds[pane] == shown);
                unnoted.extend(had_it.map(|(row, _)| (row, shown)));
            }
            let earlier = Earlier { notes: notes_of(id), unnoted, stays_open: window.expires > goal.horizon };
            self.withdraw_old_bounds(&earlier, joined, (&heads, &rows), logic, emitter)?;
        }
        emitter.emit(logic, joined.keys.keys(), &heads, &joined.parts, rows)
    }

    /// Those of `keys` for which a window has taken a partial row.
    fn took_partial_rows(&self, window: &Window, keys: &KeySet) -> Result<KeySet> {
        // A sliding window can have thousands of slices, and most steps have no such notes at all.
        let has_notes =
            |member: &Member| self.panes.within(RuleId::NOTES, member.window.bounds).any(notes_partials);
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
        (heads, rows): (&Heads, &[u32]),
        logic: &mut Logic,
        emitter: &mut Emitter,
    ) -> Result<()> {
        let noted = self.panes.join_keys(std::slice::from_ref(notes), &joined.keys)?;
        if noted.keys.is_empty() && unnoted.is_empty() && !stays_open {
            return Ok(());
        }
        let (mut old_keys, mut old) = (Blobs::default(), Heads::default());
        let mut table = self.panes.check_out(notes);
        for row in rows.iter().map(|&row| row as usize) {
            let (hash, key, bounds) =
                (joined.keys.hashes()[row], joined.keys.keys().get(row), heads.windows.bounds(row));
            let before =
                noted.keys.find(hash, key).map(|row| last_note(&noted.parts, row as usize)).transpose()?;
            if let Some(before) = before.or(unnoted.get(&row).copied()).filter(|&before| before != bounds) {
                old_keys.push(key);
                old.push(
                    before,
                    &notes.label,
                    heads.rules[row],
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
    pub(super) fn peek(&self, key: &[u8], rules: &mut Rules, firing: &mut Firing) -> Result<()> {
        let mut keys = KeySet::default();
        keys.insert(KeyHash::of(key), key);
        // A slice is read once, however many windows it is in.
        let mut cells = BTreeMap::<&PaneId, Vec<Cell>>::new();
        for pane in self.panes.ids().filter(|pane| pane.rule != RuleId::NOTES) {
            let joined = self.panes.join_keys(std::slice::from_ref(pane), &keys)?;
            cells.extend((!joined.keys.is_empty()).then(|| (pane, joined.parts.cells(0))));
        }
        for (id, window) in &self.agenda.windows {
            let (panes, bounds) = window.panes(&self.panes);
            let held =
                || panes.iter().zip(&bounds).filter_map(|(pane, &bounds)| Some((cells.get(pane)?, bounds)));
            if let Some(span) = held().map(|(_, bounds)| bounds).reduce(Bounds::cover)
                && firing.parts.push_row(&held().flat_map(|(cells, _)| cells.clone()).collect::<Vec<_>>())
            {
                let partial =
                    is_cut_short(window, span, rules) || !self.took_partial_rows(window, &keys)?.is_empty();
                firing.keys.push(key);
                firing.heads.push(span, &id.label(), window.rule(), Mark { change: Change::Insert, partial });
            }
        }
        Ok(())
    }
}

/// For each key: the bounds of its row, and the bounds whose firing is its turn.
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
    for (key, pane) in joined.sightings() {
        match spans.get_mut(key) {
            Some((span, last)) => {
                (*span, *last) = (span.cover(pane_bounds[pane]), later(*last, pane_bounds[pane]))
            }
            None => spans.push(alone(pane_bounds[pane])),
        }
    }
    spans
}

/// Whether the row with these bounds may lack some records. The keys of a labelled window differ in
/// their bounds, and a rule with no labels produces the window only for those whose bounds are its own.
fn is_cut_short(window: &Window, span: Bounds, rules: &mut Rules) -> bool {
    let panes = || window.members.iter().map(|member| &member.window);
    let Some(own) = panes().max_by_key(|pane| !pane.label.is_empty()) else { return false };
    let own = PaneId { bounds: span, ..own.clone() };
    rules.cut_short(span, |rule, horizon| {
        // A twin that had expired by the swap took its records with it.
        panes().any(|pane| pane.rule == rule.id && (pane.bounds == span || !pane.label.is_empty()))
            || rule.twin_of(&own).is_some_and(|twin| twin.kept_until.previous() > horizon)
    })
}

fn last_note(notes: &Parts, row: usize) -> Result<Bounds> {
    match notes.cells(row).pop().as_ref().map(|note| note.bytes.as_chunks()) {
        Some(([start, end], [])) => Ok(Bounds::new(i64::from_le_bytes(*start), i64::from_le_bytes(*end))),
        _ => Err(Damaged::new("a window's bounds are unreadable").into()),
    }
}
