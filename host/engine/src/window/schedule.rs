//! Which windows are open, what they are made of, and when each fires and expires.
//!
//! It holds nothing that cannot be worked out again from the panes, and is never stored. There is one entry for a
//! window however many keys it has, so keys need no timers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mullion_model::operator::Fault;
use mullion_model::pipeline::Emit;
use mullion_model::{Bounds, Timestamp};
use mullion_state::{AssignerId, PaneId, Panes};
use serde::{Deserialize, Serialize};

use super::assigner::{Assigners, SwapPoint};
use super::clock::{Clock, Timing};
use super::notes::{changes_of, last_bounds_of, partials_of};

/// A window's identity, which is the same under every assigner: its label, or else its bounds.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum WindowId {
    Bounds { end: Timestamp, start: Timestamp },
    Label(Arc<[u8]>),
}

impl WindowId {
    pub(super) fn new(bounds: Bounds, label: &Arc<[u8]>) -> Self {
        if label.is_empty() {
            Self::Bounds { end: bounds.end, start: bounds.start }
        } else {
            Self::Label(label.clone())
        }
    }

    pub(super) fn label(&self) -> Arc<[u8]> {
        if let Self::Label(label) = self { label.clone() } else { Arc::default() }
    }
}

/// One firing. A labelled window has one for each of the bounds that it was assigned with, unless it closes only as
/// it expires.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ScheduledFiring {
    pub(super) at: Timestamp,
    pub(super) bounds: Bounds,
    pub(super) label: Arc<[u8]>,
}

impl ScheduledFiring {
    /// Sorts after all the firings at or before `closed`.
    pub(super) fn through(closed: Timestamp) -> Self {
        Self { at: closed, bounds: Bounds::new(i64::MAX, i64::MAX), label: Arc::default() }
    }

    /// Every firing at this time or earlier sorts before this one, or is this one.
    pub(super) fn complete_until(&self) -> Timestamp {
        if *self == Self::through(self.at) { self.at } else { self.at.previous() }
    }

    fn on_expiry(id: &WindowId, at: Timestamp) -> Self {
        let bounds =
            if let WindowId::Bounds { end, start } = *id { Bounds { start, end } } else { Bounds::new(0, 0) };
        Self { at, bounds, label: id.label() }
    }
}

/// A window as one assigner assigned it.
pub(super) struct Member {
    pub(super) window: PaneId,
    sliced: bool,
}

pub(super) struct Window {
    /// Oldest assigner first.
    pub(super) members: Vec<Member>,
    pub(super) expires: Timestamp,
    /// After a swap, the latest bounds that later assigners give it. No key's row comes before their end.
    pub(super) continued_as: Option<Bounds>,
}

impl Window {
    /// Its panes in merging order, each with the bounds of the member that it belongs to.
    pub(super) fn panes(&self, panes: &Panes) -> (Vec<PaneId>, Vec<Bounds>) {
        let mut found = Vec::new();
        for Member { window, sliced } in &self.members {
            if *sliced {
                found.extend(
                    panes.within(window.assigner, window.bounds).map(|slice| (slice.clone(), window.bounds)),
                );
            } else {
                found.push((window.clone(), window.bounds));
            }
        }
        // The sort is stable, so slices of one time stay in the order of their assigners.
        if self.members.len() > 1 && self.members.iter().all(|member| member.sliced) {
            found.sort_by_key(|(slice, _)| slice.bounds.start);
        }
        found.into_iter().unzip()
    }

    /// Its bounds, where it is made of one assigner's slices.
    pub(super) fn sliced_span(&self) -> Option<Bounds> {
        if let [Member { window, sliced: true }] = &self.members[..] { Some(window.bounds) } else { None }
    }

    /// The bounds with which its rows may have come out before a swap gave it a label.
    pub(super) fn shown_unlabelled(&self, assigners: &Assigners) -> Option<Bounds> {
        let was_shown = |window: &&PaneId| {
            let has_fired = |swap: &SwapPoint| match assigners.timing.emit {
                Emit::OnClose => window.bounds.last() <= swap.watermark,
                emit => emit.every().is_some(),
            };
            window.label.is_empty() && assigners.swap_points.get(&window.assigner).is_some_and(has_fired)
        };
        self.members.iter().map(|member| &member.window).find(was_shown).map(|window| window.bounds)
    }

    /// The assigner that names its columns.
    pub(super) fn assigner(&self) -> AssignerId {
        self.members.last().map_or_else(AssignerId::default, |member| member.window.assigner)
    }
}

/// When the windows of a pane fire and expire.
#[derive(Clone, Copy, Debug)]
pub(super) struct PaneLifetime {
    /// The watermark at which the first of them fires.
    pub(super) first: Timestamp,
    /// The horizon at which the last of them expires.
    pub(super) expires: Timestamp,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Expiring {
    Window(WindowId),
    Slice(PaneId),
}

#[derive(Default)]
pub(super) struct FiringSchedule {
    pub(super) windows: BTreeMap<WindowId, Window>,
    pub(super) due: BTreeSet<ScheduledFiring>,
    expiries: BTreeSet<(Timestamp, Expiring)>,
    slices: BTreeMap<PaneId, PaneLifetime>,
    /// After a swap, a window with no label takes the label of its twin with the same bounds.
    labels: BTreeMap<Bounds, Arc<[u8]>>,
}

impl FiringSchedule {
    /// The schedule for the panes that exist.
    pub(super) fn of(panes: &Panes, assigners: &mut Assigners, clock: Clock) -> Result<Self, Fault> {
        let (mut schedule, mut kept) = (Self::default(), BTreeMap::new());
        for pane in panes.ids().filter(|pane| pane.assigner != AssignerId::NOTES) {
            let assigner = assigners.get(pane.assigner);
            let (mut windows, sliced) = (assigner.windows_of(pane)?, assigner.description.slices);
            for window in &mut windows {
                window.kept_until =
                    *kept.entry(window.clone()).or_insert_with_key(|it| assigners.kept_until(it));
            }
            if sliced {
                schedule.note_slice(pane, &windows);
            }
        }
        let mut open = Vec::new();
        for (window, kept_until) in kept {
            if !assigners.get(window.assigner).description.slices || kept_until.previous() > clock.horizon {
                open.push((assigners.successors(&window), PaneId { kept_until, ..window }));
            }
        }
        let label_of = |window: &PaneId, twins: &[PaneId]| {
            let newest_first = twins.iter().rev().chain([window]);
            newest_first.map(|named| named.label.clone()).find(|label| !label.is_empty())
        };
        for (twins, window) in open.iter().filter(|_| !assigners.retired.is_empty()) {
            if let Some(label) = label_of(window, twins) {
                let spans = twins.iter().chain([window]).map(|named| named.bounds);
                schedule.labels.extend(spans.map(|bounds| (bounds, label.clone())));
            }
        }
        for (twins, window) in open {
            let id = label_of(&window, &twins).map_or_else(|| schedule.id_of(&window), WindowId::Label);
            for twin in twins {
                let (bounds, sliced) = (twin.bounds, assigners.get(twin.assigner).description.slices);
                let continued = &mut schedule.add(&id, twin, sliced, assigners.timing, clock).continued_as;
                *continued = continued.iter().copied().chain([bounds]).max_by_key(|it| (it.end, it.start));
            }
            let sliced = assigners.get(window.assigner).description.slices;
            schedule.add(&id, window, sliced, assigners.timing, clock);
        }
        Ok(schedule)
    }

    /// Schedules the windows of a pane that a row goes to. `horizon` is that of the row. Returns `None` for a slice
    /// that is in no window.
    pub(super) fn enter(
        &mut self,
        pane: &PaneId,
        assigners: &mut Assigners,
        clock: Clock,
        horizon: Timestamp,
    ) -> Result<Option<PaneLifetime>, Fault> {
        if let Some(&lifetime) = self.slices.get(pane) {
            return Ok(Some(lifetime));
        }
        let (mut windows, sliced) =
            (assigners.current.windows_of(pane)?, assigners.current.description.slices);
        windows.iter_mut().for_each(|window| window.kept_until = assigners.kept_until(window));
        let Some(lifetime) = lifetime_of(&windows) else { return Ok(None) };
        let mut expired = horizon;
        if sliced && lifetime.expires > horizon {
            self.note_slice(pane, &windows);
            // A window that only the row is too late for is entered too, so that the clock passes it before the slice
            // changes. Otherwise a schedule that is rebuilt from the slices would fire it.
            expired = clock.horizon;
        }
        for window in windows.into_iter().filter(|window| window.kept_until.previous() > expired) {
            self.add(&self.id_of(&window), window, sliced, assigners.timing, clock);
        }
        Ok(Some(lifetime))
    }

    fn note_slice(&mut self, slice: &PaneId, windows: &[PaneId]) {
        let lifetime =
            lifetime_of(windows).unwrap_or(PaneLifetime { first: Timestamp::MIN, expires: Timestamp::MIN });
        self.slices.insert(slice.clone(), lifetime);
        self.expiries.insert((lifetime.expires, Expiring::Slice(slice.clone())));
    }

    fn add(
        &mut self,
        id: &WindowId,
        member: PaneId,
        sliced: bool,
        timing: Timing,
        clock: Clock,
    ) -> &mut Window {
        let empty = || Window { members: Vec::new(), expires: Timestamp::MIN, continued_as: None };
        let window = self.windows.entry(id.clone()).or_insert_with(empty);
        // Two members that take the same slices would count them twice.
        let order = |Member { window: known, .. }: &Member| {
            if sliced {
                (known.assigner, known.bounds).cmp(&(member.assigner, member.bounds))
            } else {
                known.cmp(&member)
            }
        };
        if let Err(at) = window.members.binary_search_by(order) {
            let expires = window.expires.max(member.kept_until.previous());
            let due = if timing.closes_on_expiry() {
                self.due.remove(&ScheduledFiring::on_expiry(id, window.expires));
                ScheduledFiring::on_expiry(id, expires)
            } else {
                ScheduledFiring { at: member.bounds.last(), bounds: member.bounds, label: id.label() }
            };
            self.due.extend((due.at > clock.closed).then_some(due));
            self.expiries.remove(&(window.expires, Expiring::Window(id.clone())));
            window.expires = expires;
            self.expiries.insert((window.expires, Expiring::Window(id.clone())));
            window.members.insert(at, Member { window: member, sliced });
        }
        window
    }

    /// The windows of a pane of the running assigner that have fired and are still open.
    pub(super) fn fired_with(&self, pane: &PaneId, clock: Clock) -> Vec<WindowId> {
        if !self.slices.contains_key(pane) {
            return vec![self.id_of(pane)];
        }
        let later = self.windows.range(WindowId::Bounds { end: pane.bounds.end, start: Timestamp::MIN }..);
        let fired = later.take_while(
            |(id, _)| matches!(id, WindowId::Bounds { end, .. } if end.previous() <= clock.closed),
        );
        let labelled = self.windows.range(WindowId::Label(Arc::default())..);
        let holds = |Member { window, .. }: &Member| {
            window.assigner == pane.assigner && window.bounds.cover(pane.bounds) == window.bounds
        };
        fired
            .chain(labelled)
            .filter(|(_, window)| window.members.iter().any(holds))
            .map(|(id, _)| id.clone())
            .collect()
    }

    /// The identity that a window from before the swap has in this schedule.
    pub(super) fn renamed(&self, id: WindowId) -> WindowId {
        let WindowId::Bounds { end, start } = id else { return id };
        self.labels.get(&Bounds { start, end }).cloned().map_or(id, WindowId::Label)
    }

    fn id_of(&self, window: &PaneId) -> WindowId {
        let given = self.labels.get(&window.bounds).filter(|_| window.label.is_empty());
        WindowId::new(window.bounds, given.unwrap_or(&window.label))
    }

    /// Whether anything expires by `horizon`.
    pub(super) fn expires_by(&self, horizon: Timestamp) -> bool {
        self.expiries.first().is_some_and(|first| first.0 <= horizon)
    }

    /// The latest end that any open window is kept until.
    pub(super) fn latest_end(&self) -> Timestamp {
        self.expiries.last().map_or(Timestamp::MIN, |last| Timestamp(last.0.0.saturating_add(1)))
    }

    /// Forgets what has expired by `horizon`, and drops its panes.
    pub(super) fn expire(&mut self, horizon: Timestamp, panes: &mut Panes) {
        let mut remove = |pane: &PaneId| {
            [pane, &changes_of(pane), &partials_of(pane)].into_iter().for_each(|pane| panes.remove(pane))
        };
        while self.expires_by(horizon) {
            match self.expiries.pop_first().map(|first| first.1) {
                Some(Expiring::Slice(slice)) => {
                    self.slices.remove(&slice);
                    remove(&slice);
                }
                Some(Expiring::Window(id)) => {
                    let members = self.windows.remove(&id).into_iter().flat_map(|window| window.members);
                    members.filter(|member| !member.sliced).for_each(|member| remove(&member.window));
                    remove(&last_bounds_of(id.label()));
                }
                None => {}
            }
        }
    }
}

fn lifetime_of(windows: &[PaneId]) -> Option<PaneLifetime> {
    let first = windows.iter().map(|window| window.bounds.last()).min()?;
    Some(PaneLifetime { first, expires: windows.iter().map(|window| window.kept_until.previous()).max()? })
}
