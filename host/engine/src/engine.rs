//! Opens a pipeline on its state, and runs it from start to end.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use mullion_model::key::KeyGroup;
use mullion_model::operator::Kind;
use mullion_model::pipeline::{Input, Pipeline, Stream};
use mullion_model::service::Abandoned;
use mullion_model::sink::Start;
use mullion_model::source::{Positions, Source};
use mullion_model::{Diagnostic, Shape, Timestamp};
use mullion_sandbox::Sandbox;
use mullion_state::{Address, Changes, Snapshot, Store};
use rayon::ThreadPool;

use crate::board::Board;
use crate::checkpoint::Manifest;
use crate::driver::{Checkpoints, Command, Driver, Interrupted};
use crate::feed::{Feed, FeedLines};
use crate::handle::Handle;
use crate::intake::{Inlet, on_inlet};
use crate::options::Options;
use crate::process::alarms_of;
use crate::roster::{Roster, StepRoster};
use crate::sinks::{NamedSink, SinkStopped, Sinks};
use crate::step::Step;
use crate::swap::{Fitting, Situation};
use crate::watermarks::Watermarks;
use crate::workers::Workers;

/// How a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The input ended, and all windows are closed.
    Finished,
    /// It was told to stop.
    Stopped,
}

/// A pipeline that is ready to run.
pub struct Engine {
    driver: Driver,
    handle: Handle,
    options: Options,
    pool: Arc<ThreadPool>,
    #[allow(dead_code)]
    commands: Sender<Command>,
    checkpointed: Receiver<Positions>,
    /// A changed entry of the pipeline file has to wait for a migration to end.
    reload_later: bool,
    /// That of the checkpoint which it starts from.
    stored: Roster,
}

impl Engine {
    /// Locks and restores the state, and applies the entries that have changed since as swaps. It writes nothing yet.
    /// A [`Diagnostic`] in the error means that the pipeline is at fault.
    pub fn open(pipeline: &Pipeline, sandbox: &Sandbox, options: Options) -> Result<Self> {
        let store = options
            .state
            .as_deref()
            .map(|folder| Store::open(folder, options.store_cache_bytes()))
            .transpose()?;
        Self::open_on(store, pipeline, sandbox, options)
    }

    /// The same, with the store of the state folder open already.
    pub fn open_on(
        store: Option<Store>,
        pipeline: &Pipeline,
        sandbox: &Sandbox,
        mut options: Options,
    ) -> Result<Self> {
        ensure!(
            (1..=KeyGroup::COUNT).contains(&options.workers),
            Diagnostic::new(format!("there can be 1 to {} workers", KeyGroup::COUNT))
        );
        let snapshot = store.as_ref().map(Store::snapshot).unwrap_or_default();
        let in_folder =
            || format!("cannot restore the state in {}", options.state.clone().unwrap_or_default().display());
        let manifest = Manifest::read(&snapshot).with_context(in_folder)?;
        let mut assets = manifest.assets(&snapshot).with_context(in_folder)?;
        let Manifest { mut source, roster: stored, mut progress } = manifest;
        source.infer_times_read(Watermarks::lag(&pipeline.sources[0].old_watermark()));

        let stored_state = || Ok(snapshot.clone());
        let figures = |step: &StepRoster| {
            let is_stored = stored.steps.iter().any(|old| old.id == step.id);
            if is_stored { progress.figures(&step.name) } else { Default::default() }
        };
        let situation = &|roster: Roster, assets| Situation {
            sandbox,
            pipeline: Arc::new(pipeline.clone()),
            figures: roster.steps.iter().map(figures).collect(),
            roster,
            assets,
            running: None,
            sinks: Vec::new(),
            snapshot: &stored_state,
        };
        let lineup = options.lineup.take();
        let dropped = match &lineup {
            Some(lineup) => lineup.dropped_from(&stored, pipeline),
            None => {
                Fitting { pipeline, stored: &stored, assets: &assets, situation }.misfits(&options.drop_steps)
            }
        };
        let mut roster = stored.clone();
        let gone = roster.align(pipeline, &dropped, &mut assets)?;
        roster.warn_of_lost_aggregates(&stored);
        let removals = drop_steps(&gone, pipeline, &dropped, &snapshot)?;
        let reading = match &lineup {
            Some(lineup) => situation(roster, assets).read_lineup(lineup)?,
            None => situation(roster, assets).read_file(pipeline)?,
        };
        gone.iter().for_each(|step| progress.forget(&step.name));
        reading.proposal.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let program = Arc::new(reading.proposal.program);
        let open_step = |(index, step): (usize, &StepRoster)| {
            let swapped = reading.edits.iter().filter(|edit| edit.step == index);
            let swapped = swapped.inspect(|edit| {
                tracing::info!(
                    step = step.name,
                    entry = step.slots[edit.slot].name,
                    sha256 = edit.entry.code,
                    "swapped"
                )
            });
            let (swapped, logic) = (swapped.count() > 0, program.logic(index, options.workers)?);
            Step::open(step, logic, &mut progress, &snapshot, swapped).with_context(in_folder)
        };
        let steps = program.roster.steps.iter().enumerate().map(open_step).collect::<Result<_>>()?;

        let ((commands, inbox), (notify, checkpointed)) = (unbounded(), unbounded());
        let (board, (workers, pool)) = (
            Arc::new(Board::new(program.clone(), options.checkpoint_every)),
            Workers::start(options.workers)?,
        );
        let handle = Handle::new(board.clone(), commands.clone(), sandbox.clone(), options.clone());
        let checkpoints =
            Checkpoints::new(options.clone(), store, snapshot.clone(), removals, commands.clone())?;
        let waker = commands.clone();
        let sinks = Sinks::new(options.memory, Arc::new(move || drop(waker.send(Command::SinkEnded))));
        *board.shutdown.lock() = sinks.shutdown();
        let (scratch, can_pause) = (Default::default(), options.can_pause);
        let mut driver = Driver {
            program,
            board,
            workers,
            steps,
            source,
            sinks,
            checkpoints,
            commands: inbox,
            checkpointed: notify,
            can_pause,
            clock: options.clock.clone(),
            scratch,
        };
        driver.begin(snapshot.header()?.is_none());
        Ok(Self {
            driver,
            handle,
            options,
            pool,
            commands,
            checkpointed,
            reload_later: reading.waits,
            stored,
        })
    }

    /// What the rows of a stream are like, under the operators that are to run.
    pub fn shape(&self, stream: &Stream) -> Shape {
        self.driver.program.plan.shape(stream)
    }

    /// The names of the sinks that the run before this one had.
    pub fn earlier_sinks(&self) -> Result<Vec<String>> {
        self.driver.checkpoints.snapshot().sink_names()
    }

    /// A way to steer the run from other threads.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Opens the source and the sinks, and runs until the input ends or the run is stopped. Guests may run on the
    /// calling thread, so it needs a few MiB of stack.
    pub fn run(self, source: Box<dyn Source>, sinks: Vec<NamedSink>) -> Result<Outcome> {
        self.run_stage(Inlet::Source(source), sinks)
    }

    /// The same, for one stage of a cluster.
    pub fn run_stage(mut self, source: Inlet, sinks: Vec<NamedSink>) -> Result<Outcome> {
        let ran = self.drive(source, sinks);
        if ran.is_err() {
            self.driver.board.stop();
            self.driver.abandon_checkpoint();
        }
        // A sink that fails makes the driver fail, so its error is the cause.
        let closed: Vec<Result<()>> =
            std::mem::replace(&mut self.driver.sinks, Sinks::new(0, Arc::new(|| ()))).close();
        let (abandoned, failed): (Vec<_>, Vec<_>) =
            closed.into_iter().filter_map(Result::err).partition(|error| error.is::<Abandoned>());
        let error = match (failed.into_iter().next(), ran, abandoned.into_iter().next()) {
            (None, Ok(()), None) => return self.outcome(),
            (Some(failed), ..) => failed,
            (None, Err(error), _) if !error.chain().any(|cause| cause.is::<SinkStopped>()) => error,
            (None, _, Some(error)) | (None, Err(error), None) => error,
        };
        let will_come_again = self.options.state.is_some()
            && !matches!(self.driver.program.pipeline.sources[0].input.value, Input::Stdin);
        if error.is::<Abandoned>() && (will_come_again || self.handle.status().records_processed == 0) {
            tracing::warn!(reason = ?format!("{error:#}"), "stopped with no new checkpoint; the next run goes on from the last");
            return Ok(Outcome::Stopped);
        }
        Err(error)
    }

    fn open_source(&mut self, source: &mut Inlet) -> Result<()> {
        if self.options.accept_gap {
            on_inlet!(&mut *source, accept_gaps(&self.driver.source.read_up_to));
        }
        let resume = self.driver.checkpoints.snapshot().header()?.map(|_| &self.driver.source.positions);
        on_inlet!(&mut *source, open(resume, self.driver.board.source_link.clone()))?;
        self.driver.source.start_at(on_inlet!(&source, start_positions()));
        Ok(())
    }

    fn start_sinks(&mut self, sinks: Vec<NamedSink>) -> Result<()> {
        let earlier = self.earlier_sinks()?;
        if self.driver.checkpoints.snapshot().header()?.is_some_and(|header| !header.delivered) {
            for name in earlier.iter().filter(|&name| sinks.iter().all(|sink| sink.name != *name)) {
                tracing::warn!(
                    sink = name,
                    "a sink has left the pipeline, and may lack the last rows from before a crash"
                );
            }
        }
        for sink in sinks {
            let start = match self.options.state {
                Some(_) => self
                    .driver
                    .checkpoints
                    .snapshot()
                    .get(&Address::sink(&sink.name))?
                    .map_or(Start::Fresh, Start::Resumed),
                None => Start::Stateless,
            };
            // State that was imported or handed to a cluster knows of no sinks, and then none is new.
            let is_new = start == Start::Fresh && !earlier.is_empty();
            let (name, input) = (sink.name.clone(), sink.input.clone());
            self.driver.sinks.start(sink, start)?;
            if is_new {
                self.driver.note_new_relay(&name, &input);
            }
            *self.driver.board.sinks.lock() = self.driver.sinks.monitors();
        }
        Ok(())
    }

    fn drive(&mut self, mut source: Inlet, sinks: Vec<NamedSink>) -> Result<()> {
        self.open_source(&mut source)?;
        self.start_sinks(sinks)?;
        self.driver.note_empty_starts(&self.stored);
        let gaps = on_inlet!(&source, gaps());
        if !gaps.is_empty() {
            self.driver.pass_over(&gaps, on_inlet!(&source, start_positions()));
        }
        // Before any row, so that a crash finds where the source and the sinks stood.
        self.driver.checkpoint_now()?;
        if self.reload_later {
            let (handle, pipeline) = (self.handle(), self.driver.program.pipeline.clone());
            std::thread::spawn(move || {
                handle
                    .reload(&pipeline)
                    .inspect_err(|error| tracing::warn!(%error, "cannot apply the pipeline file"))
            });
        }

        let (program, board) = (&self.driver.program, self.driver.board.clone());
        let reading_source = program.pipeline.steps.iter().zip(&program.plan.steps).filter(|(step, _)| {
            step.inputs[0].value == Stream::Source(mullion_model::pipeline::DEFAULT_SOURCE.into())
        });
        let keys =
            reading_source.map(|(_, plan)| plan.key.clone()).filter(|key| !key.fields().is_empty()).collect();
        let feed = Feed::new(
            source,
            &program.pipeline.sources[0],
            keys,
            &self.driver.source,
            self.options.batch_size.max(1),
            self.pool.clone(),
            board,
        );
        let round_chunks = 2 * self.options.workers;
        let (events, inbox) = bounded(round_chunks);
        let lines = FeedLines { events, checkpoints: self.checkpointed.clone() };
        let feed = std::thread::Builder::new().name("feed".into()).spawn(move || feed.run(lines))?;
        let driven = self.driver.run(&inbox, round_chunks);
        if driven.is_err() {
            self.driver.board.stop();
        }
        drop(inbox);
        let (mut source, fed) = feed.join().map_err(|_| anyhow!("the source's thread failed"))?;
        match driven {
            Err(error) if !error.is::<Interrupted>() => return Err(error),
            // What was read before a source failed is good, and gets its checkpoint too.
            _ => self.driver.last_checkpoint()?,
        }
        self.checkpointed
            .try_iter()
            .last()
            .into_iter()
            .for_each(|positions| on_inlet!(&mut source, checkpointed(&positions)));
        fed.or_else(|error| if driven.is_err() || error.is::<Abandoned>() { Ok(()) } else { Err(error) })
    }

    fn outcome(&self) -> Result<Outcome> {
        let status = self.handle.status();
        if self.driver.source.watermark < Timestamp::MAX || !self.driver.is_settled() {
            return Ok(Outcome::Stopped);
        }
        if let Some(step) = status.steps.iter().find(|step| step.set_aside > 0) {
            let (name, count, reason) =
                (&step.name, step.set_aside, step.set_aside_reason.clone().unwrap_or_default());
            let has_windows = self
                .driver
                .program
                .roster
                .steps
                .iter()
                .any(|step| step.name == *name && step.kind() == Some(Kind::Window));
            let what = if has_windows { "windows" } else { "keys" };
            let help =
                if self.options.state.is_some() { "; the state folder keeps them for that run" } else { "" };
            bail!(
                "step `{name}` has set aside {count} of its {what}: {reason}\n  help: mend the operator and run again{help}"
            );
        }
        Ok(Outcome::Finished)
    }
}

/// The removals for the steps that are gone. A step that has state goes only when it is named.
fn drop_steps(
    gone: &[StepRoster],
    pipeline: &Pipeline,
    dropped: &[String],
    snapshot: &Snapshot,
) -> Result<Changes> {
    let mut removals = Changes::default();
    for step in gone {
        if snapshot.holds_step(step.id)? && !dropped.contains(&step.name) {
            bail!(step.still_has_state(pipeline));
        }
        removals.remove_step(step.id, snapshot)?;
        removals.remove_step(alarms_of(step.id), snapshot)?;
    }
    Ok(removals)
}

pub(crate) trait OldWatermark {
    fn old_watermark(&self) -> mullion_model::pipeline::WatermarkSpec;
}

impl OldWatermark for mullion_model::pipeline::SourceSpec {
    fn old_watermark(&self) -> mullion_model::pipeline::WatermarkSpec {
        self.watermark.clone().expect("the source has a watermark")
    }
}
