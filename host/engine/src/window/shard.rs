//! One worker's share of a window step: a state machine with no thread, clock or sandbox in it.
//!
//! Each row is judged by the watermark that it carries, and windows fire once all rows are taken. The result must equal
//! that of firing after every record. So before a row that would change a window which should have expired, the shard
//! stops and advances its clock first.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use mullion_model::key::Keys;
use mullion_model::operator::Selection;
use mullion_model::{Timestamp, json};
use mullion_state::{Keyed, Panes, Snapshot, StepId};
use serde_json::Value;

use super::aggregates::Declined;
use super::aligned::AlignedWindows;
use super::assigner::TimeExtent;
use super::clock::{Clock, Settings};
use super::emit::{Emitter, FiredWindows, finish};
use super::logic::WindowLogic;
use super::notes::{changes_of_unaligned, forget_changes, note};
use super::piece::{Piece, Placement};
use super::refresh::Refresh;
use super::schedule::{FiringSchedule, ScheduledFiring};
use super::set_aside::SetAside;
use super::unaligned::UnalignedWindows;
use crate::batch::Batch;
use crate::output::Output;
use crate::worklist::{Breaker, Worklist};

/// A shard hands over its rows once it has this many, so that a large firing flows on in parts.
const OUTPUT_ROWS: usize = 16 << 10;

struct Job {
    batch: Arc<Batch>,
    /// The batch's keys and this shard's rows, once it has looked.
    started: Option<(Arc<Keys>, Worklist)>,
}

pub(super) struct Shard {
    pub(super) groups: Range<usize>,
    pub(super) logic: WindowLogic,
    pub(super) clock: Clock,
    /// The watermark that it is in the middle of advancing to. No row is taken until it is there.
    pub(super) goal: Option<Timestamp>,
    /// The advance to `goal` expires windows up to here, even if `allowed_lateness` has grown since it began.
    /// Otherwise windows that it has fired already would stay open.
    pub(super) goal_horizon: Timestamp,
    pub(super) seen: TimeExtent,
    pub(super) aligned: AlignedWindows,
    pub(super) unaligned: UnalignedWindows,
    pub(super) refresh: Refresh,
    pub(super) emitter: Emitter,
    jobs: VecDeque<Job>,
}

impl Shard {
    pub(super) fn open(
        step: StepId,
        groups: Range<usize>,
        mut logic: WindowLogic,
        clock: Clock,
        snapshot: &Snapshot,
    ) -> Result<Self> {
        let panes = Panes::open(step, groups.clone(), logic.aggregates.tags(), snapshot.clone())?;
        let aligned = AlignedWindows::new(panes, &mut logic.assigners, clock)
            .context("cannot work out which windows are open")?;
        let unaligned = UnalignedWindows {
            keyed: Keyed::open(step, groups.clone(), snapshot.clone())?,
            opened: 0,
            stuck: Default::default(),
        };
        let set_aside = SetAside::open(step, &groups, snapshot)?;
        let emitter = Emitter {
            output: Output::default(),
            set_aside,
            breaker: Breaker::default(),
            watermark: logic.assigners.output_watermark(clock),
        };
        Ok(Self {
            groups,
            logic,
            clock,
            goal: None,
            goal_horizon: Timestamp::MIN,
            seen: TimeExtent::NOTHING,
            aligned,
            unaligned,
            refresh: Refresh::default(),
            emitter,
            jobs: VecDeque::new(),
        })
    }

    /// The schedule that it would have under `logic`, where that has another assigner or another `emit`.
    pub(super) fn schedule_under(&self, logic: &mut WindowLogic) -> Result<Option<FiringSchedule>> {
        let (old, new) = (&self.logic.assigners, &mut logic.assigners);
        if (old.current.id, old.timing.mode()) == (new.current.id, new.timing.mode()) {
            return Ok(None);
        }
        let clock = new.clock_after(old.timing.mode(), self.clock);
        Ok(Some(FiringSchedule::of(&self.aligned.panes, new, clock)?))
    }

    /// Goes on under other operators or settings, and returns the old ones.
    pub(super) fn switch(&mut self, logic: WindowLogic, schedule: Option<FiringSchedule>) -> WindowLogic {
        self.goal_horizon = self.clock_at_goal().horizon;
        let old = std::mem::replace(&mut self.logic, logic);
        if let Some(schedule) = schedule {
            self.aligned.switch(schedule);
            self.refresh.restart();
        }
        if old.assigners.current.id != self.logic.assigners.current.id {
            self.seen = TimeExtent::NOTHING;
        }
        if old.input != self.logic.input {
            self.jobs
                .iter_mut()
                .for_each(|job| job.batch = Arc::new(job.batch.with_schema(&self.logic.input)));
        }
        let tags = self.logic.aggregates.tags();
        if old.aggregates.tags().iter().any(|tag| !tags.contains(tag)) || !self.unaligned.stuck.is_empty() {
            self.unaligned.stuck.clear();
            self.unaligned.keyed.start_scan();
        }
        self.aligned.panes.retag(tags);
        self.emitter.breaker = Breaker::default();
        self.resume_after(old.assigners.timing.settings());
        old
    }

    /// Goes on with state that was kept under `before`, after a restart or a switch. The schedule must be up to date.
    /// What has to be done for each key is left to the sweep.
    pub(super) fn resume_after(&mut self, before: Settings) {
        let timing = self.logic.assigners.timing;
        if before.emit != timing.mode() {
            // Every open window is due again, but for those that have fired on their way to expiry. Some key groups
            // may have dropped their slices already.
            let assigners = &self.logic.assigners;
            self.clock = assigners.clock_after(before.emit, self.clock);
            for fired in self.aligned.fired.values_mut() {
                let horizon = fired.complete_until().min(self.goal_horizon);
                let done = assigners.clock_after(before.emit, Clock { horizon, ..self.clock });
                *fired = ScheduledFiring::through(done.closed);
            }
            self.aligned.late_updates.clear();
            self.refresh = Refresh::default();
            if timing.emit.every().is_some() {
                self.refresh.untracked = true;
                self.unaligned.keyed.start_scan();
            } else {
                forget_changes(&mut self.aligned.panes);
            }
        }
        if timing.ttl.unwrap_or(Duration::MAX) < before.ttl.unwrap_or(Duration::MAX) {
            self.unaligned.keyed.start_scan();
        }
        self.emitter.set_aside.retry_all();
    }

    /// Its clock once it has finished the advance that is under way, if one is.
    pub(super) fn clock_at_goal(&self) -> Clock {
        let at = |goal| self.clock.at(goal, self.logic.assigners.timing).expired_until(self.goal_horizon);
        self.goal.map_or(self.clock, at)
    }

    pub(super) fn feed(&mut self, batches: &[Arc<Batch>]) {
        self.jobs.extend(batches.iter().map(|batch| Job { batch: batch.clone(), started: None }));
    }

    /// Whether some rows are not yet in the state, or some of their results not yet out.
    pub(super) fn has_rows(&self) -> bool {
        !self.jobs.is_empty() || !self.aligned.late_updates.is_empty()
    }

    pub(super) fn waiting_rows(&self) -> usize {
        self.jobs.iter().map(|job| job.batch.rows.len).sum()
    }

    pub(super) fn is_settled(&self, watermark: Timestamp) -> bool {
        let goal = self.clock.at(watermark, self.logic.assigners.timing);
        !self.has_rows() && self.goal.is_none() && self.clock == goal && !self.must_fire(watermark)
    }

    /// At most about how many rows it will emit on the way to `watermark`.
    pub(super) fn rows_to_fire(&self, watermark: Timestamp) -> usize {
        if self.must_fire(watermark) {
            self.aligned.panes.entries() as usize + self.unaligned.keyed.cached()
        } else {
            0
        }
    }

    fn must_fire(&self, watermark: Timestamp) -> bool {
        let goal = self.clock.at(watermark, self.logic.assigners.timing);
        self.aligned.has_work(goal)
            || self.unaligned.keyed.is_due(goal.closed)
            || self.refresh.is_pending()
            || self.emitter.set_aside.wants_retry()
    }

    /// Takes its rows and then advances to `watermark`, until it is done, has enough to hand over, or stalls.
    pub(super) fn work(&mut self, watermark: Timestamp) -> Result<()> {
        while self.emitter.output.stall.is_none() && self.emitter.output.rows() < OUTPUT_ROWS {
            if self.refresh.is_under_way() {
                self.refresh()?;
            } else if self.goal.is_some() {
                self.advance()?;
            } else if let Some(mut job) = self.jobs.pop_front() {
                if self.take_rows(&mut job)? {
                    self.jobs.push_front(job);
                }
            } else if self.refresh.is_pending() && self.clock.watermark >= watermark {
                self.refresh()?;
            } else if self.is_settled(watermark) {
                break;
            } else {
                self.goal = Some(watermark);
            }
        }
        Ok(())
    }

    pub(super) fn tick(&mut self, now: Timestamp) {
        self.refresh.tick(now, self.logic.assigners.timing.emit, &self.aligned.panes);
    }

    fn refresh(&mut self) -> Result<()> {
        let Self { groups, logic, clock, aligned, unaligned, emitter, refresh, .. } = self;
        refresh.work(groups, logic, *clock, aligned, unaligned, emitter)
    }

    fn note_unaligned_changes(&mut self, keys: &Keys, rows: &[u32]) {
        if self.logic.assigners.timing.emit.every().is_some() {
            note(&mut self.aligned.panes, changes_of_unaligned(), keys, rows.iter().copied());
        }
    }

    /// Visits a few more keys of a sweep, and has the next refresh look at them too.
    pub(super) fn sweep(&mut self) -> Result<()> {
        let keys = self.unaligned.sweep(&mut self.logic)?;
        self.note_unaligned_changes(&keys, &Vec::from_iter(0..keys.hashes.len() as u32));
        Ok(())
    }

    /// Does one part of the way to its goal.
    fn advance(&mut self) -> Result<()> {
        let goal = self.clock_at_goal();
        let Self { groups, logic, aligned, unaligned, emitter, .. } = self;
        let scope = self.refresh.scope(logic.assigners.timing.emit);
        let end = self.seen.latest_time.max(Timestamp(self.clock.watermark.0.saturating_add(1)));
        let worked = aligned.refire(logic, self.clock, emitter)?
            || emitter.set_aside.wants_retry() && emitter.retry(logic)?
            || aligned.fire(groups, scope, logic, (self.clock, goal), emitter)?
            || unaligned.fire(
                logic,
                goal,
                if goal.watermark == Timestamp::MAX { end } else { Timestamp::MAX },
                emitter,
            )?;
        if !worked {
            aligned.schedule.expire(goal.horizon, &mut aligned.panes);
            aligned.fired.clear();
            self.clock = goal;
            self.goal = None;
        }
        Ok(())
    }

    /// Tries the job's next piece. Returns whether there was one.
    fn take_rows(&mut self, Job { batch, started }: &mut Job) -> Result<bool> {
        let (keys, list) = match started {
            Some(started) => started,
            None => {
                let keys = batch.keys(&self.logic.key)?;
                let list = Worklist::new(own_rows(&keys, &self.groups));
                started.insert((keys, list))
            }
        };
        let Some(rows) = list.piece() else { return Ok(false) };
        match self.add(batch, keys, rows)? {
            Ok(placed) => {
                let latest_time = rows[..placed.rows].iter().map(|&row| batch.times[row as usize]).max();
                self.seen.latest_time = self.seen.latest_time.max(Timestamp(latest_time.unwrap_or(i64::MIN)));
                if !placed.late.is_empty() {
                    self.emitter.output.late.push(batch.rows.take(&placed.late)?);
                }
                self.logic.policy.breaker.passed(placed.rows);
                self.goal = placed.advance_to;
                list.advance(placed.rows);
            }
            Err(Declined::Rows(rejected)) => {
                list.reject(&rejected.iter().map(|rejected| rejected.0).collect::<Vec<_>>());
                self.logic.policy.breaker.passed(rejected.len());
                let letters = rejected
                    .into_iter()
                    .map(|(row, reason)| batch.dead_letter(row, &self.logic.policy.step, reason));
                self.emitter.output.dead.extend(letters);
            }
            Err(Declined::Fault(fault)) => {
                self.logic.policy.fault(fault, batch, list, &mut self.emitter.output)
            }
        }
        Ok(true)
    }

    fn add(&mut self, batch: &Batch, keys: &Keys, rows: &[u32]) -> Result<Result<Placement, Declined>> {
        let counts = self.logic.assigners.current.description.ordinals;
        let ordinals = counts.then(|| self.unaligned.ordinals(keys, rows)).transpose()?;
        let selection = Selection { times: ordinals.as_ref().unwrap_or(&batch.times), ..batch.select(rows) };
        let assignment = match self.logic.assigners.current.assign(selection) {
            Ok(assignment) => assignment,
            Err(refusal) => return Ok(Err(Declined::new(refusal, rows))),
        };
        let piece = Piece { batch, keys, rows, assignment: &assignment };
        if self.logic.assigners.current.description.merging || self.logic.assigners.are_counted() {
            let ends = assignment.windows.ends.iter().copied();
            let latest_end = if counts { i64::MAX } else { ends.max().unwrap_or(i64::MIN) };
            self.seen.latest_end = self.seen.latest_end.max(Timestamp(latest_end));
            let mut placed = self.unaligned.add(&piece, &mut self.logic, self.clock, &mut self.emitter)?;
            if let Err(Declined::Rows(rejected)) = &mut placed {
                // Without the first rejected row, a later one may reach no aggregate: it may fall between two count
                // windows, or be late for lack of a session to join. Such rows are tried again.
                let first = rejected.first().map(|&(row, _)| row);
                let has_gaps = counts && (0..rows.len()).any(|row| assignment.of(row).is_empty());
                let merges = self.logic.assigners.current.description.merging;
                let may_be_late = |row: usize| merges && batch.times[row] <= batch.watermarks[row];
                rejected.retain(|&(row, _)| Some(row) == first || !(has_gaps || may_be_late(row as usize)));
            }
            Ok(placed.inspect(|placed| self.note_unaligned_changes(keys, &rows[..placed.rows])))
        } else {
            let placed = self.aligned.add(&piece, &mut self.logic, self.clock);
            self.seen.latest_end = self.seen.latest_end.max(self.aligned.schedule.latest_end());
            Ok(placed)
        }
    }

    /// One key's open windows as rows, by end. One that cannot be finished has an `_error` in place of its values.
    pub(super) fn peek(&mut self, key: &[u8]) -> Result<Vec<Value>> {
        let mut firing = FiredWindows::new(&self.logic);
        self.aligned.peek(key, &mut self.logic.assigners, &mut firing)?;
        self.unaligned.peek(key, &mut self.logic.assigners, &mut firing)?;
        let FiredWindows { keys, headers, parts } = firing;
        let mut rows: Vec<u32> = (0..parts.len() as u32).collect();
        rows.sort_by_key(|&row| (headers.windows.ends[row as usize], headers.windows.starts[row as usize]));
        // After one failure the other windows are not tried, since each may cost a time-out while the stream waits.
        let mut failure = None;
        let mut shown = Vec::new();
        for row in rows {
            if failure.is_none() {
                match finish(&mut self.logic, &keys, &headers, Some(&parts), &[row]) {
                    Ok(finished) => shown.push(json::to_value(&finished, 0)),
                    Err(fault) => failure = Some(fault.reason),
                }
            }
            if let Some(reason) = &failure {
                let mut bare = json::to_value(&finish(&mut self.logic, &keys, &headers, None, &[row])?, 0);
                bare["_error"] = reason.as_str().into();
                shown.push(bare);
            }
        }
        Ok(shown)
    }
}

/// The rows whose keys are in `groups`. It has no branch, since which they are cannot be predicted.
fn own_rows(keys: &Keys, groups: &Range<usize>) -> Vec<u32> {
    let (mut rows, mut len) = (vec![0; keys.hashes.len() + 1], 0);
    for (row, hash) in keys.hashes.iter().enumerate() {
        rows[len] = row as u32;
        len += usize::from(usize::from(hash.group().0).wrapping_sub(groups.start) < groups.len());
    }
    rows.truncate(len);
    rows
}
