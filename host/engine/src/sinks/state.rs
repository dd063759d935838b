//! The rules of one sink's queue: which order comes next, when a worker leaves, and what its successor gets.
//!
//! Whatever a worker has yet to deliver is in here, so that a successor needs nothing from it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::Result;
use mullion_model::service::Link;
use mullion_model::sink::{CommitId, Prepared, Start};

use super::destination::NamedSink;
use super::order::{Done, Order};
use super::retained::{Retained, SinkBatch};

/// A connector that delivers when it is flushed is flushed after this much, even while more rows wait.
const FLUSH_BYTES: u64 = 4 << 20;

/// What a change means for the rows that a sink has yet to deliver.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Undelivered {
    pub(crate) rows: u64,
    /// Those of them that would reach neither the old target nor the new.
    pub(crate) lost: u64,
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

pub(super) struct Successor {
    pub(super) id: WorkerId,
    exit: Exit,
    pub(super) may_lose_rows: bool,
}

/// What is known of the connector that has the queue, or had it last.
#[derive(Default)]
pub(super) struct Connector {
    /// Absent once it has left.
    pub(super) worker: Option<WorkerId>,
    pub(super) link: Link,
    pub(super) delivers_on_commit: bool,
    /// It has come in mid-run, and no checkpoint holds a token of its own yet.
    is_new: bool,
    has_taken_rows: bool,
    is_unflushed: bool,
    /// Since when it has been opening, or at its present order.
    pub(super) busy_since: Option<Instant>,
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
    pub(super) fn has_token_in_doubt(&self) -> bool {
        self.delivers_on_commit && self.awaits_commit
    }
}

#[derive(Default)]
pub(super) struct State {
    pub(super) orders: VecDeque<Order>,
    retained: Retained,
    pub(super) connector: Connector,
    pub(super) successor: Option<Successor>,
    last_worker: WorkerId,
    /// For the checkpoint's thread to collect.
    pub(super) token: Option<Vec<u8>>,
    /// The rows that its connectors have taken.
    pub(super) rows_taken: u64,
    /// The rows at the head of the queue that are counted already, since an earlier connector took them.
    rows_taken_again: u64,
    /// Set once the run is to stop.
    pub(super) give_up_at: Option<Instant>,
    /// No more orders will come.
    pub(super) is_closed: bool,
    /// Set once nothing serves the queue any more. Before it is closed, `Ok` means that the sink was removed.
    pub(super) outcome: Option<Result<()>>,
}

impl State {
    /// The queue belongs to the default [`WorkerId`], which is to open `sink`.
    pub(super) fn new(sink: &NamedSink, start: &Start, is_new: bool) -> Self {
        let mut state =
            Self { connector: Connector::opening(WorkerId::default(), sink, is_new), ..Self::default() };
        if let Start::Resumed(prepared) = start {
            let rows = sink.destination.sink().rows_in(&prepared.token);
            state.retained = Retained::of_earlier_run(rows, prepared, &sink.input);
        }
        state
    }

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

    pub(super) fn is_silent_or_troubled(&self, patience: Duration) -> bool {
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
    pub(super) fn lost_to(&self, successor: Option<&NamedSink>) -> u64 {
        self.retained.lost_to(successor) + unfit_rows(self.orders.iter(), successor)
    }

    pub(super) fn push(&mut self, order: Order) {
        match &mut self.successor {
            _ if self.outcome.is_some() => {}
            Some(successor)
                if successor.exit == Exit::AfterCheckpoint && matches!(order, Order::Prepare(_)) =>
            {
                successor.exit = Exit::InTurn;
                self.orders.extend([Order::Hurry, order, Order::Leave]);
            }
            _ => self.orders.push_back(order),
        }
    }

    /// The checkpoint is complete. That means nothing to a connector which has come since the token was given.
    pub(super) fn commit(&mut self, prepared: Prepared) {
        if std::mem::take(&mut self.connector.awaits_commit) {
            self.connector.is_new = false;
            self.connector.commit = Some(prepared);
        }
    }

    pub(super) fn assess(
        &self,
        successor: Option<&NamedSink>,
        checkpoint_follows: bool,
        is_stuck: bool,
    ) -> Undelivered {
        let lost = if is_stuck || self.exit_for(successor, checkpoint_follows) == Exit::AtOnce {
            self.lost_to(successor)
        } else {
            // These were meant for an earlier successor, which has yet to get the queue.
            unfit_rows(self.orders.iter().skip_while(|order| !matches!(order, Order::Leave)), successor)
        };
        Undelivered { rows: self.undelivered(), lost }
    }

    /// Names the next worker, in place of any that is waiting.
    pub(super) fn appoint(
        &mut self,
        successor: Option<&NamedSink>,
        checkpoint_follows: bool,
        may_lose_rows: bool,
    ) -> WorkerId {
        let exit = self.exit_for(successor, checkpoint_follows);
        if exit == Exit::InTurn && self.successor.is_none() {
            self.orders.push_back(Order::Leave);
        }
        self.last_worker.0 += 1;
        self.successor = Some(Successor { id: self.last_worker, exit, may_lose_rows });
        self.last_worker
    }

    /// Records what the worker has done. `limit` bounds the bytes of retained rows.
    pub(super) fn finish(&mut self, done: Done, worker: &NamedSink, limit: u64) {
        let (sink, connector) = (worker.destination.sink(), &mut self.connector);
        connector.busy_since = None;
        connector.held_bytes = sink.held_bytes() as u64;
        match done {
            Done::Opened => self.retained.deliver_staged(sink.staged_rows()),
            Done::Took { rows } => {
                let again = rows.min(self.rows_taken_again);
                self.rows_taken_again -= again;
                self.rows_taken += rows - again;
                // What `assess` has promised to a successor must stay.
                if connector.delivers_on_commit && self.successor.is_none() {
                    self.retained.shrink_to(limit);
                }
            }
            Done::Flushed if !connector.delivers_on_commit => self.retained = Retained::default(),
            Done::Prepared(prepared) => {
                if connector.delivers_on_commit {
                    self.retained.stage(&prepared, &worker.input);
                } else {
                    self.retained = Retained::default();
                }
                connector.preparing = None;
                connector.awaits_commit = true;
                // With the token, so that the driver knows it once the checkpoint is complete.
                connector.is_behind = sink.is_behind();
                self.token = Some(prepared.token);
            }
            Done::Committed => {
                self.retained.deliver_staged(sink.staged_rows());
                connector.is_behind = sink.is_behind();
            }
            Done::Flushed | Done::Other => {}
        }
    }

    #[cfg(test)]
    pub(super) fn is_idle(&self) -> bool {
        let Connector { busy_since, commit, is_unflushed, .. } = &self.connector;
        self.orders.is_empty() && busy_since.is_none() && commit.is_none() && !is_unflushed
    }

    /// Takes out what the worker is to do next, unless it has to wait.
    pub(super) fn next_order(&mut self) -> Option<Order> {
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
    pub(super) fn hand_over(&mut self, id: WorkerId, successor: Option<&NamedSink>) -> Start {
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
