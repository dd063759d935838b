//! A step that aggregates rows by key and window: one shard for each worker, and what they have in common.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use mullion_model::key::{KeyGroup, KeyHash};
use mullion_model::{Bounds, Timestamp};
use mullion_state::{AssignerId, Changes, Commit, PaneFlush, PaneUpdate, Snapshot, StepId};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::aggregates::Aggregates;
use super::assigner::{SwapPoint, TimeExtent};
use super::clock::{Clock, EmitMode, Settings};
use super::logic::WindowLogic;
use super::schedule::{FiringSchedule, ScheduledFiring};
use super::shard::Shard;
use crate::batch::Batch;
use crate::output::Output;
use crate::step::{
    Frozen, Logic, ProgramStep, Progress, Remains, Restore, StateMetrics, Step, StepProgress, downcast,
};
use crate::watermark::Frontier;
use crate::workers::Workers;

/// The bytes of runs that a checkpoint may rewrite for each worker, beyond what new data calls for. This sets the pace
/// of a migration.
const SPARE_REWRITE_BYTES: u64 = 16 << 20;

/// How far a window step has come: its part of a checkpoint, whatever the number of workers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct WindowProgress {
    clock: Clock,
    /// The watermark that it was advancing to, and the key groups that were ahead of `clock` on the way there.
    goal: Option<Timestamp>,
    fired: Vec<(KeyGroup, ScheduledFiring)>,
    /// The horizon that the advance to `goal` had under the settings with which it began.
    goal_horizon: Option<Timestamp>,
    output_watermark: Option<Timestamp>,
    seen: TimeExtent,
    #[serde(rename = "handovers")]
    swap_points: BTreeMap<AssignerId, SwapPoint>,
    #[serde(default)]
    lacks_until: Option<Timestamp>,
    pub(crate) sessions: i64,
    /// Some sessions may be in older versions.
    unswept: bool,
    /// Some changes that no row shows may not be noted as such, since they came under another `emit`.
    untracked: bool,
    emit: Option<EmitMode>,
    ttl: Option<Duration>,
    pub(crate) remains: Remains,
}

impl Default for WindowProgress {
    fn default() -> Self {
        let (fired, swap_points) = Default::default();
        Self {
            clock: Clock::START,
            goal: None,
            goal_horizon: None,
            output_watermark: None,
            fired,
            seen: TimeExtent::NOTHING,
            swap_points,
            lacks_until: None,
            sessions: 0,
            unswept: false,
            untracked: false,
            emit: None,
            ttl: None,
            remains: Remains::default(),
        }
    }
}

impl StepProgress for WindowProgress {
    const SECTION: &str = "windows";
}

impl WindowProgress {
    /// Notes that the assigner that has been running was swapped out here, if `logic` says that it was.
    fn note_swap(&mut self, logic: &mut [WindowLogic]) {
        let retired: Vec<AssignerId> = logic
            .iter()
            .take(1)
            .flat_map(|logic| &logic.assigners.retired)
            .map(|assigner| assigner.id)
            .collect();
        self.swap_points.retain(|id, _| retired.contains(id));
        for id in retired {
            let watermark = self.goal.unwrap_or(self.clock.watermark);
            let horizon = self.clock.at(watermark, logic[0].assigners.timing).horizon;
            self.swap_points.entry(id).or_insert_with(|| SwapPoint {
                watermark,
                horizon: self.goal_horizon.map_or(horizon, |begun| begun.max(horizon)),
                seen: std::mem::replace(&mut self.seen, TimeExtent::NOTHING),
            });
        }
        for WindowLogic { assigners, .. } in logic {
            assigners.swap_points = self.swap_points.clone();
            assigners.lacks_until = self.lacks_until;
        }
    }
}

pub(crate) struct WindowInstances {
    workers: Vec<WindowLogic>,
    /// Once a switch is prepared: for each worker, its schedule under the new logic, if that is another.
    schedules: Vec<Option<FiringSchedule>>,
}

impl WindowInstances {
    pub(crate) fn new(workers: Vec<WindowLogic>) -> Self {
        Self { workers, schedules: Vec::new() }
    }
}

impl Logic for WindowInstances {
    fn restore(self: Box<Self>, from: Restore<'_>) -> Result<Box<dyn Step>> {
        let progress = from.progress.get(from.name)?;
        Ok(Box::new(WindowStep::open(from.id, self.workers, progress, from.snapshot, from.is_swapped)?))
    }
}

pub(crate) struct FrozenWindows {
    progress: WindowProgress,
    /// For each worker.
    flushes: Vec<PaneFlush>,
    updates: Vec<PaneUpdate>,
    /// The memory of the flushes once they are installed, for another thread to free.
    _tables: Option<Box<dyn Send>>,
}

impl FrozenWindows {
    /// `aggregates` merge and migrate the accumulators on their way to the disk.
    pub(crate) fn write_with(
        &mut self,
        aggregates: &mut Aggregates,
        commit: &mut Commit<'_>,
    ) -> Result<&WindowProgress> {
        self.updates =
            self.flushes.iter().map(|flush| flush.write(commit, aggregates)).collect::<Result<_>>()?;
        Ok(&self.progress)
    }
}

impl Frozen for FrozenWindows {
    fn write(&mut self, step: &ProgramStep, commit: &mut Commit<'_>, progress: &mut Progress) -> Result<()> {
        progress.put(step.name(), self.write_with(&mut Aggregates::unstarted(step)?, commit)?)
    }
}

struct WindowStep {
    shards: Vec<Shard>,
    input: Frontier,
    /// Its output watermark before the last switch or restart. Other settings may call for a lower one, but a
    /// watermark never falls.
    least_watermark: Timestamp,
}

impl WindowStep {
    /// The step as `snapshot` holds it, with one shard for each `logic`. `swapped` says that its operators are
    /// other than those that it was stored under.
    fn open(
        id: StepId,
        mut logic: Vec<WindowLogic>,
        mut progress: WindowProgress,
        snapshot: &Snapshot,
        swapped: bool,
    ) -> Result<Self> {
        progress.note_swap(&mut logic);
        let (workers, assigners) = (logic.len(), &logic[0].assigners);
        let before = Settings { emit: progress.emit.unwrap_or(assigners.timing.mode()), ttl: progress.ttl };
        let clock = assigners.clock_after(before.emit, progress.clock);
        let open = |(worker, logic): (usize, WindowLogic)| {
            let mut shard = Shard::open(id, KeyGroup::owned_by(worker, workers), logic, clock, snapshot)?;
            shard.goal = progress.goal;
            shard.goal_horizon = progress.goal_horizon.unwrap_or(Timestamp::MIN);
            shard.seen = progress.seen;
            shard.refresh.untracked = progress.untracked;
            let fired = progress.fired.iter().filter(|(group, _)| group.owner(workers) == worker);
            shard.aligned.fired.extend(fired.cloned());
            shard.unaligned.opened = if worker == 0 { progress.sessions } else { 0 };
            if progress.unswept || swapped {
                shard.unaligned.keyed.start_scan();
            }
            shard.resume_after(before);
            Ok(shard)
        };
        let shards = logic.into_iter().enumerate().map(open).collect::<Result<_>>()?;
        Ok(Self {
            shards,
            input: Frontier::START,
            least_watermark: progress.output_watermark.unwrap_or(Timestamp::MIN),
        })
    }

    fn watermark(&self) -> Timestamp {
        self.shards
            .iter()
            .map(|shard| shard.logic.assigners.output_watermark(shard.clock))
            .min()
            .map_or(self.least_watermark, |watermark| watermark.max(self.least_watermark))
    }

    /// No row with this time or an earlier one will be replaced or withdrawn, unless a switch reopens its window.
    fn final_until(&self) -> Timestamp {
        let of_shard = |shard: &Shard| {
            shard.logic.assigners.final_until(shard.clock).min(shard.emitter.set_aside.final_until())
        };
        self.shards.iter().map(of_shard).min().unwrap_or(Timestamp::MIN)
    }

    fn progress(&self) -> WindowProgress {
        let shards = || self.shards.iter();
        let clock = shards().map(|shard| shard.clock).reduce(Clock::least).unwrap_or(Clock::START);
        let goal = shards()
            .filter_map(|shard| shard.goal.or((shard.clock != clock).then_some(shard.clock.watermark)))
            .max();
        let fired = shards().flat_map(|shard| {
            shard.groups.clone().map(|group| KeyGroup(group as u8)).filter_map(move |group| {
                let ahead = (shard.clock != clock).then(|| ScheduledFiring::through(shard.clock.closed));
                Some((group, shard.aligned.fired.get(&group).cloned().max(ahead)?))
            })
        });
        WindowProgress {
            clock,
            goal,
            fired: fired.collect(),
            goal_horizon: goal.and(shards().map(|shard| shard.clock_at_goal().horizon).max()),
            output_watermark: Some(self.watermark()),
            seen: shards().fold(TimeExtent::NOTHING, |seen, shard| seen.and(shard.seen)),
            swap_points: shards()
                .next()
                .map(|shard| shard.logic.assigners.swap_points.clone())
                .unwrap_or_default(),
            lacks_until: shards().find_map(|shard| shard.logic.assigners.lacks_until),
            sessions: shards().map(|shard| shard.unaligned.opened).sum(),
            unswept: self.sweeps() || shards().any(|shard| !shard.unaligned.stuck.is_empty()),
            untracked: shards().any(|shard| shard.refresh.untracked),
            emit: shards().next().map(|shard| shard.logic.assigners.timing.mode()),
            ttl: shards().find_map(|shard| shard.logic.assigners.timing.ttl),
            remains: Remains::of(&self.metrics()),
        }
    }

    /// The retired assigners that no window needs any more.
    fn spent_assigners(&self) -> Vec<AssignerId> {
        let shards = || self.shards.iter();
        let is_over = |&(&id, swap): &(&AssignerId, &SwapPoint)| {
            shards().all(|shard| {
                swap.seen.latest_end.previous() <= shard.clock.horizon
                    && shard.aligned.panes.within(id, Bounds::new(i64::MIN, i64::MAX)).next().is_none()
            })
        };
        let swap_points = shards().take(1).flat_map(|shard| &shard.logic.assigners.swap_points);
        let over: Vec<_> = swap_points.take_while(is_over).collect();
        // The newest of them, and the one that had the latest record, stay: they decide which later windows are
        // partial.
        let latest = over.iter().max_by_key(|(_, swap)| swap.seen.latest_time).map(|(id, _)| **id);
        let is_needed = |id| Some(id) == latest || shards().any(|shard| shard.emitter.set_aside.needs(id));
        over.iter().rev().skip(1).map(|(id, _)| **id).filter(|&id| !is_needed(id)).collect()
    }
}

impl Step for WindowStep {
    fn push(&mut self, _port: usize, batches: &[Arc<Batch>]) {
        // Count and global windows that the end of the input closes get this time, whichever worker has them.
        let are_counted = self.shards.iter().any(|shard| shard.logic.assigners.are_counted());
        let latest = batches.iter().filter(|_| are_counted).flat_map(|batch| &batch.times).max();
        for shard in &mut self.shards {
            shard.seen.latest_time =
                shard.seen.latest_time.max(latest.map_or(Timestamp::MIN, |&time| Timestamp(time)));
            shard.feed(batches);
        }
    }

    fn advance(&mut self, _port: usize, frontier: Frontier) {
        self.input = frontier;
    }

    fn tick(&mut self, now: Timestamp) {
        self.shards.iter_mut().for_each(|shard| shard.tick(now));
    }

    fn watches_clock(&self) -> bool {
        self.shards.iter().any(|shard| shard.logic.assigners.timing.emit.every().is_some())
    }

    fn lack_until(&mut self, time: Timestamp) {
        // Count and global windows give a record that came behind the watermark the time just ahead of it.
        let counted = self.shards.iter().filter(|shard| shard.logic.assigners.are_counted());
        let time =
            counted.map(|shard| Timestamp(shard.clock.watermark.0.saturating_add(1))).fold(time, Ord::max);
        for assigners in self.shards.iter_mut().map(|shard| &mut shard.logic.assigners) {
            assigners.lacks_until = assigners.lacks_until.max(Some(time));
        }
    }

    fn has_rows(&self) -> bool {
        self.shards.iter().any(Shard::has_rows)
    }

    fn is_settled(&self) -> bool {
        self.shards.iter().all(|shard| shard.is_settled(self.input.watermark))
    }

    fn work(&mut self, workers: &Workers) -> Result<Output> {
        let watermark = self.input.watermark;
        let emitted_at = self.watermark();
        let rows = self.shards.iter().map(|shard| shard.waiting_rows() + shard.rows_to_fire(watermark)).max();
        workers.each(&mut self.shards, rows.unwrap_or(0), |shard| {
            shard.emitter.watermark = emitted_at;
            shard.work(watermark)
        })?;
        let mut output = Output::default();
        self.shards.iter_mut().for_each(|shard| output.append(std::mem::take(&mut shard.emitter.output)));
        Ok(output)
    }

    fn frontier(&self) -> Frontier {
        Frontier { watermark: self.watermark(), final_until: self.final_until(), is_idle: self.input.is_idle }
    }

    fn prepare_switch(&self, logic: &mut dyn Logic) -> Result<()> {
        let WindowInstances { workers, schedules } = downcast(logic)?;
        self.progress().note_swap(workers);
        let shards = self.shards.iter().zip(workers);
        *schedules = shards.map(|(shard, logic)| shard.schedule_under(logic)).collect::<Result<_>>()?;
        Ok(())
    }

    fn switch(&mut self, logic: &mut dyn Logic) {
        let Ok(WindowInstances { workers, schedules }) = downcast(logic) else { return };
        self.least_watermark = self.watermark();
        let shards = self.shards.iter_mut().zip(std::mem::take(workers)).zip(schedules.drain(..));
        *workers = shards.map(|((shard, logic), schedule)| shard.switch(logic, schedule)).collect();
    }

    fn freeze(&mut self, changes: &mut Changes) -> Result<Option<Box<dyn Frozen>>> {
        let mut frozen = FrozenWindows {
            progress: self.progress(),
            flushes: Vec::new(),
            updates: Vec::new(),
            _tables: None,
        };
        for shard in &mut self.shards {
            shard.unaligned.keyed.freeze(changes)?;
            shard.emitter.set_aside.freeze(changes)?;
            frozen.flushes.push(shard.aligned.panes.freeze(SPARE_REWRITE_BYTES));
        }
        Ok(Some(Box::new(frozen)))
    }

    fn install(&mut self, frozen: &mut dyn Frozen, snapshot: &Snapshot) {
        let Ok(FrozenWindows { flushes, updates, _tables, .. }) = downcast(frozen) else { return };
        for (shard, update) in self.shards.iter_mut().zip(updates.drain(..)) {
            shard.aligned.panes.install(update, snapshot.clone());
            shard.unaligned.keyed.install(snapshot.clone());
        }
        *_tables = Some(Box::new(Vec::from_iter(flushes.drain(..).map(PaneFlush::into_tables))));
    }

    fn next_close(&self) -> Option<Timestamp> {
        let next = |shard: &Shard| {
            let aligned = shard.aligned.schedule.due.first().map(|due| due.at);
            let due = aligned.into_iter().chain(shard.unaligned.keyed.next_wake()).min()?;
            Some(shard.logic.assigners.timing.watermark_that_closes(due)).filter(|at| at.is_valid())
        };
        self.shards.iter().filter_map(next).min()
    }

    /// Whether sessions are being migrated, which [`Step::sweep`] does a little of. Panes are migrated by
    /// checkpoints.
    fn sweeps(&self) -> bool {
        self.shards.iter().any(|shard| shard.unaligned.keyed.is_scanning())
    }

    fn sweep(&mut self) -> Result<()> {
        let shard = self.shards.iter_mut().find(|shard| shard.unaligned.keyed.is_scanning());
        shard.map_or(Ok(()), Shard::sweep)
    }

    fn shrink_to(&mut self, budget: usize) {
        let share = budget / self.shards.len();
        for shard in &mut self.shards {
            shard.unaligned.keyed.shrink_to(share);
            shard.aligned.blocks.budget = share;
        }
    }

    fn metrics(&self) -> StateMetrics {
        let sum = |figure: fn(&Shard) -> u64| self.shards.iter().map(figure).sum::<u64>();
        let sessions = self.shards.iter().map(|shard| shard.unaligned.opened).sum::<i64>().max(0) as u64;
        let stuck = sum(|shard| shard.aligned.panes.counts().stuck + shard.unaligned.stuck.len() as u64);
        let reason = self.shards.iter().find_map(|shard| shard.emitter.set_aside.reason());
        StateMetrics {
            accumulators: sum(|shard| shard.aligned.panes.entries()) + sessions,
            stale_in_panes: sum(|shard| shard.aligned.panes.counts().stale),
            stale_sessions: if self.sweeps() { sessions.max(1) } else { 0 },
            unfinished: sum(|shard| shard.emitter.set_aside.len() as u64),
            stuck,
            set_aside_reason: reason
                .or((stuck > 0).then_some("its state could not be merged or migrated"))
                .map(str::to_owned),
            unwritten_bytes: sum(|shard| {
                (shard.aligned.panes.unwritten_bytes() + shard.unaligned.keyed.unwritten_bytes()) as u64
            }),
            spent_assigners: self.spent_assigners(),
        }
    }

    /// One key's open windows, finished as of now.
    fn lookup(&mut self, key: &[u8]) -> Result<Vec<Value>> {
        let owner = KeyHash::of(key).group().owner(self.shards.len());
        self.shards[owner].peek(key)
    }
}
