//! `mullion demo`: the shop example, with its events made up and its rows shown in this process.

mod story;
mod traffic;

use std::io;
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Result, anyhow};
use mullion_engine::{Destination, Engine, NamedSink, NamedSource, Options};
use mullion_model::Rows;
use mullion_model::pipeline::{DEFAULT_SOURCE, Environment, Overrides, Pipeline, Stream};
use mullion_model::service::Link;
use mullion_model::sink::{CommitId, Sink, Start};

use super::run::Signals;
use crate::admin::{Address, AddressInUse, Server};
use crate::running::Running;
use crate::sandbox;
use story::{Interrupted, Story};
use traffic::Traffic;

const SHOP: &str = include_str!("../../../../../examples/shop/pipeline.toml");
/// Guests may run on the engine's thread.
const STACK_BYTES: usize = 8 << 20;

#[derive(clap::Args)]
pub struct Demo {
    /// Go on after the swap, until Ctrl-C
    #[arg(long)]
    keep: bool,

    /// Serve the dashboard here [default: MULLION_ADMIN or 127.0.0.1:7171, or a free port if that is taken]
    #[arg(long, value_name = "ADDR")]
    admin: Option<Address>,
}

impl Demo {
    pub fn execute(self) -> Result<()> {
        let signals = Signals::listen(false)?;
        let server = self.serve()?;
        let mut pipeline = Pipeline::load(Path::new("shop.toml"), &Overrides::default(), &Embedded)?;
        pipeline.sinks.clear();
        let (traffic, director) = Traffic::new(&pipeline.sources[0])?;
        let engine =
            Engine::open(&pipeline, &sandbox::open()?, Options { can_pause: true, ..Options::default() })?;
        let handle = engine.handle();
        handle.name_source("made-up events");
        signals.deliver_to(Running::Alone(handle.clone(), None));
        server.attach(Running::Alone(handle.clone(), None));

        let sink = |(name, step): (&str, &str)| NamedSink {
            name: name.into(),
            input: Stream::Step(step.into()),
            destination: Destination::Sink(Box::new(Discard)),
        };
        let sinks = [("users", "user_features"), ("sessions", "session_features")].map(sink).into();
        let runner = thread::Builder::new().name("driver".into()).stack_size(STACK_BYTES);
        let run = runner
            .spawn(move || engine.run(vec![NamedSource::new(DEFAULT_SOURCE, Box::new(traffic))], sinks))?;
        let story = Story { engine: &handle, director, has_ended: &|| run.is_finished() };
        let told = story.tell(&server, self.keep);
        handle.stop();
        run.join().map_err(|_| anyhow!("the engine's thread failed"))??;
        told.or_else(|error| if error.is::<Interrupted>() { Ok(()) } else { Err(error) })
    }

    /// An address that the user has not insisted on gives way to whoever has it.
    fn serve(&self) -> Result<Server> {
        if let Some(address) = &self.admin {
            return Server::start(address, &[]);
        }
        let usual = Address::usual()?;
        match Server::start(&usual, &[]) {
            Err(error) if error.is::<AddressInUse>() => Server::start(&usual.on_any_port(), &[]),
            started => started,
        }
    }
}

/// Has no file but the shop's pipeline, and no variables.
struct Embedded;

impl Environment for Embedded {
    fn read(&self, _path: &Path) -> io::Result<String> {
        Ok(SHOP.into())
    }

    fn variable(&self, _name: &str) -> Option<String> {
        None
    }

    fn canonical(&self, path: &Path) -> PathBuf {
        path.into()
    }
}

/// Thousands of rows a second are too many for a terminal. The story shows a few of the engine's recent ones.
struct Discard;

impl Sink for Discard {
    fn open(&mut self, _start: Start, _link: Link) -> Result<()> {
        Ok(())
    }

    fn write(&mut self, _rows: &Rows) -> Result<()> {
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        Ok(())
    }

    fn prepare(&mut self, _id: CommitId) -> Result<Vec<u8>> {
        Ok(Vec::new())
    }
}
