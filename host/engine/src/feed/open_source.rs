//! One source while it is being read.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::Waker;
use std::time::{Duration, Instant};

use anyhow::Result;
use mullion_model::dead_letter::Location;
use mullion_model::pipeline::{Input, SourceSpec};
use mullion_model::source::{Gap, Positions, Read};
use mullion_model::{Diagnostic, Schema, Timestamp};

use super::delivery::{Decoder, Delivery};
use super::partition_watermarks::PartitionWatermarks;
use super::progress::SourceProgress;
use super::reader::{NamedSource, Reader, call};
use crate::batch::Batch;
use crate::metrics::SourceMonitor;
use crate::status::{PartitionStatus, shown};
use crate::wall_clock::WallClock;
use crate::watermark::Frontier;

/// A partition's first chunk only has to show where in time it is.
const FIRST_CHUNK: usize = 256;

/// Tells one opening of a source from every other, so that chunks of a source that is gone are never taken for those
/// of a new one with its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SourceId(u64);

pub(super) struct Partition {
    name: Arc<str>,
    /// The chunks that have been read and not yet stamped.
    pub(super) decoding: usize,
    /// Nothing more will be read from it.
    pub(super) is_exhausted: bool,
    /// When it last gave a chunk, by the feed's count.
    pub(super) last_read: u64,
}

/// What it takes to open a source.
pub(crate) struct Opening<'a> {
    /// Absent for a hop.
    pub(crate) spec: Option<&'a SourceSpec>,
    /// How far out of order its records may come.
    pub(crate) delay: Duration,
    /// Absent for a source that has not been read before.
    pub(crate) stored: Option<SourceProgress>,
    pub(crate) accepts_gaps: bool,
    pub(crate) monitor: Arc<SourceMonitor>,
    pub(crate) waker: Waker,
    pub(crate) clock: WallClock,
}

pub(crate) struct OpenSource {
    pub(crate) id: SourceId,
    pub(crate) monitor: Arc<SourceMonitor>,
    name: String,
    reader: Reader,
    decoder: Arc<Decoder>,
    pub(super) partitions: Vec<Partition>,
    pub(super) watermarks: PartitionWatermarks,
    /// The stored watermarks, for partitions that have yet to be found.
    restored: BTreeMap<String, Timestamp>,
    /// What the driver has last been told.
    pub(super) announced: Frontier,
    pub(crate) has_ended: bool,
    /// The sources of one group are read in step with each other.
    pub(super) group: usize,
}

impl Opening<'_> {
    /// Connects, which may take for ever. Also returns where the source stands, and the gaps that it has passed over.
    pub(crate) fn open(self, source: NamedSource) -> Result<(OpenSource, SourceProgress, Vec<Gap>)> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let NamedSource { name, mut reader } = source;
        let resumes = self.stored.is_some();
        let mut progress = self.stored.unwrap_or_default();
        progress.infer_times_read(self.delay);
        if self.accepts_gaps {
            call!(&mut reader, accept_gaps(&progress.read_up_to));
        }
        call!(&mut reader, wake_with(self.waker));
        call!(&mut reader, open(resumes.then_some(&progress.positions), self.monitor.link.clone()))?;
        let gaps = call!(&reader, gaps());
        progress.stand_at(call!(&reader, start_positions()));
        progress.pass_over(&gaps, self.clock.now());

        let time = self.spec.and_then(|spec| spec.watermark.clone());
        let is_topic = self.spec.is_some_and(|spec| matches!(spec.input.value, Input::Kafka { .. }));
        let decoder = Decoder {
            time_field: time.as_ref().map(|time| time.field.clone()),
            clock: self.clock,
            location: if is_topic { Location::Offset } else { Location::Line },
            keys: Vec::new(),
        };
        let source = OpenSource {
            id: SourceId(NEXT_ID.fetch_add(1, Ordering::Relaxed)),
            monitor: self.monitor,
            name,
            reader,
            decoder: Arc::new(decoder),
            partitions: Vec::new(),
            watermarks: PartitionWatermarks::new(time, progress.watermark),
            restored: progress.partition_watermarks.clone(),
            announced: Frontier::at(progress.watermark),
            has_ended: false,
            group: 0,
        };
        Ok((source, progress, gaps))
    }
}

impl OpenSource {
    /// Decodes all later chunks by `spec`. After an error nothing has changed.
    pub(crate) fn reconfigure(&mut self, spec: &SourceSpec) -> Result<(), Diagnostic> {
        call!(&mut self.reader, reconfigure(spec))?;
        self.name.clone_from(&spec.name);
        self.watermarks.spec.clone_from(&spec.watermark);
        Arc::make_mut(&mut self.decoder).time_field = spec.watermark.as_ref().map(|time| time.field.clone());
        Ok(())
    }

    pub(crate) fn prefetch(&mut self) {
        call!(&mut self.reader, prefetch());
    }

    /// Has a source that was just opened go on where another has stopped. Returns where it stands, if it can do that.
    pub(crate) fn take_over(&mut self, mut progress: SourceProgress) -> Option<SourceProgress> {
        if !call!(&mut self.reader, skip_to(&progress.positions)) {
            return None;
        }
        progress.stand_at(call!(&self.reader, start_positions()));
        self.watermarks = PartitionWatermarks::new(self.watermarks.spec.take(), progress.watermark);
        self.restored = progress.partition_watermarks.clone();
        self.announced = Frontier::at(progress.watermark);
        Some(progress)
    }

    pub(super) fn hash_keys(&mut self, keys: Vec<Schema>) {
        Arc::make_mut(&mut self.decoder).keys = keys;
    }

    /// Returns where all partitions start, if there are new ones.
    pub(super) fn find_partitions(&mut self) -> Option<Positions> {
        let new = &call!(&self.reader, partitions())[self.partitions.len()..];
        for name in new {
            self.watermarks.add_partition(self.restored.get(name).copied().unwrap_or(Timestamp::MIN));
            let name = name.as_str().into();
            self.partitions.push(Partition { name, decoding: 0, is_exhausted: false, last_read: 0 });
        }
        (!new.is_empty()).then(|| call!(&self.reader, start_positions()))
    }

    /// Asks one partition for its next chunk, and notes what the answer says of its activity.
    pub(super) fn read(
        &mut self,
        index: usize,
        batch_size: usize,
        has_rivals: bool,
        now: Instant,
    ) -> Result<Read<Result<Delivery>>> {
        let is_unseen = self.watermarks.spec.is_some() && self.watermarks.of(index) == Timestamp::MIN;
        let limit = if is_unseen && has_rivals { batch_size.min(FIRST_CHUNK) } else { batch_size };
        let partition = &mut self.partitions[index];
        let read = self.reader.read(index, limit, &partition.name, &self.decoder)?;
        match read {
            Read::Chunk(_) => {
                partition.decoding += 1;
                self.watermarks.busy(index);
            }
            Read::Behind => self.watermarks.busy(index),
            Read::CaughtUp if partition.decoding == 0 => self.watermarks.caught_up(index, now),
            Read::CaughtUp => {}
            Read::Ended => partition.is_exhausted = true,
        }
        Ok(read)
    }

    /// Gives each row of a partition's next chunk the source's watermark just before it.
    pub(super) fn stamp(&mut self, index: usize, delivery: &mut Delivery) -> Result<()> {
        self.partitions[index].decoding -= 1;
        let max_ahead = self.watermarks.spec.as_ref().and_then(|spec| spec.max_ahead);
        let limits = max_ahead.map(|most| delivery.drop_rows_ahead(&self.name, most, Timestamp::now()));
        let Batch { times, watermarks, .. } = &mut delivery.batch;
        match (&self.reader, limits.transpose()?) {
            (Reader::Hop(_), _) => self.watermarks.adopt(index, watermarks, delivery.partition_watermark),
            (_, None) => self.watermarks.stamp(index, times.iter().copied(), watermarks),
            (_, Some(limits)) => {
                let times = times.iter().zip(limits).map(|(&time, now)| time.min(now));
                self.watermarks.stamp(index, times, watermarks);
            }
        }
        delivery.times =
            times.first().zip(times.iter().max()).map(|(&first, &most)| (Timestamp(first), Timestamp(most)));
        delivery.partition_watermark = self.watermarks.of(index);
        Ok(())
    }

    pub(super) fn frontier(&self) -> Frontier {
        Frontier { is_idle: self.watermarks.is_idle(), ..Frontier::at(self.watermarks.current()) }
    }

    /// Whether it is read to its end, and all of that is stamped.
    pub(super) fn is_done(&self) -> bool {
        let is_done = |partition: &Partition| partition.is_exhausted && partition.decoding == 0;
        self.watermarks.current() == Timestamp::MAX && self.partitions.iter().all(is_done)
    }

    pub(super) fn wait(&mut self, timeout: Duration) -> Result<()> {
        call!(&mut self.reader, wait(timeout))
    }

    pub(super) fn checkpointed(&mut self, positions: &Positions) {
        call!(&mut self.reader, checkpointed(positions));
    }

    pub(super) fn publish(&self) {
        let partitions = self.partitions.iter().enumerate().map(|(index, partition)| PartitionStatus {
            name: partition.name.to_string(),
            watermark: shown(self.watermarks.of(index)),
            idle: !self.watermarks.holds_time(index),
        });
        self.monitor.post(partitions.collect(), call!(&self.reader, backlog()));
    }
}
