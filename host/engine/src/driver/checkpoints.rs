//! The driver's part in checkpoints and migrations.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::state::{Driver, Phase};
use crate::checkpoint::{Completed, Finished, Holdup, Stored, Waiter};
use crate::feed::Order;

impl Driver {
    /// Begins a checkpoint if it is time, somebody waits for one, or memory is short. Returns whether the stream has
    /// to wait, as it does where memory is short and a checkpoint is still being written.
    pub(super) fn checkpoint_if_due(&mut self) -> Result<bool> {
        if self.graph.has_rows() {
            return Ok(false);
        }
        let pressure = self.checkpointer.relieve(&mut self.graph, &self.sinks);
        if self.checkpointer.is_in_flight() {
            return Ok(pressure.is_full);
        }
        let is_due = match self.phase {
            Phase::Opening => false,
            Phase::Starting => !self.checkpointer.has_caught_up(&self.sinks),
            // A change that waits for the last checkpoint to end must not find the next one begun.
            Phase::Running if self.pending.is_some() && !self.is_paused => pressure.is_full,
            Phase::Running => pressure.is_due || self.checkpointer.time_to_next() == Some(Duration::ZERO),
            Phase::Ending => !self.checkpointer.has_caught_up(&self.sinks),
        };
        let is_wanted = self.checkpointer.waiters.iter().any(|waiter| self.can_serve(waiter));
        if is_due || is_wanted && self.phase != Phase::Opening {
            self.begin_checkpoint(pressure.needs_state)?;
        }
        Ok(false)
    }

    /// A shadow starts between two rounds, since it compares whole rounds.
    fn can_serve(&self, waiter: &Waiter) -> bool {
        self.round.is_none() || waiter.shadow.is_none()
    }

    pub(super) fn begin_checkpoint(&mut self, needs_state: bool) -> Result<()> {
        let (waiters, later): (Vec<_>, _) =
            std::mem::take(&mut self.checkpointer.waiters).into_iter().partition(|it| self.can_serve(it));
        self.checkpointer.waiters = later;
        if self.phase == Phase::Ending {
            self.checkpointer.close_temporary_store();
        } else if needs_state || waiters.iter().any(|waiter| waiter.needs_state) {
            self.checkpointer.open_store()?;
        }
        if self.phase != Phase::Running {
            self.sinks.hurry();
        }
        let positions = self.sources.iter().filter_map(|it| Some((it.id?, it.progress.positions.clone())));
        self.checkpointing = positions.collect();
        let sources = self.source_progress();
        self.checkpointer.begin(&self.program, &mut self.graph, &mut self.sinks, sources, waiters)
    }

    pub(super) fn complete_checkpoint(&mut self, finished: Finished) -> Result<()> {
        let Completed { status, unsaved_since, waiters } =
            self.checkpointer.complete(finished, &mut self.graph)?;
        for (source, positions) in std::mem::take(&mut self.checkpointing) {
            if self.options.tells_source {
                self.tell_feed(Order::Checkpointed(source, positions));
            }
        }
        self.publish();
        self.note_standstill(Duration::from_secs_f64(status.pause_seconds));
        self.registry.update(|metrics| metrics.note_checkpoint(status, unsaved_since));
        for waiter in waiters {
            if !waiter.needs_state && self.sinks.has_leavers() {
                self.checkpointer.waiters.push(waiter);
            } else {
                drop(
                    waiter.reply.send(Stored { snapshot: self.checkpointer.snapshot.clone(), holdup: None }),
                );
            }
        }
        Ok(())
    }

    /// Answers those who wait for a checkpoint that cannot come.
    pub(super) fn turn_away_waiters(&mut self) {
        if let Some(stalled) = self.stalled_sink() {
            self.checkpointer.turn_away(&stalled, |_| true);
        } else if self.is_paused {
            let has_rows = self.graph.has_rows();
            self.checkpointer.turn_away(&Holdup::Paused, |it| has_rows || it.shadow.is_some());
        }
    }

    /// Migrates a few keys. Returns whether there are more to do at once.
    pub(super) fn sweep(&mut self) -> Result<bool> {
        let Some(node) = self.graph.steps().find(|node| node.machine.sweeps()) else { return Ok(false) };
        if !self.checkpointer.has_room_to_sweep(node.machine.metrics().unwritten_bytes) {
            return Ok(false);
        }
        let started = Instant::now();
        node.machine.sweep()?;
        self.checkpointer.note_change();
        self.note_standstill(started.elapsed());
        self.publish();
        Ok(true)
    }
}
