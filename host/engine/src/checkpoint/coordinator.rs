//! When a checkpoint is taken, and the stream's short part in each: handing over what has changed, and installing
//! the result.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossbeam_channel::{Receiver, Sender, bounded};
use mullion_model::Timestamp;
use mullion_model::sink::CommitId;
use mullion_state::{Changes, Header, Snapshot, StepId, Store};

use super::writer::{Checkpoint, Finished, FrozenState};
use crate::feed::SourceProgress;
use crate::graph::Graph;
use crate::memory::MemoryBudget;
use crate::program::Program;
use crate::shadow::ShadowInput;
use crate::sinks::Sinks;
use crate::status::CheckpointStatus;
use crate::workers::STACK_BYTES;

/// Sessions are encoded while the stream waits, so a sweep lets no more than this pile up for one checkpoint.
const SWEEP_BACKLOG_BYTES: u64 = 2 << 20;

/// What keeps the stream, and with it the checkpoints, from going on until the user acts.
#[derive(Clone, thiserror::Error, Debug)]
pub(crate) enum Holdup {
    #[error("the pipeline is paused")]
    Paused,
    #[error("sink `{0}` is stalled")]
    StalledSink(String),
}

/// The answer to a [`Waiter`].
pub(crate) struct Stored {
    pub(crate) snapshot: Snapshot,
    /// Why no checkpoint can be taken just now. Then `snapshot` is an earlier one.
    pub(crate) holdup: Option<Holdup>,
}

/// Somebody who waits for the next checkpoint.
pub(crate) struct Waiter {
    /// It needs the state itself in the snapshot, even of a run that has no state folder.
    pub(crate) needs_state: bool,
    /// A shadow, which gets all that its step gets from that checkpoint on.
    pub(crate) shadow: Option<(StepId, ShadowInput)>,
    pub(crate) reply: Sender<Stored>,
}

/// What in the steps and sinks calls for a checkpoint before its time.
pub(crate) struct Pressure {
    /// The stream cannot go on before a checkpoint has begun.
    pub(crate) is_full: bool,
    pub(crate) is_due: bool,
    pub(crate) needs_state: bool,
}

/// A checkpoint that is durable.
pub(crate) struct Completed {
    pub(crate) status: CheckpointStatus,
    /// When it was begun, if anything has happened since.
    pub(crate) unsaved_since: Option<Instant>,
    pub(crate) waiters: Vec<Waiter>,
}

struct InFlight {
    started: Instant,
    standstill: Duration,
    waiters: Vec<Waiter>,
}

pub(crate) struct Checkpointer {
    every: Duration,
    memory: MemoryBudget,
    folder: Option<PathBuf>,
    /// A run with no state folder gets a temporary store when it first needs one.
    store: Option<Arc<Store>>,
    /// Of the last checkpoint that is complete.
    pub(crate) snapshot: Snapshot,
    /// Of the last checkpoint that was begun.
    header: Header,
    last_begun: Instant,
    in_flight: Option<InFlight>,
    pub(crate) waiters: Vec<Waiter>,
    /// Since the last checkpoint was begun.
    has_changed: bool,
    has_sent_rows: bool,
    done: Sender<Finished>,
    /// Gives each checkpoint once it is written, for [`Checkpointer::complete`].
    pub(crate) finished: Receiver<Finished>,
}

impl Checkpointer {
    pub(crate) fn new(
        store: Option<Store>,
        folder: Option<PathBuf>,
        every: Duration,
        memory: MemoryBudget,
    ) -> Result<Self> {
        let snapshot = store.as_ref().map(Store::snapshot).unwrap_or_default();
        let (done, finished) = bounded(1);
        Ok(Self {
            every,
            memory,
            folder,
            store: store.map(Arc::new),
            header: snapshot.header()?.map_or_else(Header::fresh, Ok)?,
            snapshot,
            last_begun: Instant::now(),
            in_flight: None,
            waiters: Vec::new(),
            has_changed: true,
            has_sent_rows: false,
            done,
            finished,
        })
    }

    pub(crate) fn note_change(&mut self) {
        self.has_changed = true;
    }

    pub(crate) fn note_rows_sent(&mut self) {
        self.has_changed = true;
        self.has_sent_rows = true;
    }

    pub(crate) fn is_in_flight(&self) -> bool {
        self.in_flight.is_some()
    }

    /// Whether `snapshot` holds the steps just as they are.
    pub(crate) fn holds_all_state(&self) -> bool {
        self.store.is_some() && !self.has_changed && !self.is_in_flight()
    }

    /// Whether the last checkpoint to begin holds all that has happened, and says that the sinks have delivered it.
    pub(crate) fn has_caught_up(&self, sinks: &Sinks) -> bool {
        !self.has_changed && !sinks.are_behind() && (self.header.delivered || self.folder.is_none())
    }

    /// Absent while one is being written, or there is nothing new. The one after a checkpoint with rows has news too:
    /// that they were delivered.
    pub(crate) fn time_to_next(&self) -> Option<Duration> {
        let has_news = self.has_changed || !self.header.delivered;
        (has_news && !self.is_in_flight()).then(|| self.every.saturating_sub(self.last_begun.elapsed()))
    }

    pub(crate) fn has_room_to_sweep(&self, unwritten_bytes: u64) -> bool {
        self.store.is_none() || unwritten_bytes < SWEEP_BACKLOG_BYTES
    }

    /// Shrinks the steps' caches to their shares of memory, and looks at what is left.
    pub(crate) fn relieve(&self, graph: &mut Graph, sinks: &Sinks) -> Pressure {
        let stateful = graph.steps().filter(|node| node.step.deployed.has_state()).count();
        let (mut unwritten, mut migrates, mut sweep_waits) = (0, false, false);
        for node in graph.steps().filter(|node| node.step.deployed.has_state()) {
            node.machine.shrink_to(self.memory.key_caches() / stateful);
            let metrics = node.machine.metrics();
            unwritten += metrics.unwritten_bytes;
            migrates |= metrics.stale_in_panes > 0;
            sweep_waits |= node.machine.sweeps() && !self.has_room_to_sweep(metrics.unwritten_bytes);
        }
        let state_is_full = unwritten >= self.memory.unwritten();
        let is_full = state_is_full || self.has_sent_rows && sinks.held_bytes() >= self.memory.unwritten();
        Pressure {
            is_full,
            is_due: is_full || migrates || sweep_waits,
            needs_state: state_is_full || migrates,
        }
    }

    /// Gives a run with no state folder a store.
    pub(crate) fn open_store(&mut self) -> Result<()> {
        if self.store.is_none() {
            self.store = Some(Arc::new(Store::temporary(self.memory.store_cache())?));
            self.has_changed = true;
        }
        Ok(())
    }

    /// A temporary store needs no last checkpoint.
    pub(crate) fn close_temporary_store(&mut self) {
        self.store.take_if(|_| self.folder.is_none());
    }

    /// Answers the waiters that `cannot_wait` with the last checkpoint. A pause does not hold up one that is in flight.
    pub(crate) fn turn_away(&mut self, holdup: &Holdup, cannot_wait: impl Fn(&Waiter) -> bool) {
        let is_stuck = matches!(holdup, Holdup::StalledSink(_));
        let in_flight = self.in_flight.iter_mut().filter(|_| is_stuck).map(|it| &mut it.waiters);
        for waiters in in_flight.chain([&mut self.waiters]) {
            for waiter in waiters.extract_if(.., |waiter| cannot_wait(waiter)) {
                let stored = Stored { snapshot: self.snapshot.clone(), holdup: Some(holdup.clone()) };
                drop(waiter.reply.send(stored));
            }
        }
    }

    /// Freezes the steps and has the sinks prepare. No rows may be on their way, and no checkpoint in flight.
    pub(crate) fn begin(
        &mut self,
        program: &Arc<Program>,
        graph: &mut Graph,
        sinks: &mut Sinks,
        sources: BTreeMap<String, SourceProgress>,
        mut waiters: Vec<Waiter>,
    ) -> Result<()> {
        let started = Instant::now();
        self.header.checkpoint.0 += 1;
        self.header.delivered = !std::mem::take(&mut self.has_sent_rows) && !sinks.are_behind();
        self.has_changed = false;
        self.last_begun = started;
        sinks.reach(|stream| graph.frontier(stream));
        let sinks =
            sinks.prepare(CommitId { lineage: self.header.lineage, checkpoint: self.header.checkpoint });
        let mut state = self.store.clone().map(|store| FrozenState {
            store,
            previous: self.snapshot.clone(),
            program: program.clone(),
            sources,
            changes: Changes::default(),
            steps: Vec::new(),
        });
        if let Some(state) = &mut state {
            for node in graph.steps() {
                let frozen = node.machine.freeze(&mut state.changes)?;
                state.steps.extend(frozen.map(|frozen| (node.step.clone(), frozen)));
            }
        }
        self.spawn_writer(Checkpoint { header: self.header, sinks, state })?;
        for (id, shadow) in waiters.iter_mut().filter_map(|waiter| waiter.shadow.take()) {
            if let Some(node) = graph.step(id) {
                node.shadow = Some(shadow);
            }
        }
        self.in_flight = Some(InFlight { started, standstill: started.elapsed(), waiters });
        Ok(())
    }

    fn spawn_writer(&self, mut checkpoint: Checkpoint) -> Result<()> {
        let (done, home) = (self.done.clone(), self.folder.clone().unwrap_or_else(std::env::temp_dir));
        std::thread::Builder::new().name("checkpoint".into()).stack_size(STACK_BYTES).spawn(move || {
            let written = catch_unwind(AssertUnwindSafe(|| checkpoint.write()));
            let written = written.ok().context("its thread failed").flatten().with_context(|| {
                format!("cannot write a checkpoint in {}; the last one is intact", home.display())
            });
            let steps = checkpoint.state.take().map(|state| state.steps).unwrap_or_default();
            drop(checkpoint);
            drop(done.send(Finished { steps, written }));
        })?;
        Ok(())
    }

    /// Hands the steps the result of the checkpoint in flight.
    pub(crate) fn complete(
        &mut self,
        Finished { mut steps, written }: Finished,
        graph: &mut Graph,
    ) -> Result<Completed> {
        let installing = Instant::now();
        let InFlight { started, standstill, waiters } =
            self.in_flight.take().context("no checkpoint was begun")?;
        let mut bytes = 0;
        if let Some((snapshot, written)) = written? {
            for (step, frozen) in &mut steps {
                if let Some(node) = graph.step(step.id()) {
                    node.machine.install(&mut **frozen, &snapshot);
                }
            }
            self.snapshot = snapshot;
            bytes = written;
            // The last reference to the written tables is here, and freeing them takes a while.
            std::thread::Builder::new().name("release".into()).spawn(move || drop(steps))?;
        }
        let status = CheckpointStatus {
            number: self.header.checkpoint.0,
            time: Timestamp::now().to_string(),
            seconds: started.elapsed().as_secs_f64(),
            pause_seconds: standstill.max(installing.elapsed()).as_secs_f64(),
            bytes,
            state_bytes: self.store.as_ref().map_or(0, |store| store.bytes()),
        };
        let CheckpointStatus { number, seconds, pause_seconds, .. } = status;
        tracing::debug!(number, bytes, seconds, pause_seconds, "checkpoint complete");
        Ok(Completed { status, unsaved_since: self.has_changed.then_some(started), waiters })
    }

    /// The run has failed. Waits for the checkpoint that is being written, whatever becomes of it.
    pub(crate) fn abandon(&mut self) {
        if self.in_flight.take().is_some() {
            drop(self.finished.recv());
        }
    }
}
