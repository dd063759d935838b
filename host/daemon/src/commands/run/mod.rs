//! `mullion run`.

mod connectors;
mod decoding;
mod descriptors;
mod progress;
mod signals;
mod summary;
mod trial;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::builder::RangedU64ValueParser;
use mullion_engine::change_plan::Connectors;
use mullion_engine::{Destination, Engine, NamedSink, NamedSource, Options, Outcome};
use mullion_model::key::KeyGroup;
use mullion_model::pipeline::{DEFAULT_SOURCE, Overrides, Pipeline, SinkSpec, parse_duration, parse_size};
use mullion_model::{Diagnostic, zone};

use crate::admin::{Address, Server};
use crate::pipeline_file::PipelineFile;
use crate::reload::Reloader;
use crate::running::Running;
use crate::{allocator, sandbox};
pub(super) use connectors::BuiltInConnectors;
use progress::Progress;
pub(super) use signals::Signals;

const MAX_BATCH_SIZE: u64 = 1 << 20;

#[derive(clap::Args)]
pub struct Run {
    /// The pipeline's TOML file
    pipeline: PathBuf,

    /// Read a file or a folder instead of the source NAME. `-` is JSON Lines on stdin. May be repeated
    #[arg(long, value_name = "[NAME=]PATH")]
    input: Vec<PathBuf>,

    /// Write all rows, late records and dead letters to files here instead of the sinks
    #[arg(long, value_name = "DIR")]
    output: Option<PathBuf>,

    /// Keep checkpoints here, and resume from them [default with Kafka: .mullion/NAME, or .state in --output]
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,

    /// Serve the admin API here. Port 0 picks a free one [default with Kafka: MULLION_ADMIN, or 127.0.0.1:7171]
    #[arg(long, value_name = "ADDR")]
    admin: Option<Address>,

    /// A name by which the admin API may be called, besides localhost and IP addresses. May be repeated
    #[arg(long, value_name = "NAME", env = "MULLION_ADMIN_HOSTS", value_delimiter = ',')]
    admin_host: Vec<String>,

    /// Worker threads [default: one for each core]
    #[arg(long, value_name = "N", value_parser = up_to(KeyGroup::COUNT as u64))]
    workers: Option<usize>,

    /// The most records in a batch [default: 8192]
    #[arg(long, value_name = "N", value_parser = up_to(MAX_BATCH_SIZE))]
    batch_size: Option<usize>,

    /// Memory for state. The rest lives on disk [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = |text: &str| positive(parse_size(text)))]
    memory: Option<u64>,

    /// The time between checkpoints [default: 5s]
    #[arg(long, value_name = "DURATION", value_parser = |text: &str| positive(parse_duration(text)))]
    checkpoint_every: Option<Duration>,

    /// Drop the state of a step or a source, if it no longer fits the pipeline. May be repeated
    #[arg(long, value_name = "STEP")]
    drop_step: Vec<String>,

    /// Keep the state and go on where Kafka has lost records that were never read. Open windows become partial
    #[arg(long)]
    accept_gap: bool,
}

impl Run {
    pub fn execute(self) -> Result<()> {
        let started = Instant::now();
        allocator::refuse_huge_pages();
        descriptors::raise_limit();
        let file = self.pipeline_file();
        let signals = Signals::listen(true)?;
        let pipeline = file.load()?;
        let address = self.admin_address(&pipeline)?;
        let state = file.state_folder(&pipeline).map(|folder| match (&self.output, &self.state) {
            (Some(output), None) => trial::state_folder(output, folder),
            _ => folder,
        });
        let options = Options { can_pause: address.is_some(), ..self.options(state)? };
        let connectors = BuiltInConnectors::default();
        let source =
            |spec| connectors.source(&pipeline, spec).map(|source| NamedSource::new(&spec.name, source));
        let sources = pipeline.sources.iter().map(source).collect::<Result<_, _>>()?;

        let server = address.map(|address| Server::start(&address, &self.admin_host)).transpose()?;

        #[cfg(feature = "kafka")]
        if pipeline.cluster.is_some() {
            return self.join_cluster(&pipeline, options, signals, server.as_ref());
        }
        let (workers, state) = (options.workers, options.state.clone());
        let engine = Engine::open(&pipeline, &sandbox::open()?, options)?;
        if let Some(folder) = &state {
            trial::check_against(&engine.earlier_sinks()?, self.output.is_some(), folder)?;
        }
        let sinks = pipeline
            .sinks
            .iter()
            .map(|spec| sink(&connectors, &pipeline, spec, &engine))
            .collect::<Result<_, _>>()?;
        let handle = engine.handle();
        let reloader = Reloader::new(file, &pipeline, connectors.clone());
        let running = Running::Alone(handle.clone(), Some(Arc::new(reloader)));
        signals.deliver_to(running.clone());
        server.iter().for_each(|server| server.attach(running.clone()));
        let state = state.map(tracing::field::debug);
        tracing::info!(pipeline = %pipeline.name, workers, state, zone_rules = %zone::rules_version(), "running");

        let progress = Progress::show(&pipeline.sources, handle.clone());
        let outcome = engine.run(sources, sinks);
        drop(progress);
        let finished = matches!(outcome?, Outcome::Finished);
        summary::show(&handle.status(), finished, started.elapsed());
        if finished { connectors.decoding.verdict() } else { Ok(()) }
    }

    #[cfg(feature = "kafka")]
    fn join_cluster(
        &self,
        pipeline: &Pipeline,
        options: Options,
        signals: Signals,
        server: Option<&Server>,
    ) -> Result<()> {
        let (started, state) = (Instant::now(), options.state.clone().map(tracing::field::debug));
        let control = mullion_cluster::Control::prepare(pipeline, sandbox::open()?, options)?;
        signals.deliver_to(Running::Member(control.clone()));
        server.iter().for_each(|server| server.attach(Running::Member(control.clone())));
        tracing::info!(pipeline = %pipeline.name, state, zone_rules = %zone::rules_version(), "running");
        // An address that stands for all of a machine's tells the other members nothing.
        let address = server.map(Server::address).map(|bound| match self.admin_host.first() {
            Some(name) if bound.ip().is_unspecified() => format!("{name}:{}", bound.port()),
            _ => bound.to_string(),
        });
        control.run(address)?;
        summary::show(&control.own_status(), false, started.elapsed());
        Ok(())
    }

    fn pipeline_file(&self) -> PipelineFile {
        let inputs = self.input.iter().map(|argument| keep_whole(argument)).collect();
        let overrides = Overrides { inputs, output: self.output.clone() };
        PipelineFile { path: self.pipeline.clone(), overrides, state: self.state.clone() }
    }

    /// A run over files listens only when it is told to.
    fn admin_address(&self, pipeline: &Pipeline) -> Result<Option<Address>, Diagnostic> {
        self.admin.clone().map(Ok).or_else(|| pipeline.reads_kafka().then(Address::usual)).transpose()
    }

    fn options(&self, state: Option<PathBuf>) -> Result<Options, Diagnostic> {
        if state.is_none() && !self.drop_step.is_empty() {
            let error = Diagnostic::new("--drop-step drops stored state, and this run has none");
            return Err(error.help("name the state folder with --state"));
        }
        let default = Options::default();
        Ok(Options {
            workers: self.workers.unwrap_or(default.workers),
            batch_size: self.batch_size.unwrap_or(default.batch_size),
            memory: self.memory.unwrap_or(default.memory),
            checkpoint_every: self.checkpoint_every.unwrap_or(default.checkpoint_every),
            state,
            drop_steps: self.drop_step.clone(),
            accept_gap: self.accept_gap,
            tells_source: self.output.is_none(),
            ..default
        })
    }
}

/// `--input source=web` means the path `source=web` where that exists, as a partitioned table's folder may.
fn keep_whole(argument: &Path) -> PathBuf {
    let names_the_source = argument.to_string_lossy().starts_with(&format!("{DEFAULT_SOURCE}="));
    if names_the_source && argument.exists() { Path::new(".").join(argument) } else { argument.into() }
}

fn sink(
    connectors: &BuiltInConnectors,
    pipeline: &Pipeline,
    spec: &SinkSpec,
    engine: &Engine,
) -> Result<NamedSink, Diagnostic> {
    let input = spec.input.value.clone();
    let destination = Destination::Sink(connectors.sink(pipeline, spec, &engine.shape(&input))?);
    Ok(NamedSink { name: spec.name.clone(), input, destination })
}

fn up_to(most: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=most)
}

fn positive<T: Default + PartialEq>(parsed: Result<T, Diagnostic>) -> Result<T, Diagnostic> {
    let value = parsed?;
    if value == T::default() { Err(Diagnostic::new("it must be above zero")) } else { Ok(value) }
}
