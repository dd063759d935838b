//! One sink's queue: all that the driver, the checkpoint's thread, the worker and its successor share.
//!
//! No connector is called under its lock but to answer a question, so a stuck worker holds up nobody. Whatever a
//! worker has yet to deliver is in here, and a worker that has lost the queue can no longer change it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use mullion_model::Timestamp;
use mullion_model::service::{Abandoned, Link};
use mullion_model::sink::{CommitId, Prepared, Start};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::destination::NamedSink;
use super::retained::{Retained, SinkBatch};
use crate::hop::TimedRows;
use crate::watermark::Frontier;

/// Enough batches that a firing need not wait for each write.
const QUEUED_ORDERS: usize = 32;
/// A connector that delivers when it is flushed is flushed after this much, even while more rows wait.
const FLUSH_BYTES: u64 = 4 << 20;

/// A sink has failed, or was given up after a stop. Closing it says why.
#[derive(Debug, thiserror::Error)]
#[error("a sink has stopped")]
pub(crate) struct SinkStopped;

/// What a change means for the rows that a sink has yet to deliver.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Undelivered {
    pub(crate) rows: u64,
    /// Those of them that would reach neither the old target nor the new.
    pub(crate) lost: u64,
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

pub(super) enum Order {
    Write(Arc<SinkBatch>),
    /// These three are only for a hop.
    Forward(TimedRows),
    LackUntil(Timestamp),
    Reach(Frontier),
    Hurry,
    Prepare(CommitId),
    /// All after this is for the successor.
    Leave,
    /// These two are never queued. They go ahead of the queue when they are due.
    Commit(Prepared),
    Flush,
}

impl Order {
    fn batch(&self) -> Option<&SinkBatch> {
        if let Self::Write(batch) = self { Some(batch) } else { None }
    }
}

/// Tells apart the workers of one queue.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct WorkerId(u64);

/// When a worker makes way for its successor.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Exit {
    /// At the queue's [`Order::Leave`], with all rows before that delivered.
    InTurn,
    /// The same, but that order waits for the next [`Order::Prepare`], without which the rows cannot be delivered.
    AfterCheckpoint,
    /// After the order that it is at, since no checkpoint can divide its rows from the successor's.
    AtOnce,
}

struct Successor {
    id: WorkerId,
    exit: Exit,
    may_lose_rows: bool,
}

/// What is known of the connector that has the queue, or had it last.
#[derive(Default)]
pub(super) struct Connector {
    /// Absent once it has left.
    worker: Option<WorkerId>,
    pub(super) link: Link,
    delivers_on_commit: bool,
    /// It has come in mid-run, and no checkpoint holds a token of its own yet.
    is_new: bool,
    has_taken_rows: bool,
    is_unflushed: bool,
    /// Since when it has been opening, or at its present order.
    busy_since: Option<Instant>,
    /// Its present order, if that is one which a successor would have to repeat.
    preparing: Option<CommitId>,
    /// It has given a token, and the checkpoint is not complete.
    awaits_commit: bool,
    commit: Option<Prepared>,
    pub(super) held_bytes: u64,
    pub(super) is_behind: bool,
}

impl Connector {
    fn opening(worker: WorkerId, sink: &NamedSink, is_new: bool) -> Self {
        Self {
            worker: Some(worker),
            delivers_on_commit: sink.destination.sink().delivers_on_commit(),
            is_new,
            busy_since: Some(Instant::now()),
            ..Self::default()
        }
    }

    /// Whether its last token holds rows for a checkpoint that may yet fail.
    fn has_token_in_doubt(&self) -> bool {
        self.delivers_on_commit && self.awaits_commit
    }
}

#[derive(Default)]
pub(super) struct State {
    orders: VecDeque<Order>,
    retained: Retained,
    pub(super) connector: Connector,
    successor: Option<Successor>,
    last_worker: WorkerId,
    /// For the checkpoint's thread to collect.
    token: Option<Vec<u8>>,
    /// The rows that its connectors have taken.
    pub(super) rows_taken: u64,
    /// The rows at the head of the queue that are counted already, since an earlier connector took them.
    rows_taken_again: u64,
    /// Set once the run is to stop.
    give_up_at: Option<Instant>,
    /// No more orders will come.
    is_closed: bool,
    /// Set once nothing serves the queue any more. Before it is closed, `Ok` means that the sink was removed.
    outcome: Option<Result<()>>,
}

impl State {
    pub(super) fn undelivered(&self) -> u64 {
        self.retained.rows() + self.orders.iter().filter_map(Order::batch).map(SinkBatch::count).sum::<u64>()
    }

    pub(super) fn silence(&self) -> Option<Duration> {
        self.connector.busy_since.map(|since| since.elapsed())
    }

    pub(super) fn has_ended(&self) -> bool {
        self.outcome.is_some()
    }

    pub(super) fn has_failed(&self) -> bool {
        matches!(self.outcome, Some(Err(_)))
    }

    pub(super) fn is_removed(&self) -> bool {
        matches!(self.outcome, Some(Ok(())))
    }

    pub(super) fn has_successor(&self) -> bool {
        self.successor.is_some()
    }

    /// Whether a change has begun that no checkpoint holds whole.
    pub(super) fn is_changing(&self) -> bool {
        self.successor.is_some() || self.connector.is_new
    }

    fn is_silent_or_troubled(&self, patience: Duration) -> bool {
        self.silence().is_some_and(|silence| silence >= patience || self.connector.link.trouble().is_some())
    }

    fn exit_for(&self, successor: Option<&NamedSink>, checkpoint_follows: bool) -> Exit {
        match &self.successor {
            Some(earlier) if earlier.exit != Exit::AfterCheckpoint => earlier.exit,
            _ if !self.connector.delivers_on_commit => Exit::InTurn,
            _ if checkpoint_follows || successor.is_none() => Exit::AfterCheckpoint,
            _ => Exit::AtOnce,
        }
    }

    /// The rows that are lost if a successor takes the queue as it is.
    fn lost_to(&self, successor: Option<&NamedSink>) -> u64 {
        self.retained.lost_to(successor) + unfit_rows(self.orders.iter(), successor)
    }

    fn next_order(&mut self) -> Option<Order> {
        let connector = &mut self.connector;
        if let Some(prepared) = connector.commit.take() {
            return Some(Order::Commit(prepared));
        }
        let leaves = matches!(self.orders.front(), Some(Order::Leave))
            || self.successor.as_ref().is_some_and(|successor| successor.exit == Exit::AtOnce);
        // After a crash, a file can be cut back only to a length that some checkpoint holds.
        let awaits_first_commit = connector.is_new && connector.awaits_commit && !connector.has_taken_rows;
        let must_wait = !self.is_closed && (awaits_first_commit || leaves && connector.has_token_in_doubt());
        let holds_much = !connector.delivers_on_commit && self.retained.bytes() >= FLUSH_BYTES;
        if connector.is_unflushed && (self.orders.is_empty() || holds_much) {
            connector.is_unflushed = false;
            return Some(Order::Flush);
        }
        if must_wait {
            return None;
        }
        if leaves {
            return Some(Order::Leave);
        }
        let order = self.orders.pop_front()?;
        match &order {
            Order::Write(batch) => {
                self.retained.push(batch.clone());
                connector.has_taken_rows = true;
                connector.is_unflushed = true;
            }
            Order::Prepare(id) => connector.preparing = Some(*id),
            _ => {}
        }
        Some(order)
    }

    /// Takes the queue from its worker, and puts all that the worker left undone back at its head.
    fn hand_over(&mut self, id: WorkerId, successor: Option<&NamedSink>) -> Start {
        let old = std::mem::take(&mut self.connector);
        old.link.give_up_after(Duration::ZERO);
        self.successor = None;
        let (start, again) = self.retained.hand_over(successor);
        let Some(sink) = successor else {
            self.orders.clear();
            self.outcome = Some(Ok(()));
            return start;
        };
        let fitting = again.iter().filter(|batch| batch.fits(successor));
        self.rows_taken_again += fitting.map(|batch| batch.count()).sum::<u64>();
        let undone = again.into_iter().map(Order::Write).chain(old.preparing.map(Order::Prepare));
        let stays = |order: &Order| match order {
            Order::Write(batch) => batch.fits(successor),
            order => !matches!(order, Order::Leave),
        };
        self.orders = undone.chain(self.orders.drain(..)).filter(stays).collect();
        self.connector = Connector::opening(id, sink, true);
        if let Some(deadline) = self.give_up_at {
            self.connector.link.give_up_after(deadline.saturating_duration_since(Instant::now()));
        }
        start
    }
}

fn unfit_rows<'a>(orders: impl Iterator<Item = &'a Order>, successor: Option<&NamedSink>) -> u64 {
    orders.filter_map(Order::batch).filter(|batch| !batch.fits(successor)).map(SinkBatch::count).sum()
}

/// What a worker has just done.
pub(super) enum Done {
    Opened,
    Took { rows: u64 },
    Flushed,
    Prepared(Prepared),
    Committed,
    Other,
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
    /// The queue belongs to the default [`WorkerId`], which is to open `sink`.
    pub(super) fn new(
        sink: &NamedSink,
        start: &Start,
        is_new: bool,
        limits: Limits,
        wake_driver: Arc<dyn Fn() + Send + Sync>,
    ) -> Self {
        let mut state =
            State { connector: Connector::opening(WorkerId::default(), sink, is_new), ..State::default() };
        if let Start::Resumed(prepared) = start {
            let rows = sink.destination.sink().rows_in(&prepared.token);
            state.retained = Retained::of_earlier_run(rows, prepared, &sink.input);
        }
        Self {
            name: sink.name.clone(),
            limits,
            state: Mutex::new(state),
            changed: Condvar::new(),
            wake_driver,
        }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub(super) fn push(&self, order: Order) {
        let state = &mut *self.state.lock();
        if state.outcome.is_some() {
            return;
        }
        match &mut state.successor {
            Some(successor)
                if successor.exit == Exit::AfterCheckpoint && matches!(order, Order::Prepare(_)) =>
            {
                successor.exit = Exit::InTurn;
                state.orders.extend([Order::Hurry, order, Order::Leave]);
            }
            _ => state.orders.push_back(order),
        }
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
        let Connector { busy_since, commit, is_unflushed, .. } = &state.connector;
        let is_idle = state.orders.is_empty() && busy_since.is_none() && commit.is_none() && !is_unflushed;
        is_idle || self.is_stalled(&state)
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

    /// The checkpoint is complete. That is nothing to a connector which has come since the token was given.
    pub(super) fn commit(&self, prepared: Prepared) {
        let connector = &mut self.state.lock().connector;
        if std::mem::take(&mut connector.awaits_commit) {
            connector.is_new = false;
            connector.commit = Some(prepared);
            self.changed.notify_all();
        }
    }

    pub(super) fn assess(&self, successor: Option<&NamedSink>, checkpoint_follows: bool) -> Undelivered {
        let state = self.state.lock();
        let lost = if self.is_stuck(&state) || state.exit_for(successor, checkpoint_follows) == Exit::AtOnce {
            state.lost_to(successor)
        } else {
            // These were meant for an earlier successor, which has yet to get the queue.
            unfit_rows(state.orders.iter().skip_while(|order| !matches!(order, Order::Leave)), successor)
        };
        Undelivered { rows: state.undelivered(), lost }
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
        let exit = state.exit_for(successor, checkpoint_follows);
        if exit == Exit::InTurn && state.successor.is_none() {
            state.orders.push_back(Order::Leave);
        }
        state.last_worker.0 += 1;
        state.successor = Some(Successor { id: state.last_worker, exit, may_lose_rows });
        self.changed.notify_all();
        Some(state.last_worker)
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
    pub(super) fn take_over(&self, id: WorkerId, successor: Option<&NamedSink>) -> Option<Start> {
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
        let sink = worker.destination.sink();
        let state = &mut *self.state.lock();
        let connector = &mut state.connector;
        if connector.worker != Some(id) {
            return;
        }
        connector.busy_since = None;
        connector.held_bytes = sink.held_bytes() as u64;
        match done {
            Done::Opened => state.retained.deliver_staged(sink.staged_rows()),
            Done::Took { rows } => {
                let again = rows.min(state.rows_taken_again);
                state.rows_taken_again -= again;
                state.rows_taken += rows - again;
                // What `assess` has promised to a successor must stay.
                if connector.delivers_on_commit && state.successor.is_none() {
                    state.retained.shrink_to(self.limits.bytes);
                }
            }
            Done::Flushed if !connector.delivers_on_commit => state.retained = Retained::default(),
            Done::Prepared(prepared) => {
                if connector.delivers_on_commit {
                    state.retained.stage(&prepared, &worker.input);
                } else {
                    state.retained = Retained::default();
                }
                connector.preparing = None;
                connector.awaits_commit = true;
                // With the token, so that the driver knows it once the checkpoint is complete.
                connector.is_behind = sink.is_behind();
                state.token = Some(prepared.token);
                self.changed.notify_all();
            }
            Done::Committed => {
                state.retained.deliver_staged(sink.staged_rows());
                connector.is_behind = sink.is_behind();
            }
            Done::Flushed | Done::Other => {}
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
