//! Turns a source's chunk into a batch, and makes dead letters of the rows that lie too far in the future.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use mullion_model::dead_letter::Location;
use mullion_model::source::{Chunk, Decoded, Read, Source};
use mullion_model::{Column, DeadLetter, Schema, Timestamp};

use crate::batch::{Batch, Origins};
use crate::hop::{HopReceiver, Received};

/// What an engine reads.
pub enum Inlet {
    /// A pipeline's source.
    Source(Box<dyn Source>),
    /// The stage before this one.
    Hop(Box<HopReceiver>),
}

/// Makes the same call on either kind.
macro_rules! on_inlet {
    ($inlet:expr, $($call:tt)*) => {
        match $inlet {
            $crate::intake::Inlet::Source(source) => source.$($call)*,
            $crate::intake::Inlet::Hop(source) => source.$($call)*,
        }
    };
}
pub(crate) use on_inlet;

type Undecoded = Box<dyn FnOnce(&Intake, Arc<str>) -> Result<Box<Delivery>> + Send>;

pub(crate) enum Fetched {
    Chunk(Undecoded),
    Behind,
    CaughtUp,
    Ended,
}

type Convert<T> = fn(&Intake, Arc<str>, Chunk<T>) -> Result<Box<Delivery>>;

impl Inlet {
    pub(crate) fn read(&mut self, partition: usize, limit: usize) -> Result<Fetched> {
        fn fetched<T: 'static>(read: Read<T>, convert: Convert<T>) -> Fetched {
            match read {
                Read::Chunk(chunk) => {
                    Fetched::Chunk(Box::new(move |intake, name| convert(intake, name, chunk)))
                }
                Read::Behind => Fetched::Behind,
                Read::CaughtUp => Fetched::CaughtUp,
                Read::Ended => Fetched::Ended,
            }
        }
        Ok(match self {
            Self::Source(source) => fetched(source.read(partition, limit)?, Intake::take_in),
            Self::Hop(hop) => fetched(hop.read(partition, limit)?, Intake::take_over),
        })
    }
}

/// One chunk, decoded.
pub(crate) struct Delivery {
    pub(crate) batch: Batch,
    pub(crate) dead: Vec<DeadLetter>,
    pub(crate) tombstones: u64,
    pub(crate) partition: Arc<str>,
    pub(crate) position: String,
    pub(crate) partition_watermark: Timestamp,
    /// The source's watermark after its last row.
    pub(crate) watermark: Timestamp,
    /// The time of its first row and the highest of all, where it has any.
    pub(crate) times: Option<(Timestamp, Timestamp)>,
    /// An engine before this one has said that the stream lacks records until then.
    pub(crate) lacks_until: Option<Timestamp>,
    /// For each row, when its message was sent; or empty.
    sent_at: Vec<i64>,
    /// Its rows came with their watermarks.
    pub(crate) is_stamped: bool,
}

/// What a worker needs to turn a chunk into a batch.
pub(crate) struct Intake {
    pub(crate) time_field: String,
    pub(crate) location: fn(u64) -> Location,
    /// The keys of the steps that read the source. Hashing them while the chunk is in the cache is cheaper.
    pub(crate) keys: Vec<Schema>,
}

impl Intake {
    pub(crate) fn take_in(&self, partition: Arc<str>, chunk: Chunk) -> Result<Box<Delivery>> {
        let Decoded { rows, locations, sent_at, dead, tombstones } = (chunk.decode)();
        let Some(Column::Timestamp(times)) = rows.column(&self.time_field) else {
            bail!("the source has no timestamp `{}`", self.time_field)
        };
        let (times, origins) = (
            times.values().to_vec(),
            Origins { partition: partition.clone(), kind: self.location, locations },
        );
        let batch = Batch::new(rows, times, Timestamp::MIN, Some(origins));
        self.keys.iter().try_for_each(|key| batch.keys(key).map(drop))?;
        Ok(Box::new(Delivery {
            dead,
            tombstones,
            sent_at,
            ..Delivery::new(batch, partition, chunk.position)
        }))
    }

    pub(crate) fn take_over(
        &self,
        partition: Arc<str>,
        chunk: Chunk<Result<Received>>,
    ) -> Result<Box<Delivery>> {
        let Received { rows, watermark, lacks_until } = (chunk.decode)()?;
        Ok(Box::new(Delivery {
            partition_watermark: watermark,
            watermark,
            lacks_until,
            is_stamped: true,
            ..Delivery::new(Batch::from_hop(rows), partition, chunk.position)
        }))
    }
}

impl Delivery {
    /// Rows that the feed has yet to stamp.
    fn new(batch: Batch, partition: Arc<str>, position: String) -> Self {
        Self {
            batch,
            dead: Vec::new(),
            tombstones: 0,
            partition,
            position,
            partition_watermark: Timestamp::MIN,
            watermark: Timestamp::MIN,
            times: None,
            lacks_until: None,
            sent_at: Vec::new(),
            is_stamped: false,
        }
    }

    /// Makes dead letters of the rows that are too far in the future. Returns what "now" is for each of the others.
    pub(crate) fn drop_rows_ahead(&mut self, max_ahead: Duration, clock: Timestamp) -> Result<Vec<i64>> {
        let (mut kept, mut nows) = (Vec::new(), Vec::new());
        for (row, &time) in self.batch.times.iter().enumerate() {
            let now = self.sent_at.get(row).map_or(clock, |&sent| clock.min(Timestamp(sent)));
            if Timestamp(time) <= now.plus(max_ahead) {
                kept.push(row as u32);
                nows.push(now.0);
            } else {
                let reason = too_far_ahead(Timestamp(time), now, clock, max_ahead);
                self.dead.push(self.batch.dead_letter(row as u32, "source", reason));
            }
        }
        if kept.len() < self.batch.rows.len {
            self.batch = self.batch.descend(self.batch.rows.take(&kept)?, &kept);
        }
        Ok(nows)
    }
}

/// Why a row is refused whose `time` is more than `max_ahead` past `now`, which is the `clock` or its message's
/// timestamp.
fn too_far_ahead(time: Timestamp, now: Timestamp, clock: Timestamp, max_ahead: Duration) -> String {
    if time > clock.plus(max_ahead) {
        return format!(
            "its event time {time} is more than `max_ahead` past {now}; check the sender's clock, or the field's `unit`"
        );
    }
    // Any time since 2001, given in seconds, reads as one in January 1970.
    let is_in_seconds = (1_000_000_000..2_678_400_000).contains(&now.0);
    let remedy = if is_in_seconds {
        "that seems to be in seconds, so have the producer give milliseconds"
    } else {
        "check the producer's clock and the timestamp that it gives"
    };
    format!(
        "its event time {time} is more than `max_ahead` past its Kafka message's timestamp {now}; {remedy}, or set \
         `max_ahead = \"off\"` in [source.watermark]"
    )
}
