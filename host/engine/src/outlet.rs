//! A sink's thread, behind a bounded queue.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;

use anyhow::{Context, Result, anyhow};
use crossbeam_channel::{Receiver, Sender, bounded};
use mullion_model::pipeline::Stream;
use mullion_model::sink::{CommitId, Prepared, Sink, Start};
use mullion_model::{Rows, Timestamp};

use crate::board::{Board, SinkPost};
use crate::hop::{HopSender, TimedRows};
use crate::watermark::Frontier;

/// Enough batches that a firing need not wait for each write.
const QUEUE: usize = 32;

/// A sink, and what it takes.
pub struct NamedSink {
    /// Identifies it in checkpoints.
    pub name: String,
    /// The rows that it takes.
    pub input: Stream,
    /// Where they go.
    pub sink: Box<dyn Sink>,
}

/// The sending end of a hop, and what it takes.
pub struct NamedHop {
    /// Identifies it in checkpoints.
    pub name: String,
    /// The rows that it takes.
    pub input: Stream,
    /// Where they go.
    pub sender: Box<dyn HopSender>,
}

pub(crate) enum Destination {
    Sink(Box<dyn Sink>),
    Hop(Box<dyn HopSender>),
}

impl Destination {
    pub(crate) fn sink(&mut self) -> &mut dyn Sink {
        match self {
            Self::Sink(sink) => &mut **sink,
            Self::Hop(hop) => &mut **hop,
        }
    }

    fn relay(&mut self) -> Option<&mut dyn HopSender> {
        match self {
            Self::Sink(_) => None,
            Self::Hop(hop) => Some(&mut **hop),
        }
    }
}

/// A sink's thread has ended early. [`Outlet::close`] says why.
#[derive(Debug, thiserror::Error)]
#[error("a sink has stopped")]
pub(crate) struct SinkStopped;

pub(crate) enum Order {
    Write(Rows),
    /// These three are only for a relay.
    Forward(TimedRows),
    LackUntil(Timestamp),
    Reach(Frontier),
    Prepare(CommitId, Sender<Vec<u8>>),
    Commit(Prepared),
    Hurry,
}

pub(crate) struct Outlet {
    pub(crate) post: Arc<SinkPost>,
    pub(crate) orders: Sender<Order>,
    pub(crate) is_relay: bool,
    thread: JoinHandle<Result<()>>,
}

impl Outlet {
    /// Opens the sink on a new thread. `on_end` is called there when it ends, which before [`Outlet::close`] means
    /// that it failed.
    pub(crate) fn start(
        named: (String, Stream, Destination),
        start: Start,
        board: &Board,
        on_end: impl FnOnce() + Send + 'static,
    ) -> Result<Self> {
        let (name, input, mut sink) = named;
        let (link, rows, held_bytes, is_behind) = Default::default();
        let post =
            Arc::new(SinkPost { name, input, needs: sink.sink().needs(), link, rows, held_bytes, is_behind });
        board.add_sink(post.clone());
        let (orders, queue) = bounded(QUEUE);
        let (own_post, is_relay) = (post.clone(), sink.relay().is_some());
        let thread = std::thread::Builder::new().name("sink".into()).spawn(move || {
            let served = catch_unwind(AssertUnwindSafe(|| serve(&mut sink, start, &own_post, &queue)));
            on_end();
            // An order that stayed in the queue would keep its checkpoint waiting for ever.
            queue.iter().for_each(drop);
            let result = served.ok().context("its thread failed").flatten();
            result.with_context(|| format!("sink `{}`", own_post.name))
        })?;
        Ok(Self { post, orders, is_relay, thread })
    }

    /// Waits until the sink has done all that it was told.
    pub(crate) fn close(self) -> Result<()> {
        drop(self.orders);
        self.thread.join().map_err(|_| anyhow!("sink `{}` failed", self.post.name))?
    }
}

fn serve(sink: &mut Destination, start: Start, post: &SinkPost, queue: &Receiver<Order>) -> Result<()> {
    sink.sink().open(start, post.link.clone())?;
    let mut unflushed = false;
    for order in queue {
        match order {
            Order::Write(rows) => {
                sink.sink().write(&rows)?;
                post.rows.fetch_add(rows.len as u64, Ordering::Relaxed);
                unflushed = true;
            }
            Order::Forward(timed) => {
                sink.relay().map_or(Ok(()), |relay| relay.forward(&timed))?;
                post.rows.fetch_add(timed.rows.len as u64, Ordering::Relaxed);
            }
            Order::LackUntil(time) => sink.relay().map_or(Ok(()), |relay| relay.lack_until(time))?,
            Order::Reach(reached) => sink.relay().into_iter().for_each(|relay| relay.reach(reached)),
            Order::Prepare(id, reply) => {
                let token = sink.sink().prepare(id)?;
                // Before the reply, so that the driver knows it once the checkpoint is complete.
                post.is_behind.store(sink.sink().is_behind(), Ordering::Relaxed);
                drop(reply.send(token));
            }
            Order::Commit(prepared) => {
                sink.sink().commit(&prepared)?;
                post.is_behind.store(sink.sink().is_behind(), Ordering::Relaxed);
            }
            Order::Hurry => sink.sink().hurry(),
        }
        post.held_bytes.store(sink.sink().held_bytes() as u64, Ordering::Relaxed);
        if queue.is_empty() && std::mem::take(&mut unflushed) {
            sink.sink().flush()?;
        }
    }
    Ok(())
}
