//! The thread that reads the source: it picks the partition that is furthest behind, has the workers decode its
//! chunks, and hands them on in the order in which they were read, stamped with watermarks.

use crate::engine::OldWatermark;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossbeam_channel::{Receiver, Sender, bounded, select_biased};
use mullion_model::dead_letter::Location;
use mullion_model::pipeline::{Input, SourceSpec};
use mullion_model::source::Positions;
use mullion_model::{Schema, Timestamp};
use rayon::ThreadPool;

use crate::batch::Batch;
use crate::board::{Board, shown};
use crate::intake::{Delivery, Fetched, Inlet, Intake, on_inlet};
use crate::source_progress::SourceProgress;
use crate::status::PartitionStatus;
use crate::watermarks::Watermarks;

const POLL: Duration = Duration::from_millis(50);
/// While the partition that is furthest behind is being fetched, others may run this far ahead of it.
const SLACK: Duration = Duration::from_secs(1);
/// A partition's first chunk only has to show where in time it is.
const FIRST_CHUNK: usize = 256;

pub(crate) enum Event {
    Chunk(Box<Delivery>),
    /// The watermark has reached this. [`Timestamp::MAX`] is the end of the input.
    Time(Timestamp),
    /// All partitions have become idle, or one has woken.
    Idle(bool),
    /// There are new partitions, which start here.
    Found(Positions),
}

enum Pending {
    Chunk(usize, Receiver<Result<Box<Delivery>>>),
    End(usize),
}

struct Partition {
    name: Arc<str>,
    decoding: usize,
    exhausted: bool,
}

pub(crate) struct Feed {
    source: Inlet,
    intake: Arc<Intake>,
    max_ahead: Option<Duration>,
    batch_size: usize,
    pool: Arc<ThreadPool>,
    board: Arc<Board>,
    restored: BTreeMap<String, Timestamp>,
    partitions: Vec<Partition>,
    watermarks: Watermarks,
    announced: Timestamp,
    announced_idle: bool,
    pending: VecDeque<Pending>,
    published: Instant,
}

/// The feed's ends of its two channels.
pub(crate) struct FeedLines {
    pub(crate) events: Sender<Event>,
    pub(crate) checkpoints: Receiver<Positions>,
}

impl Feed {
    pub(crate) fn new(
        source: Inlet,
        spec: &SourceSpec,
        keys: Vec<Schema>,
        progress: &SourceProgress,
        batch_size: usize,
        pool: Arc<ThreadPool>,
        board: Arc<Board>,
    ) -> Self {
        let location =
            if matches!(spec.input.value, Input::Kafka { .. }) { Location::Offset } else { Location::Line };
        Self {
            source,
            intake: Arc::new(Intake { time_field: spec.old_watermark().field.clone(), location, keys }),
            max_ahead: spec.old_watermark().max_ahead,
            batch_size,
            pool,
            board,
            restored: progress.partition_watermarks.clone(),
            partitions: Vec::new(),
            watermarks: Watermarks::new(&spec.old_watermark(), progress.watermark),
            announced: progress.watermark,
            announced_idle: false,
            pending: VecDeque::new(),
            published: Instant::now(),
        }
    }

    /// Reads until the input ends, the run is to stop, or nobody listens. Returns the source for its last news.
    pub(crate) fn run(mut self, lines: FeedLines) -> (Inlet, Result<()>) {
        let result = self.pump(&lines);
        self.publish();
        (self.source, result)
    }

    fn pump(&mut self, lines: &FeedLines) -> Result<()> {
        self.publish();
        loop {
            if self.adopt_partitions() {
                self.send(Event::Found(on_inlet!(&self.source, start_positions())), lines)?;
            }
            // What has been read is always handed on: standard input cannot be read again.
            let stopping = self.board.is_stopping();
            if !stopping && let Err(error) = self.read_ahead() {
                // The same goes for a source that fails, as it does where records have just been deleted.
                while self.hand_on(lines)? {}
                return Err(error);
            }
            let was_pending = self.hand_on(lines)?;
            if !stopping {
                self.watermarks.review(Instant::now());
            }
            self.announce(lines)?;
            if self.published.elapsed() >= POLL {
                self.publish();
            }
            if !was_pending && (stopping || self.partitions.iter().all(|partition| partition.exhausted)) {
                return Ok(());
            }
            if !was_pending {
                lines
                    .checkpoints
                    .try_iter()
                    .for_each(|positions| on_inlet!(&mut self.source, checkpointed(&positions)));
                on_inlet!(&mut self.source, wait(POLL))?;
            }
        }
    }

    fn adopt_partitions(&mut self) -> bool {
        let new = &on_inlet!(&self.source, partitions())[self.partitions.len()..];
        for name in new {
            self.watermarks.add_partition(self.restored.get(name).copied().unwrap_or(Timestamp::MIN));
            self.partitions.push(Partition { name: name.as_str().into(), decoding: 0, exhausted: false });
        }
        !new.is_empty()
    }

    fn read_ahead(&mut self) -> Result<()> {
        while self.pending.len() < 2 * self.pool.current_num_threads() && self.read_next()? {}
        Ok(())
    }

    /// Starts on one chunk, if there is one to be had.
    fn read_next(&mut self) -> Result<bool> {
        let mut order: Vec<usize> =
            (0..self.partitions.len()).filter(|&index| !self.partitions[index].exhausted).collect();
        // Idle partitions are asked first, so that time never passes one that has woken.
        order.sort_by_key(|&index| {
            (self.watermarks.holds_time(index), self.watermarks.of(index), self.partitions[index].decoding)
        });
        let (mut reach, mut found) = (Timestamp::MAX, false);
        for index in order {
            let watermark = self.watermarks.of(index);
            if self.watermarks.holds_time(index) && (found || watermark > reach) {
                break;
            }
            let unseen = watermark == Timestamp::MIN && self.partitions.len() > 1;
            match self
                .source
                .read(index, if unseen { self.batch_size.min(FIRST_CHUNK) } else { self.batch_size })?
            {
                Fetched::Chunk(chunk) => {
                    self.decode(index, chunk);
                    found = true;
                }
                Fetched::Behind => {
                    self.watermarks.busy(index);
                    reach = reach.min(watermark.plus(SLACK));
                }
                Fetched::CaughtUp if self.partitions[index].decoding == 0 => {
                    self.watermarks.caught_up(index, Instant::now())
                }
                Fetched::CaughtUp => {}
                Fetched::Ended => {
                    self.partitions[index].exhausted = true;
                    self.pending.push_back(Pending::End(index));
                }
            }
        }
        Ok(found)
    }

    fn decode(
        &mut self,
        index: usize,
        decode: impl FnOnce(&Intake, Arc<str>) -> Result<Box<Delivery>> + Send + 'static,
    ) {
        self.watermarks.busy(index);
        self.partitions[index].decoding += 1;
        let (intake, partition) = (self.intake.clone(), self.partitions[index].name.clone());
        let (done, result) = bounded(1);
        self.pool.spawn_fifo(move || drop(done.send(decode(&intake, partition))));
        self.pending.push_back(Pending::Chunk(index, result));
    }

    /// Hands on the oldest chunk, if there is one.
    fn hand_on(&mut self, lines: &FeedLines) -> Result<bool> {
        match self.pending.pop_front() {
            None => return Ok(false),
            Some(Pending::End(index)) => self.watermarks.ended(index),
            Some(Pending::Chunk(index, result)) => {
                let mut delivery = result.recv().context("a decoder failed")??;
                self.partitions[index].decoding -= 1;
                self.stamp(index, &mut delivery)?;
                self.announce_idleness(lines)?;
                self.send(Event::Chunk(delivery), lines)?;
            }
        }
        Ok(true)
    }

    fn stamp(&mut self, index: usize, delivery: &mut Delivery) -> Result<()> {
        if delivery.is_stamped {
            // State that a single machine handed over can be ahead of all that its senders have said.
            let floor = self.watermarks.current().0;
            delivery.batch.watermarks.iter_mut().for_each(|watermark| *watermark = floor.max(*watermark));
            self.watermarks.adopt(index, delivery.watermark);
        } else if let Some(max_ahead) = self.max_ahead {
            let limits = delivery.drop_rows_ahead(max_ahead, Timestamp::now())?;
            let Batch { times, watermarks, .. } = &mut delivery.batch;
            self.watermarks.stamp(
                index,
                times.iter().zip(limits).map(|(&time, now)| time.min(now)),
                watermarks,
            );
        } else {
            self.watermarks.stamp(
                index,
                delivery.batch.times.iter().copied(),
                &mut delivery.batch.watermarks,
            );
        }
        let times = &delivery.batch.times;
        delivery.times =
            times.first().zip(times.iter().max()).map(|(&first, &most)| (Timestamp(first), Timestamp(most)));
        (delivery.partition_watermark, delivery.watermark) =
            (self.watermarks.of(index), self.watermarks.current());
        self.announced = delivery.watermark;
        self.board.passages.reach(self.announced);
        Ok(())
    }

    fn announce(&mut self, lines: &FeedLines) -> Result<()> {
        if self.announced < self.watermarks.current() {
            self.announced = self.watermarks.current();
            self.board.passages.reach(self.announced);
            self.send(Event::Time(self.announced), lines)?;
        }
        self.announce_idleness(lines)
    }

    fn announce_idleness(&mut self, lines: &FeedLines) -> Result<()> {
        let is_idle = self.watermarks.is_idle();
        if std::mem::replace(&mut self.announced_idle, is_idle) != is_idle {
            self.send(Event::Idle(is_idle), lines)?;
        }
        Ok(())
    }

    fn send(&mut self, event: Event, lines: &FeedLines) -> Result<()> {
        loop {
            select_biased! {
                recv(lines.checkpoints) -> positions => on_inlet!(&mut self.source, checkpointed(&positions?)),
                send(lines.events, event) -> sent => return sent.ok().context("the run has ended"),
            }
        }
    }

    fn publish(&mut self) {
        self.published = Instant::now();
        let partitions = self.partitions.iter().enumerate().map(|(index, partition)| PartitionStatus {
            name: partition.name.to_string(),
            watermark: shown(self.watermarks.of(index)),
            idle: !self.watermarks.holds_time(index),
        });
        let (partitions, backlog) = (partitions.collect(), on_inlet!(&self.source, backlog()));
        let source = &mut self.board.figures.lock().source;
        (source.partitions, source.backlog) = (partitions, backlog);
    }
}
