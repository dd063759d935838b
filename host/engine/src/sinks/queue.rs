//! One sink's queue: all that the driver, the checkpoint's thread, the worker and its successor share.
//!
//! Nothing that can block is called under its lock, so a stuck worker holds up nobody. A worker that has lost the
//! queue can no longer change it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use mullion_model::service::{Abandoned, Link};
use mullion_model::sink::{Prepared, Start};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::destination::NamedSink;
use super::order::{Done, Order};
use super::state::{State, Undelivered, WorkerId};

/// Enough batches that a firing need not wait for each write.
const QUEUED_ORDERS: usize = 32;

/// A sink has failed, or was given up after a stop. Closing it says why.
#[derive(Debug, thiserror::Error)]
#[error("a sink has stopped")]
pub(crate) struct SinkStopped;

/// Counts the rows that one change gives up. That happens when the successor gets the queue, some time after the change.
#[derive(Clone, Default)]
pub(crate) struct DroppedRows(Arc<AtomicU64>);

impl DroppedRows {
    pub(crate) fn count(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// The bounds that all of a run's sinks share.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    /// For each sink's retained rows, and for those that wait while it is changed.
    pub(super) bytes: u64,
    /// A worker is stalled when one order takes this long.
    pub(super) silence: Duration,
    /// How long a run that is told to stop waits for a stuck sink.
    pub(super) grace: Duration,
}

pub(super) struct SinkQueue {
    pub(super) name: String,
    limits: Limits,
    state: Mutex<State>,
    changed: Condvar,
    wake_driver: Arc<dyn Fn() + Send + Sync>,
}

/// For the driver and the checkpoint's thread.
impl SinkQueue {
    pub(super) fn new(
        name: &str,
        state: State,
        limits: Limits,
        wake_driver: Arc<dyn Fn() + Send + Sync>,
    ) -> Self {
        Self { name: name.into(), limits, state: Mutex::new(state), changed: Condvar::new(), wake_driver }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub(super) fn push(&self, order: Order) {
        self.state.lock().push(order);
        self.changed.notify_all();
    }

    /// While the sink is changed, more may wait, so that the stream goes on while a connector closes or opens.
    pub(super) fn is_full(&self, state: &State) -> bool {
        let bytes = || state.orders.iter().filter_map(Order::batch).map(|batch| batch.bytes).sum::<u64>();
        state.orders.len() >= QUEUED_ORDERS
            && (!state.is_changing() || self.is_stalled(state) || bytes() >= self.limits.bytes)
    }

    pub(super) fn is_stalled(&self, state: &State) -> bool {
        state.is_silent_or_troubled(self.limits.silence)
    }

    #[cfg(test)]
    pub(super) fn is_at_rest(&self) -> bool {
        let state = self.state.lock();
        state.is_idle() || self.is_stalled(&state)
    }

    /// Whether the worker may be abandoned. A commit can take long and still succeed, and its connector reports
    /// trouble where it cannot, so its silence counts for less.
    fn is_stuck(&self, state: &State) -> bool {
        let factor = if state.connector.delivers_on_commit { 6 } else { 1 };
        state.connector.worker.is_none() || state.is_silent_or_troubled(factor * self.limits.silence)
    }

    /// Waits for the answer to [`Order::Prepare`]. There is none from a sink that was removed meanwhile.
    pub(super) fn await_token(&self) -> Result<Option<Vec<u8>>, SinkStopped> {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.token.is_none() && state.outcome.is_none());
        if state.token.is_none() && state.has_failed() { Err(SinkStopped) } else { Ok(state.token.take()) }
    }

    pub(super) fn commit(&self, prepared: Prepared) {
        self.state.lock().commit(prepared);
        self.changed.notify_all();
    }

    pub(super) fn assess(&self, successor: Option<&NamedSink>, checkpoint_follows: bool) -> Undelivered {
        let state = self.state.lock();
        state.assess(successor, checkpoint_follows, self.is_stuck(&state))
    }

    /// Names the next worker, in place of any that is waiting. Returns `None` where the sink has been removed.
    pub(super) fn appoint(
        &self,
        successor: Option<&NamedSink>,
        checkpoint_follows: bool,
        may_lose_rows: bool,
    ) -> Option<WorkerId> {
        let mut state = self.state.lock();
        if state.is_removed() {
            return None;
        }
        let id = state.appoint(successor, checkpoint_follows, may_lose_rows);
        self.changed.notify_all();
        Some(id)
    }

    /// Starts the grace that a stop allows.
    pub(super) fn stop(&self) {
        let mut state = self.state.lock();
        state.give_up_at.get_or_insert(Instant::now() + self.limits.grace);
        state.connector.link.give_up_after(self.limits.grace);
    }

    /// Abandons a worker that is stuck beyond the grace. One that is blocked in a write cannot end by itself.
    pub(super) fn give_up_if_overdue(&self) {
        let state = self.state.lock();
        let is_overdue = state.give_up_at.is_some_and(|deadline| deadline <= Instant::now());
        if is_overdue && state.outcome.is_none() && self.is_stuck(&state) {
            let trouble = state.connector.link.trouble();
            self.end(state, Err(Abandoned(trouble.unwrap_or_else(|| "it takes no rows".into())).into()));
        }
    }

    /// Lets the worker end once it has done all that it was told.
    pub(super) fn close(&self) {
        self.state.lock().is_closed = true;
        self.changed.notify_all();
    }

    pub(super) fn await_outcome(&self) -> Result<()> {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.outcome.is_none());
        state.outcome.replace(Ok(())).unwrap_or(Ok(()))
    }

    fn end(&self, mut state: MutexGuard<'_, State>, outcome: Result<()>) {
        state.outcome = Some(outcome.map_err(|error| error.context(format!("sink `{}`", self.name))));
        state.connector.worker = None;
        state.connector.busy_since = None;
        state.successor = None;
        self.tell_all(state);
    }

    fn tell_all(&self, state: MutexGuard<'_, State>) {
        drop(state);
        self.changed.notify_all();
        (self.wake_driver)();
    }
}

/// For the workers.
impl SinkQueue {
    /// Waits until the queue is the successor's, and returns how it is to open. Returns `None` where it is not needed.
    pub(super) fn take_over(
        &self,
        id: WorkerId,
        successor: Option<&NamedSink>,
        dropped: &DroppedRows,
    ) -> Option<Start> {
        /// Nothing signals that a worker has become stuck.
        const LOOK_EVERY: Duration = Duration::from_millis(50);
        let mut state = self.state.lock();
        loop {
            let may_lose_rows = state.successor.as_ref().filter(|next| next.id == id)?.may_lose_rows;
            let is_in_doubt = state.connector.has_token_in_doubt();
            if self.is_stuck(&state) {
                let lost = state.lost_to(successor);
                if !is_in_doubt && (lost == 0 || may_lose_rows) {
                    let start = state.hand_over(id, successor);
                    dropped.0.store(lost, Ordering::Relaxed);
                    self.tell_all(state);
                    if lost > 0 {
                        tracing::warn!(
                            sink = self.name,
                            rows = lost,
                            "dropped rows that a sink had yet to deliver"
                        );
                    }
                    return Some(start);
                }
                if state.is_closed && state.connector.worker.is_none() {
                    self.end(state, Err(Abandoned("its change is not complete".into()).into()));
                    return None;
                }
            }
            self.changed.wait_for(&mut state, LOOK_EVERY);
        }
    }

    /// The link of a worker that has the queue.
    pub(super) fn link(&self, id: WorkerId) -> Option<Link> {
        let connector = &self.state.lock().connector;
        (connector.worker == Some(id)).then(|| connector.link.clone())
    }

    /// Waits for the worker's next order. There is none once the queue is closed and empty, or is another's.
    pub(super) fn next(&self, id: WorkerId) -> Option<Order> {
        let mut state = self.state.lock();
        while state.connector.worker == Some(id) {
            let was_long = state.orders.len() >= QUEUED_ORDERS;
            if let Some(order) = state.next_order() {
                state.connector.busy_since = Some(Instant::now());
                if was_long && !self.is_full(&state) {
                    drop(state);
                    (self.wake_driver)();
                }
                return Some(order);
            }
            if state.is_closed {
                break;
            }
            self.changed.wait(&mut state);
        }
        None
    }

    /// Records what a worker has done, unless the queue is another's by now.
    pub(super) fn finish(&self, id: WorkerId, done: Done, worker: &NamedSink) {
        let mut state = self.state.lock();
        if state.connector.worker == Some(id) {
            state.finish(done, worker, self.limits.bytes);
            self.changed.notify_all();
        }
    }

    /// A worker has ended, and its connector is dropped. Its failure ends the run, unless a successor waits anyway.
    pub(super) fn release(&self, id: WorkerId, outcome: Result<()>) {
        let mut state = self.state.lock();
        if state.connector.worker != Some(id) {
            return;
        }
        if state.successor.is_none() || state.is_closed {
            return self.end(state, outcome);
        }
        if let Err(error) = outcome {
            let reason = format!("{error:#}");
            tracing::warn!(sink = self.name, ?reason, "a sink has failed while it was leaving");
            state.connector.link.report(reason.lines().next().map(String::from));
        }
        state.connector.worker = None;
        state.connector.busy_since = Some(Instant::now());
        self.tell_all(state);
    }
}
