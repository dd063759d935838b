//! The thread that carries out a queue's orders with one connector.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use anyhow::{Context, Result};
use mullion_model::retry::{Fault, Retry};
use mullion_model::service::{Abandoned, Link};
use mullion_model::sink::{Prepared, Start};

use super::destination::{Destination, NamedSink};
use super::order::{Done, Order};
use super::queue::{DroppedRows, SinkQueue};
use super::state::WorkerId;

pub(super) struct SinkWorker {
    queue: Arc<SinkQueue>,
    id: WorkerId,
    sink: NamedSink,
}

impl SinkWorker {
    /// Starts a queue's first worker. `is_new` says that the run is under way, and must outlive a failure to open.
    pub(super) fn spawn(queue: Arc<SinkQueue>, sink: NamedSink, start: Start, is_new: bool) -> Result<()> {
        on_new_thread(move || Self { queue, id: WorkerId::default(), sink }.run(start, is_new))
    }

    /// Starts a worker that waits for the queue. With no sink, it only ends the queue.
    pub(super) fn spawn_successor(
        queue: Arc<SinkQueue>,
        id: WorkerId,
        sink: Option<NamedSink>,
    ) -> Result<DroppedRows> {
        let dropped = DroppedRows::default();
        let own_count = dropped.clone();
        on_new_thread(move || {
            if let (Some(start), Some(sink)) = (queue.take_over(id, sink.as_ref(), &own_count), sink) {
                Self { queue, id, sink }.run(start, true);
            }
        })?;
        Ok(dropped)
    }

    fn run(mut self, start: Start, is_new: bool) {
        let (queue, id) = (self.queue.clone(), self.id);
        // The connector is dropped in here, so that a file's lock is free before a successor is told.
        let served = catch_unwind(AssertUnwindSafe(move || {
            let Some(link) = self.queue.link(id) else { return Ok(()) };
            if is_new {
                self.open_patiently(&start, &link)?;
            } else {
                self.sink.destination.sink_mut().open(start, link)?;
            }
            self.serve()
        }));
        queue.release(id, served.ok().context("its thread failed").flatten());
    }

    /// Treats every failure as an outage: no request may end the run.
    fn open_patiently(&mut self, start: &Start, link: &Link) -> Result<()> {
        let sink = self.sink.destination.sink_mut();
        let mut retry = Retry::new(format!("the new sink `{}`", self.queue.name), link.clone());
        retry.until(|| match sink.open(start.clone(), link.clone()) {
            Err(error) if !error.is::<Abandoned>() => Err(Fault::Passing(format!("{error:#}"))),
            outcome => Ok(outcome),
        })?
    }

    fn serve(&mut self) -> Result<()> {
        self.queue.finish(self.id, Done::Opened, &self.sink);
        while let Some(order) = self.queue.next(self.id) {
            let leaves = matches!(order, Order::Leave);
            let done = self.carry_out(order)?;
            self.queue.finish(self.id, done, &self.sink);
            if leaves {
                break;
            }
        }
        Ok(())
    }

    fn carry_out(&mut self, order: Order) -> Result<Done> {
        Ok(match (order, &mut self.sink.destination) {
            (Order::Write(batch), destination) => {
                destination.sink_mut().write(&batch.rows)?;
                Done::Took { rows: batch.count() }
            }
            (Order::Flush, destination) => {
                destination.sink_mut().flush()?;
                Done::Flushed
            }
            (Order::Leave, destination) => {
                destination.sink_mut().leave()?;
                Done::Flushed
            }
            (Order::Hurry, destination) => {
                destination.sink_mut().hurry();
                Done::Other
            }
            (Order::Prepare(id), destination) => {
                Done::Prepared(Prepared { id, token: destination.sink_mut().prepare(id)? })
            }
            (Order::Commit(prepared), destination) => {
                destination.sink_mut().commit(&prepared)?;
                Done::Committed
            }
            (Order::Forward(timed), Destination::Hop(hop)) => {
                hop.forward(&timed)?;
                Done::Took { rows: timed.rows.len as u64 }
            }
            (Order::LackUntil(time), Destination::Hop(hop)) => {
                hop.lack_until(time)?;
                Done::Other
            }
            (Order::Reach(frontier), Destination::Hop(hop)) => {
                hop.reach(frontier);
                Done::Other
            }
            (Order::Forward(_) | Order::LackUntil(_) | Order::Reach(_), Destination::Sink(_)) => Done::Other,
        })
    }
}

/// Nobody joins the thread, since it may never end. Its queue tells when it has.
fn on_new_thread(work: impl FnOnce() + Send + 'static) -> Result<()> {
    std::thread::Builder::new().name("sink".into()).spawn(work).context("cannot start a sink's thread")?;
    Ok(())
}
