//! When the driver takes a checkpoint, and its short part in each: handing over what changed, and installing the result.
//!
//! A checkpoint is also how state leaves memory. So the store never holds anything but a checkpoint.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossbeam_channel::Sender;
use mullion_model::Timestamp;
use mullion_model::sink::CommitId;
use mullion_model::source::Positions;
use mullion_state::{Changes, Header, Snapshot, Store};

use super::{Command, Driver};
use crate::checkpoint::{Checkpoint, Frozen, Written};
use crate::options::Options;
use crate::shadow::Tap;
use crate::status::CheckpointStatus;
use crate::step::Step;
use crate::workers::STACK_BYTES;

/// Sessions are encoded while the stream waits, so a sweep lets no more than this pile up for one checkpoint.
const SWEEP_BACKLOG_BYTES: u64 = 2 << 20;

/// A checkpoint that somebody waited for.
pub(crate) struct Stored {
    pub(crate) snapshot: Snapshot,
    /// False where the pipeline is paused in the middle of a round, and `snapshot` is an earlier one.
    pub(crate) is_current: bool,
}

/// Somebody who waits for the next checkpoint.
pub(crate) struct Waiter {
    /// It needs the state itself in the snapshot, even of a run that has no state folder.
    pub(crate) needs_state: bool,
    /// A shadow, which gets all that its step gets from that checkpoint on.
    pub(crate) tap: Option<(usize, Tap)>,
    pub(crate) reply: Sender<Stored>,
}

impl Waiter {
    /// Answers with an earlier checkpoint. Returns false, for `retain`.
    pub(super) fn turn_away(&self, last: &Snapshot) -> bool {
        drop(self.reply.send(Stored { snapshot: last.clone(), is_current: false }));
        false
    }
}

struct InFlight {
    started: Instant,
    standstill: Duration,
    positions: Positions,
    waiters: Vec<Sender<Stored>>,
}

pub(crate) struct Checkpoints {
    options: Options,
    /// A run with no state folder gets a temporary store when it first needs one.
    store: Option<Arc<Store>>,
    pub(super) snapshot: Snapshot,
    /// Of the last checkpoint that was begun.
    header: Header,
    /// For the next checkpoint, from before the run began.
    removals: Changes,
    in_flight: Option<InFlight>,
    pub(super) wanted: Vec<Waiter>,
    last_begun: Instant,
    changed: bool,
    rows_sent: bool,
    done: Sender<Command>,
}

impl Checkpoints {
    pub(crate) fn new(
        options: Options,
        store: Option<Store>,
        snapshot: Snapshot,
        removals: Changes,
        done: Sender<Command>,
    ) -> Result<Self> {
        let header = snapshot.header()?.map_or_else(Header::fresh, Ok)?;
        let (store, wanted, last_begun) = (store.map(Arc::new), Vec::new(), Instant::now());
        Ok(Self {
            options,
            store,
            snapshot,
            header,
            removals,
            in_flight: None,
            wanted,
            last_begun,
            changed: true,
            rows_sent: false,
            done,
        })
    }

    pub(crate) fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    pub(super) fn note_change(&mut self) {
        self.changed = true;
    }

    pub(super) fn note_rows_sent(&mut self) {
        (self.changed, self.rows_sent) = (true, true);
    }

    /// A checkpoint that follows one with rows records that they were delivered.
    fn has_news(&self) -> bool {
        self.changed || !self.header.delivered
    }

    pub(super) fn time_to_next(&self) -> Duration {
        let is_next = self.in_flight.is_none() && self.has_news();
        if is_next {
            self.options.checkpoint_every.saturating_sub(self.last_begun.elapsed())
        } else {
            Duration::from_secs(60)
        }
    }

    pub(super) fn has_room_to_sweep(&self, unwritten_bytes: u64) -> bool {
        self.store.is_none() || unwritten_bytes < SWEEP_BACKLOG_BYTES
    }
}

impl Driver {
    /// Begins a checkpoint if it is time, or memory is short. Where memory is short and one is still being written,
    /// the stream waits for that.
    pub(super) fn checkpoint_if_due(&mut self, round_is_over: bool) -> Result<()> {
        let options = &self.checkpoints.options;
        let (cache_bytes, unwritten_limit) = (options.record_cache_bytes(), options.unwritten_limit());
        let steps = self.steps.len();
        let (mut unwritten, mut stale_in_panes, mut sweep_waits) = (0, false, false);
        for step in self.steps.iter_mut().filter_map(Step::stateful_mut) {
            step.shrink_to(cache_bytes / steps);
            let figures = step.figures();
            unwritten += figures.unwritten_bytes;
            stale_in_panes |= figures.stale_in_panes > 0;
            sweep_waits |= step.sweeps() && !self.checkpoints.has_room_to_sweep(figures.unwritten_bytes);
        }
        let held: u64 = self.sinks.held_bytes();
        let (state_is_full, sinks_are_full) =
            (unwritten >= unwritten_limit, held >= unwritten_limit && self.checkpoints.rows_sent);
        if state_is_full || sinks_are_full {
            self.await_checkpoint()?;
        }
        let checkpoints = &self.checkpoints;
        let can_serve = |waiter: &Waiter| round_is_over || waiter.tap.is_none();
        let is_due = state_is_full || sinks_are_full || stale_in_panes || sweep_waits;
        let is_due =
            is_due || checkpoints.wanted.iter().any(can_serve) || checkpoints.time_to_next().is_zero();
        if is_due && checkpoints.in_flight.is_none() {
            let waiters: Vec<_> =
                self.checkpoints.wanted.extract_if(.., |waiter| can_serve(waiter)).collect();
            let needs_state =
                state_is_full || stale_in_panes || waiters.iter().any(|waiter| waiter.needs_state);
            self.begin_checkpoint(waiters, needs_state)?;
        }
        Ok(())
    }

    /// Takes checkpoints until one holds all that has happened, and says that the sinks have delivered it.
    pub(crate) fn checkpoint_now(&mut self) -> Result<()> {
        self.await_checkpoint()?;
        while self.checkpoints.changed
            || self.sinks_are_behind()
            || self.checkpoints.has_news() && self.checkpoints.options.state.is_some()
        {
            self.sinks.hurry();
            let waiters = self.checkpoints.wanted.extract_if(.., |waiter| !waiter.needs_state).collect();
            self.begin_checkpoint(waiters, false)?;
            self.await_checkpoint()?;
        }
        Ok(())
    }

    /// The run is ending. A temporary store needs no last checkpoint, and a pause in the middle of a round allows none.
    pub(crate) fn last_checkpoint(&mut self) -> Result<()> {
        self.await_checkpoint()?;
        if self.checkpoints.options.state.is_none() {
            self.checkpoints.store = None;
        }
        if self.scratch.delivering == 0 { self.checkpoint_now() } else { Ok(()) }
    }

    /// The run has failed. Waits for the checkpoint that is being written, whatever becomes of it.
    pub(crate) fn abandon_checkpoint(&mut self) {
        while self.checkpoints.in_flight.is_some()
            && !matches!(self.commands.recv(), Ok(Command::Written(_)) | Err(_))
        {}
    }

    fn sinks_are_behind(&self) -> bool {
        self.sinks.are_behind()
    }

    fn await_checkpoint(&mut self) -> Result<()> {
        while self.checkpoints.in_flight.is_some() {
            self.serve(None)?;
        }
        Ok(())
    }

    fn begin_checkpoint(&mut self, waiters: Vec<Waiter>, needs_state: bool) -> Result<()> {
        self.report_to_relays()?;
        let sinks_are_behind = self.sinks_are_behind();
        let checkpoints = &mut self.checkpoints;
        if needs_state && checkpoints.store.is_none() {
            checkpoints.store = Some(Arc::new(Store::temporary(checkpoints.options.store_cache_bytes())?));
        }
        checkpoints.header.checkpoint.0 += 1;
        checkpoints.header.delivered = !std::mem::take(&mut checkpoints.rows_sent) && !sinks_are_behind;
        (checkpoints.changed, checkpoints.last_begun) = (false, Instant::now());
        let header = checkpoints.header;
        let sinks = self.sinks.prepare(CommitId { lineage: header.lineage, checkpoint: header.checkpoint });
        let started = Instant::now();
        let state = checkpoints.store.clone().map(|store| self.freeze(store)).transpose()?;
        let (mut checkpoint, done) = (Checkpoint { header, sinks, state }, self.checkpoints.done.clone());
        let home = self.checkpoints.options.state.clone().unwrap_or_else(std::env::temp_dir);
        std::thread::Builder::new().name("checkpoint".into()).stack_size(STACK_BYTES).spawn(move || {
            let written = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| checkpoint.write()));
            let written = written.ok().context("its thread failed").flatten();
            let written = written.with_context(|| {
                format!("cannot write a checkpoint in {}; the last one is intact", home.display())
            });
            drop(done.send(Command::Written(Box::new((checkpoint, written)))));
        })?;
        let waiters = waiters.into_iter().map(|waiter| {
            self.scratch.taps.extend(waiter.tap);
            waiter.reply
        });
        let (waiters, positions) = (waiters.collect(), self.source.positions.clone());
        self.checkpoints.in_flight =
            Some(InFlight { started, standstill: started.elapsed(), positions, waiters });
        Ok(())
    }

    fn freeze(&mut self, store: Arc<Store>) -> Result<Frozen> {
        let (mut changes, mut windows) = (std::mem::take(&mut self.checkpoints.removals), Vec::new());
        for (index, step) in
            self.steps.iter_mut().enumerate().filter_map(|(index, step)| Some((index, step.window_mut()?)))
        {
            windows.push((index, step.progress(), step.freeze(&mut changes)?));
        }
        let mut processes = BTreeMap::new();
        for (roster, step) in self.program.roster.steps.iter().zip(&mut self.steps) {
            if let Some(step) = step.process_mut() {
                processes.insert(roster.name.clone(), step.freeze(&mut changes)?);
            }
        }
        let (previous, program, source) =
            (self.checkpoints.snapshot.clone(), self.program.clone(), self.source.clone());
        Ok(Frozen { store, previous, program, source, changes, windows, processes })
    }

    pub(super) fn complete_checkpoint(
        &mut self,
        checkpoint: Checkpoint,
        written: Result<Written>,
    ) -> Result<()> {
        let installing = Instant::now();
        let Some(InFlight { started, standstill, positions, waiters }) = self.checkpoints.in_flight.take()
        else {
            return Ok(());
        };
        let Written { snapshot, updates, bytes } = written?;
        for (step, updates) in updates {
            self.steps[step]
                .window_mut()
                .into_iter()
                .zip([updates])
                .for_each(|(step, updates)| step.install(updates, &snapshot));
        }
        let number = checkpoint.header.checkpoint.0;
        if checkpoint.state.is_some() {
            self.steps.iter_mut().filter_map(Step::process_mut).for_each(|step| step.install(&snapshot));
            self.checkpoints.snapshot = snapshot;
            // The last reference to the written tables is here, and freeing them takes a while.
            let tables = checkpoint.state.map(|state| {
                state.windows.into_iter().flat_map(|window| window.2).map(|flush| flush.into_tables())
            });
            let tables: Vec<_> = tables.into_iter().flatten().collect();
            std::thread::Builder::new().name("release".into()).spawn(move || drop(tables))?;
        }
        if self.checkpoints.options.tells_source {
            drop(self.checkpointed.send(positions));
        }
        self.publish(0);
        let standstill = standstill.max(installing.elapsed());
        self.note_standstill(standstill);
        let (seconds, pause_seconds) = (started.elapsed().as_secs_f64(), standstill.as_secs_f64());
        tracing::debug!(number, bytes, seconds, pause_seconds, "checkpoint complete");
        let (time, state_bytes) =
            (Timestamp::now().to_string(), self.checkpoints.store.as_ref().map_or(0, |store| store.bytes()));
        let status = CheckpointStatus { number, time, seconds, pause_seconds, bytes, state_bytes };
        self.board.post_checkpoint(status, started, !self.checkpoints.changed);
        waiters.iter().for_each(|waiter| {
            drop(waiter.send(Stored { snapshot: self.checkpoints.snapshot.clone(), is_current: true }))
        });
        Ok(())
    }
}
