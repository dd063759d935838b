//! The thread that takes each round of chunks through the steps. All that happens to a step happens here, in order.

mod checkpoints;
mod commands;
mod partial;

use crate::engine::OldWatermark;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use crossbeam_channel::{Receiver, Sender, never, select_biased};
use mullion_model::pipeline::{Stream, TimeBase};
use mullion_model::source::Positions;
use mullion_model::{DeadLetter, Rows, Timestamp, json};

use crate::batch::Batch;
use crate::board::{Board, StepFigures};
use crate::feed::Event;
use crate::intake::Delivery;
use crate::plan::StepPlan;
use crate::program::Program;
use crate::shadow::Tap;
use crate::sinks::Sinks;
use crate::source_progress::SourceProgress;
use crate::standing::Standing;
use crate::step::Step;
use crate::wall_clock::WallClock;
use crate::watermark::Frontier;
use crate::workers::Workers;
pub(crate) use checkpoints::{Checkpoints, Stored, Waiter};
pub(crate) use commands::Command;

/// Of the late records and dead letters that no sink takes, this many are logged.
const LOGGED_STRAYS: usize = 5;
/// How often the clock is read while no records come, where a step goes by it.
const TICK: Duration = Duration::from_millis(20);

/// The run was told to stop where no checkpoint can be taken.
#[derive(Debug, thiserror::Error)]
#[error("stopped while paused")]
pub(crate) struct Interrupted;

pub(crate) struct Driver {
    pub(crate) program: Arc<Program>,
    pub(crate) board: Arc<Board>,
    pub(crate) workers: Workers,
    pub(crate) steps: Vec<Step>,
    pub(crate) source: SourceProgress,
    pub(crate) sinks: Sinks,
    pub(crate) checkpoints: Checkpoints,
    pub(crate) commands: Receiver<Command>,
    /// Tells the source which positions a checkpoint holds.
    pub(crate) checkpointed: Sender<Positions>,
    pub(crate) can_pause: bool,
    pub(crate) clock: WallClock,
    pub(crate) scratch: Scratch,
}

/// What a driver starts without.
#[derive(Default)]
pub(crate) struct Scratch {
    figures: Vec<StepFigures>,
    /// For each step, present where it is a transform of rows that can be replaced.
    standing: Vec<Option<Standing>>,
    /// The steps that have a shadow.
    taps: Vec<(usize, Tap)>,
    /// Commands that wait for the round's end.
    deferred: VecDeque<Command>,
    /// How many streams are in the middle of being delivered. A checkpoint needs 0.
    delivering: usize,
    /// The round is not over: some step may have windows to fire.
    unsettled: bool,
    strays_logged: usize,
    source_is_idle: bool,
}

impl Driver {
    /// Handles the feed's events until there are no more.
    pub(crate) fn run(&mut self, events: &Receiver<Event>, round_chunks: usize) -> Result<()> {
        loop {
            let ticks = self.watches_clock();
            if ticks {
                self.tick();
            }
            self.between_rounds()?;
            let sweeping = self.sweep()?;
            let timeout = if sweeping { Duration::ZERO } else { self.checkpoints.time_to_next() };
            let timeout = if ticks { timeout.min(TICK) } else { timeout };
            select_biased! {
                recv(self.commands) -> command => self.obey(command?)?,
                recv(events) -> event => {
                    let Ok(first) = event else { return self.between_rounds() };
                    self.round(std::iter::once(first).chain(events.try_iter()), round_chunks)?;
                }
                default(timeout) => {}
            }
        }
    }

    /// Fires what a restored checkpoint had yet to fire.
    pub(crate) fn begin(&mut self, is_first_run: bool) {
        let standing = |plan: &StepPlan| {
            let window_key = plan.input.window_key.clone().filter(|_| plan.input.replaceable);
            window_key.map(|key| Standing::new(key, is_first_run))
        };
        self.scratch.standing = self.program.plan.steps.iter().map(standing).collect();
        self.scratch.figures = vec![StepFigures::default(); self.steps.len()];
        self.scratch.unsettled = true;
        self.publish(0);
    }

    fn watches_clock(&self) -> bool {
        self.steps.iter().any(Step::watches_clock)
            || self.program.pipeline.steps.iter().any(|step| step.time == TimeBase::Processing)
    }

    /// Reads the clock. A whole round has one processing time.
    fn tick(&mut self) {
        self.source.now = self.source.now.max(self.clock.now());
        self.steps.iter_mut().for_each(|step| step.tick(self.source.now));
        self.scratch.unsettled = true;
    }

    fn round(&mut self, events: impl Iterator<Item = Event>, most_chunks: usize) -> Result<()> {
        let (mut batches, mut dead, mut tombstones) = (Vec::new(), Vec::new(), 0);
        let (delay, mut lacks_until) = (self.program.pipeline.sources[0].old_watermark().delay, None);
        for event in events {
            match event {
                Event::Time(watermark) => self.source.watermark = watermark,
                Event::Idle(is_idle) => self.scratch.source_is_idle = is_idle,
                Event::Found(starts) => self.source.start_at(starts),
                Event::Chunk(delivery) => {
                    let Delivery { batch, partition, position, partition_watermark, watermark, .. } =
                        *delivery;
                    self.source.positions.insert(partition.to_string(), position);
                    self.source.partition_watermarks.insert(partition.to_string(), partition_watermark);
                    self.source.watermark = watermark;
                    let gap =
                        delivery.times.and_then(|times| self.source.note_read(&partition, times, delay));
                    lacks_until = lacks_until.max(gap).max(delivery.lacks_until);
                    dead.extend(delivery.dead);
                    tombstones += delivery.tombstones;
                    batches.push(Arc::new(batch));
                }
            }
            if batches.len() == most_chunks {
                break;
            }
        }
        let records = batches.iter().map(|batch| batch.rows.len).sum::<usize>() + dead.len();
        {
            let mut figures = self.board.figures.lock();
            figures.source.dead_letters += dead.len() as u64;
            figures.source.tombstones += tombstones;
            figures.unsaved_since.get_or_insert_with(Instant::now);
        }
        self.checkpoints.note_change();
        self.tick();
        if let Some(time) = lacks_until.max(self.source.reach_into_gaps()) {
            self.lack_until(&Stream::Source(mullion_model::pipeline::DEFAULT_SOURCE.into()), time);
        }
        self.send_dead_letters(&dead)?;
        self.deliver(&Stream::Source(mullion_model::pipeline::DEFAULT_SOURCE.into()), batches)?;
        self.settle()?;
        self.board.passages.settle(self.source.watermark);
        self.publish(records as u64 + tombstones);
        Ok(())
    }

    /// Takes rows to the sinks and steps that read their stream, and those steps' rows on to theirs.
    fn deliver(&mut self, stream: &Stream, mut batches: Vec<Arc<Batch>>) -> Result<()> {
        batches.retain(|batch| batch.rows.len > 0);
        batches.iter().try_for_each(|batch| self.send(stream, &batch.rows, Some(batch)).map(drop))?;
        self.scratch.delivering += 1;
        for step in 0..self.steps.len() {
            if !batches.is_empty() && self.program.pipeline.steps[step].inputs[0].value == *stream {
                self.scratch.figures[step].rows_in +=
                    batches.iter().map(|batch| batch.rows.len as u64).sum::<u64>();
                let arriving = |batch: &Arc<Batch>| match self.program.pipeline.steps[step].time {
                    TimeBase::Event => batch.clone(),
                    TimeBase::Processing => Arc::new(batch.arriving_at(self.source.now)),
                };
                let batches: Vec<_> = batches.iter().map(arriving).collect();
                self.tap(step, |tap| tap.input(&batches));
                self.steps[step].feed(&batches);
                // Only the source's watermark is known to be behind no row that is still to come in this round.
                let watermark = if *stream == Stream::Source(mullion_model::pipeline::DEFAULT_SOURCE.into()) {
                    self.watermark_into(step)
                } else {
                    Timestamp::MIN
                };
                while self.steps[step].has_rows() {
                    self.turn(step, watermark)?;
                }
            }
        }
        self.scratch.delivering -= 1;
        Ok(())
    }

    /// Brings every step to its input's watermark. A large firing can be checkpointed on the way.
    fn settle(&mut self) -> Result<()> {
        while std::mem::take(&mut self.scratch.unsettled) {
            for step in 0..self.steps.len() {
                let watermark = self.watermark_into(step);
                while !self.steps[step].is_settled(watermark) {
                    self.checkpoints.note_change();
                    self.turn(step, watermark)?;
                    self.between_turns()?;
                }
                let now = self.source.now;
                self.tap(step, |tap| tap.settle(watermark, now));
            }
        }
        Ok(())
    }

    /// Whether every step has done all that the source's watermark calls for.
    pub(crate) fn is_settled(&self) -> bool {
        self.scratch.delivering == 0
            && (0..self.steps.len()).all(|step| self.steps[step].is_settled(self.watermark_into(step)))
    }

    fn watermark_into(&self, step: usize) -> Timestamp {
        let step = &self.program.pipeline.steps[step];
        let of_input = self.watermark_of(&step.inputs[0].value);
        let by_clock = step.time == TimeBase::Processing && of_input < Timestamp::MAX;
        if by_clock { self.source.now.previous() } else { of_input }
    }

    fn watermark_of(&self, stream: &Stream) -> Timestamp {
        match self.maker_of(stream) {
            Some(maker) => self.steps[maker]
                .stateful()
                .map_or_else(|| self.watermark_into(maker), |maker| maker.watermark()),
            None => self.source.watermark,
        }
    }

    fn maker_of(&self, stream: &Stream) -> Option<usize> {
        let mut steps = self.program.pipeline.steps.iter();
        steps.position(|step| matches!(stream, Stream::Step(name) if *name == step.name))
    }

    /// Tells the relays how far their streams have come. No rows may be on their way.
    fn report_to_relays(&self) -> Result<()> {
        self.sinks.reach(|stream| Frontier {
            is_idle: self.scratch.source_is_idle,
            ..Frontier::at(self.watermark_of(stream))
        });
        Ok(())
    }

    /// Has one step do a bounded amount of work, and passes on what comes of it.
    fn turn(&mut self, step: usize, watermark: Timestamp) -> Result<()> {
        let name = self.program.pipeline.steps[step].name.clone();
        let output =
            self.steps[step].work(&self.workers, watermark).with_context(|| format!("step `{name}`"))?;
        let figures = &mut self.scratch.figures[step];
        figures.late += output.late.iter().map(|late| late.len as u64).sum::<u64>();
        figures.dead_letters += output.dead.len() as u64;
        figures.faults += output.faults;
        for late in &output.late {
            if !self.send(&Stream::Late(name.clone()), late, None)? {
                self.log_strays(late.len, |row| tracing::warn!(step = name, record = %json::to_value(late, row), "a record came too late"));
            }
        }
        self.send_dead_letters(&output.dead)?;
        let mut batches: Vec<_> = output.batches.into_iter().map(Arc::new).collect();
        self.tap(step, |tap| tap.live_output(&batches));
        if let Some(standing) = &mut self.scratch.standing[step] {
            batches = batches.into_iter().map(|batch| standing.sift(batch)).collect::<Result<_>>()?;
        }
        self.scratch.figures[step].rows_out += batches.iter().map(|batch| batch.rows.len as u64).sum::<u64>();
        let stall = output.stall.map(|reason| (format!("step `{name}`: {reason}"), self.program.clone()));
        let windows = if self.steps[step].window().is_some() { batches.clone() } else { Vec::new() };
        self.deliver(&Stream::Step(name), batches)?;
        windows.iter().for_each(|batch| self.scratch.figures[step].windows.note(batch, &self.board.passages));
        match stall {
            // A later step's pause may have seen this one swapped.
            Some((reason, program)) if !program.differs(&self.program, step) => self.pause(step, reason),
            _ => Ok(()),
        }
    }

    /// Waits for a swap.
    fn pause(&mut self, step: usize, reason: String) -> Result<()> {
        self.publish(0);
        if !self.can_pause {
            bail!(
                "{reason}\n  help: mend the operator, or run with --admin to have the pipeline wait for a swap"
            );
        }
        tracing::error!(reason = ?reason, "paused until an operator is swapped");
        self.board.figures.lock().pause_reason = Some(reason);
        let resumed = self.wait_for_swap(step);
        self.board.figures.lock().pause_reason = None;
        resumed.inspect(|()| tracing::info!("resumed"))
    }

    /// Returns whether any sink takes the stream. A relay gets the rows' `batch`, where they have one.
    fn send(&mut self, stream: &Stream, rows: &Rows, batch: Option<&Batch>) -> Result<bool> {
        self.board.recent.note(stream, rows);
        while self.sinks.are_full() {
            self.sinks.check()?;
            std::thread::sleep(Duration::from_micros(200));
        }
        let taken = self.sinks.send(stream, rows, batch);
        if taken {
            self.checkpoints.note_rows_sent();
        }
        Ok(taken)
    }

    fn send_dead_letters(&mut self, letters: &[DeadLetter]) -> Result<()> {
        /// One batch of text must stay far below Arrow's 2 GiB.
        const LETTERS_AT_ONCE: usize = 64;
        let is_large = letters.iter().map(|letter| letter.record.len()).sum::<usize>() > 64 << 20;
        for letters in letters.chunks(if is_large { LETTERS_AT_ONCE } else { usize::MAX }) {
            if !self.send(&Stream::DeadLetters, &DeadLetter::rows(letters), None)? {
                self.log_strays(letters.len(), |index| {
                    let DeadLetter { step, reason, origin, .. } = &letters[index];
                    tracing::warn!(step, origin = origin.as_ref().map(ToString::to_string), reason = ?reason, "a record became a dead letter");
                });
            }
        }
        Ok(())
    }

    fn log_strays(&mut self, count: usize, log: impl Fn(usize)) {
        let logged = count.min(LOGGED_STRAYS - self.scratch.strays_logged);
        (0..logged).for_each(log);
        self.scratch.strays_logged += logged;
    }

    /// Tells a step's shadow, if it has one that still listens.
    fn tap(&mut self, step: usize, tell: impl Fn(&Tap) -> bool) {
        self.scratch.taps.retain(|(tapped, tap)| *tapped != step || tell(tap));
    }

    /// Migrates a few sessions. Returns whether there are more to do at once.
    fn sweep(&mut self) -> Result<bool> {
        let Some(step) = self.steps.iter_mut().filter_map(Step::stateful_mut).find(|step| step.sweeps())
        else {
            return Ok(false);
        };
        if !self.checkpoints.has_room_to_sweep(step.figures().unwritten_bytes) {
            return Ok(false);
        }
        let started = Instant::now();
        step.sweep()?;
        self.checkpoints.note_change();
        self.note_standstill(started.elapsed());
        self.publish(0);
        Ok(true)
    }

    fn note_standstill(&self, span: Duration) {
        let longest = &mut self.board.figures.lock().longest_standstill;
        *longest = span.max(*longest);
    }

    /// Posts the figures, now that `records` more are done with.
    fn publish(&mut self, records: u64) {
        for (figures, step) in self.scratch.figures.iter_mut().zip(&self.steps) {
            figures.state = step.stateful().map(|step| step.figures()).unwrap_or_default();
        }
        for step in 0..self.steps.len() {
            self.scratch.figures[step].watermark = Some(self.watermark_into(step));
            let (figures, step) = (&mut self.scratch.figures[step], &self.steps[step]);
            figures.next_close = step.next_close();
            if !step.has_rows() {
                let taken = figures.rows_in.saturating_sub(figures.late + figures.dead_letters);
                figures.rows_taken = figures.rows_taken.max(taken);
            }
        }
        self.board.post(&self.scratch.figures, records, self.source.watermark);
    }

    /// Handles one command, or none if `timeout` passes first.
    fn serve(&mut self, timeout: Option<Duration>) -> Result<()> {
        select_biased! {
            recv(self.commands) -> command => self.obey(command?),
            recv(timeout.map_or_else(never, crossbeam_channel::after)) -> _ => Ok(()),
        }
    }
}
