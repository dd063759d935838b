//! All sinks of a run, as the driver sees them.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use mullion_model::pipeline::Stream;
use mullion_model::sink::{CommitId, Prepared, Start, TokenKind};
use mullion_model::{Rows, Timestamp};

use super::destination::{Destination, NamedSink, SinkChange};
use super::monitor::SinkMonitor;
use super::order::Order;
use super::queue::{DroppedRows, Limits, SinkQueue, SinkStopped};
use super::retained::SinkBatch;
use super::shutdown::SinkShutdown;
use super::state::{State, Undelivered};
use super::worker::SinkWorker;
use crate::batch::Batch;
use crate::watermark::Frontier;

const STALLED_AFTER: Duration = Duration::from_secs(5);
const STOP_GRACE: Duration = Duration::from_secs(10);

/// The sinks. No call waits for one of them, but for [`Sinks::close`].
pub(crate) struct Sinks {
    entries: Vec<Entry>,
    limits: Limits,
    shutdown: SinkShutdown,
    wake: Arc<dyn Fn() + Send + Sync>,
}

struct Entry {
    queue: Arc<SinkQueue>,
    /// Absent for a sink that is removed, and may still be delivering its last rows.
    route: Option<Route>,
}

/// What a sink takes from now on.
struct Route {
    input: Arc<Stream>,
    is_hop: bool,
    monitor: Arc<SinkMonitor>,
}

impl Route {
    fn new(sink: &NamedSink, queue: &Arc<SinkQueue>) -> Self {
        Self {
            input: Arc::new(sink.input.clone()),
            is_hop: matches!(sink.destination, Destination::Hop(_)),
            monitor: Arc::new(SinkMonitor::new(sink, queue.clone())),
        }
    }
}

/// A sink that has been told to prepare, for the checkpoint's thread.
pub(crate) struct Preparing {
    pub(crate) name: String,
    queue: Arc<SinkQueue>,
}

impl Preparing {
    /// Waits for its token. A sink that was removed meanwhile has none.
    pub(crate) fn token(&self) -> Result<Option<Vec<u8>>, SinkStopped> {
        self.queue.await_token()
    }

    /// Tells it that the checkpoint holds its token.
    pub(crate) fn commit(&self, prepared: Prepared) {
        self.queue.commit(prepared);
    }
}

impl Sinks {
    /// `memory` is the run's. `wake` is called when a full queue has room, and when a sink has left or failed.
    pub(crate) fn new(memory: u64, wake: Arc<dyn Fn() + Send + Sync>) -> Self {
        Self::with_limits(Limits { bytes: memory / 16, silence: STALLED_AFTER, grace: STOP_GRACE }, wake)
    }

    pub(super) fn with_limits(limits: Limits, wake: Arc<dyn Fn() + Send + Sync>) -> Self {
        Self { entries: Vec::new(), limits, shutdown: SinkShutdown::default(), wake }
    }

    /// Opens a sink at the start of a run. If that fails, the run ends.
    pub(crate) fn start(&mut self, mut sink: NamedSink, start: Start) -> Result<()> {
        sink.destination.sink_mut().allow_memory(self.limits.bytes as usize);
        if let (Start::Resumed(prepared), Destination::Sink(connector)) = (&start, &sink.destination)
            && !connector.delivers_on_commit()
            && TokenKind::of(&prepared.token) != TokenKind::Rowless
        {
            tracing::warn!(
                sink = sink.name,
                "a sink has another type; after a crash, its old target may lack the last rows"
            );
        }
        self.add(sink, start, false)
    }

    fn add(&mut self, sink: NamedSink, start: Start, is_new: bool) -> Result<()> {
        let state = State::new(&sink, &start, is_new);
        let queue = Arc::new(SinkQueue::new(&sink.name, state, self.limits, self.wake.clone()));
        let route = Some(Route::new(&sink, &queue));
        SinkWorker::spawn(queue.clone(), sink, start, is_new)?;
        self.shutdown.watch(&queue);
        self.entries.push(Entry { queue, route });
        Ok(())
    }

    /// Queues rows, however many wait. Returns whether any sink takes the stream. A hop gets the rows' `batch`.
    pub(crate) fn send(&mut self, stream: &Stream, rows: &Rows, batch: Option<&Batch>) -> bool {
        let mut is_taken = false;
        for (queue, route) in self.routes().filter(|(_, route)| *route.input == *stream) {
            queue.push(match batch {
                Some(batch) if route.is_hop => Order::Forward(batch.to_hop()),
                _ => Order::Write(Arc::new(SinkBatch::new(rows.clone(), route.input.clone()))),
            });
            is_taken = true;
        }
        is_taken
    }

    /// Whether the driver should take no more rows for now.
    pub(crate) fn are_full(&self) -> bool {
        self.queues().any(|queue| queue.is_full(&queue.state()))
    }

    /// A sink that is at work, and reports trouble or has been at one order for 5 s. Nothing wakes the driver for it.
    pub(crate) fn stalled(&self) -> Option<String> {
        self.queues().find(|queue| queue.is_stalled(&queue.state())).map(|queue| queue.name.clone())
    }

    /// Fails once a sink has failed, or has been given up after a stop.
    pub(crate) fn check(&self) -> Result<(), SinkStopped> {
        if self.queues().any(|queue| queue.state().has_failed()) { Err(SinkStopped) } else { Ok(()) }
    }

    /// Tells a stream's hops that it lacks records up to this time.
    pub(crate) fn lack_until(&self, stream: &Stream, time: Timestamp) {
        for (queue, _) in self.hops().filter(|(_, route)| *route.input == *stream) {
            queue.push(Order::LackUntil(time));
        }
    }

    /// The same for one sink, if it is a hop.
    pub(crate) fn lack_until_for(&self, sink: &str, time: Timestamp) {
        for (queue, _) in self.hops().filter(|(queue, _)| queue.name == sink) {
            queue.push(Order::LackUntil(time));
        }
    }

    /// Tells the hops how far their streams have come, before [`Sinks::prepare`].
    pub(crate) fn reach(&self, frontier_of: impl Fn(&Stream) -> Frontier) {
        for (queue, route) in self.hops() {
            queue.push(Order::Reach(frontier_of(&route.input)));
        }
    }

    /// The memory that the next commit would free.
    pub(crate) fn held_bytes(&self) -> u64 {
        self.queues().map(|queue| queue.state().connector.held_bytes).sum()
    }

    /// Whether further checkpoints are needed, to deliver rows or to complete a change.
    pub(crate) fn are_behind(&self) -> bool {
        self.has_leavers() || self.queues().any(|queue| queue.state().connector.is_behind)
    }

    /// Whether a change needs another checkpoint: an old connector has yet to leave, or a new one has no stored token.
    /// Two checkpoints are enough, since each waits for the connectors that it finds leaving.
    pub(crate) fn has_leavers(&self) -> bool {
        self.queues().any(|queue| queue.state().is_changing())
    }

    /// The sinks whose old connector has yet to leave. It may have become stuck since, with rows that cannot move.
    /// Making the same change again, with consent, gives those up.
    pub(crate) fn leavers(&self) -> Vec<String> {
        self.queues().filter(|queue| queue.state().has_successor()).map(|queue| queue.name.clone()).collect()
    }

    /// Makes the next commit deliver all that was prepared.
    pub(crate) fn hurry(&self) {
        self.queues().for_each(|queue| queue.push(Order::Hurry));
    }

    /// Asks each sink for its token, after the rows so far. The last checkpoint must be complete.
    pub(crate) fn prepare(&mut self, id: CommitId) -> Vec<Preparing> {
        self.entries.retain(|entry| !entry.queue.state().is_removed());
        let ask = |queue: &Arc<SinkQueue>| {
            queue.push(Order::Prepare(id));
            Preparing { name: queue.name.clone(), queue: queue.clone() }
        };
        self.queues().map(ask).collect()
    }

    /// Of the sinks that the pipeline has now.
    pub(crate) fn monitors(&self) -> Vec<Arc<SinkMonitor>> {
        self.routes().map(|(_, route)| route.monitor.clone()).collect()
    }

    /// What a change would do to undelivered rows. `checkpoint_follows` says that [`Sinks::prepare`] would come next,
    /// before any further row.
    pub(crate) fn assess(&self, change: &SinkChange, checkpoint_follows: bool) -> Undelivered {
        let Some(entry) = self.entries.iter().find(|entry| entry.queue.name == change.name()) else {
            return Undelivered::default();
        };
        entry.queue.assess(change.successor(), checkpoint_follows)
    }

    /// Makes a change at this point of the stream. Without `may_lose_rows`, it waits for as long as it would lose any.
    pub(crate) fn change(
        &mut self,
        change: SinkChange,
        checkpoint_follows: bool,
        may_lose_rows: bool,
    ) -> Result<DroppedRows> {
        let index = self.entries.iter().position(|entry| entry.queue.name == change.name());
        let mut successor = change.into_successor();
        if let Some(sink) = &mut successor {
            sink.destination.sink_mut().allow_memory(self.limits.bytes as usize);
        }
        if let Some(index) = index {
            let entry = &mut self.entries[index];
            if let Some(id) = entry.queue.appoint(successor.as_ref(), checkpoint_follows, may_lose_rows) {
                entry.route = successor.as_ref().map(|sink| Route::new(sink, &entry.queue));
                return SinkWorker::spawn_successor(entry.queue.clone(), id, successor);
            }
            self.entries.remove(index);
        }
        // Never `Stateless`, which would empty a file that may hold this run's rows.
        successor.map_or(Ok(()), |sink| self.add(sink, Start::Fresh, true))?;
        Ok(DroppedRows::default())
    }

    /// The run is to stop. Each sink gets 10 s of grace, and is then given up if it is stuck.
    pub(crate) fn stop(&self) {
        self.shutdown.stop();
    }

    /// Does the same from another thread.
    pub(crate) fn shutdown(&self) -> SinkShutdown {
        self.shutdown.clone()
    }

    /// Waits until each sink has done all that it was told. One that was given up fails with `Abandoned`.
    pub(crate) fn close(self) -> Vec<Result<()>> {
        self.queues().for_each(|queue| queue.close());
        self.queues().map(|queue| queue.await_outcome()).collect()
    }

    /// Whether each worker is stalled or has nothing to do.
    #[cfg(test)]
    pub(super) fn are_at_rest(&self) -> bool {
        self.queues().all(|queue| queue.is_at_rest())
    }

    fn queues(&self) -> impl Iterator<Item = &Arc<SinkQueue>> {
        self.entries.iter().map(|entry| &entry.queue)
    }

    fn routes(&self) -> impl Iterator<Item = (&SinkQueue, &Route)> {
        self.entries.iter().filter_map(|entry| Some((&*entry.queue, entry.route.as_ref()?)))
    }

    fn hops(&self) -> impl Iterator<Item = (&SinkQueue, &Route)> {
        self.routes().filter(|(_, route)| route.is_hop)
    }
}

impl Drop for Sinks {
    /// Lets the threads end, also where the driver has panicked.
    fn drop(&mut self) {
        self.queues().for_each(|queue| queue.close());
    }
}
