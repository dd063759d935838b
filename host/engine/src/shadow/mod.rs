//! A candidate that runs beside a step, on the same rows and from a snapshot of the same state, on a thread of its
//! own. The stream never waits for it: it is dropped if it falls behind.

mod compare;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Result, ensure};
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use mullion_model::Timestamp;
use mullion_state::Snapshot;
use parking_lot::Mutex;
use serde_json::Value;

use crate::batch::Batch;
use crate::checkpoint::Manifest;
use crate::program::Program;
use crate::status::ShadowStatus;
use crate::step::Step;
use crate::workers::{STACK_BYTES, Workers};
use compare::Comparison;

/// What a message counts for in the queue's bound, besides its rows.
const MESSAGE_BYTES: usize = 256;
const PEEK_PATIENCE: Duration = Duration::from_secs(10);

enum Message {
    Input(Vec<Arc<Batch>>),
    LiveOutput(Vec<Arc<Batch>>),
    /// The running step has reached this watermark and processing time, and given all its rows for them.
    Settle(Timestamp, Timestamp),
    LackUntil(Timestamp),
    Peek(Vec<u8>, Sender<Result<Vec<Value>>>),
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
pub(crate) struct Tap {
    queue: Sender<(Message, usize)>,
    shared: Arc<Shared>,
}

/// A shadow that has not started yet.
pub(crate) struct Inbox(Receiver<(Message, usize)>, Arc<Shared>);

impl Tap {
    pub(crate) fn new(status: ShadowStatus, limit_bytes: usize) -> (Self, Inbox) {
        let (queue, inbox) = unbounded();
        let (dropped, queued_bytes) = Default::default();
        let shared = Arc::new(Shared { status: Mutex::new(status), dropped, queued_bytes, limit_bytes });
        (Self { queue, shared: shared.clone() }, Inbox(inbox, shared))
    }

    pub(crate) fn input(&self, batches: &[Arc<Batch>]) -> bool {
        self.send(Message::Input(batches.to_vec()), batches)
    }

    pub(crate) fn live_output(&self, batches: &[Arc<Batch>]) -> bool {
        batches.is_empty() || self.send(Message::LiveOutput(batches.to_vec()), batches)
    }

    pub(crate) fn settle(&self, watermark: Timestamp, now: Timestamp) -> bool {
        self.send(Message::Settle(watermark, now), &[])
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
    pub(crate) fn peek(&self, key: Vec<u8>) -> Option<Vec<Value>> {
        let (reply, rows) = bounded(1);
        self.send(Message::Peek(key, reply), &[]).then(|| rows.recv_timeout(PEEK_PATIENCE).ok()?.ok())?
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
    /// Runs one step of `candidate` from `snapshot`, which is the checkpoint at which the tap was put in.
    pub(crate) fn start(self, mut candidate: Program, index: usize, snapshot: &Snapshot) -> Result<()> {
        // It shares the step's other operators with the running program, and must not add to their counters and cost.
        for configured in &mut candidate.plan.steps[index].operators {
            *configured = configured.twin();
        }
        let roster = &candidate.roster.steps[index];
        let mut progress = Manifest::read(snapshot)?.progress;
        let step = Step::open(roster, candidate.logic(index, 1)?, &mut progress, snapshot, false)?;
        let comparison = Comparison::new(candidate.plan.steps[index].output.window_key.clone());
        std::thread::Builder::new().name("shadow".into()).stack_size(STACK_BYTES).spawn(move || {
            if let Err(error) = self.follow(step, comparison) {
                self.1.drop_because(&format!("{error:#}"));
            }
        })?;
        Ok(())
    }

    fn follow(&self, mut step: Step, mut comparison: Comparison) -> Result<()> {
        let Self(inbox, shared) = self;
        // Rows stay on the queue's account until they have been compared.
        let mut taken_bytes = 0;
        let mut tally = shared.status.lock().clone();
        for (message, bytes) in inbox.iter().take_while(|_| !shared.is_dropped()) {
            taken_bytes += bytes;
            match message {
                Message::Input(batches) => step.feed(&batches),
                Message::LiveOutput(batches) => batches.iter().for_each(|batch| comparison.add_live(batch)),
                Message::LackUntil(time) => step.lack_until(time),
                Message::Peek(key, reply) => {
                    // A stream that is idle settles nothing, however often it is queried.
                    shared.queued_bytes.fetch_sub(bytes, Ordering::Relaxed);
                    taken_bytes -= bytes;
                    drop(reply.send(step.stateful_mut().map_or(Ok(Vec::new()), |step| step.peek(&key))))
                }
                Message::Settle(watermark, now) => {
                    step.tick(now);
                    while !step.is_settled(watermark) {
                        if shared.is_dropped() {
                            return Ok(());
                        }
                        let output = step.work(&Workers::default(), watermark)?;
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
                    comparison.tally(&mut tally);
                    shared.status.lock().clone_from(&tally);
                    if let Some(step) = step.stateful_mut() {
                        step.shrink_to(shared.limit_bytes);
                        ensure!(
                            step.figures().unwritten_bytes <= shared.limit_bytes as u64,
                            "its state outgrew its share of --memory"
                        );
                    }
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
    use crate::transform::TransformStep;

    /// A shadow with no operator, whose queue holds a few messages.
    fn start() -> (Tap, JoinHandle<Result<()>>) {
        let (tap, inbox) = Tap::new(ShadowStatus::default(), 4 * MESSAGE_BYTES);
        let step = || Step::Transform(TransformStep::new(Vec::new()));
        (tap, std::thread::spawn(move || inbox.follow(step(), Comparison::new(None))))
    }

    #[test]
    fn queries_do_not_fill_the_queue() {
        let (tap, _thread) = start();
        assert!((0..100).all(|_| tap.peek(Vec::new()).is_some()));
    }

    #[test]
    fn one_that_is_dropped_while_it_waits_for_a_round_s_end_lets_go_of_its_state() {
        let (tap, thread) = start();
        while tap.input(&[]) {
            while !tap.queue.is_empty() {
                std::thread::yield_now();
            }
        }
        thread.join().unwrap().unwrap();
    }
}
