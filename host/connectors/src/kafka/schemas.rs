//! Holds Avro messages back until their schemas are known.
//!
//! The registry is asked on a thread of its own. Until it answers, every partition counts as behind: nothing is
//! skipped, nothing is idle, and no more messages pile up.

use std::collections::HashMap;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender, TryRecvError};

use anyhow::{Context, Result, bail};
use mullion_model::service::Link;

use super::fetcher::Fetched;
use super::registry::Registry;
use crate::decode::avro::{Writer, Writers};
use crate::decode::{MessageDecoder, Messages};
use crate::retry::Retry;

/// The cache starts afresh when it holds this many schemas.
const MOST_CACHED: usize = 1000;

/// Messages of one partition, and the offset after them.
type Held = (usize, Messages, i64);

pub(super) struct SchemaGate {
    /// An id that the registry lacks is not kept, since it may be registered at any time.
    cached: Writers,
    questions: Sender<Vec<u32>>,
    answers: Receiver<Result<Writers>>,
    waiting: Option<Held>,
    /// By partition, what has its schemas and is still to be read.
    ready: HashMap<usize, Fetched>,
}

impl SchemaGate {
    /// Starts the thread, which sends to `wake` with each answer and ends with the gate.
    pub(super) fn open(
        mut registry: Registry,
        decoder: MessageDecoder,
        link: Link,
        wake: SyncSender<()>,
    ) -> Result<Self> {
        let (questions, asked) = mpsc::channel::<Vec<u32>>();
        let (answer, answers) = mpsc::channel();
        let mut retry = Retry::new(registry.title(), link);
        let mut writer = move |id| -> Result<(u32, Writer)> {
            Ok((id, retry.until(|| registry.schema(id))?.and_then(|texts| decoder.writer(&texts))))
        };
        let work = move || {
            for ids in asked {
                _ = answer.send(ids.into_iter().map(&mut writer).collect());
                _ = wake.try_send(());
            }
        };
        let thread = std::thread::Builder::new().name("registry".into()).spawn(work);
        thread.context("cannot start a thread for the schema registry")?;
        Ok(Self { cached: Writers::new(), questions, answers, waiting: None, ready: HashMap::new() })
    }

    /// What `fetch` gives for a partition, once that can be decoded.
    pub(super) fn pass(
        &mut self,
        partition: usize,
        fetch: impl FnOnce() -> Result<Fetched>,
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
        _ = self.questions.send(unknown);
        self.waiting = Some((partition, messages, next));
        Ok(Fetched::Behind)
    }

    fn take_answer(&mut self) -> Result<()> {
        let writers = match self.answers.try_recv() {
            Ok(answer) => answer?,
            Err(TryRecvError::Empty) => return Ok(()),
            Err(TryRecvError::Disconnected) => bail!("the thread that asks the schema registry has failed"),
        };
        if self.cached.len() >= MOST_CACHED {
            self.cached.clear();
        }
        self.cached.extend(writers.clone().into_iter().filter(|(_, writer)| writer.is_ok()));
        if let Some((partition, mut messages, next)) = self.waiting.take() {
            messages.writers.extend(writers);
            self.ready.insert(partition, Fetched::Messages(messages, next));
        }
        Ok(())
    }
}
