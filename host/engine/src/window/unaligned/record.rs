//! What is stored for one key.

use mullion_model::{Bounds, Change, Mark, Timestamp};
use mullion_state::{AssignerId, Cell, Record, StateTag};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::window::assigner::Assigners;
use crate::window::clock::Timing;
use crate::window::emit::FiredWindows;

pub(super) const UNCLAIMED: u32 = u32::MAX;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Window {
    pub(super) bounds: Bounds,
    pub(super) assigner: AssignerId,
    /// A row with these bounds is out.
    pub(super) emitted: bool,
    /// It has records that no row shows yet.
    pub(super) changed: bool,
    /// It lacks some of the records between its bounds, or has taken a partial row.
    pub(super) partial: bool,
    /// The ordinal after a count window's last record.
    pub(super) next: i64,
    /// The partial accumulators of all aggregates, in merging order.
    pub(super) cells: SmallVec<[Cell; 1]>,
    /// Its index among the accumulators of the `add` call that is being prepared.
    #[serde(skip, default = "unclaimed")]
    pub(super) claim: u32,
}

fn unclaimed() -> u32 {
    UNCLAIMED
}

impl Window {
    pub(super) fn new(bounds: Bounds, assigner: AssignerId, cells: SmallVec<[Cell; 1]>) -> Self {
        Self {
            bounds,
            assigner,
            emitted: false,
            changed: true,
            partial: false,
            next: 0,
            cells,
            claim: UNCLAIMED,
        }
    }

    /// The cell that new records are added to, if it is in the running version.
    #[inline]
    pub(super) fn open_cell(&self, tag: StateTag) -> Option<usize> {
        self.cells
            .iter()
            .rposition(|cell| cell.tag.slot == tag.slot)
            .filter(|&last| self.cells[last].tag == tag)
    }

    /// Adds its row to `firing`, unless all its accumulators are of aggregates that were reset or removed. Returns
    /// whether it did.
    pub(super) fn show(
        &self,
        owner: Owner<'_>,
        time: Timestamp,
        assigners: &mut Assigners,
        firing: &mut FiredWindows,
    ) -> bool {
        let Owner { key, counter } = owner;
        let partial = self.partial
            || if assigners.are_counted() {
                assigners.lacks_from(counter.latest)
                    || assigners.current.description.ordinals && self.assigner != assigners.current.id
            } else {
                assigners.lacks_records(self.bounds, |assigner, _| assigner.description.merging)
            };
        let has_cells = firing.parts.push_row(&self.cells);
        if has_cells {
            let change = if self.emitted { Change::Replace } else { Change::Insert };
            firing.keys.push(key);
            firing.headers.push_at(time, self.bounds, &[], self.assigner, Mark { change, partial });
            firing.headers.as_of.extend(assigners.current.description.ordinals.then_some(counter.latest.0));
        }
        has_cells
    }

    /// Adds its row to `firing`, and notes that it is out.
    pub(super) fn fire(
        &mut self,
        owner: Owner<'_>,
        time: Timestamp,
        assigners: &mut Assigners,
        firing: &mut FiredWindows,
    ) {
        self.emitted |= self.show(owner, time, assigners, firing);
        self.changed = false;
    }
}

/// The key that a window belongs to.
#[derive(Clone, Copy)]
pub(super) struct Owner<'a> {
    pub(super) key: &'a [u8],
    pub(super) counter: KeyCounter,
}

/// What a key of a count or global window has seen.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct KeyCounter {
    pub(super) records: i64,
    /// The latest time of its records. One that came behind the watermark counts as just ahead of it.
    pub(super) latest: Timestamp,
}

impl Default for KeyCounter {
    fn default() -> Self {
        Self { records: 0, latest: Timestamp::MIN }
    }
}

impl KeyCounter {
    pub(super) fn is_empty(self) -> bool {
        self.records == 0
    }

    /// The watermark at which the key's state goes.
    pub(super) fn expires(self, timing: Timing) -> Timestamp {
        timing.ttl.map_or(Timestamp::MAX, |ttl| self.latest.plus(ttl))
    }
}

/// One key's windows, by end and then by start.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct KeyWindows {
    pub(super) windows: SmallVec<[Window; 1]>,
    /// Empty for sessions.
    pub(super) counter: KeyCounter,
}

impl KeyWindows {
    pub(crate) fn into_cells(self) -> impl Iterator<Item = Cell> {
        self.windows.into_iter().flat_map(|window| window.cells)
    }

    /// The index of the session that holds `time`.
    #[inline]
    pub(super) fn session_at(&self, time: Timestamp) -> usize {
        self.windows.partition_point(|session| session.bounds.end <= time)
    }

    /// The index at which a window with these bounds is, or belongs.
    #[inline]
    pub(super) fn place_of(&self, bounds: Bounds) -> usize {
        self.windows
            .partition_point(|other| (other.bounds.end, other.bounds.start) < (bounds.end, bounds.start))
    }

    /// When the next window fires or expires, or `None` if the key has nothing to keep.
    #[inline]
    pub(super) fn wake(&self, timing: Timing) -> Option<Timestamp> {
        if !self.counter.is_empty() {
            return Some(self.counter.expires(timing));
        }
        let first = self.windows.first()?;
        if first.changed {
            return Some(first.bounds.last());
        }
        let next_to_fire = self.windows.iter().find(|session| session.changed);
        Some(
            first
                .bounds
                .last()
                .plus(timing.grace())
                .min(next_to_fire.map_or(Timestamp::MAX, |next| next.bounds.last())),
        )
    }
}

impl Record for KeyWindows {
    #[inline]
    fn memory(&self) -> usize {
        let cells = self.windows.iter().flat_map(|window| &window.cells);
        let list = if self.windows.spilled() { self.windows.capacity() * size_of::<Window>() } else { 0 };
        list + cells.map(|cell| size_of::<Cell>() + cell.bytes.capacity()).sum::<usize>()
    }
}
