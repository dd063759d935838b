//! One worker's share of a window step: a state machine with no thread, clock or sandbox in it.
//!
//! Each row is judged by the watermark that it carries, and windows fire when the rows are used up. Where a row
//! could tell the difference from firing after every record, the shard stops before it and catches up first.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result};
use mullion_model::key::{KeyHash, Keys};
use mullion_model::operator::{Assignment, Selection};
use mullion_model::{Schema, Timestamp, json};
use mullion_state::{Keyed, Panes, Snapshot, StepId, WARM_KEYS};
use serde_json::Value;

use super::agenda::Agenda;
use super::aggregates::{Aggregates, Declined};
use super::aligned::Aligned;
use super::clock::Clock;
use super::emit::{Emitter, Firing, finish};
use super::own::Own;
use super::refresh::Refresh;
use super::rules::{Rules, Seen};
use super::set_aside::SetAside;
use crate::batch::Batch;
use crate::output::{FaultPolicy, Output};
use crate::worklist::{Breaker, Worklist};

/// A shard hands over its rows once it has this many, so that a large firing flows on in parts.
const OUTPUT_ROWS: usize = 16 << 10;
/// A piece ends before it has more pairs of row and window than this.
pub(super) const MOST_PAIRS: usize = 1 << 17;

/// All of a window step that a swap can change, for one worker.
pub(crate) struct Logic {
    pub(crate) key: Schema,
    pub(crate) rules: Rules,
    pub(crate) aggregates: Aggregates,
    pub(crate) policy: FaultPolicy,
}

/// Some rows of a batch, with their windows.
pub(super) struct Piece<'a> {
    pub(super) batch: &'a Batch,
    pub(super) keys: &'a Keys,
    pub(super) rows: &'a [u32],
    pub(super) assignment: &'a Assignment,
}

impl Piece<'_> {
    /// At every so many rows, the hashes of the keys from there to the next such row.
    #[inline]
    pub(super) fn keys_ahead(&self, position: usize) -> Option<impl Iterator<Item = KeyHash>> {
        let ahead =
            || self.rows[position..].iter().take(WARM_KEYS).map(|&row| self.keys.hashes[row as usize]);
        position.is_multiple_of(WARM_KEYS).then(ahead)
    }
}

/// What became of a piece.
#[derive(Default)]
pub(super) struct Placed {
    /// This many of its first rows are done.
    pub(super) rows: usize,
    pub(super) late: Vec<u32>,
    /// The next row has to wait until the clock has reached this.
    pub(super) advance_to: Option<Timestamp>,
}

struct Job {
    batch: Arc<Batch>,
    /// The batch's keys and this shard's rows, once it has looked.
    started: Option<(Arc<Keys>, Worklist)>,
}

pub(super) struct Shard {
    pub(super) groups: Range<usize>,
    pub(super) logic: Logic,
    pub(super) clock: Clock,
    /// The watermark that it is in the middle of advancing to. No row is taken until it is there.
    pub(super) goal: Option<Timestamp>,
    pub(super) seen: Seen,
    pub(super) aligned: Aligned,
    pub(super) own: Own,
    pub(super) refresh: Refresh,
    pub(super) emitter: Emitter,
    jobs: VecDeque<Job>,
}

impl Shard {
    pub(super) fn open(
        step: StepId,
        groups: Range<usize>,
        mut logic: Logic,
        clock: Clock,
        snapshot: &Snapshot,
    ) -> Result<Self> {
        let panes = Panes::open(step, groups.clone(), logic.aggregates.tags(), snapshot.clone())?;
        let aligned =
            Aligned::new(panes, &mut logic.rules, clock).context("cannot work out which windows are open")?;
        let own = Own {
            keyed: Keyed::open(step, groups.clone(), snapshot.clone())?,
            opened: 0,
            stuck: Default::default(),
        };
        let set_aside = SetAside::open(step, &groups, snapshot)?;
        let emitter = Emitter {
            output: Output::default(),
            set_aside,
            breaker: Breaker::default(),
            watermark: logic.rules.output_watermark(clock),
        };
        Ok(Self {
            groups,
            logic,
            clock,
            goal: None,
            seen: Seen::NOTHING,
            aligned,
            own,
            refresh: Refresh::default(),
            emitter,
            jobs: VecDeque::new(),
        })
    }

    /// The agenda that it would have under `logic`, where that has another window operator.
    pub(super) fn agenda_under(&self, logic: &mut Logic) -> Result<Option<Agenda>> {
        let changed = logic.rules.current.id != self.logic.rules.current.id;
        Ok(changed.then(|| Agenda::of(&self.aligned.panes, &mut logic.rules, self.clock)).transpose()?)
    }

    /// Goes on under other operators, and returns the old ones.
    pub(super) fn switch(&mut self, logic: Logic, agenda: Option<Agenda>) -> Logic {
        if let Some(agenda) = agenda {
            self.aligned.switch(agenda);
            self.seen = Seen::NOTHING;
        }
        self.aligned.panes.retag(logic.aggregates.tags());
        self.emitter.breaker = Breaker::default();
        self.emitter.set_aside.retry_all();
        std::mem::replace(&mut self.logic, logic)
    }

    pub(super) fn feed(&mut self, batches: &[Arc<Batch>]) {
        self.jobs.extend(batches.iter().map(|batch| Job { batch: batch.clone(), started: None }));
    }

    /// Whether some rows are not yet in the state, or some of their results not yet out.
    pub(super) fn has_rows(&self) -> bool {
        !self.jobs.is_empty() || !self.aligned.retouched.is_empty()
    }

    pub(super) fn waiting_rows(&self) -> usize {
        self.jobs.iter().map(|job| job.batch.rows.len).sum()
    }

    pub(super) fn is_settled(&self, watermark: Timestamp) -> bool {
        let goal = self.clock.at(watermark, self.logic.rules.timing);
        !self.has_rows() && self.goal.is_none() && self.clock == goal && !self.must_fire(watermark)
    }

    /// At most about how many rows it will emit on the way to `watermark`.
    pub(super) fn rows_to_fire(&self, watermark: Timestamp) -> usize {
        if self.must_fire(watermark) {
            self.aligned.panes.entries() as usize + self.own.keyed.cached()
        } else {
            0
        }
    }

    fn must_fire(&self, watermark: Timestamp) -> bool {
        let goal = self.clock.at(watermark, self.logic.rules.timing);
        self.aligned.has_work(goal)
            || self.own.keyed.is_due(goal.closed)
            || self.refresh.is_pending()
            || self.emitter.set_aside.wants_retry()
    }

    /// Takes its rows and then advances to `watermark`, until it is done, has enough to hand over, or stalls.
    pub(super) fn work(&mut self, watermark: Timestamp) -> Result<()> {
        while self.emitter.output.stall.is_none() && self.emitter.output.rows() < OUTPUT_ROWS {
            if self.refresh.is_under_way() {
                self.refresh()?;
            } else if let Some(goal) = self.goal {
                self.advance(goal)?;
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

    /// Does one part of the way to `watermark`.
    fn advance(&mut self, watermark: Timestamp) -> Result<()> {
        let Self { groups, logic, aligned, own, emitter, .. } = self;
        let goal = self.clock.at(watermark, logic.rules.timing);
        let scope = self.refresh.scope(logic.rules.timing.emit);
        let end = self.seen.latest_time.max(Timestamp(self.clock.watermark.0.saturating_add(1)));
        let worked = aligned.refire(logic, self.clock, emitter)?
            || emitter.set_aside.wants_retry() && emitter.retry(logic)?
            || aligned.fire(groups, scope, logic, (self.clock, goal), emitter)?
            || own.fire(
                logic,
                goal,
                if goal.watermark == Timestamp::MAX { end } else { Timestamp::MAX },
                emitter,
            )?;
        if !worked {
            aligned.agenda.expire(goal.horizon, &mut aligned.panes);
            aligned.fired.clear();
            (self.clock, self.goal) = (goal, None);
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

    fn add(&mut self, batch: &Batch, keys: &Keys, rows: &[u32]) -> Result<Result<Placed, Declined>> {
        let counts = self.logic.rules.current.description.ordinals;
        let ordinals = counts.then(|| self.own.ordinals(keys, rows)).transpose()?;
        let selection = Selection { times: ordinals.as_ref().unwrap_or(&batch.times), ..batch.select(rows) };
        let assignment = match self.logic.rules.current.assign(selection) {
            Ok(assignment) => assignment,
            Err(refusal) => return Ok(Err(Declined::new(refusal, rows))),
        };
        let piece = Piece { batch, keys, rows, assignment: &assignment };
        if self.logic.rules.current.description.merging || self.logic.rules.go_by_tally() {
            let ends = assignment.windows.ends.iter().copied();
            let latest_end = if counts { i64::MAX } else { ends.max().unwrap_or(i64::MIN) };
            self.seen.latest_end = self.seen.latest_end.max(Timestamp(latest_end));
            let placed = self.own.add(&piece, &mut self.logic, self.clock, &mut self.emitter)?;
            Ok(placed.inspect(|placed| self.note_own_changes(keys, &rows[..placed.rows])))
        } else {
            let placed = self.aligned.add(&piece, &mut self.logic, self.clock);
            self.seen.latest_end = self.seen.latest_end.max(self.aligned.agenda.latest_end());
            Ok(placed)
        }
    }

    /// One key's open windows as rows, by end. One that cannot be finished has an `_error` in place of its values.
    pub(super) fn peek(&mut self, key: &[u8]) -> Result<Vec<Value>> {
        let mut firing = Firing::new(&self.logic);
        self.aligned.peek(key, &mut self.logic.rules, &mut firing)?;
        self.own.peek(key, &mut self.logic.rules, &mut firing)?;
        let Firing { keys, heads, parts } = firing;
        let mut rows: Vec<u32> = (0..parts.len() as u32).collect();
        rows.sort_by_key(|&row| (heads.windows.ends[row as usize], heads.windows.starts[row as usize]));
        // One failure stands for the rest, since each may cost a time-out while the stream waits.
        let mut failure = None;
        let mut shown = Vec::new();
        for row in rows {
            if failure.is_none() {
                match finish(&mut self.logic, &keys, &heads, Some(&parts), &[row]) {
                    Ok(finished) => shown.push(json::to_value(&finished, 0)),
                    Err(fault) => failure = Some(fault.reason),
                }
            }
            if let Some(reason) = &failure {
                let mut bare = json::to_value(&finish(&mut self.logic, &keys, &heads, None, &[row])?, 0);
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
