//! Turns a source's chunk into a batch, and makes dead letters of the rows that lie too far in the future.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use mullion_model::dead_letter::Location;
use mullion_model::source::Decoded;
use mullion_model::{Column, DeadLetter, Schema, Timestamp};

use crate::batch::{Batch, Origins};
use crate::hop::Received;
use crate::wall_clock::WallClock;

/// One chunk, decoded.
pub(crate) struct Delivery {
    pub(crate) batch: Batch,
    pub(crate) dead: Vec<DeadLetter>,
    pub(crate) tombstones: u64,
    pub(crate) partition: Arc<str>,
    /// Where to go on after it.
    pub(crate) position: String,
    /// The partition's watermark after its last row.
    pub(crate) partition_watermark: Timestamp,
    /// The time of its first row and the highest of all, where it has any.
    pub(crate) times: Option<(Timestamp, Timestamp)>,
    /// An engine before this one has said that the stream lacks records until then.
    pub(crate) lacks_until: Option<Timestamp>,
    /// For each row, when its message was sent; or empty.
    sent_at: Vec<i64>,
}

/// What a worker needs to turn a source's records into a batch.
#[derive(Clone)]
pub(super) struct Decoder {
    /// Without one, rows carry the time at which they were read.
    pub(super) time_field: Option<String>,
    pub(super) clock: WallClock,
    pub(super) location: fn(u64) -> Location,
    /// The keys of the steps that read the source. Hashing them while the chunk is in the cache is cheaper.
    pub(super) keys: Vec<Schema>,
}

impl Decoder {
    pub(super) fn deliver(&self, partition: Arc<str>, decoded: Decoded) -> Result<Delivery> {
        let Decoded { rows, locations, sent_at, dead, tombstones } = decoded;
        let times = match self.time_field.as_ref().map(|name| (name, rows.column(name))) {
            None => vec![self.clock.now().0; rows.len],
            Some((_, Some(Column::Timestamp(times)))) => times.values().to_vec(),
            Some((name, _)) => bail!("the source has no timestamp `{name}`"),
        };
        let origins = Origins { partition: partition.clone(), chunk: 0, kind: self.location, locations };
        let batch = Batch::new(rows, times, Timestamp::MIN, Some(origins));
        self.keys.iter().try_for_each(|key| batch.keys(key).map(drop))?;
        Ok(Delivery { dead, tombstones, sent_at, ..Delivery::new(batch, partition) })
    }
}

impl Delivery {
    /// Rows that the feed has yet to stamp.
    fn new(batch: Batch, partition: Arc<str>) -> Self {
        Self {
            batch,
            dead: Vec::new(),
            tombstones: 0,
            partition,
            position: String::new(),
            partition_watermark: Timestamp::MIN,
            times: None,
            lacks_until: None,
            sent_at: Vec::new(),
        }
    }

    /// Rows that bring their own watermarks.
    pub(super) fn from_hop(partition: Arc<str>, Received { rows, watermark, lacks_until }: Received) -> Self {
        Self { partition_watermark: watermark, lacks_until, ..Self::new(Batch::from_hop(rows), partition) }
    }

    pub(super) fn ending_at(self, position: String) -> Self {
        Self { position, ..self }
    }

    /// Makes dead letters of the rows that are too far in the future. Returns what "now" is for each of the others.
    pub(super) fn drop_rows_ahead(
        &mut self,
        source: &str,
        max_ahead: Duration,
        clock: Timestamp,
    ) -> Result<Vec<i64>> {
        let (mut kept, mut nows) = (Vec::new(), Vec::new());
        for (row, &time) in self.batch.times.iter().enumerate() {
            let now = self.sent_at.get(row).map_or(clock, |&sent| clock.min(Timestamp(sent)));
            if Timestamp(time) <= now.plus(max_ahead) {
                kept.push(row as u32);
                nows.push(now.0);
            } else {
                let reason = too_far_ahead(Timestamp(time), now, clock, max_ahead);
                self.dead.push(self.batch.dead_letter(row as u32, source, reason));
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
         `max_ahead = \"off\"` in the source's `watermark`"
    )
}
