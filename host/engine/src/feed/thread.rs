//! The feed's loop, and its two channels: orders from the driver, and events to it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use crossbeam_channel::{Receiver, Sender, TryRecvError, bounded, select_biased, unbounded};
use mullion_model::source::{Chunk, Positions, Read};
use mullion_model::{Schema, Timestamp};
use rayon::ThreadPool;

use super::delivery::Delivery;
use super::open_source::{OpenSource, SourceId};
use crate::watermark::Frontier;

const POLL: Duration = Duration::from_millis(50);
/// While the partition that is furthest behind is being fetched, others may run this far ahead of it.
const SLACK: Duration = Duration::from_secs(1);

/// How a program has one source read.
pub(crate) struct SourcePlan {
    pub(crate) id: SourceId,
    /// The same for the sources whose event times meet in some step.
    pub(crate) group: usize,
    /// The keys of the steps that read it.
    pub(crate) keys: Vec<Schema>,
}

pub(crate) enum Order {
    /// Read the sources that have a plan, of which these are new or come back.
    Plan(Vec<SourcePlan>, Vec<OpenSource>),
    /// Begin to read.
    Start,
    /// Hand on what has been read from a source, and then the source itself.
    Detach(SourceId),
    /// A checkpoint holds these positions.
    Checkpointed(SourceId, Positions),
    /// Hand on what has been read, and read no more.
    Stop,
}

pub(crate) enum Event {
    /// A source's next chunk, if there is one, and the frontier that the source reached with it, and when.
    Advanced(SourceId, Option<Box<Delivery>>, Frontier, Instant),
    /// A source has new partitions, which start here.
    Found(SourceId, Positions),
    /// A source is read to its end.
    Ended(SourceId),
    Detached(Box<OpenSource>),
    /// The feed reads no more: it was told to stop, or a source has failed.
    Stopped(Result<()>),
}

/// The driver's ends of the channels. The feed's thread ends when they are dropped.
pub(crate) struct FeedControl {
    pub(crate) orders: Sender<Order>,
    pub(crate) events: Receiver<Event>,
}

enum Pending {
    Chunk { source: SourceId, partition: usize, decoded: Receiver<Result<Box<Delivery>>> },
    End { source: SourceId, partition: usize },
}

/// Rung by a source that may have more to read.
struct Bell(Sender<()>);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        _ = self.0.try_send(());
    }
}

pub(crate) struct Feed {
    sources: Vec<OpenSource>,
    /// What has been read and not handed on, oldest first.
    pending: VecDeque<Pending>,
    /// The chunks that were read so far.
    reads: u64,
    /// The chunks that were handed on so far.
    handed_on: u64,
    /// The source whose group is asked next, so that groups take turns.
    cursor: usize,
    is_reading: bool,
    batch_size: usize,
    pool: Arc<ThreadPool>,
    orders: Receiver<Order>,
    /// Orders that came while it waited for the driver to take an event.
    deferred: VecDeque<Order>,
    events: Sender<Event>,
    bell: Receiver<()>,
    published: Instant,
}

impl Feed {
    /// One with no sources yet. Each that it gets must have been given the waker.
    pub(crate) fn new(batch_size: usize, pool: Arc<ThreadPool>) -> (Self, FeedControl, Waker) {
        let (order_sender, orders) = unbounded();
        let (events, event_receiver) = bounded(2 * pool.current_num_threads());
        let (ring, bell) = bounded(1);
        let feed = Self {
            sources: Vec::new(),
            pending: VecDeque::new(),
            reads: 0,
            handed_on: 0,
            cursor: 0,
            is_reading: false,
            batch_size,
            pool,
            orders,
            deferred: VecDeque::new(),
            events,
            bell,
            published: Instant::now(),
        };
        (feed, FeedControl { orders: order_sender, events: event_receiver }, Arc::new(Bell(ring)).into())
    }

    /// Reads until it is told to stop, and then passes checkpoints on to the sources until the run ends.
    pub(crate) fn run(mut self) {
        let read = self.read_until_stopped();
        self.sources.iter().for_each(OpenSource::publish);
        drop(self.send(Event::Stopped(read)));
        while let Ok(order) = self.orders.recv() {
            self.defer(order);
        }
    }

    fn read_until_stopped(&mut self) -> Result<()> {
        loop {
            while let Some(order) = self.next_order()? {
                match order {
                    Order::Plan(plans, new) => self.plan(plans, new)?,
                    Order::Start => self.is_reading = true,
                    Order::Detach(id) => self.detach(id)?,
                    Order::Checkpointed(..) => self.defer(order),
                    Order::Stop => return self.drain(),
                }
            }
            if self.is_reading
                && let Err(error) = self.read_ahead()
            {
                // What was read before a source failed is good, as where later records have just been deleted.
                return self.drain().and(Err(error));
            }
            let was_pending = self.hand_on()?;
            self.announce()?;
            if self.published.elapsed() >= POLL {
                self.published = Instant::now();
                self.sources.iter().for_each(OpenSource::publish);
            }
            if !was_pending {
                self.wait()?;
            }
        }
    }

    fn next_order(&mut self) -> Result<Option<Order>> {
        match self.deferred.pop_front().map_or_else(|| self.orders.try_recv(), Ok) {
            Err(TryRecvError::Disconnected) => bail!("the run has ended"),
            order => Ok(order.ok()),
        }
    }

    fn plan(&mut self, plans: Vec<SourcePlan>, new: Vec<OpenSource>) -> Result<()> {
        let mut known = std::mem::take(&mut self.sources);
        known.extend(new);
        for SourcePlan { id, group, keys } in plans {
            let Some(index) = known.iter().position(|source| source.id == id) else { continue };
            let mut source = known.remove(index);
            source.group = group;
            source.hash_keys(keys);
            self.sources.push(source);
        }
        // Closing a source can wait for its broker.
        if !known.is_empty() {
            std::thread::Builder::new().name("release".into()).spawn(move || drop(known))?;
        }
        Ok(())
    }

    fn detach(&mut self, id: SourceId) -> Result<()> {
        self.drain()?;
        let Some(index) = self.sources.iter().position(|source| source.id == id) else { return Ok(()) };
        let source = self.sources.remove(index);
        self.send(Event::Detached(Box::new(source)))
    }

    /// What has been read is always handed on: standard input cannot be read again.
    fn drain(&mut self) -> Result<()> {
        while self.hand_on()? {}
        Ok(())
    }

    /// Keeps the workers supplied with chunks to decode, from each group in turn.
    fn read_ahead(&mut self) -> Result<()> {
        for index in 0..self.sources.len() {
            if let Some(starts) = self.sources[index].find_partitions() {
                self.send(Event::Found(self.sources[index].id, starts))?;
            }
        }
        let mut in_vain = 0;
        while self.pending.len() < 2 * self.pool.current_num_threads() && in_vain < self.sources.len() {
            self.cursor = (self.cursor + 1) % self.sources.len();
            let group = self.sources[self.cursor].group;
            let is_first = self.sources[..self.cursor].iter().all(|source| source.group != group);
            in_vain = if is_first && self.read_next(group)? { 0 } else { in_vain + 1 };
        }
        Ok(())
    }

    /// Starts on a chunk of the group's partition that is furthest behind. Returns whether there was one.
    fn read_next(&mut self, group: usize) -> Result<bool> {
        let mut order = Vec::new();
        for (index, source) in self.sources.iter().enumerate().filter(|(_, source)| source.group == group) {
            for (number, partition) in source.partitions.iter().enumerate().filter(|(_, it)| !it.is_exhausted)
            {
                let (holds_time, watermark) =
                    (source.watermarks.holds_time(number), source.watermarks.of(number));
                order.push((holds_time, watermark, partition.decoding, partition.last_read, index, number));
            }
        }
        // Idle partitions are asked first, so that time never passes one that has woken.
        order.sort_unstable();
        let (has_rivals, now) = (order.len() > 1, Instant::now());
        let (mut reach, mut found) = (Timestamp::MAX, false);
        for (holds_time, watermark, _, _, index, partition) in order {
            if holds_time && (found || watermark > reach) {
                break;
            }
            let source = &mut self.sources[index];
            match source.read(partition, self.batch_size, has_rivals, now)? {
                Read::Chunk(chunk) => {
                    self.reads += 1;
                    source.partitions[partition].last_read = self.reads;
                    let (source, decoded) = (source.id, decode(&self.pool, chunk));
                    self.pending.push_back(Pending::Chunk { source, partition, decoded });
                    found = true;
                }
                Read::Behind => reach = reach.min(watermark.plus(SLACK)),
                Read::CaughtUp => {}
                Read::Ended => self.pending.push_back(Pending::End { source: source.id, partition }),
            }
        }
        let sources = self.sources.iter_mut().filter(|source| source.group == group);
        sources.for_each(|source| source.watermarks.review(now));
        Ok(found)
    }

    /// Hands on the oldest chunk. Returns whether anything was pending.
    fn hand_on(&mut self) -> Result<bool> {
        let Some(pending) = self.pending.pop_front() else { return Ok(false) };
        let (Pending::Chunk { source: id, partition, .. } | Pending::End { source: id, partition }) = pending;
        let Some(source) = self.sources.iter_mut().find(|source| source.id == id) else { return Ok(true) };
        match pending {
            Pending::End { .. } => source.watermarks.ended(partition),
            Pending::Chunk { decoded, .. } => {
                let mut delivery = decoded.recv().context("a decoder failed")??;
                self.handed_on += 1;
                if let Some(origins) = &mut delivery.batch.origins {
                    origins.chunk = self.handed_on;
                }
                source.stamp(partition, &mut delivery)?;
                let frontier = source.frontier();
                source.announced = frontier;
                self.send(Event::Advanced(id, Some(delivery), frontier, Instant::now()))?;
            }
        }
        Ok(true)
    }

    /// Tells the driver of the sources whose time has moved without a chunk.
    fn announce(&mut self) -> Result<()> {
        for index in 0..self.sources.len() {
            let source = &mut self.sources[index];
            let (id, frontier) = (source.id, source.frontier());
            let has_moved = self.is_reading && std::mem::replace(&mut source.announced, frontier) != frontier;
            let ends = self.is_reading && !source.has_ended && source.is_done();
            source.has_ended |= ends;
            if has_moved {
                self.send(Event::Advanced(id, None, frontier, Instant::now()))?;
            }
            if ends {
                self.sources[index].publish();
                self.send(Event::Ended(id))?;
            }
        }
        Ok(())
    }

    /// Returns when a source may have more to read or an order has come, and soon in any case.
    fn wait(&mut self) -> Result<()> {
        let mut open = Vec::from_iter(self.sources.iter_mut().filter(|it| self.is_reading && !it.has_ended));
        if let [only] = &mut open[..] {
            return only.wait(POLL);
        }
        open.into_iter().try_for_each(|source| source.wait(Duration::ZERO))?;
        select_biased! {
            recv(self.orders) -> order => self.deferred.push_back(order.ok().context("the run has ended")?),
            recv(self.bell) -> _ => {}
            default(POLL) => {}
        }
        Ok(())
    }

    fn send(&mut self, event: Event) -> Result<()> {
        loop {
            select_biased! {
                recv(self.orders) -> order => self.defer(order.ok().context("the run has ended")?),
                send(self.events, event) -> sent => return sent.ok().context("the run has ended"),
            }
        }
    }

    /// A source hears of a checkpoint at once. Any other order waits its turn.
    fn defer(&mut self, order: Order) {
        let Order::Checkpointed(id, positions) = order else { return self.deferred.push_back(order) };
        if let Some(source) = self.sources.iter_mut().find(|source| source.id == id) {
            source.checkpointed(&positions);
        }
    }
}

fn decode(pool: &ThreadPool, chunk: Chunk<Result<Delivery>>) -> Receiver<Result<Box<Delivery>>> {
    let Chunk { position, decode } = chunk;
    let (done, decoded) = bounded(1);
    pool.spawn_fifo(move || drop(done.send(decode().map(|delivery| Box::new(delivery.ending_at(position))))));
    decoded
}
