//! A step's window operators: the one that runs, and those that still have windows open after a swap.

use std::collections::BTreeMap;
use std::time::Duration;

use arrow_array::UInt32Array;
use mullion_model::operator::{Assignment, Description, Fault, Refusal, Selection, WindowCalls};
use mullion_model::{Bounds, Column, Field, Rows, Timestamp, Windows};
use mullion_state::{AssignerId, PaneId};
use serde::{Deserialize, Serialize};

use super::clock::{Clock, EmitMode, Timing};
use crate::output::blame;

/// One worker's instance of a window operator.
pub(crate) struct WindowAssigner {
    pub(crate) id: AssignerId,
    /// The name that the operator gives itself.
    pub(crate) name: String,
    pub(crate) calls: Box<dyn WindowCalls>,
    /// Its `writes` have the entry's prefix.
    pub(crate) description: Description,
}

impl WindowAssigner {
    pub(super) fn assign(&mut self, rows: Selection<'_>) -> Result<Assignment, Refusal> {
        self.calls.assign(rows).map_err(|refusal| match refusal {
            Refusal::Fault(fault) => blame(&self.name, fault).into(),
            rejected => rejected,
        })
    }

    pub(super) fn pane(&self, windows: &Windows, index: usize) -> PaneId {
        let (bounds, kept_until) = (windows.bounds(index), windows.kept_until(index));
        PaneId { assigner: self.id, bounds, kept_until, label: windows.label(index).into() }
    }

    /// The windows that a pane is part of: itself, unless it is a slice.
    pub(super) fn windows_of(&mut self, pane: &PaneId) -> Result<Vec<PaneId>, Fault> {
        if !self.description.slices {
            return Ok(vec![pane.clone()]);
        }
        let windows = self.calls.windows_of_slice(pane.bounds).map_err(|fault| blame(&self.name, fault))?;
        Ok((0..windows.len()).map(|index| self.pane(&windows, index)).collect())
    }

    /// The window of this assigner that is the same as another assigner's: by label, or else by bounds.
    pub(super) fn twin_of(&mut self, window: &PaneId) -> Option<PaneId> {
        if self.description.merging {
            return None;
        }
        // The assigner is asked about two made-up records, one at each end of the window, with all columns null.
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
        // An assigner that needs the record's columns fails here. The record is then assumed to have joined.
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

/// What an assigner has seen of event time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct TimeExtent {
    /// The latest time of its records.
    pub(crate) latest_time: Timestamp,
    /// The latest end of its windows.
    pub(crate) latest_end: Timestamp,
}

impl TimeExtent {
    pub(crate) const NOTHING: Self = Self { latest_time: Timestamp::MIN, latest_end: Timestamp::MIN };

    pub(crate) fn and(self, other: Self) -> Self {
        Self {
            latest_time: self.latest_time.max(other.latest_time),
            latest_end: self.latest_end.max(other.latest_end),
        }
    }
}

/// The point of the stream at which an assigner was swapped out.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct SwapPoint {
    pub(crate) watermark: Timestamp,
    /// The windows that were kept until this or less had expired.
    pub(crate) horizon: Timestamp,
    pub(crate) seen: TimeExtent,
}

pub(crate) struct Assigners {
    pub(crate) current: WindowAssigner,
    /// Oldest first.
    pub(crate) retired: Vec<WindowAssigner>,
    pub(crate) swap_points: BTreeMap<AssignerId, SwapPoint>,
    /// Records up to this time may be missing, because of a gap or because some state started empty.
    pub(crate) lacks_until: Option<Timestamp>,
    pub(crate) timing: Timing,
}

impl Assigners {
    /// Whether the windows are count or global ones. A swap cannot change that.
    pub(super) fn are_counted(&self) -> bool {
        self.current.description.ordinals || self.current.description.endless
    }

    /// The step's output watermark: a window that has given no row yet will give one with a later time.
    pub(super) fn output_watermark(&self, clock: Clock) -> Timestamp {
        let waits = self.timing.closes_on_expiry() && clock.closed < Timestamp::MAX;
        if waits { clock.closed.minus(self.keeps_for()) } else { clock.closed }
    }

    /// No row with this time or an earlier one will be replaced or withdrawn.
    pub(super) fn final_until(&self, clock: Clock) -> Timestamp {
        // A key's next row has the same bounds, however much later it comes.
        let repeats = self.are_counted() && (self.timing.ttl.is_some() || self.timing.emit.every().is_some());
        match clock.horizon {
            Timestamp::MAX => Timestamp::MAX,
            _ if repeats => Timestamp::MIN,
            horizon => horizon.minus(self.keeps_for()),
        }
    }

    /// The clock to go on with after running with `emit`. If that differs from the present one, every window that has
    /// not expired is due again, which with `on-close` may be up to `keeps_for` before the horizon.
    pub(super) fn clock_after(&self, emit: EmitMode, clock: Clock) -> Clock {
        if emit == self.timing.mode() {
            clock
        } else if self.timing.closes_on_expiry() || clock.horizon == Timestamp::MAX {
            Clock { closed: clock.horizon, ..clock }
        } else {
            Clock { closed: clock.horizon.minus(self.keeps_for()), ..clock }
        }
    }

    /// The longest that any of them keeps a window past its end.
    pub(super) fn keeps_for(&self) -> Duration {
        let assigners = self.retired.iter().chain([&self.current]);
        assigners.map(|assigner| assigner.description.keeps_for).max().unwrap_or_default()
    }

    pub(super) fn get(&mut self, id: AssignerId) -> &mut WindowAssigner {
        self.retired.iter_mut().find(|assigner| assigner.id == id).unwrap_or(&mut self.current)
    }

    /// The twins of a window that decide when it closes, oldest first. They are those of the running assigner, and of
    /// any later assigner that ran until after the window's end, and so may have put off its firing.
    pub(super) fn successors(&mut self, window: &PaneId) -> Vec<PaneId> {
        let Self { current, retired, swap_points, .. } = self;
        let ran_past = |id| swap_points.get(&id).is_some_and(|it| window.bounds.last() <= it.watermark);
        let assigners = retired.iter_mut().filter(|assigner| ran_past(assigner.id)).chain([current]);
        let twins: Vec<PaneId> = assigners
            .filter(|assigner| assigner.id > window.assigner)
            .filter_map(|assigner| assigner.twin_of(window))
            .collect();
        twins.into_iter().map(|twin| PaneId { kept_until: self.kept_until(&twin), ..twin }).collect()
    }

    /// The end that counts for a window's expiry. A window of slices is kept for as long as its twins, such as a local
    /// date that is still open in some zone, or they would lose those slices.
    pub(super) fn kept_until(&mut self, window: &PaneId) -> Timestamp {
        if self.retired.is_empty() || !self.get(window.assigner).description.slices {
            return window.kept_until;
        }
        let mut twins = self.sharers(window, window);
        if let Some(labelled) = twins.iter().find(|twin| !twin.label.is_empty()).cloned() {
            twins.extend(self.sharers(window, &labelled));
        }
        twins.iter().map(|twin| twin.kept_until).fold(window.kept_until, Ord::max)
    }

    /// The twins of `like` under those assigners that have no slices, and that may have had records for `window` while
    /// it was open. This depends only on the swap points, so every worker and every restart finds the same.
    fn sharers(&mut self, window: &PaneId, like: &PaneId) -> Vec<PaneId> {
        let (mut twins, mut horizon) = (Vec::new(), Timestamp::MIN);
        for assigner in self.retired.iter_mut().chain([&mut self.current]) {
            let swap = self.swap_points.get(&assigner.id);
            let latest_end = match swap {
                Some(swap) if assigner.id < window.assigner => swap.seen.latest_end,
                _ if horizon < window.bounds.last() => Timestamp::MAX,
                _ => break,
            };
            if !assigner.description.slices && window.bounds.end <= latest_end {
                twins.extend(assigner.twin_of(like).filter(|twin| twin.kept_until <= latest_end));
            }
            horizon = swap.map_or(horizon, |swap| swap.horizon);
        }
        twins
    }

    /// Whether records of this time or later may be missing.
    #[inline]
    pub(super) fn lacks_from(&self, time: Timestamp) -> bool {
        self.lacks_until.is_some_and(|until| time <= until)
    }

    /// Whether records that belong in `window` may be missing, or have gone to an assigner that does not produce it.
    /// `produces` also gets the horizon at which the assigner was swapped out.
    pub(super) fn lacks_records(
        &mut self,
        window: Bounds,
        mut produces: impl FnMut(&mut WindowAssigner, Timestamp) -> bool,
    ) -> bool {
        if self.lacks_until.is_some_and(|until| window.start <= until || self.current.reaches(until, window))
        {
            return true;
        }
        let mut since = Timestamp::MIN;
        for assigner in &mut self.retired {
            let Some(swap) = self.swap_points.get(&assigner.id) else { continue };
            let latest = swap.seen.latest_time;
            let mut joins = || !assigner.description.merging && self.current.reaches(latest, window);
            if since < window.last()
                && (window.start <= latest || joins())
                && !produces(assigner, swap.horizon)
            {
                return true;
            }
            since = swap.watermark;
        }
        !self.retired.is_empty() && since < window.last() && !produces(&mut self.current, Timestamp::MIN)
    }

    /// The columns of windows that the assigner `id` made. Those that only the running assigner has are null.
    pub(super) fn columns(
        &mut self,
        id: AssignerId,
        windows: &Windows,
    ) -> Result<Vec<(Field, Column)>, Fault> {
        let mut assigner = self.get(id);
        let mut columns = assigner.columns(windows);
        // If a retired operator fails and the running one is a later version of it, the running one is asked instead.
        if columns.is_err() && id != self.current.id && self.get(id).name.clone() == self.current.name {
            columns = self.current.columns(windows);
            assigner = &mut self.current;
        } else {
            assigner = self.get(id);
        }
        let mut named: Vec<_> = assigner.description.writes.iter().cloned().zip(columns?).collect();
        for field in &self.current.description.writes {
            named.retain(|(old, _)| old.name != field.name || old == field);
            if !named.iter().any(|(old, _)| old == field) {
                named.push((field.clone(), Column::nulls(field.data_type, windows.len())));
            }
        }
        Ok(named)
    }
}
