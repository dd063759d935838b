//! Rows that come by the clock, for `emit = "updates"` and `"complete"`.
//!
//! The keys that changed are noted in panes of their own, so the notes are checkpointed and spill like any state.
//! A refresh drops them only when it is over, and one that a crash cuts short is simply done again.

use std::ops::Range;

use anyhow::Result;
use mullion_model::key::Keys;
use mullion_model::pipeline::Emit;
use mullion_model::time::millis;
use mullion_model::{Bounds, Timestamp};
use mullion_state::{PaneId, Panes, RuleId};

use super::agenda::WindowId;
use super::firing::Scope;
use super::shard::Shard;

/// The pane that notes which keys of `pane` changed.
pub(super) fn changes_of(pane: &PaneId) -> PaneId {
    PaneId { rule: RuleId::NOTES, kept_until: Timestamp(2 + i64::from(pane.rule.0)), ..pane.clone() }
}

/// The pane that notes the keys whose own windows changed. `complete` keeps it, as its list of all keys.
fn changes_of_own_windows() -> PaneId {
    PaneId {
        rule: RuleId::NOTES,
        bounds: Bounds::new(0, 0),
        kept_until: Timestamp(1),
        label: Default::default(),
    }
}

fn notes_changes(pane: &PaneId) -> bool {
    pane.rule == RuleId::NOTES && pane.kept_until > Timestamp(0)
}

/// Notes the keys of `rows` in a pane of changes.
pub(super) fn note(panes: &mut Panes, changes: PaneId, keys: &Keys, rows: impl IntoIterator<Item = u32>) {
    let mut table = panes.check_out(&changes);
    for row in rows {
        table.claim(keys.hashes[row as usize], keys.bytes.get(row as usize), 0);
    }
    table.accept();
    panes.check_in(changes, table);
}

#[derive(Default)]
pub(super) struct Refresh {
    /// How many times `emit_every` fits into the clock's last reading.
    period: Option<i64>,
    is_due: bool,
    /// Some changes may not be noted, because the last run had another `emit`.
    pub(super) untracked: bool,
    under_way: Option<Remaining>,
}

/// What a refresh has yet to emit: the windows that all keys share, last first, and then the keys' own.
struct Remaining {
    windows: Vec<WindowId>,
    /// Of the next of those.
    groups: Range<usize>,
}

impl Refresh {
    pub(super) fn is_pending(&self) -> bool {
        self.is_due || self.is_under_way()
    }

    pub(super) fn is_under_way(&self) -> bool {
        self.under_way.is_some()
    }

    /// Which keys of a window that all keys share get a row.
    pub(super) fn scope(&self, emit: Emit) -> Scope {
        if matches!(emit, Emit::Updates(_)) && !self.untracked { Scope::Changed } else { Scope::All }
    }
}

impl Shard {
    pub(super) fn tick(&mut self, now: Timestamp) {
        let emit = self.logic.rules.timing.emit;
        let Some(every) = emit.every() else { return };
        let period = now.0.div_euclid(millis(every));
        if self.refresh.period.replace(period).is_some_and(|last| last != period) {
            let all = self.refresh.scope(emit) == Scope::All;
            self.refresh.is_due |= self.aligned.panes.ids().any(|pane| all || notes_changes(pane));
        }
    }

    pub(super) fn note_own_changes(&mut self, keys: &Keys, rows: &[u32]) {
        if self.logic.rules.timing.emit.every().is_some() {
            note(&mut self.aligned.panes, changes_of_own_windows(), keys, rows.iter().copied());
        }
    }

    /// Visits a few more keys of a sweep, and has the next refresh look at them too.
    pub(super) fn sweep(&mut self) -> Result<()> {
        let keys = self.own.sweep(&mut self.logic)?;
        self.note_own_changes(&keys, &Vec::from_iter(0..keys.hashes.len() as u32));
        Ok(())
    }

    /// Does one part of a refresh.
    pub(super) fn refresh(&mut self) -> Result<()> {
        let Self { groups, logic, clock, aligned, own, emitter, refresh, .. } = self;
        let emit = logic.rules.timing.emit;
        let scope = refresh.scope(emit);
        let remaining = refresh.under_way.get_or_insert_with(|| {
            refresh.is_due = false;
            Remaining {
                windows: aligned.agenda.windows.keys().rev().cloned().collect(),
                groups: groups.clone(),
            }
        });
        if let Some(id) = remaining.windows.last() {
            remaining.groups.start =
                aligned.refresh(id, remaining.groups.clone(), scope, logic, *clock, emitter)?;
            if remaining.groups.is_empty() {
                remaining.windows.pop();
                remaining.groups = groups.clone();
            }
        } else if !remaining.groups.is_empty() {
            let changes = [changes_of_own_windows()];
            let part = aligned.panes.groups_that_fit(&changes, remaining.groups.clone());
            remaining.groups.start = part.end;
            own.refresh(&aligned.panes.join_groups(&changes, part)?.keys, logic, emitter)?;
        } else {
            (refresh.under_way, refresh.untracked) = (None, false);
            if matches!(emit, Emit::Updates(_)) {
                self.forget_changes();
            }
        }
        Ok(())
    }

    pub(super) fn forget_changes(&mut self) {
        let noted: Vec<PaneId> =
            self.aligned.panes.ids().filter(|pane| notes_changes(pane)).cloned().collect();
        noted.iter().for_each(|pane| self.aligned.panes.remove(pane));
    }
}
