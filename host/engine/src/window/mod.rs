//! A step that aggregates rows by key and window: one shard for each worker, and what they have in common.

mod agenda;
mod aggregates;
mod aligned;
mod blocks;
mod clock;
mod emit;
mod firing;
mod own;
mod refresh;
mod rules;
mod set_aside;
mod shard;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use mullion_model::key::{KeyGroup, KeyHash};
use mullion_model::{Bounds, Timestamp};
use mullion_state::{Changes, PaneFlush, PaneUpdate, RuleId, Snapshot, StepId};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::batch::Batch;
use crate::board::StateFigures;
use crate::output::Output;
use crate::step::{Remains, Stateful};
use crate::workers::Workers;
use agenda::Due;
pub(crate) use aggregates::{Aggregate, Aggregates, Route};
pub(crate) use clock::Timing;
use clock::{Clock, EmitMode};
pub(crate) use own::KeyWindows;
use rules::{Handover, Seen};
pub(crate) use rules::{Rule, Rules};
pub(crate) use shard::Logic;
use shard::Shard;

/// The runs that one checkpoint rewrites for one worker beyond keeping up. It sets the pace of a migration.
const SPARE_REWRITE_BYTES: u64 = 16 << 20;

/// How far a window step has come: its part of a checkpoint, whatever the number of workers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct WindowProgress {
    clock: Clock,
    /// The watermark that it was advancing to, and the key groups that were ahead of `clock` on the way there.
    goal: Option<Timestamp>,
    fired: Vec<(KeyGroup, Due)>,
    seen: Seen,
    handovers: BTreeMap<RuleId, Handover>,
    #[serde(default)]
    lacks_until: Option<Timestamp>,
    pub(crate) sessions: i64,
    /// Some sessions may be in older versions.
    unswept: bool,
    /// Some changes that no row shows may not be noted as such, since they came under another `emit`.
    untracked: bool,
    emit: Option<EmitMode>,
    pub(crate) remains: Remains,
}

impl Default for WindowProgress {
    fn default() -> Self {
        let (fired, handovers) = Default::default();
        Self {
            clock: Clock::START,
            goal: None,
            fired,
            seen: Seen::NOTHING,
            handovers,
            lacks_until: None,
            sessions: 0,
            unswept: false,
            untracked: false,
            emit: None,
            remains: Remains::default(),
        }
    }
}

impl WindowProgress {
    /// Notes that the rule that has been running was swapped out here, if `logic` says that it was.
    fn hand_over(&mut self, logic: &mut [Logic]) {
        let retired: Vec<RuleId> =
            logic.iter().take(1).flat_map(|logic| &logic.rules.retired).map(|rule| rule.id).collect();
        self.handovers.retain(|id, _| retired.contains(id));
        for id in retired {
            let watermark = self.goal.unwrap_or(self.clock.watermark);
            self.handovers.entry(id).or_insert_with(|| Handover {
                watermark,
                horizon: self.clock.at(watermark, logic[0].rules.timing).horizon,
                seen: std::mem::replace(&mut self.seen, Seen::NOTHING),
            });
        }
        for Logic { rules, .. } in logic {
            rules.handovers = self.handovers.clone();
            rules.lacks_until = self.lacks_until;
        }
    }
}

pub(crate) struct WindowStep {
    shards: Vec<Shard>,
}

impl WindowStep {
    /// The step as `snapshot` holds it, with one shard for each `logic`. `swapped` says that its operators are
    /// other than those that it was stored under.
    pub(crate) fn open(
        id: StepId,
        mut logic: Vec<Logic>,
        mut progress: WindowProgress,
        snapshot: &Snapshot,
        swapped: bool,
    ) -> Result<Self> {
        progress.hand_over(&mut logic);
        let (workers, rules) = (logic.len(), &logic[0].rules);
        if progress.emit.is_some_and(|last| last != rules.timing.mode()) {
            progress.clock = progress.clock.for_another_emit(rules.timing, rules.keeps_for());
            progress.fired.clear();
            // The sweep notes the keys that have windows of their own.
            progress.untracked = rules.timing.emit.every().is_some();
            progress.unswept |= progress.untracked;
        }
        let open = |(worker, logic): (usize, Logic)| {
            let timing = logic.rules.timing;
            let groups = KeyGroup::owned_by(worker, workers);
            let mut shard = Shard::open(id, groups, logic, progress.clock, snapshot)?;
            shard.refresh.untracked = progress.untracked;
            if timing.emit.every().is_none() {
                shard.forget_changes();
            }
            (shard.goal, shard.seen) = (progress.goal, progress.seen);
            shard
                .aligned
                .fired
                .extend(progress.fired.iter().filter(|(group, _)| group.owner(workers) == worker).cloned());
            shard.own.opened = if worker == 0 { progress.sessions } else { 0 };
            if progress.unswept || swapped {
                shard.own.keyed.start_tour();
            }
            shard.emitter.set_aside.retry_all();
            Ok(shard)
        };
        Ok(Self { shards: logic.into_iter().enumerate().map(open).collect::<Result<_>>()? })
    }

    /// Works out all of a switch that can fail, and returns the rest.
    pub(crate) fn prepare_switch(&self, mut logic: Vec<Logic>) -> Result<Switch> {
        self.progress().hand_over(&mut logic);
        let agendas = self
            .shards
            .iter()
            .zip(&mut logic)
            .map(|(shard, logic)| shard.agenda_under(logic))
            .collect::<Result<_>>()?;
        Ok(Switch { logic, agendas })
    }

    /// Returns the old instances, for another thread to drop.
    pub(crate) fn switch(&mut self, switch: Switch) -> Vec<Logic> {
        let switch_shard = |((shard, logic), agenda): ((&mut Shard, Logic), _)| {
            if shard.logic.aggregates.tags() != logic.aggregates.tags() || !shard.own.stuck.is_empty() {
                shard.own.stuck.clear();
                shard.own.keyed.start_tour();
            }
            shard.switch(logic, agenda)
        };
        self.shards.iter_mut().zip(switch.logic).zip(switch.agendas).map(switch_shard).collect()
    }

    pub(crate) fn feed(&mut self, batches: &[Arc<Batch>]) {
        // Count and global windows that the end of the input closes get this time, whichever worker has them.
        let by_tally = self.shards.iter().any(|shard| shard.logic.rules.go_by_tally());
        let latest = batches.iter().filter(|_| by_tally).flat_map(|batch| &batch.times).max();
        for shard in &mut self.shards {
            shard.seen.latest_time =
                shard.seen.latest_time.max(latest.map_or(Timestamp::MIN, |&time| Timestamp(time)));
            shard.feed(batches);
        }
    }

    pub(crate) fn lack_until(&mut self, time: Timestamp) {
        // A tally counts a record that came behind the watermark as just ahead of it.
        let tallied = self.shards.iter().filter(|shard| shard.logic.rules.go_by_tally());
        let time =
            tallied.map(|shard| Timestamp(shard.clock.watermark.0.saturating_add(1))).fold(time, Ord::max);
        for rules in self.shards.iter_mut().map(|shard| &mut shard.logic.rules) {
            rules.lacks_until = rules.lacks_until.max(Some(time));
        }
    }

    pub(crate) fn tick(&mut self, now: Timestamp) {
        self.shards.iter_mut().for_each(|shard| shard.tick(now));
    }

    pub(crate) fn watches_clock(&self) -> bool {
        self.shards.iter().any(|shard| shard.logic.rules.timing.emit.every().is_some())
    }

    pub(crate) fn has_rows(&self) -> bool {
        self.shards.iter().any(Shard::has_rows)
    }

    pub(crate) fn is_settled(&self, watermark: Timestamp) -> bool {
        self.shards.iter().all(|shard| shard.is_settled(watermark))
    }

    pub(crate) fn work(&mut self, workers: &Workers, watermark: Timestamp) -> Result<Output> {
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

    pub(crate) fn progress(&self) -> WindowProgress {
        let shards = || self.shards.iter();
        let clock = shards().map(|shard| shard.clock).min().unwrap_or(Clock::START);
        let goal = shards()
            .filter_map(|shard| shard.goal.or((shard.clock > clock).then_some(shard.clock.watermark)))
            .max();
        let fired = shards().flat_map(|shard| {
            shard.groups.clone().map(|group| KeyGroup(group as u8)).filter_map(move |group| {
                let ahead = (shard.clock > clock).then(|| Due::through(shard.clock.closed));
                Some((group, shard.aligned.fired.get(&group).cloned().max(ahead)?))
            })
        });
        WindowProgress {
            clock,
            goal,
            fired: fired.collect(),
            seen: shards().fold(Seen::NOTHING, |seen, shard| seen.and(shard.seen)),
            handovers: shards().next().map(|shard| shard.logic.rules.handovers.clone()).unwrap_or_default(),
            lacks_until: shards().find_map(|shard| shard.logic.rules.lacks_until),
            sessions: shards().map(|shard| shard.own.opened).sum(),
            unswept: self.sweeps() || shards().any(|shard| !shard.own.stuck.is_empty()),
            untracked: shards().any(|shard| shard.refresh.untracked),
            emit: shards().next().map(|shard| shard.logic.rules.timing.mode()),
            remains: Remains::of(&self.figures()),
        }
    }

    /// The oldest retired rules, as far as nothing needs them any more.
    fn spent_rules(&self) -> Vec<RuleId> {
        let shards = || self.shards.iter();
        let is_over = |&(&id, handover): &(&RuleId, &Handover)| {
            shards().all(|shard| {
                handover.seen.latest_end.previous() <= shard.clock.horizon
                    && shard.aligned.panes.within(id, Bounds::new(i64::MIN, i64::MAX)).next().is_none()
            })
        };
        let handovers = shards().take(1).flat_map(|shard| &shard.logic.rules.handovers);
        let over: Vec<_> = handovers.take_while(is_over).collect();
        // The last of them, and the one with the latest record, tell which later windows are partial.
        let latest = over.iter().max_by_key(|(_, handover)| handover.seen.latest_time).map(|(id, _)| **id);
        let is_needed = |id| Some(id) == latest || shards().any(|shard| shard.emitter.set_aside.needs(id));
        over.iter().rev().skip(1).map(|(id, _)| **id).filter(|&id| !is_needed(id)).collect()
    }

    /// Hands over what changed. [`WindowStep::install`] must come before the next call.
    pub(crate) fn freeze(&mut self, changes: &mut Changes) -> Result<Vec<PaneFlush>> {
        let freeze = |shard: &mut Shard| {
            shard.own.keyed.freeze(changes)?;
            shard.emitter.set_aside.freeze(changes)?;
            Ok(shard.aligned.panes.freeze(SPARE_REWRITE_BYTES))
        };
        self.shards.iter_mut().map(freeze).collect()
    }

    pub(crate) fn install(&mut self, updates: Vec<PaneUpdate>, snapshot: &Snapshot) {
        for (shard, update) in self.shards.iter_mut().zip(updates) {
            shard.aligned.panes.install(update, snapshot.clone());
            shard.own.keyed.install(snapshot.clone());
        }
    }
}

impl Stateful for WindowStep {
    fn watermark(&self) -> Timestamp {
        self.shards
            .iter()
            .map(|shard| shard.logic.rules.output_watermark(shard.clock))
            .min()
            .unwrap_or(Timestamp::MIN)
    }

    fn next_close(&self) -> Option<Timestamp> {
        let next = |shard: &Shard| {
            let aligned = shard.aligned.agenda.due.first().map(|due| due.at);
            let due = aligned.into_iter().chain(shard.own.keyed.next_wake()).min()?;
            Some(shard.logic.rules.timing.watermark_that_closes(due)).filter(|at| at.is_valid())
        };
        self.shards.iter().filter_map(next).min()
    }

    /// Whether sessions are being migrated, which [`Stateful::sweep`] does a little of. Panes are migrated by
    /// checkpoints.
    fn sweeps(&self) -> bool {
        self.shards.iter().any(|shard| shard.own.keyed.is_touring())
    }

    fn sweep(&mut self) -> Result<()> {
        let shard = self.shards.iter_mut().find(|shard| shard.own.keyed.is_touring());
        shard.map_or(Ok(()), Shard::sweep)
    }

    fn shrink_to(&mut self, budget: usize) {
        let share = budget / self.shards.len();
        for shard in &mut self.shards {
            shard.own.keyed.shrink_to(share);
            shard.aligned.blocks.budget = share;
        }
    }

    fn figures(&self) -> StateFigures {
        let sum = |figure: fn(&Shard) -> u64| self.shards.iter().map(figure).sum::<u64>();
        let sessions = self.shards.iter().map(|shard| shard.own.opened).sum::<i64>().max(0) as u64;
        let stuck = sum(|shard| shard.aligned.panes.census().stuck + shard.own.stuck.len() as u64);
        let reason = self.shards.iter().find_map(|shard| shard.emitter.set_aside.reason());
        StateFigures {
            accumulators: sum(|shard| shard.aligned.panes.entries()) + sessions,
            stale_in_panes: sum(|shard| shard.aligned.panes.census().stale),
            stale_sessions: if self.sweeps() { sessions.max(1) } else { 0 },
            unfinished: sum(|shard| shard.emitter.set_aside.len() as u64),
            stuck,
            set_aside_reason: reason
                .or((stuck > 0).then_some("its state could not be merged or migrated"))
                .map(str::to_owned),
            unwritten_bytes: sum(|shard| {
                (shard.aligned.panes.unwritten_bytes() + shard.own.keyed.unwritten_bytes()) as u64
            }),
            spent_rules: self.spent_rules(),
        }
    }

    /// One key's open windows, finished as of now.
    fn peek(&mut self, key: &[u8]) -> Result<Vec<Value>> {
        let owner = KeyHash::of(key).group().owner(self.shards.len());
        self.shards[owner].peek(key)
    }
}

/// A switch that can no longer fail.
pub(crate) struct Switch {
    logic: Vec<Logic>,
    agendas: Vec<Option<agenda::Agenda>>,
}
