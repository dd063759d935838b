//! Makes a change at one point of the stream: all of it, or none.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::Result;
use mullion_model::Diagnostic;
use mullion_model::pipeline::Stream;
use mullion_state::StepId;

use super::command::{Change, Changed, Refusal};
use super::state::{Driver, PendingChange, Phase, SourceState};
use crate::checkpoint::Manifest;
use crate::deployment::DeployedStep;
use crate::graph::StepChange;
use crate::request::RequestError;
use crate::sinks::{SinkChange, Undelivered};
use crate::step::Restore;

impl Driver {
    /// Makes the pending change between two rounds. Where the round cannot end, because the pipeline is paused or a
    /// sink is stalled, it makes it at once.
    pub(super) fn change_if_possible(&mut self) -> Result<()> {
        let Some(mut pending) = self.pending.take() else { return Ok(()) };
        let can_go_on = !self.is_paused && self.graph.has_rows() && !self.is_held_by_sinks();
        let holdup = self.holdup().filter(|_| !can_go_on);
        let Change { steps, reopened, sources, sinks, .. } = &*pending.change;
        let must_wait = if !reopened.is_empty() {
            self.round.is_some() || !self.checkpointer.holds_all_state()
        } else {
            // A sink's old and new connectors take over from each other in a checkpoint.
            self.round.is_some() || !sinks.is_empty() && self.checkpointer.is_in_flight()
        };
        let refusal = match holdup {
            _ if self.phase == Phase::Ending && (steps.len(), reopened.len(), sources.len()) != (0, 0, 0) => {
                RequestError::Ended
            }
            Some(holdup) if must_wait && !reopened.is_empty() => RequestError::Refused(
                Diagnostic::new(format!("another `parallelism` needs a checkpoint, and {holdup}"))
                    .help("apply the other changes first"),
            ),
            None if must_wait => {
                if !reopened.is_empty() && self.round.is_none() {
                    pending.holding_since.get_or_insert_with(Instant::now);
                    if !self.checkpointer.is_in_flight() {
                        self.begin_checkpoint(true)?;
                    }
                }
                self.pending = Some(pending);
                return Ok(());
            }
            _ => return self.make_change(pending),
        };
        drop(pending.reply.send(Err(Refusal { error: refusal, change: pending.change })));
        Ok(())
    }

    fn make_change(
        &mut self,
        PendingChange { mut change, reply, holding_since }: PendingChange,
    ) -> Result<()> {
        let started = holding_since.unwrap_or_else(Instant::now);
        let checkpoint_follows = !self.checkpointer.is_in_flight() && !self.graph.has_rows();
        let mut sources = self.next_sources(&change);
        let checked = self.assess_sinks(&change, checkpoint_follows).and_then(|undelivered| {
            self.reopen_steps(&mut change)?;
            let frontiers = Vec::from_iter(sources.iter().map(SourceState::frontier));
            Ok((undelivered, self.graph.change(&frontiers, &change.program.steps, &mut change.steps)?))
        });
        let (undelivered, old_nodes) = match checked {
            Ok(checked) => checked,
            Err(error) => {
                drop(reply.send(Err(Refusal { error: error.into(), change })));
                return Ok(());
            }
        };

        let Change { program, steps, sources: attached, sinks, drop_sinks, .. } = *change;
        let mut opened = Vec::new();
        for attached in attached {
            let source = sources.iter_mut().find(|source| source.name() == attached.name);
            opened.extend(source.map(|source| source.attach(attached)));
        }
        self.sources = sources;
        let old_program = std::mem::replace(&mut self.program, program);
        self.plan_feed(opened);
        let changes_sinks = !sinks.is_empty();
        let mut dropped = BTreeMap::new();
        for sink in sinks {
            let name = sink.name().to_owned();
            let may_lose_rows = drop_sinks.contains(&name);
            dropped.insert(name, self.sinks.change(sink, checkpoint_follows, may_lose_rows)?);
            self.stalled_since = None;
        }
        self.note_empty_starts(|id| old_program.step(id).map(|step| &step.deployed));
        self.checkpointer.note_change();
        if changes_sinks && checkpoint_follows {
            self.begin_checkpoint(false)?;
        }
        self.round.get_or_insert_default();
        if self.is_paused && self.graph.stall().is_none() {
            self.is_paused = false;
            self.registry.update(|metrics| metrics.pause_reason = None);
            tracing::info!("resumed");
        }
        self.registry.recent.retain(|stream| self.program.has(stream));
        self.publish();
        let standstill = started.elapsed();
        self.note_standstill(standstill);
        drop(reply.send(Ok(Changed {
            at: Instant::now(),
            standstill,
            undelivered,
            dropped,
            _old: (old_program, steps, old_nodes),
        })));
        Ok(())
    }

    /// The sources under the change's program. Those that stay keep their counts.
    fn next_sources(&self, change: &Change) -> Vec<SourceState> {
        let running = |name: &str| self.sources.iter().find(|source| source.name() == name);
        let mut sources = SourceState::all_of(&change.program, |name| {
            let attached = change.sources.iter().find(|source| source.name == name).map(|it| &it.progress);
            attached.or(running(name).map(|source| &source.progress)).cloned().unwrap_or_default()
        });
        for source in &mut sources {
            if let Some(old) = running(source.name()) {
                let is_reopened =
                    change.sources.iter().any(|it| it.name == old.name() && Some(it.source.id) != old.id);
                source.id = old.id;
                source.is_idle = old.is_idle && !is_reopened;
                source.metrics.continue_from(&old.metrics);
            }
        }
        sources
    }

    /// Refuses to give up rows that the user has not agreed to.
    fn assess_sinks(
        &self,
        change: &Change,
        checkpoint_follows: bool,
    ) -> Result<BTreeMap<String, Undelivered>> {
        let assess = |sink: &SinkChange| {
            let (name, undelivered) = (sink.name().to_owned(), self.sinks.assess(sink, checkpoint_follows));
            if undelivered.lost > 0 && !change.drop_sinks.contains(&name) {
                let message = format!(
                    "sink `{name}` has yet to deliver {} rows, which would be lost",
                    undelivered.lost
                );
                let help =
                    format!("wait until it has delivered them, or give them up with --drop-sink {name}");
                return Err(Diagnostic::new(message).help(help).into());
            }
            Ok((name, undelivered))
        };
        change.sinks.iter().map(assess).collect()
    }

    /// Restores the steps that cannot switch in place, from a checkpoint that holds them just as they are.
    fn reopen_steps(&self, change: &mut Change) -> Result<()> {
        if change.reopened.is_empty() {
            return Ok(());
        }
        let snapshot = &self.checkpointer.snapshot;
        let progress = &Manifest::read(snapshot)?.progress;
        for (id, logic) in std::mem::take(&mut change.reopened) {
            let Some((old, new)) = self.program.step(id).zip(change.program.step(id)) else { continue };
            let from =
                Restore { is_swapped: !new.has_operators_of(old), ..Restore::of(new, progress, snapshot) };
            change.steps.insert(id, StepChange::Start(logic.restore(from)?));
        }
        Ok(())
    }

    /// A step with some state that it did not have `before` lacks all the records that were read so far.
    pub(super) fn note_empty_starts<'a>(&mut self, before: impl Fn(StepId) -> Option<&'a DeployedStep>) {
        for step in
            self.program.clone().steps.iter().filter(|it| it.deployed.starts_empty_after(before(it.id())))
        {
            if let Some(time) = self.read_up_to(step.spec.inputs.iter().map(|input| &input.value)) {
                self.lack_until(&Stream::Step(step.name().into()), time);
            }
        }
    }
}
