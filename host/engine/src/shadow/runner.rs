//! A shadow's queue, and its thread.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Result, ensure};
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use mullion_model::Timestamp;
use parking_lot::Mutex;
use serde_json::Value;

use super::compare::Comparison;
use crate::batch::Batch;
use crate::status::ShadowStatus;
use crate::step::Step;
use crate::watermark::Frontier;
use crate::workers::{STACK_BYTES, Workers};

/// What a message counts for in the queue's bound, besides its rows.
const MESSAGE_BYTES: usize = 256;
const LOOKUP_PATIENCE: Duration = Duration::from_secs(10);

enum Message {
    Input(Vec<Arc<Batch>>),
    LiveOutput(Vec<Arc<Batch>>),
    /// The running step has reached this frontier and processing time, and given all its rows for them.
    Settle(Frontier, Timestamp),
    LackUntil(Timestamp),
    Lookup(Vec<u8>, Sender<Result<Vec<Value>>>),
}

struct Shared {
    status: Mutex<ShadowStatus>,
    /// Why it no longer runs. The stream reads this, and so it takes no lock.
    dropped: OnceLock<String>,
    queued_bytes: AtomicUsize,
    /// The most that the queue may hold, and the most that the candidate's state may grow by.
    limit_bytes: usize,
}

impl Shared {
    fn drop_because(&self, reason: &str) {
        self.dropped.get_or_init(|| {
            tracing::warn!(reason = ?reason, "a shadow is dropped");
            reason.to_owned()
        });
    }

    fn is_dropped(&self) -> bool {
        self.dropped.get().is_some()
    }
}

/// The way into a shadow. Each call returns whether it still listens.
#[derive(Clone)]
pub(crate) struct ShadowInput {
    queue: Sender<(Message, usize)>,
    shared: Arc<Shared>,
}

/// A shadow that has not started yet.
pub(crate) struct Inbox(Receiver<(Message, usize)>, Arc<Shared>);

impl ShadowInput {
    pub(crate) fn new(status: ShadowStatus, limit_bytes: usize) -> (Self, Inbox) {
        let (queue, inbox) = unbounded();
        let (dropped, queued_bytes) = Default::default();
        let shared = Arc::new(Shared { status: Mutex::new(status), dropped, queued_bytes, limit_bytes });
        (Self { queue, shared: shared.clone() }, Inbox(inbox, shared))
    }

    pub(crate) fn push(&self, batches: &[Arc<Batch>]) -> bool {
        self.send(Message::Input(batches.to_vec()), batches)
    }

    pub(crate) fn live_output(&self, batches: &[Arc<Batch>]) -> bool {
        batches.is_empty() || self.send(Message::LiveOutput(batches.to_vec()), batches)
    }

    pub(crate) fn settle(&self, frontier: Frontier, now: Timestamp) -> bool {
        self.send(Message::Settle(frontier, now), &[])
    }

    pub(crate) fn lack_until(&self, time: Timestamp) -> bool {
        self.send(Message::LackUntil(time), &[])
    }

    fn send(&self, message: Message, batches: &[Arc<Batch>]) -> bool {
        let bytes = MESSAGE_BYTES + batches.iter().map(|batch| batch.bytes()).sum::<usize>();
        if self.shared.queued_bytes.fetch_add(bytes, Ordering::Relaxed) > self.shared.limit_bytes {
            self.drop_because("it fell too far behind the stream");
        }
        !self.shared.is_dropped() && self.queue.send((message, bytes)).is_ok()
    }

    /// One key's open windows under the candidate, unless it is gone.
    pub(crate) fn lookup(&self, key: Vec<u8>) -> Option<Vec<Value>> {
        let (reply, rows) = bounded(1);
        self.send(Message::Lookup(key, reply), &[]).then(|| rows.recv_timeout(LOOKUP_PATIENCE).ok()?.ok())?
    }

    pub(crate) fn status(&self) -> ShadowStatus {
        ShadowStatus { dropped: self.shared.dropped.get().cloned(), ..self.shared.status.lock().clone() }
    }

    pub(crate) fn drop_because(&self, reason: &str) {
        self.shared.drop_because(reason);
        self.wake();
    }

    /// Ends it without a warning.
    pub(crate) fn close(&self) {
        self.shared.dropped.get_or_init(String::new);
        self.wake();
    }

    fn wake(&self) {
        drop(self.queue.send((Message::Input(Vec::new()), 0)));
    }
}

impl Inbox {
    /// Runs `candidate`, which is restored from the checkpoint at which its step began to pass rows on. `window_key`
    /// is that of its rows.
    pub(crate) fn start(self, candidate: Box<dyn Step>, window_key: Option<Vec<String>>) -> Result<()> {
        std::thread::Builder::new().name("shadow".into()).stack_size(STACK_BYTES).spawn(move || {
            if let Err(error) = self.follow(candidate, Comparison::new(window_key)) {
                self.1.drop_because(&format!("{error:#}"));
            }
        })?;
        Ok(())
    }

    fn follow(&self, mut step: Box<dyn Step>, mut comparison: Comparison) -> Result<()> {
        let Self(inbox, shared) = self;
        // Rows stay on the queue's account until they have been compared.
        let mut taken_bytes = 0;
        let mut counts = shared.status.lock().clone();
        for (message, bytes) in inbox.iter().take_while(|_| !shared.is_dropped()) {
            taken_bytes += bytes;
            match message {
                Message::Input(batches) => step.push(0, &batches),
                Message::LiveOutput(batches) => batches.iter().for_each(|batch| comparison.add_live(batch)),
                Message::LackUntil(time) => step.lack_until(time),
                Message::Lookup(key, reply) => {
                    // A stream that is idle settles nothing, however often it is queried.
                    shared.queued_bytes.fetch_sub(bytes, Ordering::Relaxed);
                    taken_bytes -= bytes;
                    drop(reply.send(step.lookup(&key)))
                }
                Message::Settle(frontier, now) => {
                    step.tick(now);
                    step.advance(0, frontier);
                    while !step.is_settled() {
                        if shared.is_dropped() {
                            return Ok(());
                        }
                        let output = step.work(&Workers::default())?;
                        ensure!(
                            output.stall.is_none(),
                            "it keeps failing: {}",
                            output.stall.unwrap_or_default()
                        );
                        output.batches.iter().for_each(|batch| comparison.add_shadow(batch));
                        ensure!(
                            comparison.bytes() <= shared.limit_bytes,
                            "it gave more rows at once than can be compared"
                        );
                    }
                    comparison.tally(&mut counts);
                    shared.status.lock().clone_from(&counts);
                    step.shrink_to(shared.limit_bytes);
                    ensure!(
                        step.metrics().unwritten_bytes <= shared.limit_bytes as u64,
                        "its state outgrew its share of --memory"
                    );
                    shared.queued_bytes.fetch_sub(std::mem::take(&mut taken_bytes), Ordering::Relaxed);
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::thread::JoinHandle;

    use super::*;
    use crate::transform::TransformInstances;

    /// A shadow with no operator, whose queue holds a few messages.
    fn start() -> (ShadowInput, JoinHandle<Result<()>>) {
        let (input, inbox) = ShadowInput::new(ShadowStatus::default(), 4 * MESSAGE_BYTES);
        let step = || TransformInstances { workers: Vec::new(), identity: None }.start(true);
        (input, std::thread::spawn(move || inbox.follow(step(), Comparison::new(None))))
    }

    #[test]
    fn queries_do_not_fill_the_queue() {
        let (input, _thread) = start();
        assert!((0..100).all(|_| input.lookup(Vec::new()).is_some()));
    }

    #[test]
    fn one_that_is_dropped_while_it_waits_for_a_round_s_end_lets_go_of_its_state() {
        let (input, thread) = start();
        while input.push(&[]) {
            while !input.queue.is_empty() {
                std::thread::yield_now();
            }
        }
        thread.join().unwrap().unwrap();
    }
}
