//! The Kafka source.
//!
//! The engine's calls only take what has been fetched. All that waits for a broker runs on two threads of
//! the source's own: one surveys the topic, and one commits offsets.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mullion_model::Diagnostic;
use mullion_model::pipeline::{KafkaStart, KafkaTopic, SourceSpec};
use mullion_model::service::Link;
use mullion_model::source::{Backlog, Chunk, Gap, Positions, Read, Source};
use parking_lot::Mutex;
use rdkafka::Offset;
use rdkafka::consumer::Consumer as _;

use super::client::{Consumer, Endpoint, Listened};
use super::fetcher::{Fetched, Fetcher};
use super::group;
use super::position::{Offsets, Place, TopicId, partition_name, position};
use super::registry::Registry;
use super::resume::{REPLACED, ReadUpTo, Resumption, refusal};
use super::schemas::SchemaGate;
use super::survey::Surveyor;
use crate::decode::MessageDecoder;
use crate::retry::{Fault, Retry};

/// What all fetched messages may take together.
const QUEUE_BUDGET: usize = 256 << 20;
const SHED_EVERY: Duration = Duration::from_millis(100);
const SURVEY_EVERY: Duration = Duration::from_millis(500);
/// How long the end of a run waits for the last offsets to be committed.
const FAREWELL: Duration = Duration::from_secs(5);

/// Reads one topic.
pub(crate) struct KafkaSource {
    endpoint: Endpoint,
    group: String,
    start: KafkaStart,
    /// In a cluster, the one partition that it reads.
    pub(super) only: Option<usize>,
    decoder: MessageDecoder,
    /// For Avro: the registry until the source is opened, and then the gate that asks it.
    registry: Option<Registry>,
    gate: Option<SchemaGate>,
    names: Vec<String>,
    /// Given where gaps are accepted.
    read_up_to: Option<ReadUpTo>,
    gaps: Vec<Gap>,
    running: Option<Running>,
    /// Disconnects when the threads have ended.
    threads: Option<Receiver<Infallible>>,
}

/// What an open source has. Dropping it ends the threads.
struct Running {
    topic: Topic,
    wakes: Receiver<()>,
    failure: Receiver<anyhow::Error>,
    checkpointed: Sender<Offsets>,
    _keeps_watching: Sender<Infallible>,
}

/// What the source shares with the thread that watches the topic.
#[derive(Clone)]
struct Topic {
    endpoint: Endpoint,
    id: TopicId,
    surveyor: Surveyor,
    fetcher: Arc<Mutex<Fetcher>>,
    wake: SyncSender<()>,
}

impl KafkaSource {
    pub(crate) fn new(
        pipeline: &str,
        topic: &KafkaTopic,
        start: KafkaStart,
        spec: &SourceSpec,
    ) -> Result<Self, Diagnostic> {
        Ok(Self {
            endpoint: Endpoint::new(topic)?,
            group: format!("mullion-{pipeline}"),
            start,
            only: None,
            decoder: MessageDecoder::new(spec)?,
            registry: spec.registry.as_ref().map(Registry::new).transpose()?,
            gate: None,
            names: Vec::new(),
            read_up_to: None,
            gaps: Vec::new(),
            running: None,
            threads: None,
        })
    }

    fn connect(
        &self,
        surveyor: &Surveyor,
        resume: Option<&Offsets>,
        wake: &SyncSender<()>,
    ) -> Result<(Topic, Vec<Gap>), Fault> {
        let survey = surveyor.survey()?;
        if let Some(missing) = self.only.filter(|&only| only >= survey.ends.len()) {
            return Err(Fault::Passing(format!("it has no partition {missing}")));
        }
        let resumption =
            resume.map(|stored| Resumption { surveyor, survey: &survey, stored, only: self.only });
        let (starts, gaps) = match (resumption, &self.read_up_to) {
            (Some(resumption), Some(read_up_to)) => resumption.places_past_gaps(read_up_to)?,
            (Some(resumption), None) => (resumption.places()?, Vec::new()),
            (None, _) => {
                (surveyor.start(&survey, self.start)?.into_iter().map(Place::at).collect(), Vec::new())
            }
        };
        let on_message = wake.clone();
        let on_message = Arc::new(move || _ = on_message.try_send(()));
        let mut fetcher =
            Fetcher::new(&self.endpoint, &self.group, self.only.map_or(starts.len(), |_| 1), on_message)?;
        starts.into_iter().try_for_each(|start| fetcher.add(start))?;
        fetcher.update(&survey)?;
        let topic = Topic {
            endpoint: self.endpoint.clone(),
            id: survey.topic_id,
            surveyor: surveyor.clone(),
            fetcher: Arc::new(Mutex::new(fetcher)),
            wake: wake.clone(),
        };
        Ok((topic, gaps))
    }

    /// Takes over what the watching thread has found: a reason to stop, or more partitions.
    fn catch_up(&mut self) -> Result<&Running> {
        let running = self.running.as_ref().context("the Kafka source is not open")?;
        if let Ok(error) = running.failure.try_recv() {
            return Err(error);
        }
        let count = running.topic.fetcher.lock().starts().len();
        let added = match self.only {
            Some(only) => only + self.names.len()..only + 1,
            None => self.names.len()..count,
        };
        self.names.extend(added.map(|partition| partition_name(&self.endpoint.topic, partition)));
        Ok(running)
    }
}

impl Source for KafkaSource {
    fn accept_gaps(&mut self, read_up_to: &ReadUpTo) {
        self.read_up_to = Some(read_up_to.clone());
    }

    fn open(&mut self, resume: Option<&Positions>, link: Link) -> Result<()> {
        let resume = resume.filter(|positions| !positions.is_empty());
        let resume = resume.map(|positions| Offsets::parse(&self.endpoint.topic, positions)).transpose()?;
        let mut retry = Retry::new(self.endpoint.title(), link.clone());
        let (wake, wakes) = mpsc::sync_channel(1);
        let gate = |registry| SchemaGate::open(registry, self.decoder.clone(), link, wake.clone());
        self.gate = self.registry.take().map(gate).transpose()?;
        let surveyor =
            Surveyor::new(&self.endpoint, &self.group).map_err(|fault| fault.stop(&self.endpoint.title()))?;
        let (topic, gaps) = retry.until(|| self.connect(&surveyor, resume.as_ref(), &wake))?;
        self.gaps = gaps;

        let (alive, threads) = mpsc::channel();
        let (keeps_watching, is_wanted) = mpsc::channel();
        let (fail, failure) = mpsc::channel();
        let watched = topic.clone();
        spawn("kafka-watch", alive.clone(), move || {
            if let Err(error) = watched.watch(retry, &is_wanted) {
                _ = fail.send(error);
                _ = watched.wake.try_send(());
            }
        })?;
        let (checkpointed, updates) = mpsc::channel();
        let name = self.group.clone();
        spawn("kafka-commit", alive, move || group::mirror(&surveyor.consumer, &name, &updates))?;

        self.threads = Some(threads);
        self.running = Some(Running { topic, wakes, failure, checkpointed, _keeps_watching: keeps_watching });
        self.catch_up().map(drop)
    }

    fn gaps(&self) -> Vec<Gap> {
        self.gaps.clone()
    }

    fn partitions(&self) -> &[String] {
        &self.names
    }

    fn read(&mut self, index: usize, limit: usize) -> Result<Read> {
        let partition = self.only.unwrap_or(index);
        self.catch_up()?;
        let topic = &self.running.as_ref().context("the Kafka source is not open")?.topic;
        let stop = |fault: Fault| fault.stop(&topic.endpoint.title());
        let fetch = || topic.fetcher.lock().take(partition, limit).map_err(stop);
        let ends = || topic.fetcher.lock().ends();
        match self.gate.as_mut().map_or_else(fetch, |gate| gate.pass(partition, fetch, ends))? {
            Fetched::Messages(messages, next) => {
                let position = position(topic.id, next);
                let (decoder, name) = (self.decoder.clone(), Arc::from(self.names[index].as_str()));
                Ok(Read::Chunk(Chunk {
                    position,
                    decode: Box::new(move || decoder.decode(&name, &messages)),
                }))
            }
            Fetched::Behind => Ok(Read::Behind),
            Fetched::CaughtUp => Ok(Read::CaughtUp),
            Fetched::Lost(place) => Err(stop(topic.explain_loss(partition, place))),
        }
    }

    fn wait(&mut self, timeout: Duration) -> Result<()> {
        _ = self.catch_up()?.wakes.recv_timeout(timeout);
        self.catch_up().map(drop)
    }

    fn start_positions(&self) -> Positions {
        let Some(Running { topic, .. }) = &self.running else { return Positions::new() };
        self.names
            .iter()
            .cloned()
            .zip(
                topic
                    .fetcher
                    .lock()
                    .starts()
                    .skip(self.only.unwrap_or(0))
                    .map(|start| position(topic.id, start)),
            )
            .collect()
    }

    fn checkpointed(&mut self, positions: &Positions) {
        if let (Some(running), Ok(offsets)) = (&self.running, Offsets::parse(&self.endpoint.topic, positions))
        {
            _ = running.checkpointed.send(offsets);
        }
    }

    fn backlog(&self) -> Option<Backlog> {
        Some(Backlog::Messages(self.running.as_ref()?.topic.fetcher.lock().backlog(self.only)))
    }
}

impl Drop for KafkaSource {
    fn drop(&mut self) {
        // The threads close the clients, which takes long when no broker answers.
        self.running = None;
        if let Some(threads) = &self.threads {
            _ = threads.recv_timeout(FAREWELL);
        }
    }
}

impl Topic {
    /// Surveys the topic and tends the queues until the source is dropped, or cannot go on.
    fn watch(&self, mut retry: Retry, is_wanted: &Receiver<Infallible>) -> Result<()> {
        let mut surveyed_at = Instant::now();
        while let Err(RecvTimeoutError::Timeout) = is_wanted.recv_timeout(SHED_EVERY) {
            let consumer = self.fetcher.lock().consumer.clone();
            consumer.serve_events();
            self.fetcher.lock().shed(QUEUE_BUDGET).map_err(|fault| fault.stop(&self.endpoint.title()))?;
            if surveyed_at.elapsed() < SURVEY_EVERY {
                continue;
            }
            retry.note(self.review(consumer))?;
            surveyed_at = Instant::now();
            _ = self.wake.try_send(());
        }
        Ok(())
    }

    /// Brings the fetcher, whose client is `consumer`, up to date. Fails with what keeps it from reading.
    fn review(&self, consumer: Arc<Consumer>) -> Result<(), Fault> {
        let survey = self.surveyor.survey().inspect_err(|_| self.fetcher.lock().note_outage())?;
        if survey.topic_id.contradicts(self.id) {
            return Err(refusal(REPLACED));
        }
        if survey.ends.len() > self.fetcher.lock().starts().len() {
            let renewed = self.endpoint.count_partitions(consumer.client());
            renewed.map_err(|error| consumer.explain(&error))?;
        }
        self.fetcher.lock().update(&survey)?;
        if self.fetcher.lock().needs_stable_ends(Instant::now()) {
            // For a `read_committed` client, a partition ends at its last stable offset.
            let committed = Surveyor { endpoint: self.endpoint.clone(), consumer };
            if let Ok(ends) = committed.offsets(&vec![Offset::End; survey.ends.len()]) {
                self.fetcher.lock().note_stable_ends(&ends);
            }
        }
        // It is dropped last, when the fetcher is not locked.
        let _retired = self.fetcher.lock().adapt_wait(Instant::now())?;
        self.fetcher.lock().check(Instant::now())
    }

    /// Says why a broker would not go on from a place.
    fn explain_loss(&self, partition: usize, place: Place) -> Fault {
        let (surveyor, topic) = (&self.surveyor, self.endpoint.topic.clone());
        let stored = &Offsets { topic, topic_id: self.id, next: [(partition, place)].into() };
        let check = |survey| Resumption { surveyor, survey: &survey, stored, only: Some(partition) }.places();
        match surveyor.survey().and_then(check) {
            Err(cause @ Fault::Lasting(_)) => cause,
            _ => refusal(&format!(
                "partition {partition} no longer has offset {}: retention deleted it, or the log was truncated",
                place.offset
            )),
        }
    }
}

/// Starts a thread that holds `alive` until `work` and all that it owns are gone.
fn spawn(name: &str, alive: Sender<Infallible>, work: impl FnOnce() + Send + 'static) -> Result<()> {
    let thread = thread::Builder::new().name(name.into()).spawn(move || {
        work();
        drop(alive);
    });
    thread.map(drop).context("cannot start a thread for the Kafka source")
}
