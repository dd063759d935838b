//! Reading one topic of a source.
//!
//! The engine's calls only take what has been fetched. All that waits for a broker runs on two threads of the
//! topic's own: one surveys it, and one commits offsets.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mullion_model::pipeline::{KafkaEnd, KafkaStart};
use mullion_model::service::Link;
use mullion_model::source::Gap;
use parking_lot::Mutex;
use rdkafka::Offset;
use rdkafka::consumer::Consumer as _;

use super::client::{Consumer, Endpoint, Listened};
use super::end::{fix_ends, keep_ends_within_logs};
use super::fetcher::{Fetched, Fetcher, Wake};
use super::group::{self, Commit};
use super::position::{Offsets, Place, TopicId};
use super::resume::{REPLACED, ReadUpTo, Resumption, refusal};
use super::survey::Surveyor;
use crate::retry::{Fault, Retry};

/// What all fetched messages of one source may take together.
const QUEUE_BUDGET: usize = 256 << 20;
const SHED_EVERY: Duration = Duration::from_millis(100);
const SURVEY_EVERY: Duration = Duration::from_millis(500);

/// What a source opens each of its topics with.
pub(super) struct Opening<'a> {
    pub(super) group: &'a str,
    pub(super) start: KafkaStart,
    pub(super) end: Option<KafkaEnd>,
    /// In a cluster, the one partition to read.
    pub(super) only: Option<usize>,
    /// How many topics share the source's memory.
    pub(super) topics: usize,
    /// Given where gaps are accepted.
    pub(super) read_up_to: Option<&'a ReadUpTo>,
    /// As in [`Resumption`].
    pub(super) mixed: &'a [Offsets],
    pub(super) link: Link,
    pub(super) wake: Wake,
    /// Each thread holds a clone until it has ended.
    pub(super) alive: Sender<Infallible>,
}

/// An open topic. Dropping it ends its threads.
pub(super) struct TopicReader {
    topic: Topic,
    failure: Receiver<anyhow::Error>,
    commits: Sender<Commit>,
    _keeps_watching: Sender<Infallible>,
}

/// What the reader shares with the thread that watches the topic.
#[derive(Clone)]
struct Topic {
    endpoint: Endpoint,
    id: TopicId,
    surveyor: Surveyor,
    fetcher: Arc<Mutex<Fetcher>>,
    queue_budget: usize,
    wake: Wake,
}

impl Opening<'_> {
    /// Waits for the topic, and goes on from `stored` or begins at `start`. Also returns what that passes over.
    pub(super) fn open(
        &self,
        endpoint: &Endpoint,
        stored: Option<&Offsets>,
    ) -> Result<(TopicReader, Vec<Gap>)> {
        let mut retry = Retry::new(endpoint.title(), self.link.clone());
        let surveyor = Surveyor::new(endpoint, self.group).map_err(|fault| fault.stop(&endpoint.title()))?;
        let (topic, gaps) = retry.until(|| self.connect(&surveyor, stored))?;

        let (keeps_watching, is_wanted) = mpsc::channel();
        let (fail, failure) = mpsc::channel();
        let watched = topic.clone();
        self.spawn("kafka-watch", move || {
            if let Err(error) = watched.watch(retry, &is_wanted) {
                _ = fail.send(error);
                (watched.wake)();
            }
        })?;
        let (commits, updates) = mpsc::channel();
        let name = self.group.to_owned();
        self.spawn("kafka-commit", move || group::mirror(surveyor, name, &updates))?;
        Ok((TopicReader { topic, failure, commits, _keeps_watching: keeps_watching }, gaps))
    }

    fn connect(&self, surveyor: &Surveyor, stored: Option<&Offsets>) -> Result<(Topic, Vec<Gap>), Fault> {
        let survey = surveyor.survey()?;
        if let Some(missing) = self.only.filter(|&only| only >= survey.ends.len()) {
            return Err(Fault::Passing(format!("it has no partition {missing}")));
        }
        let resumption = stored.map(|stored| Resumption {
            surveyor,
            survey: &survey,
            stored,
            mixed: self.mixed,
            only: self.only,
        });
        let (mut starts, gaps) = match (resumption, self.read_up_to) {
            (Some(resumption), Some(read_up_to)) => resumption.places_past_gaps(read_up_to)?,
            (Some(resumption), None) => (resumption.places()?, Vec::new()),
            (None, _) => {
                (surveyor.start(&survey, self.start)?.into_iter().map(Place::at).collect(), Vec::new())
            }
        };
        if let Some(end) = self.end {
            fix_ends(&mut starts, end, &survey);
            keep_ends_within_logs(&mut starts, &survey);
        }
        let shares = if self.only.is_some() { 1 } else { starts.len() * self.topics };
        let mut fetcher = Fetcher::new(&surveyor.endpoint, self.group, shares, self.wake.clone())?;
        starts.into_iter().try_for_each(|start| fetcher.add(start))?;
        fetcher.update(&survey)?;
        let topic = Topic {
            endpoint: surveyor.endpoint.clone(),
            id: survey.topic_id,
            surveyor: surveyor.clone(),
            fetcher: Arc::new(Mutex::new(fetcher)),
            queue_budget: QUEUE_BUDGET / self.topics,
            wake: self.wake.clone(),
        };
        Ok((topic, gaps))
    }

    /// Starts a thread that counts as alive until `work` and all that it owns are gone.
    fn spawn(&self, name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
        let alive = self.alive.clone();
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            work();
            drop(alive);
        });
        thread.map(drop).context("cannot start a thread for the Kafka source")
    }
}

impl TopicReader {
    pub(super) fn name(&self) -> &str {
        &self.topic.endpoint.topic
    }

    pub(super) fn id(&self) -> TopicId {
        self.topic.id
    }

    /// Fails once the watching thread has found a reason to stop.
    pub(super) fn check(&self) -> Result<()> {
        self.failure.try_recv().map_or(Ok(()), Err)
    }

    /// Where the partitions from `first` on stood when they were found.
    pub(super) fn starts_from(&self, first: usize) -> Vec<Place> {
        self.topic.fetcher.lock().starts().skip(first).collect()
    }

    /// Has all partitions fetched. Returns whether the brokers have answered for each.
    pub(super) fn prefetch(&self) -> bool {
        self.topic.fetcher.lock().prefetch()
    }

    /// Moves a partition that has not been read yet on to `place`, and returns where it then stands.
    pub(super) fn skip_to(&self, partition: usize, place: Place) -> Option<Place> {
        self.topic.fetcher.lock().skip_to(partition, place)
    }

    /// Takes up to `limit` messages of one partition. Never waits.
    pub(super) fn take(&self, partition: usize, limit: usize) -> Result<Fetched> {
        let fetched = self.topic.fetcher.lock().take(partition, limit);
        fetched.map_err(|fault| fault.stop(&self.topic.endpoint.title()))
    }

    /// Where a partition's log is known to end.
    pub(super) fn log_end(&self, partition: usize) -> i64 {
        self.topic.fetcher.lock().log_end(partition)
    }

    /// The offsets that are left to read, in all partitions or in `only` one.
    pub(super) fn backlog(&self, only: Option<usize>) -> u64 {
        self.topic.fetcher.lock().backlog(only)
    }

    /// Has offsets committed to a group, in the background.
    pub(super) fn commit(&self, commit: Commit) {
        _ = self.commits.send(commit);
    }

    /// Says why a broker would not go on from a place.
    pub(super) fn explain_loss(&self, partition: usize, place: Place) -> anyhow::Error {
        let Topic { endpoint, id, surveyor, .. } = &self.topic;
        let stored =
            &Offsets { topic: endpoint.topic.clone(), topic_id: *id, next: [(partition, place)].into() };
        let only = Some(partition);
        let check = |survey| Resumption { surveyor, survey: &survey, stored, mixed: &[], only }.places();
        let fault = match surveyor.survey().and_then(check) {
            Err(cause @ Fault::Lasting(_)) => cause,
            _ => refusal(&format!(
                "partition {partition} no longer has offset {}: retention deleted it, or the log was truncated",
                place.offset
            )),
        };
        fault.stop(&endpoint.title())
    }
}

impl Topic {
    /// Surveys the topic and tends the queues until the reader is dropped, or cannot go on.
    fn watch(&self, mut retry: Retry, is_wanted: &Receiver<Infallible>) -> Result<()> {
        let mut surveyed_at = Instant::now();
        while let Err(RecvTimeoutError::Timeout) = is_wanted.recv_timeout(SHED_EVERY) {
            let consumer = self.fetcher.lock().consumer.clone();
            consumer.serve_events();
            self.fetcher
                .lock()
                .shed(self.queue_budget)
                .map_err(|fault| fault.stop(&self.endpoint.title()))?;
            if surveyed_at.elapsed() < SURVEY_EVERY {
                continue;
            }
            retry.note(self.review(consumer))?;
            surveyed_at = Instant::now();
            (self.wake)();
        }
        Ok(())
    }

    /// Brings the fetcher, whose client is `consumer`, up to date. Fails with what keeps it from reading.
    fn review(&self, consumer: Arc<Consumer>) -> Result<(), Fault> {
        // A topic that was read to its `end` may be deleted while other sources go on.
        if self.fetcher.lock().is_finished() {
            self.surveyor.consumer.serve_events();
            return Ok(());
        }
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
}
