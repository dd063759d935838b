//! A step's window operators: the one that runs, and those that still have windows open after a swap.

use std::collections::BTreeMap;
use std::time::Duration;

use arrow_array::UInt32Array;
use mullion_model::operator::{Assignment, Description, Fault, Refusal, Selection, WindowCalls};
use mullion_model::{Bounds, Column, Field, Rows, Timestamp, Windows};
use mullion_state::{PaneId, RuleId};
use serde::{Deserialize, Serialize};

use super::clock::{Clock, Timing};
use crate::output::blame;

/// One worker's instance of a window operator.
pub(crate) struct Rule {
    pub(crate) id: RuleId,
    /// The name that the operator gives itself.
    pub(crate) name: String,
    pub(crate) calls: Box<dyn WindowCalls>,
    /// Its `writes` have the entry's prefix.
    pub(crate) description: Description,
}

impl Rule {
    pub(super) fn assign(&mut self, rows: Selection<'_>) -> Result<Assignment, Refusal> {
        self.calls.assign(rows).map_err(|refusal| match refusal {
            Refusal::Fault(fault) => blame(&self.name, fault).into(),
            rejected => rejected,
        })
    }

    pub(super) fn pane(&self, windows: &Windows, index: usize) -> PaneId {
        let (bounds, kept_until) = (windows.bounds(index), windows.kept_until(index));
        PaneId { rule: self.id, bounds, kept_until, label: windows.label(index).into() }
    }

    /// The windows that a pane is part of: itself, unless it is a slice.
    pub(super) fn windows_of(&mut self, pane: &PaneId) -> Result<Vec<PaneId>, Fault> {
        if !self.description.slices {
            return Ok(vec![pane.clone()]);
        }
        let windows = self.calls.windows_of_slice(pane.bounds).map_err(|fault| blame(&self.name, fault))?;
        Ok((0..windows.len()).map(|index| self.pane(&windows, index)).collect())
    }

    /// The window of this rule that is the same as another rule's: by label, or else by bounds.
    pub(super) fn twin_of(&mut self, window: &PaneId) -> Option<PaneId> {
        if self.description.merging {
            return None;
        }
        // It is asked about a record at each end of the window, whose columns are all null.
        let times = [window.bounds.start, window.bounds.last()]
            .map(|time| time.clamp(Timestamp::FIRST_VALID, Timestamp::LAST_VALID).0);
        let rows = Rows::nulls(self.description.reads.iter().cloned().collect(), times.len());
        let assigned = self.assign(Selection { rows: &rows, times: &times, picks: &[0, 1] }).ok()?;
        let mut own = Vec::new();
        for &pick in &assigned.picks {
            own.extend(self.windows_of(&self.pane(&assigned.windows, pick as usize)).ok()?);
        }
        let by_label = own.iter().find(|twin| !twin.label.is_empty() && twin.label == window.label);
        by_label.or_else(|| own.iter().find(|twin| twin.bounds == window.bounds)).cloned()
    }

    /// Whether a record at `time` would have joined `window`, which starts after it. Only windows that merge reach back.
    fn reaches(&mut self, time: Timestamp, window: Bounds) -> bool {
        let is_near = window.start.0.saturating_sub(time.0) <= window.end.0.saturating_sub(window.start.0);
        if !self.description.merging || !is_near {
            return false;
        }
        let rows = Rows::nulls(self.description.reads.iter().cloned().collect(), 1);
        // If it cannot say without the record's columns, it may well have.
        let assigned = self.assign(Selection { rows: &rows, times: &[time.0], picks: &[0] }).ok();
        assigned.is_none_or(|assigned| assigned.windows.ends.iter().any(|&end| end >= window.start.0))
    }

    /// Its columns for each of `windows`. It is asked once for each stretch of equal ones.
    fn columns(&mut self, windows: &Windows) -> Result<Vec<Column>, Fault> {
        if self.description.writes.is_empty() {
            return Ok(Vec::new());
        }
        let mut distinct = Windows::default();
        let picks = UInt32Array::from_iter_values((0..windows.len()).map(|row| {
            if row == 0
                || windows.bounds(row) != windows.bounds(row - 1)
                || windows.label(row) != windows.label(row - 1)
            {
                distinct.push(windows.bounds(row), windows.label(row));
            }
            distinct.len() as u32 - 1
        }));
        let columns = self.calls.columns(&distinct).map_err(|fault| blame(&self.name, fault))?;
        columns
            .iter()
            .map(|column| column.take(&picks).map_err(|error| Fault::new(error.to_string())))
            .collect()
    }
}

/// What a rule has seen of event time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Seen {
    /// The latest time of its records.
    pub(crate) latest_time: Timestamp,
    /// The latest end of its windows.
    pub(crate) latest_end: Timestamp,
}

impl Seen {
    pub(crate) const NOTHING: Self = Self { latest_time: Timestamp::MIN, latest_end: Timestamp::MIN };

    pub(crate) fn and(self, other: Self) -> Self {
        Self {
            latest_time: self.latest_time.max(other.latest_time),
            latest_end: self.latest_end.max(other.latest_end),
        }
    }
}

/// The point of the stream at which a rule was swapped out.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Handover {
    pub(crate) watermark: Timestamp,
    /// The windows that were kept until this or less had expired.
    pub(crate) horizon: Timestamp,
    pub(crate) seen: Seen,
}

pub(crate) struct Rules {
    pub(crate) current: Rule,
    /// Oldest first.
    pub(crate) retired: Vec<Rule>,
    pub(crate) handovers: BTreeMap<RuleId, Handover>,
    /// Records up to this time may be missing, because of a gap or because some state started empty.
    pub(crate) lacks_until: Option<Timestamp>,
    pub(crate) timing: Timing,
}

impl Rules {
    /// Whether the windows are count or global ones. A swap cannot change that.
    pub(super) fn go_by_tally(&self) -> bool {
        self.current.description.ordinals || self.current.description.endless
    }

    /// A time below that of every first row that is still to come.
    pub(super) fn output_watermark(&self, clock: Clock) -> Timestamp {
        let waits = self.timing.closes_on_expiry() && clock.closed < Timestamp::MAX;
        if waits { clock.closed.minus(self.keeps_for()) } else { clock.closed }
    }

    /// The longest that any of them keeps a window past its end.
    pub(super) fn keeps_for(&self) -> Duration {
        let rules = self.retired.iter().chain([&self.current]);
        rules.map(|rule| rule.description.keeps_for).max().unwrap_or_default()
    }

    pub(super) fn get(&mut self, id: RuleId) -> &mut Rule {
        self.retired.iter_mut().find(|rule| rule.id == id).unwrap_or(&mut self.current)
    }

    /// The same window under the later rules that decide when it closes, oldest first: the running one, and those
    /// that ran until after its end, and so may have put off its firing.
    pub(super) fn successors(&mut self, window: &PaneId) -> Vec<PaneId> {
        let Self { current, retired, handovers, .. } = self;
        let ran_past = |id| handovers.get(&id).is_some_and(|it| window.bounds.last() <= it.watermark);
        let rules = retired.iter_mut().filter(|rule| ran_past(rule.id)).chain([current]);
        let twins: Vec<PaneId> =
            rules.filter(|rule| rule.id > window.rule).filter_map(|rule| rule.twin_of(window)).collect();
        twins.into_iter().map(|twin| PaneId { kept_until: self.kept_until(&twin), ..twin }).collect()
    }

    /// Slices go when their own windows expire. So such a window is kept for as long as another rule's that it is
    /// shared with, such as a local date that is still open in some zone.
    pub(super) fn kept_until(&mut self, window: &PaneId) -> Timestamp {
        if self.retired.is_empty() || !self.get(window.rule).description.slices {
            return window.kept_until;
        }
        let mut twins = self.sharers(window, window);
        if let Some(labelled) = twins.iter().find(|twin| !twin.label.is_empty()).cloned() {
            twins.extend(self.sharers(window, &labelled));
        }
        twins.iter().map(|twin| twin.kept_until).fold(window.kept_until, Ord::max)
    }

    /// The twins of `like` under the rules without slices that can have had records for `window` while it was open.
    /// It goes by the handovers alone, so that every worker and every restart finds the same.
    fn sharers(&mut self, window: &PaneId, like: &PaneId) -> Vec<PaneId> {
        let (mut twins, mut horizon) = (Vec::new(), Timestamp::MIN);
        for rule in self.retired.iter_mut().chain([&mut self.current]) {
            let handover = self.handovers.get(&rule.id);
            let latest_end = match handover {
                Some(handover) if rule.id < window.rule => handover.seen.latest_end,
                _ if horizon < window.bounds.last() => Timestamp::MAX,
                _ => break,
            };
            if !rule.description.slices && window.bounds.end <= latest_end {
                twins.extend(rule.twin_of(like).filter(|twin| twin.kept_until <= latest_end));
            }
            horizon = handover.map_or(horizon, |handover| handover.horizon);
        }
        twins
    }

    /// Whether records of this time or later may be missing.
    #[inline]
    pub(super) fn lacks_from(&self, time: Timestamp) -> bool {
        self.lacks_until.is_some_and(|until| time <= until)
    }

    /// Whether records that belong in `window` may be missing, or have gone to a rule that does not produce it.
    /// `produces` also gets the horizon at which the rule was swapped out.
    pub(super) fn cut_short(
        &mut self,
        window: Bounds,
        mut produces: impl FnMut(&mut Rule, Timestamp) -> bool,
    ) -> bool {
        if self.lacks_until.is_some_and(|until| window.start <= until || self.current.reaches(until, window))
        {
            return true;
        }
        let mut since = Timestamp::MIN;
        for rule in &mut self.retired {
            let Some(handover) = self.handovers.get(&rule.id) else { continue };
            let latest = handover.seen.latest_time;
            let mut joins = || !rule.description.merging && self.current.reaches(latest, window);
            if since < window.last()
                && (window.start <= latest || joins())
                && !produces(rule, handover.horizon)
            {
                return true;
            }
            since = handover.watermark;
        }
        !self.retired.is_empty() && since < window.last() && !produces(&mut self.current, Timestamp::MIN)
    }

    /// The columns of windows that the rule `id` made. Those that only the running rule has are null.
    pub(super) fn columns(&mut self, id: RuleId, windows: &Windows) -> Result<Vec<(Field, Column)>, Fault> {
        let mut rule = self.get(id);
        let mut columns = rule.columns(windows);
        // A swap can mend an operator that fails here.
        if columns.is_err() && id != self.current.id && self.get(id).name.clone() == self.current.name {
            columns = self.current.columns(windows);
            rule = &mut self.current;
        } else {
            rule = self.get(id);
        }
        let mut named: Vec<_> = rule.description.writes.iter().cloned().zip(columns?).collect();
        for field in &self.current.description.writes {
            named.retain(|(old, _)| old.name != field.name || old == field);
            if !named.iter().any(|(old, _)| old == field) {
                named.push((field.clone(), Column::nulls(field.data_type, windows.len())));
            }
        }
        Ok(named)
    }
}
