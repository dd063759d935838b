//! Opens a pipeline on its state, and runs it from start to end.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;

use anyhow::{Context, Result, anyhow, bail, ensure};
use crossbeam_channel::unbounded;
use mullion_model::key::KeyGroup;
use mullion_model::operator::Kind;
use mullion_model::pipeline::{Input, Pipeline, Stream};
use mullion_model::service::Abandoned;
use mullion_model::{Diagnostic, Shape};
use mullion_sandbox::Sandbox;
use mullion_state::{Snapshot, Store};

use crate::checkpoint::{Checkpointer, Manifest};
use crate::deployment::{Assets, Deployment};
use crate::driver::{Command, Driver, Parts, SourceState};
use crate::feed::{Feed, NamedSource, SourceProgress};
use crate::graph::{Graph, StepChange};
use crate::handle::{Handle, Shared};
use crate::options::Options;
use crate::planner::{DesiredPipeline, Occasion, Planner, Proposal};
use crate::program::step_type;
use crate::sinks::{NamedSink, SinkStopped, Sinks};
use crate::step::Restore;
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
    feed: Feed,
    waker: Waker,
    handle: Handle,
    has_state_folder: bool,
    /// Those of the checkpoint which it starts from.
    stored: Deployment,
    resumed: Vec<String>,
    /// A changed entry of the pipeline file has to wait for a migration to end.
    reloads_later: bool,
}

impl Engine {
    /// Locks and restores the state, and applies the entries that have changed since as swaps. It writes nothing yet.
    /// A [`Diagnostic`] in the error means that the pipeline is at fault.
    pub fn open(pipeline: &Pipeline, sandbox: &Sandbox, options: Options) -> Result<Self> {
        let store = options.state.as_deref().map(|folder| Store::open(folder, options.store_cache_bytes()));
        Self::open_on(store.transpose()?, pipeline, sandbox, options)
    }

    /// The same, with the store of the state folder open already.
    pub fn open_on(
        store: Option<Store>,
        pipeline: &Pipeline,
        sandbox: &Sandbox,
        options: Options,
    ) -> Result<Self> {
        ensure!(
            (1..=KeyGroup::COUNT).contains(&options.workers),
            Diagnostic::new(format!("there can be 1 to {} workers", KeyGroup::COUNT))
        );
        let in_folder =
            || format!("cannot restore the state in {}", options.state.clone().unwrap_or_default().display());
        let checkpointer =
            Checkpointer::new(store, options.state.clone(), options.checkpoint_every, options.memory());
        let checkpointer = checkpointer.with_context(in_folder)?;
        let snapshot = &checkpointer.snapshot;
        let mut manifest = Manifest::read(snapshot).with_context(in_folder)?;
        let assets = manifest.assets(snapshot).with_context(in_folder)?;
        let (proposal, reloads_later) = propose(&manifest, assets, snapshot, pipeline, sandbox, &options)?;
        let program = Arc::new(proposal.program);

        let mut graph = Graph::new(manifest.now());
        let resumed = match_sources(manifest.take_sources(), pipeline, &options.drop_steps);
        let sources = SourceState::all_of(&program, |name| resumed.get(name).cloned().unwrap_or_default());
        let Manifest { deployment: stored, mut progress, .. } = manifest;
        progress.retain(|name| program.step_named(name).is_some_and(|step| stored.step(step.id()).is_some()));
        let is_first_run = snapshot.header()?.is_none();
        let mut steps = BTreeMap::new();
        for (index, step) in program.steps.iter().enumerate() {
            let mut from = Restore { is_first_run, ..Restore::of(step, &progress, snapshot) };
            for (edit, _) in proposal.edits.iter().filter(|(edit, _)| edit.step == index) {
                let entry = &step.deployed.slots[edit.slot].name;
                tracing::info!(step = step.name(), entry, sha256 = edit.entry.code, "swapped");
                from.is_swapped = true;
            }
            let logic = step_type(&step.spec).logic(step, step.workers_of(options.workers))?;
            steps.insert(step.id(), StepChange::Start(logic.restore(from).with_context(in_folder)?));
        }
        graph.change(
            &Vec::from_iter(sources.iter().map(SourceState::frontier)),
            &program.steps,
            &mut steps,
        )?;

        let (workers, pool) = Workers::start(options.workers)?;
        let (feed, feed_control, waker) = Feed::new(options.batch_size.max(1), pool);
        let (commands, inbox) = unbounded();
        let wake = commands.clone();
        let sinks = Sinks::new(options.memory, Arc::new(move || drop(wake.send(Command::Wake))));
        let driver = Driver::new(Parts {
            program,
            options: options.clone(),
            workers,
            graph,
            sources,
            sinks,
            checkpointer,
            feed: feed_control,
            commands: inbox,
        });
        let has_state_folder = options.state.is_some();
        let handle = Handle::new(Shared {
            registry: driver.registry.clone(),
            commands,
            sink_shutdown: driver.sinks.shutdown(),
            waker: waker.clone(),
            sandbox: sandbox.clone(),
            options,
        });
        let resumed = resumed.into_keys().collect();
        Ok(Self { driver, feed, waker, handle, has_state_folder, stored, resumed, reloads_later })
    }

    /// What the rows of a stream are like, under the operators that are to run.
    pub fn shape(&self, stream: &Stream) -> Shape {
        self.driver.program.shape(stream)
    }

    /// The names of the sinks that the run before this one had.
    pub fn earlier_sinks(&self) -> Result<Vec<String>> {
        self.driver.checkpointer.snapshot.sink_names()
    }

    /// A way to steer the run from other threads.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Opens the sources and the sinks, and runs until the input ends or the run is stopped. Guests may run on the
    /// calling thread, so it needs a few MiB of stack.
    pub fn run(self, sources: Vec<NamedSource>, sinks: Vec<NamedSink>) -> Result<Outcome> {
        let Self { mut driver, feed, waker, handle, has_state_folder, stored, resumed, reloads_later } = self;
        let feed = std::thread::Builder::new().name("feed".into()).spawn(move || feed.run())?;
        let ran = driver.start(sources, sinks, &resumed, &stored, &waker).and_then(|()| {
            if reloads_later {
                reload_soon(handle.clone(), driver.program.pipeline.clone());
            }
            driver.run()
        });
        if ran.is_err() {
            driver.stop();
        }
        let reads_stdin =
            driver.program.pipeline.sources.iter().any(|it| matches!(it.input.value, Input::Stdin));
        let has_read = driver.has_read();
        let has_finished = driver.has_finished();
        let closed = driver.close();
        let ran = ran.and(feed.join().map_err(|_| anyhow!("the sources' thread failed")));

        // A sink that fails makes the driver fail, so its error is the cause.
        let (abandoned, failed): (Vec<_>, Vec<_>) =
            closed.into_iter().filter_map(Result::err).partition(|error| error.is::<Abandoned>());
        let error = match (failed.into_iter().next(), ran, abandoned.into_iter().next()) {
            (None, Ok(()), None) if has_finished => return finished(&handle, has_state_folder),
            (None, Ok(()), None) => return Ok(Outcome::Stopped),
            (Some(failed), ..) => failed,
            (None, Err(error), _) if !error.chain().any(|cause| cause.is::<SinkStopped>()) => error,
            (None, _, Some(error)) | (None, Err(error), None) => error,
        };
        let will_come_again = has_state_folder && !reads_stdin;
        if error.is::<Abandoned>() && (will_come_again || !has_read) {
            let reason = format!("{error:#}");
            tracing::warn!(?reason, "stopped with no new checkpoint; the next run goes on from the last");
            return Ok(Outcome::Stopped);
        }
        Err(error)
    }
}

/// What is to run on a checkpoint, and whether some entry has to wait for a migration.
fn propose(
    manifest: &Manifest,
    assets: Assets,
    snapshot: &Snapshot,
    pipeline: &Pipeline,
    sandbox: &Sandbox,
    options: &Options,
) -> Result<(Proposal, bool)> {
    let stored = &manifest.deployment;
    let dropped = match &options.cluster {
        Some(cluster) => cluster.dropped_from(stored, pipeline),
        None => {
            let is_step = |name: &&String| pipeline.source(name).is_none();
            options.drop_steps.iter().filter(is_step).cloned().collect()
        }
    };
    for step in stored.gone_from(pipeline).filter(|step| !dropped.contains(&step.name)) {
        ensure!(!snapshot.holds_step(step.id)?, step.still_has_state(pipeline));
    }
    let stored_state = || Ok(snapshot.clone());
    let mut planner = Planner::new(sandbox, None);
    planner.hop.clone_from(&options.hop);
    planner.snapshot = &stored_state;
    for step in &stored.steps {
        planner.state.insert(step.id, manifest.progress.metrics(&step.name)?);
        if let Some(sha256) = step.shadow.as_ref().filter(|_| options.cluster.is_none()) {
            tracing::warn!(step = step.name, sha256, reason = "the daemon restarted", "a shadow is dropped");
        }
    }
    let current = DesiredPipeline::new(Arc::new(pipeline.clone()), stored.clone(), assets);
    let (proposal, waits) = match &options.cluster {
        Some(cluster) => (cluster.propose_at_start(&planner, current, &dropped)?, false),
        None => {
            let read = planner.read_file(current, pipeline, Occasion::Start { drop_steps: &dropped })?;
            read.dropped_of(&dropped, stored);
            (read.proposal, read.waits)
        }
    };
    proposal.program.deployment().warn_of_lost_aggregates(stored);
    proposal.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    Ok((proposal, waits))
}

/// Drops the progress of each `droppable` source that reads something else now. Then gives a source that has none that
/// of one which has left, if it reads the same: it was renamed.
fn match_sources(
    mut stored: BTreeMap<String, SourceProgress>,
    pipeline: &Pipeline,
    droppable: &[String],
) -> BTreeMap<String, SourceProgress> {
    for source in pipeline.sources.iter().filter(|source| droppable.contains(&source.name)) {
        if stored.get(&source.name).is_some_and(|progress| !progress.is_read_by(source)) {
            tracing::warn!(source = source.name, "--drop-step drops the positions of this source");
            stored.remove(&source.name);
        }
    }
    let departed =
        stored.keys().filter(|name| !pipeline.sources.is_empty() && pipeline.source(name).is_none());
    for old in Vec::from_iter(departed.cloned()) {
        let Some(progress) = stored.remove(&old) else { continue };
        match pipeline.sources.iter().find(|new| !stored.contains_key(&new.name) && progress.is_read_by(new))
        {
            Some(new) => {
                tracing::info!(source = new.name, from = old, "a source takes over the positions of another");
                stored.insert(new.name.clone(), progress);
            }
            None => tracing::warn!(source = old, "a source has left the pipeline, with its positions"),
        }
    }
    stored
}

fn reload_soon(handle: Handle, pipeline: Arc<Pipeline>) {
    std::thread::spawn(move || {
        handle.reload(&pipeline).inspect_err(|error| tracing::warn!(%error, "cannot apply the pipeline file"))
    });
}

/// The input has ended. That is a failure if some of the state could not be finished.
fn finished(handle: &Handle, has_state_folder: bool) -> Result<Outcome> {
    let Some(step) = handle.status().steps.into_iter().find(|step| step.set_aside > 0) else {
        return Ok(Outcome::Finished);
    };
    let (name, count, reason) = (step.name, step.set_aside, step.set_aside_reason.unwrap_or_default());
    let what = if step.operators.iter().any(|it| it.kind == Kind::Window) { "windows" } else { "keys" };
    let help = if has_state_folder { "; the state folder keeps them for that run" } else { "" };
    bail!(
        "step `{name}` has set aside {count} of its {what}: {reason}\n  help: mend the operator and run again{help}"
    )
}
