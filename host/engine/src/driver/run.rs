//! The driver's loop, from opening the sources to the last checkpoint.

use std::task::Waker;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use crossbeam_channel::{Receiver, bounded, never, select_biased};
use mullion_model::service::Abandoned;
use mullion_model::sink::Start;
use mullion_model::source::Gap;
use mullion_state::Address;

use super::command::{AttachedSource, Command};
use super::state::{Driver, PendingChange, Phase};
use crate::deployment::Deployment;
use crate::feed::{Event, NamedSource, Opening, Order};
use crate::request::RequestError;
use crate::sinks::NamedSink;

/// How often the clock is read while no records come, where a step goes by it.
const TICK: Duration = Duration::from_millis(20);
/// How often a driver that waits looks at whether a sink has stalled.
const WATCH: Duration = Duration::from_millis(100);
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

impl Driver {
    /// Opens the sources, and then the sinks, so that a wrong source leaves their targets alone. `resumed` names the
    /// sources that have been read before, and `stored` is the deployment of the checkpoint that the run starts from.
    pub(crate) fn start(
        &mut self,
        sources: Vec<NamedSource>,
        sinks: Vec<NamedSink>,
        resumed: &[String],
        stored: &Deployment,
        waker: &Waker,
    ) -> Result<()> {
        let mut opened = Vec::new();
        let mut gaps = Vec::new();
        for source in sources {
            let index = self.sources.iter().position(|known| known.name() == source.name);
            let index = index.with_context(|| format!("the pipeline has no source `{}`", source.name))?;
            let (attached, passed) = self.open_source(index, source, resumed, waker)?;
            opened.push(self.sources[index].attach(attached));
            gaps.push((index, passed));
        }
        self.plan_feed(opened);
        self.start_sinks(sinks)?;
        self.note_empty_starts(|id| stored.step(id));
        gaps.into_iter().for_each(|(index, gaps)| self.note_gaps(index, &gaps));
        self.phase = Phase::Starting;
        self.publish();
        Ok(())
    }

    /// Serves commands while another thread waits for the source.
    fn open_source(
        &mut self,
        index: usize,
        source: NamedSource,
        resumed: &[String],
        waker: &Waker,
    ) -> Result<(AttachedSource, Vec<Gap>)> {
        let (program, state, name) = (self.program.clone(), &self.sources[index], source.name.clone());
        let opening = Opening {
            spec: program.pipeline.source(&name),
            delay: state.delay,
            stored: resumed.contains(&name).then(|| state.progress.clone()),
            accepts_gaps: self.options.accept_gap,
            monitor: state.metrics.monitor.clone(),
            waker: waker.clone(),
            clock: self.options.clock.clone(),
        };
        let (done, opened) = bounded(1);
        let (source, progress, gaps) = std::thread::scope(|scope| {
            std::thread::Builder::new()
                .name("feed".into())
                .spawn_scoped(scope, move || done.send(opening.open(source)).is_ok())?;
            loop {
                select_biased! {
                    recv(opened) -> opened => return opened.ok().context("the source's thread failed")?,
                    recv(self.commands) -> command => self.obey(command?),
                }
            }
        })?;
        Ok((AttachedSource { name, source, progress }, gaps))
    }

    fn start_sinks(&mut self, sinks: Vec<NamedSink>) -> Result<()> {
        let snapshot = self.checkpointer.snapshot.clone();
        let earlier = snapshot.sink_names()?;
        if snapshot.header()?.is_some_and(|header| !header.delivered) {
            for name in earlier.iter().filter(|&name| sinks.iter().all(|sink| sink.name != *name)) {
                tracing::warn!(
                    sink = name,
                    "a sink has left the pipeline, and may lack the last rows from before a crash"
                );
            }
        }
        for sink in sinks {
            let start = match self.options.state {
                Some(_) => snapshot.get(&Address::sink(&sink.name))?.map_or(Start::Fresh, Start::Resumed),
                None => Start::Stateless,
            };
            // State that was imported or handed to a cluster knows of no sinks, and then none is new.
            let is_new = start == Start::Fresh && !earlier.is_empty();
            let (name, missed) = (sink.name.clone(), self.read_up_to([&sink.input].into_iter()));
            self.sinks.start(sink, start)?;
            // The steps behind a new hop have had none of its stream so far.
            if let Some(time) = missed.filter(|_| is_new) {
                self.sinks.lack_until_for(&name, time);
            }
        }
        Ok(())
    }

    fn note_gaps(&mut self, index: usize, gaps: &[Gap]) {
        let source = &mut self.sources[index];
        for Gap { partition, offsets, cause } in gaps {
            tracing::warn!(partition, offsets, cause = ?cause, "a gap is accepted, and open windows are partial");
            source.metrics.gaps += 1;
            source.metrics.gap_offsets += offsets.unwrap_or(0);
        }
        if let Some(time) = source.progress.highest_time().filter(|_| !gaps.is_empty()) {
            let stream = source.stream.clone();
            self.lack_until(&stream, time);
        }
    }

    /// Runs until the input ends or the run is stopped, and the sinks have delivered all rows.
    pub(crate) fn run(&mut self) -> Result<()> {
        loop {
            while let Ok(command) = self.commands.try_recv() {
                self.obey(command);
            }
            if let Ok(finished) = self.checkpointer.finished.try_recv() {
                self.complete_checkpoint(finished)?;
            }
            self.sinks.check()?;
            if self.advance_phase() {
                break;
            }
            self.change_if_possible()?;
            let lacks_memory = self.checkpoint_if_due()?;
            if self.must_wait(lacks_memory) {
                self.wait(&never(), WATCH)?;
            } else if self.round.is_some() {
                self.take_turn()?;
            } else {
                self.rest()?;
            }
        }
        // What was read before a source failed is good, and has had its checkpoint.
        self.feed_outcome
            .take()
            .unwrap_or(Ok(()))
            .or_else(|error| if error.is::<Abandoned>() { Ok(()) } else { Err(error) })
    }

    /// Returns whether the run is over.
    fn advance_phase(&mut self) -> bool {
        let is_flushed = |driver: &Self| {
            !driver.checkpointer.is_in_flight() && driver.checkpointer.has_caught_up(&driver.sinks)
        };
        match self.phase {
            Phase::Starting if is_flushed(self) => {
                self.phase = Phase::Running;
                self.tell_feed(Order::Start);
            }
            Phase::Running if self.is_paused && self.is_stopping => self.phase = Phase::Ending,
            Phase::Running if self.round.is_none() && !self.has_more_to_read() => self.phase = Phase::Ending,
            _ => {}
        }
        if self.phase != Phase::Ending {
            return false;
        }
        self.detaching = None;
        // A pause in the middle of rows allows no checkpoint.
        let cannot_flush = self.is_paused && self.graph.has_rows() && !self.checkpointer.is_in_flight();
        cannot_flush || (self.is_paused || self.round.is_none()) && is_flushed(self)
    }

    fn has_more_to_read(&self) -> bool {
        self.feed_outcome.is_none() && self.sources.iter().any(|source| !source.metrics.has_ended)
    }

    /// Whether the stream is held up. The few chunks before a source is detached go through in any case.
    fn must_wait(&self, lacks_memory: bool) -> bool {
        let is_held = match self.phase {
            Phase::Opening | Phase::Starting => true,
            Phase::Running => lacks_memory || self.is_held_by_sinks(),
            Phase::Ending => self.round.is_none(),
        };
        let is_reopening = self.pending.as_ref().is_some_and(|pending| pending.holding_since.is_some());
        self.is_paused || is_reopening || is_held && self.detaching.is_none()
    }

    /// Between two rounds: migrates a few keys, and waits for the next thing to do.
    fn rest(&mut self) -> Result<()> {
        let ticks = self.graph.watches_clock();
        let mut timeout = self.checkpointer.time_to_next().unwrap_or(LONGEST_SLEEP);
        if self.sweep()? {
            timeout = Duration::ZERO;
        } else if ticks {
            timeout = timeout.min(TICK);
        } else if self.checkpointer.is_in_flight() {
            timeout = timeout.min(WATCH);
        }
        let event = self.wait(&self.feed.events.clone(), timeout)?;
        if event.is_some() || ticks {
            self.begin_round(event);
        }
        Ok(())
    }

    /// Returns after one command, the end of a checkpoint, one of `events`, or `timeout`.
    fn wait(&mut self, events: &Receiver<Event>, timeout: Duration) -> Result<Option<Event>> {
        self.turn_away_waiters();
        select_biased! {
            recv(self.commands) -> command => self.obey(command?),
            recv(self.checkpointer.finished) -> finished => self.complete_checkpoint(finished?)?,
            recv(events) -> event => return event.map(Some).map_err(|_| anyhow!("the sources' thread failed")),
            default(timeout) => {}
        }
        Ok(None)
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Inspect(reply) => {
                drop(reply.send((self.phase != Phase::Opening).then(|| self.inspect())))
            }
            Command::Assess(changes, reply) => {
                let checkpoint_follows =
                    self.stalled_sink().is_none() && !(self.is_paused && self.graph.has_rows());
                let assess = |change| {
                    let undelivered = self.sinks.assess(&change, checkpoint_follows);
                    (change, undelivered)
                };
                drop(reply.send(changes.into_iter().map(assess).collect()));
            }
            Command::Detach(name, reply) => {
                let id =
                    self.sources.iter().find(|source| source.name() == name).and_then(|source| source.id);
                let Some(id) = id.filter(|_| self.has_more_to_read() && !self.is_stopping) else {
                    return drop(reply.send(Err(RequestError::Ended)));
                };
                self.detaching = Some(reply);
                if self.is_paused { self.refuse_detaching() } else { self.tell_feed(Order::Detach(id)) }
            }
            Command::Attach(source) => self.plan_feed(vec![*source]),
            Command::Change(change, reply) => {
                self.pending = Some(PendingChange { change, reply, holding_since: None });
            }
            Command::Checkpoint(waiter) => self.checkpointer.waiters.push(waiter),
            Command::Lookup(step, key, reply) => {
                drop(
                    reply
                        .send(self.graph.step(step).map_or(Ok(Vec::new()), |node| node.machine.lookup(&key))),
                );
            }
            Command::Stop => self.stop(),
            Command::Wake => {}
        }
    }

    /// Has the sources and sinks stop waiting for their services, and the feed stop reading.
    pub(crate) fn stop(&mut self) {
        self.is_stopping = true;
        self.sinks.stop();
        for source in &self.sources {
            source.metrics.monitor.link.give_up_after(Duration::ZERO);
        }
        self.tell_feed(Order::Stop);
    }

    /// Lets the feed's thread end, and waits until the sinks have done all that they were told.
    pub(crate) fn close(self) -> Vec<Result<()>> {
        let Self { mut checkpointer, sinks, feed, commands, pending, .. } = self;
        drop((feed, commands, pending));
        checkpointer.abandon();
        sinks.close()
    }
}
