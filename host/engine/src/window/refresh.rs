//! Rows that come by the clock, for `emit = "updates"` and `"complete"`.
//!
//! A refresh drops the notes of changed keys only when it is over, so one that a crash cuts short is done again.

use std::ops::Range;

use anyhow::Result;
use mullion_model::Timestamp;
use mullion_model::pipeline::Emit;
use mullion_model::time::millis;
use mullion_state::Panes;

use super::aligned::AlignedWindows;
use super::clock::Clock;
use super::emit::Emitter;
use super::firing::Scope;
use super::logic::WindowLogic;
use super::notes::{changes_of_unaligned, forget_changes, notes_changes};
use super::schedule::WindowId;
use super::unaligned::UnalignedWindows;

#[derive(Default)]
pub(super) struct Refresh {
    /// How many times `emit_every` fits into the clock's last reading.
    period: Option<i64>,
    is_due: bool,
    /// Some changes may not be noted, because they came under another `emit`.
    pub(super) untracked: bool,
    under_way: Option<Remaining>,
}

/// What a refresh has yet to emit: aligned windows, taken from the end of the list, and then the unaligned ones.
struct Remaining {
    windows: Vec<WindowId>,
    /// The key groups that are left, of the next window or of the unaligned ones.
    groups: Range<usize>,
}

impl Refresh {
    /// Starts again if it is under way, since a new schedule may identify its windows differently.
    pub(super) fn restart(&mut self) {
        self.is_due |= self.under_way.take().is_some();
    }

    pub(super) fn is_pending(&self) -> bool {
        self.is_due || self.is_under_way()
    }

    pub(super) fn is_under_way(&self) -> bool {
        self.under_way.is_some()
    }

    /// Which keys of an aligned window get a row.
    pub(super) fn scope(&self, emit: Emit) -> Scope {
        if matches!(emit, Emit::Updates(_)) && !self.untracked { Scope::Changed } else { Scope::All }
    }

    pub(super) fn tick(&mut self, now: Timestamp, emit: Emit, panes: &Panes) {
        let Some(every) = emit.every() else { return };
        let period = now.0.div_euclid(millis(every));
        if self.period.replace(period).is_some_and(|last| last != period) {
            let all = self.scope(emit) == Scope::All;
            self.is_due |= panes.ids().any(|pane| all || notes_changes(pane));
        }
    }

    /// Does one part of a refresh.
    pub(super) fn work(
        &mut self,
        groups: &Range<usize>,
        logic: &mut WindowLogic,
        clock: Clock,
        aligned: &mut AlignedWindows,
        unaligned: &mut UnalignedWindows,
        emitter: &mut Emitter,
    ) -> Result<()> {
        let emit = logic.assigners.timing.emit;
        let scope = self.scope(emit);
        let remaining = self.under_way.get_or_insert_with(|| {
            self.is_due = false;
            Remaining {
                windows: aligned.schedule.windows.keys().rev().cloned().collect(),
                groups: groups.clone(),
            }
        });
        if let Some(id) = remaining.windows.last() {
            remaining.groups.start =
                aligned.refresh(id, remaining.groups.clone(), scope, logic, clock, emitter)?;
            if remaining.groups.is_empty() {
                remaining.windows.pop();
                remaining.groups = groups.clone();
            }
        } else if !remaining.groups.is_empty() {
            let changes = [changes_of_unaligned()];
            let part = aligned.panes.groups_that_fit(&changes, remaining.groups.clone());
            remaining.groups.start = part.end;
            unaligned.refresh(&aligned.panes.join_groups(&changes, part)?.keys, logic, emitter)?;
        } else {
            self.under_way = None;
            self.untracked = false;
            if matches!(emit, Emit::Updates(_)) {
                forget_changes(&mut aligned.panes);
            }
        }
        Ok(())
    }
}
