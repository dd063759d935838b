//! The Kafka source: the partitions of its topics as one list, and the decoding of their messages.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::task::Waker;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mullion_model::Diagnostic;
use mullion_model::pipeline::{DEFAULT_SOURCE, Input, KafkaEnd, KafkaStart, SourceSpec};
use mullion_model::service::Link;
use mullion_model::source::{Backlog, Chunk, Gap, Positions, Read, Source};

use super::client::Endpoint;
use super::end::{forget_other_ends, refuse_reopening};
use super::fetcher::{Fetched, Wake};
use super::group::{Commit, group_of};
use super::position::{Offsets, Place, TopicId, partition_name, position};
use super::registry::Registry;
use super::resume::ReadUpTo;
use super::schemas::SchemaGate;
use super::topic::{Opening, TopicReader};
use crate::decode::MessageDecoder;

/// How long the end of a run waits for the last offsets to be committed.
const FAREWELL: Duration = Duration::from_secs(5);
const LONGEST_PREFETCH: Duration = Duration::from_secs(2);

/// Reads one topic, or several of the same brokers.
pub(crate) struct KafkaSource {
    endpoints: Vec<Endpoint>,
    pipeline: String,
    group: String,
    start: KafkaStart,
    end: Option<KafkaEnd>,
    /// In a cluster, the one partition that it reads.
    only: Option<usize>,
    decoder: MessageDecoder,
    /// For Avro: the registry until the source is opened, and then the gate that asks it.
    registry: Option<Registry>,
    gate: Option<SchemaGate>,
    /// Given where gaps are accepted.
    read_up_to: Option<ReadUpTo>,
    gaps: Vec<Gap>,
    waker: Waker,
    wakes: Option<Receiver<()>>,
    /// Each open topic, with the number of its partitions that were found so far.
    readers: Vec<(TopicReader, usize)>,
    partitions: Partitions,
    /// Disconnects when the threads have ended.
    threads: Option<Receiver<Infallible>>,
}

/// The partitions of all topics, in the order in which they were found.
#[derive(Default)]
struct Partitions {
    names: Vec<String>,
    /// `None` where an earlier run has read the topic to its `end`.
    routes: Vec<Option<Route>>,
    starts: Positions,
}

#[derive(Clone, Copy)]
struct Route {
    reader: usize,
    partition: usize,
}

impl Partitions {
    fn add(&mut self, name: String, route: Option<Route>, topic_id: TopicId, start: Place) {
        self.starts.insert(name.clone(), position(topic_id, start));
        self.names.push(name);
        self.routes.push(route);
    }
}

impl KafkaSource {
    pub(crate) fn new(pipeline: &str, spec: &SourceSpec) -> Result<Self, Diagnostic> {
        let Input::Kafka { topics, start, end } = &spec.input.value else {
            return Err(Diagnostic::new("this source does not read Kafka"));
        };
        Ok(Self {
            endpoints: topics.iter().map(Endpoint::new).collect::<Result<_, _>>()?,
            pipeline: pipeline.into(),
            group: group_of(pipeline, &spec.name),
            start: *start,
            end: *end,
            only: None,
            decoder: MessageDecoder::new(spec)?,
            registry: spec.registry.as_ref().map(Registry::new).transpose()?,
            gate: None,
            read_up_to: None,
            gaps: Vec::new(),
            waker: Waker::noop().clone(),
            wakes: None,
            readers: Vec::new(),
            partitions: Partitions::default(),
            threads: None,
        })
    }

    /// Narrows it to one task of a cluster. `start` takes the place of the pipeline's.
    pub(super) fn keep_to(&mut self, partition: usize, start: Option<KafkaStart>) {
        self.only = Some(partition);
        self.start = start.unwrap_or(self.start);
        // The cluster's own groups have names such as `mullion-NAME.members`, which a source's name could take.
        self.group = group_of(&self.pipeline, DEFAULT_SOURCE);
    }

    /// The stored offsets of each topic, with the ends that still hold.
    fn stored_offsets(&self, resume: Option<&Positions>) -> Result<Vec<Offsets>> {
        let Some(positions) = resume else { return Ok(Vec::new()) };
        let topics = Vec::from_iter(self.endpoints.iter().map(|endpoint| endpoint.topic.as_str()));
        let mut stored = Offsets::parse(&topics.join("`, `"), positions)?;
        // A task knows only its own partition, so it cannot tell whether the source has ended.
        if self.only.is_none() {
            refuse_reopening(&stored, &topics, self.end)?;
        }
        forget_other_ends(&mut stored, self.end);
        Ok(stored)
    }

    /// Takes over what the watching threads have found: a reason to stop, or more partitions.
    fn catch_up(&mut self) -> Result<()> {
        for (index, (reader, found)) in self.readers.iter_mut().enumerate() {
            reader.check()?;
            for start in reader.starts_from(*found) {
                let partition = *found;
                *found += 1;
                if self.only.is_none_or(|only| only == partition) {
                    let route = Some(Route { reader: index, partition });
                    self.partitions.add(partition_name(reader.name(), partition), route, reader.id(), start);
                }
            }
        }
        Ok(())
    }
}

impl Source for KafkaSource {
    fn accept_gaps(&mut self, read_up_to: &ReadUpTo) {
        self.read_up_to = Some(read_up_to.clone());
    }

    fn wake_with(&mut self, waker: Waker) {
        self.waker = waker;
    }

    fn open(&mut self, resume: Option<&Positions>, link: Link) -> Result<()> {
        let stored = self.stored_offsets(resume)?;
        let stored_in = |endpoint: &Endpoint| stored.iter().find(|offsets| offsets.topic == endpoint.topic);
        // Where no stored topic is left, the new ones are taken for copies, and do not begin at `start`.
        let is_replaced = self.endpoints.iter().all(|endpoint| stored_in(endpoint).is_none());
        let is_one_for_one = stored.len() == 1 && self.endpoints.len() == 1;

        let (wake_waiter, wakes) = mpsc::sync_channel(1);
        let waker = self.waker.clone();
        let wake: Wake = Arc::new(move || {
            _ = wake_waiter.try_send(());
            waker.wake_by_ref();
        });
        let (alive, threads) = mpsc::channel();
        self.wakes = Some(wakes);
        self.threads = Some(threads);
        let gate = |registry| SchemaGate::open(registry, self.decoder.clone(), link.clone(), wake.clone());
        self.gate = self.registry.take().map(gate).transpose()?;
        let opening = Opening {
            group: &self.group,
            start: self.start,
            end: self.end,
            only: self.only,
            topics: self.endpoints.len(),
            read_up_to: self.read_up_to.as_ref(),
            mixed: if is_replaced && !is_one_for_one { &stored } else { &[] },
            link,
            wake,
            alive,
        };
        for endpoint in &self.endpoints {
            match stored_in(endpoint) {
                Some(finished) if finished.is_finished() => {
                    tracing::info!(topic = endpoint.topic, "an earlier run has read the topic to its `end`");
                    for (&partition, &place) in &finished.next {
                        let name = partition_name(&finished.topic, partition);
                        self.partitions.add(name, None, finished.topic_id, place);
                    }
                }
                own => {
                    let (reader, gaps) =
                        opening.open(endpoint, if is_replaced { stored.first() } else { own })?;
                    self.readers.push((reader, 0));
                    self.gaps.extend(gaps);
                }
            }
        }
        drop(opening);
        self.catch_up()
    }

    fn prefetch(&mut self) {
        let started = Instant::now();
        let are_waiting = || self.readers.iter().filter(|(reader, _)| !reader.prefetch()).count() > 0;
        while are_waiting() && started.elapsed() < LONGEST_PREFETCH {
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    fn skip_to(&mut self, positions: &Positions) -> bool {
        let Ok(stored) = self.stored_offsets(Some(positions)) else { return false };
        for (reader, _) in &self.readers {
            let Some(offsets) = stored.iter().find(|offsets| offsets.topic == reader.name()) else {
                continue;
            };
            for (&partition, &place) in &offsets.next {
                let skipped = reader.skip_to(partition, place).filter(|_| offsets.topic_id == reader.id());
                let Some(place) = skipped else { return false };
                self.partitions
                    .starts
                    .insert(partition_name(reader.name(), partition), position(reader.id(), place));
            }
        }
        true
    }

    fn gaps(&self) -> Vec<Gap> {
        self.gaps.clone()
    }

    fn partitions(&self) -> &[String] {
        &self.partitions.names
    }

    fn read(&mut self, index: usize, limit: usize) -> Result<Read> {
        self.catch_up()?;
        let (readers, routes) = (&self.readers, &self.partitions.routes);
        let Some(route) = routes[index] else { return Ok(Read::Ended) };
        let reader = &readers[route.reader].0;
        let fetch = || reader.take(route.partition, limit);
        let log_end = |route: Route| readers[route.reader].0.log_end(route.partition);
        let log_ends = || routes.iter().map(|route| route.map_or(0, log_end)).collect();
        match self.gate.as_mut().map_or_else(fetch, |gate| gate.pass(index, fetch, log_ends))? {
            Fetched::Messages(messages, next) => {
                let (decoder, name) =
                    (self.decoder.clone(), Arc::from(self.partitions.names[index].as_str()));
                Ok(Read::Chunk(Chunk {
                    position: position(reader.id(), next),
                    decode: Box::new(move || decoder.decode(&name, &messages)),
                }))
            }
            Fetched::Behind => Ok(Read::Behind),
            Fetched::CaughtUp => Ok(Read::CaughtUp),
            Fetched::Ended => Ok(Read::Ended),
            Fetched::Lost(place) => Err(reader.explain_loss(route.partition, place)),
        }
    }

    fn wait(&mut self, timeout: Duration) -> Result<()> {
        self.catch_up()?;
        _ = self.wakes.as_ref().context("the Kafka source is not open")?.recv_timeout(timeout);
        self.catch_up()
    }

    fn reconfigure(&mut self, spec: &SourceSpec) -> Result<(), Diagnostic> {
        self.decoder = MessageDecoder::new(spec)?;
        if let Some(gate) = &mut self.gate {
            gate.decode_with(self.decoder.clone());
        }
        if self.only.is_none() {
            self.group = group_of(&self.pipeline, &spec.name);
        }
        Ok(())
    }

    fn start_positions(&self) -> Positions {
        self.partitions.starts.clone()
    }

    fn checkpointed(&mut self, positions: &Positions) {
        for offsets in Offsets::parse("", positions).unwrap_or_default() {
            if let Some((reader, _)) = self.readers.iter().find(|(reader, _)| reader.name() == offsets.topic)
            {
                reader.commit(Commit { group: self.group.clone(), offsets });
            }
        }
    }

    fn backlog(&self) -> Option<Backlog> {
        self.wakes.as_ref()?;
        Some(Backlog::Messages(self.readers.iter().map(|(reader, _)| reader.backlog(self.only)).sum()))
    }
}

impl Drop for KafkaSource {
    fn drop(&mut self) {
        // The threads close the clients, which takes long when no broker answers.
        self.readers.clear();
        if let Some(threads) = &self.threads {
            _ = threads.recv_timeout(FAREWELL);
        }
    }
}
