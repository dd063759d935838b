//! Holds Avro messages back until their schemas are known.
//!
//! The registry is asked on a thread of its own. Until it answers, every partition counts as behind: nothing is
//! skipped, nothing is idle, and no more messages pile up.
//!
//! A registry's node may learn of a new schema some seconds after the first message that names it. So an id that is
//! missing is asked for again during a grace period. Two rules keep truly unknown ids from slowing the stream: an id
//! gets only one such period, and so does a message, counted from when it was known to be in the topic.

use std::collections::{HashMap, HashSet};
use std::sync::mpsc::{self, Receiver, Sender, SyncSender, TryRecvError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use mullion_model::service::Link;

use super::fetcher::Fetched;
use super::position::Place;
use super::registry::{Registry, Unusable};
use crate::decode::avro::Writers;
use crate::decode::{MessageDecoder, Messages};
use crate::retry::Retry;

/// The cache starts afresh when it holds this many schemas.
const MOST_CACHED: usize = 1000;
const GRACE: Duration = Duration::from_secs(5);
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(250);

/// Messages that wait for an answer.
struct Held {
    partition: usize,
    messages: Messages,
    next: Place,
    /// Where the partitions ended when the question was asked.
    ends: Vec<i64>,
}

struct Question {
    ids: Vec<u32>,
    /// The messages may be so new that their schemas have not reached the registry's nodes.
    is_fresh: bool,
}

struct Answer {
    found: Writers,
    /// Why the other ids are of no use for now.
    missing: Writers,
    /// A whole grace period has passed since the question.
    was_waited_out: bool,
}

pub(super) struct SchemaGate {
    /// An id that the registry lacks is not kept, since it may be registered at any time.
    cached: Writers,
    questions: Sender<Question>,
    answers: Receiver<Result<Answer>>,
    waiting: Option<Held>,
    /// For each partition, an offset before which all messages are older than the grace period.
    aged: Vec<i64>,
    /// By partition, what has its schemas and is still to be read.
    ready: HashMap<usize, Fetched>,
}

/// What the gate's thread has.
struct Asker {
    registry: Registry,
    decoder: MessageDecoder,
    retry: Retry,
    link: Link,
    /// The ids that have had their grace period.
    given_up: HashSet<u32>,
}

impl Asker {
    fn answer(&mut self, question: Question) -> Result<Answer> {
        let (Question { mut ids, is_fresh }, asked_at) = (question, Instant::now());
        let mut found = Writers::new();
        loop {
            let (was_waited_out, mut missing) = (asked_at.elapsed() >= GRACE, Writers::new());
            for &id in &ids {
                match self.retry.until(|| self.registry.schema(id))? {
                    Ok(texts) => found.insert(id, self.decoder.writer(&texts)),
                    Err(Unusable::Unfit(why)) => found.insert(id, Err(why)),
                    Err(Unusable::Missing(why)) => missing.insert(id, Err(why)),
                };
            }
            ids.retain(|id| missing.contains_key(id));
            if was_waited_out || !is_fresh || ids.iter().all(|id| self.given_up.contains(id)) {
                if self.given_up.len() >= MOST_CACHED {
                    self.given_up.clear();
                }
                self.given_up.extend(ids);
                return Ok(Answer { found, missing, was_waited_out });
            }
            self.link.pause(ASK_AGAIN_AFTER)?;
        }
    }
}

impl SchemaGate {
    /// Starts the thread, which sends to `wake` with each answer and ends with the gate.
    pub(super) fn open(
        registry: Registry,
        decoder: MessageDecoder,
        link: Link,
        wake: SyncSender<()>,
    ) -> Result<Self> {
        let (questions, asked) = mpsc::channel();
        let (answer, answers) = mpsc::channel();
        let retry = Retry::new(registry.title(), link.clone());
        let mut asker = Asker { registry, decoder, retry, link, given_up: HashSet::new() };
        let work = move || {
            for question in asked {
                _ = answer.send(asker.answer(question));
                _ = wake.try_send(());
            }
        };
        let thread = std::thread::Builder::new().name("registry".into()).spawn(work);
        thread.context("cannot start a thread for the schema registry")?;
        Ok(Self {
            cached: Writers::new(),
            questions,
            answers,
            waiting: None,
            aged: Vec::new(),
            ready: HashMap::new(),
        })
    }

    /// What `fetch` gives for a partition, once that can be decoded. `ends` says where all partitions end.
    pub(super) fn pass(
        &mut self,
        partition: usize,
        fetch: impl FnOnce() -> Result<Fetched>,
        ends: impl FnOnce() -> Vec<i64>,
    ) -> Result<Fetched> {
        self.take_answer()?;
        if let Some(fetched) = self.ready.remove(&partition) {
            return Ok(fetched);
        }
        if self.waiting.is_some() {
            return Ok(Fetched::Behind);
        }
        let (mut messages, next) = match fetch()? {
            Fetched::Messages(messages, next) => (messages, next),
            other => return Ok(other),
        };
        let mut unknown = Vec::new();
        for id in messages.schema_ids() {
            match self.cached.get(&id) {
                Some(writer) => _ = messages.writers.insert(id, writer.clone()),
                None => unknown.push(id),
            }
        }
        if unknown.is_empty() {
            return Ok(Fetched::Messages(messages, next));
        }
        let is_fresh = self.aged.get(partition).is_none_or(|&aged| next.offset > aged);
        _ = self.questions.send(Question { ids: unknown, is_fresh });
        self.waiting = Some(Held { partition, messages, next, ends: ends() });
        Ok(Fetched::Behind)
    }

    fn take_answer(&mut self) -> Result<()> {
        let Answer { found, missing, was_waited_out } = match self.answers.try_recv() {
            Ok(answer) => answer?,
            Err(TryRecvError::Empty) => return Ok(()),
            Err(TryRecvError::Disconnected) => bail!("the thread that asks the schema registry has failed"),
        };
        if self.cached.len() >= MOST_CACHED {
            self.cached.clear();
        }
        self.cached.extend(found.clone());
        if let Some(Held { partition, mut messages, next, ends }) = self.waiting.take() {
            if was_waited_out {
                self.aged = ends;
            }
            messages.writers.extend(found.into_iter().chain(missing));
            self.ready.insert(partition, Fetched::Messages(messages, next));
        }
        Ok(())
    }
}
