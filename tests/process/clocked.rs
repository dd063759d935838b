//! An engine in this process, whose clock and input a test controls.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::mpsc::{Receiver, Sender, TryRecvError, channel};
use std::sync::{Arc, LazyLock};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use arrow_array::{Float64Array, StringArray, TimestampMillisecondArray};
use mullion_engine::{Destination, Engine, Handle, NamedSink, NamedSource, Options, Outcome, WallClock};
use mullion_harness::{Scratch, wait_until};
use mullion_model::pipeline::{Environment, Overrides, Pipeline, SinkSpec};
use mullion_model::service::Link;
use mullion_model::source::{Chunk, Decoded, Positions, Read, Source};
use mullion_model::{Column, Rows, Schema, Timestamp};
use mullion_sandbox::Sandbox;

use crate::rig::Record;

static SANDBOX: LazyLock<Sandbox> = LazyLock::new(|| Sandbox::new(None).unwrap());

/// A folder's `pipeline.toml`, running on the state in `state` with its rows in `out`.
pub struct Clocked {
    now: Arc<AtomicI64>,
    input: Sender<Vec<Record>>,
    handle: Handle,
    thread: JoinHandle<Result<Outcome>>,
}

impl Clocked {
    /// Starts with the clock at `now`, in milliseconds.
    pub fn start(scratch: &Scratch, workers: usize, now: i64) -> Self {
        let overrides = Overrides { inputs: Vec::new(), output: Some(scratch.path("out")) };
        let pipeline = Pipeline::load(&scratch.path("pipeline.toml"), &overrides, &Disk).unwrap();
        let now = Arc::new(AtomicI64::new(now));
        let shown = now.clone();
        let clock = WallClock::new(move || Timestamp(shown.load(Ordering::SeqCst)));
        let options = Options { workers, clock, state: Some(scratch.path("state")), ..Options::default() };
        let engine = Engine::open(&pipeline, &SANDBOX, options).unwrap();
        let sink = |spec: &SinkSpec| {
            let input = spec.input.value.clone();
            let sink = mullion_connectors::sink(&pipeline.name, spec, &engine.shape(&input)).unwrap();
            NamedSink { name: spec.name.clone(), input, destination: Destination::Sink(sink) }
        };
        let (sinks, (input, batches)) = (pipeline.sinks.iter().map(sink).collect(), channel());
        let source =
            Box::new(Fed { schema: pipeline.sources[0].schema(), partitions: ["fed".into()], batches });
        let handle = engine.handle();
        let thread = std::thread::Builder::new()
            .stack_size(8 << 20)
            .spawn(move || engine.run(vec![NamedSource::new("source", source)], sinks));
        Self { now, input, handle, thread: thread.unwrap() }
    }

    /// Sets the clock. The engine sees that before any later record, and soon without one.
    pub fn set_clock(&self, now: i64) {
        self.now.store(now, Ordering::SeqCst);
    }

    /// Sends one batch, and returns once every step is done with it.
    pub fn send(&self, records: &[Record]) {
        let goal = self.handle.status().records_processed + records.len() as u64;
        self.input.send(records.to_vec()).unwrap();
        wait_until("the records to be processed", || self.handle.status().records_processed == goal);
    }

    /// Stops with a checkpoint, as on SIGTERM.
    pub fn stop(self) {
        self.handle.stop();
        assert_eq!(self.thread.join().unwrap().unwrap(), Outcome::Stopped);
    }

    /// Ends the input.
    pub fn finish(self) {
        drop(self.input);
        assert_eq!(self.thread.join().unwrap().unwrap(), Outcome::Finished);
    }
}

struct Disk;

impl Environment for Disk {
    fn read(&self, path: &Path) -> std::io::Result<String> {
        std::fs::read_to_string(path)
    }

    fn variable(&self, _name: &str) -> Option<String> {
        None
    }

    fn canonical(&self, path: &Path) -> PathBuf {
        path.into()
    }
}

struct Fed {
    schema: Schema,
    partitions: [String; 1],
    batches: Receiver<Vec<Record>>,
}

impl Source for Fed {
    fn open(&mut self, _resume: Option<&Positions>, _link: Link) -> Result<()> {
        Ok(())
    }

    fn partitions(&self) -> &[String] {
        &self.partitions
    }

    fn read(&mut self, _partition: usize, _limit: usize) -> Result<Read> {
        let records = match self.batches.try_recv() {
            Ok(records) => records,
            Err(TryRecvError::Empty) => return Ok(Read::CaughtUp),
            Err(TryRecvError::Disconnected) => return Ok(Read::Ended),
        };
        let columns = vec![
            Column::String(StringArray::from_iter_values(records.iter().map(|record| &record.0))),
            Column::Timestamp(TimestampMillisecondArray::from_iter_values(
                records.iter().map(|record| record.1),
            )),
            Column::Float(Float64Array::from_iter_values(records.iter().map(|record| record.2))),
        ];
        let (rows, locations) =
            (Rows::new(self.schema.clone(), columns, records.len()), vec![0; records.len()]);
        let decoded = Decoded { rows, locations, sent_at: Vec::new(), dead: Vec::new(), tombstones: 0 };
        Ok(Read::Chunk(Chunk { position: String::new(), decode: Box::new(|| decoded) }))
    }

    fn wait(&mut self, timeout: Duration) -> Result<()> {
        std::thread::sleep(timeout.min(Duration::from_millis(2)));
        Ok(())
    }
}
