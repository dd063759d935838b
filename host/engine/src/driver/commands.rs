//! What other threads ask of the driver.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use crossbeam_channel::Sender;
use serde_json::Value;

use super::{Driver, Interrupted, Waiter};
use crate::checkpoint::{Checkpoint, Written};
use crate::program::Program;
use crate::step::StepLogic;

pub(crate) enum Command {
    /// Go on under another program, with new instances for the steps that it changes.
    Switch {
        program: Arc<Program>,
        logic: Vec<(usize, StepLogic)>,
        reply: Sender<Result<Switched>>,
    },
    /// Take a checkpoint soon.
    Checkpoint(Waiter),
    /// Show one key's open windows.
    Peek {
        step: usize,
        key: Vec<u8>,
        reply: Sender<Result<Vec<Value>>>,
    },
    /// The checkpoint's thread is done. It sends the checkpoint back, since that shares tables with the workers.
    Written(Box<(Checkpoint, Result<Written>)>),
    SinkEnded,
    /// Answer. The driver serves no command before the sinks are on the board.
    Ping(Sender<()>),
    /// Look at whether the run is to stop.
    Wake,
}

pub(crate) struct Switched {
    /// How long the stream stood still.
    pub(crate) standstill: Duration,
    /// The old instances and program. Freeing them takes time that the stream should not pay.
    pub(crate) _old: (Vec<StepLogic>, Arc<Program>),
}

impl Driver {
    /// Carries out a command, or puts it off until the round is over.
    pub(super) fn obey(&mut self, command: Command) -> Result<()> {
        match command {
            Command::Switch { .. } => self.scratch.deferred.push_back(command),
            Command::Checkpoint(waiter) => self.checkpoints.wanted.push(waiter),
            Command::Peek { step, key, reply } => {
                drop(
                    reply
                        .send(self.steps[step].stateful_mut().map_or(Ok(Vec::new()), |step| step.peek(&key))),
                );
            }
            Command::Written(written) => self.complete_checkpoint(written.0, written.1)?,
            Command::SinkEnded => self.sinks.check()?,
            Command::Ping(reply) => drop(reply.send(())),
            Command::Wake => {}
        }
        Ok(())
    }

    pub(super) fn between_rounds(&mut self) -> Result<()> {
        loop {
            self.switch_if_asked(None);
            if !self.scratch.unsettled {
                break;
            }
            self.settle()?;
            self.publish(0);
        }
        self.checkpoint_if_due(true)
    }

    pub(super) fn between_turns(&mut self) -> Result<()> {
        while let Ok(command) = self.commands.try_recv() {
            self.obey(command)?;
        }
        self.checkpoint_if_due(false)
    }

    /// Serves commands until some step has been swapped.
    pub(super) fn wait_for_swap(&mut self, paused: usize) -> Result<()> {
        while !self.switch_if_asked(Some(paused)) {
            if self.board.is_stopping() {
                return Err(Interrupted.into());
            }
            let can_checkpoint = self.scratch.delivering == 0;
            self.checkpoints.wanted.retain(|waiter| {
                can_checkpoint && waiter.tap.is_none() || waiter.turn_away(&self.checkpoints.snapshot)
            });
            if can_checkpoint {
                self.checkpoint_if_due(false)?;
            }
            self.serve(can_checkpoint.then(|| self.checkpoints.time_to_next()))?;
        }
        Ok(())
    }

    /// Returns whether some step got new instances.
    fn switch_if_asked(&mut self, paused: Option<usize>) -> bool {
        let mut switched = false;
        while let Some(Command::Switch { program, logic, reply }) = self.scratch.deferred.pop_front() {
            let changes_steps = !logic.is_empty();
            let result = self.check_waiting_rows(&program, paused).and_then(|()| self.switch(program, logic));
            switched |= changes_steps && result.is_ok();
            drop(reply.send(result));
        }
        switched
    }

    /// Rows that wait behind a pause have the columns that the running operators gave them.
    fn check_waiting_rows(&self, next: &Program, paused: Option<usize>) -> Result<()> {
        let reshaped = |step| self.program.plan.reshaped_up_to(&next.plan, &next.pipeline, step);
        if let Some(name) = paused.filter(|_| self.scratch.delivering > 0).and_then(reshaped) {
            bail!(
                "the pipeline is paused with rows on their way into step `{name}`, whose columns would change\n  help: first swap the operator that fails"
            );
        }
        Ok(())
    }

    /// Every worker switches here, between two calls, so each record meets exactly one version.
    fn switch(&mut self, program: Arc<Program>, logic: Vec<(usize, StepLogic)>) -> Result<Switched> {
        let started = Instant::now();
        let prepare = |(step, logic): (usize, StepLogic)| Ok((step, self.steps[step].prepare_switch(logic)?));
        let prepared: Vec<_> = logic.into_iter().map(prepare).collect::<Result<_>>()?;
        let old_logic =
            prepared.into_iter().filter_map(|(step, switch)| self.steps[step].switch(switch)).collect();
        let old_program = std::mem::replace(&mut self.program, program.clone());
        self.note_empty_starts(&old_program.roster);
        self.checkpoints.note_change();
        self.scratch.unsettled = true;
        self.publish(0);
        self.board.install(program);
        let standstill = started.elapsed();
        self.note_standstill(standstill);
        Ok(Switched { standstill, _old: (old_logic, old_program) })
    }
}
