//! Holds Avro messages back until their schemas are known.
//!
//! The registry is asked on a thread of its own. Until it answers, every partition counts as behind: nothing is
//! skipped, nothing is idle, and no more messages pile up.
//!
//! A registry's node may learn of a new schema some seconds after the first message that names it. So an id that is
//! missing is asked for again during a grace period. Two rules keep truly unknown ids from slowing the stream: an id
//! gets only one such period, and so does a message, counted from when it was known to be in the topic.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use mullion_model::service::Link;

use super::fetcher::{Fetched, Wake};
use super::position::Place;
use super::registry::{Registry, Unusable};
use crate::decode::avro::Writers;
use crate::decode::{MessageDecoder, Messages};
use crate::retry::Retry;

/// The cache starts afresh when it holds this many schemas.
const MOST_CACHED: usize = 1000;
const GRACE: Duration = Duration::from_secs(5);
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(250);

/// By its id: a schema's text after those that it refers to, or why it is of no use. The gate keeps texts, so that it
/// need not ask again when the source's fields change.
type Schemas = BTreeMap<u32, Result<Arc<[String]>, String>>;

/// Messages, and those of their schemas that are known so far.
struct Held {
    messages: Messages,
    next: Place,
    schemas: Schemas,
}

/// Messages that wait for an answer.
struct Waiting {
    partition: usize,
    held: Held,
    /// Where the partitions ended when the question was asked.
    ends: Vec<i64>,
}

struct Question {
    ids: Vec<u32>,
    /// The messages may be so new that their schemas have not reached the registry's nodes.
    is_fresh: bool,
}

struct Answer {
    found: Schemas,
    /// Why the other ids are of no use for now.
    missing: Schemas,
    /// A whole grace period has passed since the question.
    was_waited_out: bool,
}

pub(super) struct SchemaGate {
    /// An id that the registry lacks is not kept, since it may be registered at any time.
    cached: Schemas,
    decoder: MessageDecoder,
    /// How `decoder` reads the schemas that were used since it was set.
    writers: Writers,
    questions: Sender<Question>,
    answers: Receiver<Result<Answer>>,
    waiting: Option<Waiting>,
    /// For each partition, an offset before which all messages are older than the grace period.
    aged: Vec<i64>,
    /// By partition, what has its schemas and is still to be read.
    ready: HashMap<usize, Held>,
}

/// What the gate's thread has.
struct Asker {
    registry: Registry,
    retry: Retry,
    link: Link,
    /// The ids that have had their grace period.
    given_up: HashSet<u32>,
}

impl Asker {
    fn answer(&mut self, question: Question) -> Result<Answer> {
        let (Question { mut ids, is_fresh }, asked_at) = (question, Instant::now());
        let mut found = Schemas::new();
        loop {
            let (was_waited_out, mut missing) = (asked_at.elapsed() >= GRACE, Schemas::new());
            for &id in &ids {
                match self.retry.until(|| self.registry.schema(id))? {
                    Ok(texts) => found.insert(id, Ok(texts.into())),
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
    /// Starts the thread, which calls `wake` with each answer and ends with the gate.
    pub(super) fn open(registry: Registry, decoder: MessageDecoder, link: Link, wake: Wake) -> Result<Self> {
        let (questions, asked) = mpsc::channel();
        let (answer, answers) = mpsc::channel();
        let retry = Retry::new(registry.title(), link.clone());
        let mut asker = Asker { registry, retry, link, given_up: HashSet::new() };
        let work = move || {
            for question in asked {
                _ = answer.send(asker.answer(question));
                wake();
            }
        };
        let thread = std::thread::Builder::new().name("registry".into()).spawn(work);
        thread.context("cannot start a thread for the schema registry")?;
        Ok(Self {
            cached: Schemas::new(),
            decoder,
            writers: Writers::new(),
            questions,
            answers,
            waiting: None,
            aged: Vec::new(),
            ready: HashMap::new(),
        })
    }

    /// Makes all later messages fit for this decoder, also those that it holds back.
    pub(super) fn decode_with(&mut self, decoder: MessageDecoder) {
        self.decoder = decoder;
        self.writers.clear();
    }

    /// What `fetch` gives for a partition, once that can be decoded. `ends` says where all partitions end.
    pub(super) fn pass(
        &mut self,
        partition: usize,
        fetch: impl FnOnce() -> Result<Fetched>,
        ends: impl FnOnce() -> Vec<i64>,
    ) -> Result<Fetched> {
        self.take_answer()?;
        if let Some(held) = self.ready.remove(&partition) {
            return Ok(self.release(held));
        }
        if self.waiting.is_some() {
            return Ok(Fetched::Behind);
        }
        let (messages, next) = match fetch()? {
            Fetched::Messages(messages, next) => (messages, next),
            other => return Ok(other),
        };
        let (mut held, mut unknown) = (Held { messages, next, schemas: Schemas::new() }, Vec::new());
        for id in held.messages.schema_ids() {
            match self.cached.get(&id) {
                Some(texts) => _ = held.schemas.insert(id, texts.clone()),
                None => unknown.push(id),
            }
        }
        if unknown.is_empty() {
            return Ok(self.release(held));
        }
        let is_fresh = self.aged.get(partition).is_none_or(|&aged| next.offset > aged);
        _ = self.questions.send(Question { ids: unknown, is_fresh });
        self.waiting = Some(Waiting { partition, held, ends: ends() });
        Ok(Fetched::Behind)
    }

    fn release(&mut self, Held { mut messages, next, schemas }: Held) -> Fetched {
        for (id, texts) in schemas {
            let writer = texts.and_then(|texts| {
                self.writers.entry(id).or_insert_with(|| self.decoder.writer(&texts)).clone()
            });
            messages.writers.insert(id, writer);
        }
        Fetched::Messages(messages, next)
    }

    fn take_answer(&mut self) -> Result<()> {
        let Answer { found, missing, was_waited_out } = match self.answers.try_recv() {
            Ok(answer) => answer?,
            Err(TryRecvError::Empty) => return Ok(()),
            Err(TryRecvError::Disconnected) => bail!("the thread that asks the schema registry has failed"),
        };
        if self.cached.len() >= MOST_CACHED {
            self.cached.clear();
            self.writers.clear();
        }
        self.cached.extend(found.clone());
        if let Some(Waiting { partition, mut held, ends }) = self.waiting.take() {
            if was_waited_out {
                self.aged = ends;
            }
            held.schemas.extend(found.into_iter().chain(missing));
            self.ready.insert(partition, held);
        }
        Ok(())
    }
}
