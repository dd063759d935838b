//! A process step: one shard for each worker, and what they have in common.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use mullion_model::key::{KeyGroup, KeyHash};
use mullion_model::process::{Clock, Timer};
use mullion_model::{Schema, Timestamp, json};
use mullion_state::{Changes, Commit, Snapshot, StepId};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::logic::ProcessLogic;
use super::record::LAST_WAKE;
use super::round::Round;
use super::shard::Shard;
use super::{held, outputs};
use crate::batch::Batch;
use crate::output::Output;
use crate::step::{
    Frozen, Logic, ProgramStep, Progress, Remains, Restore, StateMetrics, Step, StepProgress, downcast,
};
use crate::watermark::Frontier;
use crate::workers::Workers;

/// `state get` shows this many of a key's timers.
const SHOWN_TIMERS: usize = 100;

/// How far a process step has come: its part of a checkpoint, whatever the number of workers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ProcessProgress {
    /// All rows and timers up to this have been handled. It is the watermark of the output.
    watermark: Timestamp,
    /// The watermark that some keys have reached and others not. It takes no row until all have, even if its input's
    /// watermark is lower after a restart or a change.
    goal: Option<Timestamp>,
    /// The latest time among its rows.
    latest_time: Timestamp,
    rows: u64,
    /// Rises with each start and switch, after which a failed migration is tried again.
    term: u64,
    pub(crate) keys: i64,
    pub(crate) stuck: i64,
    /// Some keys may be in older versions, or have timers that were set under another `ttl`.
    unswept: bool,
    ttl: Option<Duration>,
    /// Each schema that its input has had, since held rows outlast swaps.
    layouts: Vec<Schema>,
    pub(crate) remains: Remains,
}

impl Default for ProcessProgress {
    fn default() -> Self {
        let (rows, term, keys, stuck, unswept, ttl, layouts, remains) = Default::default();
        Self {
            watermark: Timestamp::MIN,
            goal: None,
            latest_time: Timestamp::MIN,
            rows,
            term,
            keys,
            stuck,
            unswept,
            ttl,
            layouts,
            remains,
        }
    }
}

impl StepProgress for ProcessProgress {
    const SECTION: &str = "processes";
}

/// Its keys are among the checkpoint's changes already.
impl Frozen for ProcessProgress {
    fn write(&mut self, step: &ProgramStep, _commit: &mut Commit<'_>, progress: &mut Progress) -> Result<()> {
        progress.put(step.name(), self)
    }
}

/// One for each worker.
pub(crate) struct ProcessInstances(pub(crate) Vec<ProcessLogic>);

impl Logic for ProcessInstances {
    fn restore(self: Box<Self>, from: Restore<'_>) -> Result<Box<dyn Step>> {
        let progress = from.progress.get(from.name)?;
        Ok(Box::new(ProcessStep::open(from.id, self.0, progress, from.snapshot, from.is_swapped)?))
    }
}

struct ProcessStep {
    shards: Vec<Shard>,
    batches: VecDeque<Arc<Batch>>,
    /// Its `keys` and `stuck` are out of date: the shards keep those counts.
    progress: ProcessProgress,
    input: Frontier,
    now: Timestamp,
}

impl ProcessStep {
    /// The step as `snapshot` holds it, with one shard for each `logic`. `swapped` says that its operator is another
    /// than the one that it was stored under.
    fn open(
        id: StepId,
        logic: Vec<ProcessLogic>,
        mut progress: ProcessProgress,
        snapshot: &Snapshot,
        swapped: bool,
    ) -> Result<Self> {
        let workers = logic.len();
        progress.term += 1;
        let open = |(worker, logic)| {
            let mut shard = Shard::open(id, KeyGroup::owned_by(worker, workers), logic, snapshot)?;
            shard.term = progress.term;
            if worker == 0 {
                (shard.keys, shard.stuck) = (progress.keys, progress.stuck);
            }
            if swapped || progress.unswept || progress.stuck > 0 || progress.ttl != shard.logic.ttl {
                shard.keyed.start_scan();
            }
            Ok(shard)
        };
        let shards = logic.into_iter().enumerate().map(open).collect::<Result<_>>()?;
        Ok(Self { shards, batches: VecDeque::new(), progress, input: Frontier::START, now: Timestamp::MIN })
    }

    /// A key that is stuck gets its last try before the input's end is final.
    fn sweeps_first(&self, watermark: Timestamp) -> bool {
        watermark == Timestamp::MAX
            && !self.has_rows()
            && self.sweeps()
            && self.count(|shard| shard.stuck) > 0
    }

    fn count(&self, part: impl Fn(&Shard) -> i64) -> u64 {
        self.shards.iter().map(part).sum::<i64>().max(0) as u64
    }
}

impl Step for ProcessStep {
    fn push(&mut self, _port: usize, batches: &[Arc<Batch>]) {
        self.batches.extend(batches.iter().cloned());
    }

    fn advance(&mut self, _port: usize, frontier: Frontier) {
        self.input = frontier;
    }

    fn watches_clock(&self) -> bool {
        true
    }

    fn frontier(&self) -> Frontier {
        Frontier { is_idle: self.input.is_idle, ..Frontier::at(self.progress.watermark) }
    }

    fn tick(&mut self, now: Timestamp) {
        self.now = now;
    }

    fn has_rows(&self) -> bool {
        !self.batches.is_empty()
    }

    fn is_settled(&self) -> bool {
        let watermark = self.progress.goal.unwrap_or(self.input.watermark);
        let reached = self.progress.watermark;
        let has_work = self.shards.iter().any(|shard| shard.has_work(reached, self.now));
        !(self.has_rows() || watermark > reached || has_work || self.sweeps_first(watermark))
    }

    /// Does its next batch, or else some of the way to its input's watermark.
    fn work(&mut self, workers: &Workers) -> Result<Output> {
        let watermark = self.progress.goal.unwrap_or(self.input.watermark);
        if self.sweeps_first(watermark) {
            return self.sweep().map(|()| Output::default());
        }
        let progress = &mut self.progress;
        let batch = self.batches.front().filter(|_| progress.goal.is_none()).cloned();
        let keys = batch.as_ref().map(|batch| batch.keys(&self.shards[0].logic.key)).transpose()?;
        let (mut goal, mut layout) = (watermark, 0);
        if let Some(batch) = &batch {
            goal = batch.watermarks.last().map_or(Timestamp::MIN, |&last| Timestamp(last));
            progress.latest_time =
                batch.times.iter().map(|&time| Timestamp(time)).fold(progress.latest_time, Ord::max);
            let own = held::layout_of(&batch.rows);
            layout = progress.layouts.iter().take_while(|known| **known != own).count();
            if layout == progress.layouts.len() {
                progress.layouts.push(own);
            }
        }
        let round = Round {
            input: batch.as_deref().zip(keys.as_deref()),
            first_number: progress.rows,
            layout: layout as u32,
            layouts: &progress.layouts,
            floor: progress.watermark,
            goal: goal.max(progress.watermark),
            now: self.now,
            latest_time: progress.latest_time,
        };
        let may_fire = |shard: &&Shard| batch.is_none() && shard.has_work(round.goal, round.now);
        let rows = batch.as_ref().map_or(0, |batch| batch.rows.len);
        let load =
            rows + self.shards.iter().filter(may_fire).map(|shard| shard.keyed.cached()).sum::<usize>();
        workers.each(&mut self.shards, load, |shard| shard.work(&round))?;

        let (mut output, mut call_outputs) = (Output::default(), Vec::new());
        let complete = !self.shards.iter().any(|shard| shard.has_work(round.goal, round.now));
        for shard in &mut self.shards {
            output.append(std::mem::take(&mut shard.output));
            call_outputs.append(&mut shard.call_outputs);
        }
        output.batches.extend(outputs::in_order(&call_outputs, batch.as_deref(), round.floor, complete)?);
        progress.goal = (!complete && batch.is_none() && round.goal > round.floor).then_some(round.goal);
        if complete {
            progress.watermark = round.goal;
            progress.rows += rows as u64;
            if batch.is_some() {
                self.batches.pop_front();
            }
            self.shards.iter_mut().for_each(|shard| shard.waiting = None);
        }
        Ok(output)
    }

    fn switch(&mut self, logic: &mut dyn Logic) {
        let Ok(ProcessInstances(logic)) = downcast(logic) else { return };
        if logic[0].input != self.shards[0].logic.input {
            self.batches.iter_mut().for_each(|batch| *batch = Arc::new(batch.with_schema(&logic[0].input)));
        }
        let has_stuck = self.count(|shard| shard.stuck) > 0;
        self.progress.term += 1;
        let switch = |(shard, logic): (&mut Shard, ProcessLogic)| {
            shard.term = self.progress.term;
            if has_stuck || (shard.logic.tag, shard.logic.ttl) != (logic.tag, logic.ttl) {
                shard.keyed.start_scan();
            }
            std::mem::replace(&mut shard.logic, logic)
        };
        *logic = self.shards.iter_mut().zip(std::mem::take(logic)).map(switch).collect();
    }

    fn freeze(&mut self, changes: &mut Changes) -> Result<Option<Box<dyn Frozen>>> {
        for shard in &mut self.shards {
            shard.keyed.freeze(changes)?;
            shard.alarms.freeze(changes)?;
        }
        Ok(Some(Box::new(ProcessProgress {
            keys: self.count(|shard| shard.keys) as i64,
            stuck: self.count(|shard| shard.stuck) as i64,
            unswept: self.sweeps(),
            ttl: self.shards[0].logic.ttl,
            remains: Remains::of(&self.metrics()),
            ..self.progress.clone()
        })))
    }

    fn install(&mut self, _frozen: &mut dyn Frozen, snapshot: &Snapshot) {
        for shard in &mut self.shards {
            shard.keyed.install(snapshot.clone());
            shard.alarms.install(snapshot.clone());
        }
    }

    fn next_close(&self) -> Option<Timestamp> {
        self.shards.iter().filter_map(|shard| shard.keyed.next_wake()).min().filter(|&wake| wake < LAST_WAKE)
    }

    fn sweeps(&self) -> bool {
        self.shards.iter().any(|shard| shard.keyed.is_scanning())
    }

    fn sweep(&mut self) -> Result<()> {
        let shard = self.shards.iter_mut().find(|shard| shard.keyed.is_scanning());
        shard.map_or(Ok(()), |shard| shard.sweep(self.progress.watermark))
    }

    fn shrink_to(&mut self, budget: usize) {
        let share = budget / self.shards.len();
        for shard in &mut self.shards {
            shard.keyed.shrink_to(share - share / 8);
            shard.alarms.shrink_to(share / 8);
        }
    }

    fn metrics(&self) -> StateMetrics {
        let (keys, stuck) = (self.count(|shard| shard.keys), self.count(|shard| shard.stuck));
        let reason = self.shards.iter().find_map(|shard| shard.stuck_reason.as_deref());
        let unwritten =
            |shard: &Shard| (shard.keyed.unwritten_bytes() + shard.alarms.unwritten_bytes()) as i64;
        StateMetrics {
            accumulators: keys,
            stale_sessions: if self.sweeps() { keys.max(1) } else { 0 },
            stuck,
            set_aside_reason: (stuck > 0)
                .then(|| reason.unwrap_or("its state could not be migrated").to_owned()),
            unwritten_bytes: self.count(unwritten),
            ..StateMetrics::default()
        }
    }

    /// Only the operator can read a value or a map, so this shows their sizes, and the timers.
    fn lookup(&mut self, key: &[u8]) -> Result<Vec<Value>> {
        let (hash, workers) = (KeyHash::of(key), self.shards.len());
        let shard = &mut self.shards[hash.group().owner(workers)];
        let slot = shard.keyed.load(hash, key)?;
        let mut row = json::to_value(&shard.key_columns(&[slot])?, 0);
        let record = shard.keyed.peek(slot);
        let shown = |timer: &Timer| {
            let clock = if timer.clock == Clock::Event { "event" } else { "processing" };
            json!({ "clock": clock, "time": timer.time.clamp(Timestamp::FIRST_VALID, Timestamp::LAST_VALID).to_string() })
        };
        row["_value_bytes"] = record.state.value.len().into();
        row["_entries"] = record.state.map.len().into();
        row["_held_rows"] = record.held_rows().into();
        row["_timers"] = record.state.timers.iter().take(SHOWN_TIMERS).map(shown).collect();
        if record.stuck.is_some() {
            row["_error"] = "its state could not be migrated".into();
        }
        let is_live =
            record.tag.is_some_and(|tag| tag.slot == shard.logic.tag.slot) || record.held_rows() > 0;
        shard.keyed.release(slot);
        Ok(Vec::from_iter(is_live.then_some(row)))
    }
}
