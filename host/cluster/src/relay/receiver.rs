//! The source that reads one partition of a repartition topic, and deletes what a checkpoint has made needless.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use mullion_connectors::kafka::access::{Consumer, Endpoint, Listened};
use mullion_model::Schema;
use mullion_model::relay::RelayedChunk;
use mullion_model::retry::Retry;
use mullion_model::service::Link;
use mullion_model::source::{Positions, Read, Source};
use rdkafka::consumer::{CommitMode, Consumer as _};
use rdkafka::error::KafkaError;
use rdkafka::{Message as _, Offset, TopicPartitionList};
use serde::{Deserialize, Serialize};

use super::message;
use super::senders::{Feeder, Senders};
use crate::restore::{consumer_of, is_gone};
use crate::topics::{Admin, patient};

const TRIM_EVERY: Duration = Duration::from_secs(10);

/// Its part of a checkpoint, as JSON.
#[derive(Serialize, Deserialize)]
struct Position {
    next: i64,
    senders: Senders,
}

pub(crate) struct RelaySource {
    endpoint: Endpoint,
    /// Offsets are mirrored there, for lag tools.
    group: String,
    partition: usize,
    names: [String; 1],
    feeder: Feeder,
    /// The columns that its stage was planned with.
    schema: Schema,
    position: Position,
    /// A message that came while it waited.
    arrived: Option<(i64, Vec<u8>)>,
    open: Option<Open>,
}

struct Open {
    consumer: Consumer,
    admin: Admin,
    retry: Retry,
    /// A checkpoint holds all before this offset, and it is not yet deleted.
    needless_before: Option<i64>,
    trimmed_at: Instant,
}

impl RelaySource {
    pub(crate) fn new(
        endpoint: Endpoint,
        group: String,
        partition: usize,
        feeder: Feeder,
        schema: Schema,
    ) -> Self {
        let (names, position) =
            ([format!("{}/{partition}", endpoint.topic)], Position { next: 0, senders: Senders::new() });
        Self { endpoint, group, partition, names, feeder, schema, position, arrived: None, open: None }
    }

    fn poll(&mut self, timeout: Duration) -> Result<()> {
        let Some(open) = self.open.as_mut().filter(|_| self.arrived.is_none()) else { return Ok(()) };
        open.consumer.listener().keep_in_touch(open.consumer.client());
        let outcome = match open.consumer.poll(timeout) {
            None => return Ok(()),
            Some(Ok(message)) => {
                self.arrived = Some((message.offset(), message.payload().unwrap_or_default().into()));
                Ok(())
            }
            Some(Err(KafkaError::PartitionEOF(_))) => Ok(()),
            Some(Err(error)) if is_gone(&error) => bail!(
                "{}: partition {} no longer has offset {}, so rows on their way are lost\n  help: nothing but the \
                 pipeline may delete from its topics",
                self.endpoint.title(),
                self.partition,
                self.position.next
            ),
            Some(Err(error)) => Err(open.consumer.listener().cause_of(&error)),
        };
        open.retry.note(outcome).map(drop)
    }

    /// Neither waits for an answer. What fails is made up for the next time.
    fn trim(&mut self) {
        let Some(open) = self.open.as_mut().filter(|open| open.trimmed_at.elapsed() >= TRIM_EVERY) else {
            return;
        };
        let Some(next) = open.needless_before.take() else { return };
        let mut list = TopicPartitionList::new();
        if list
            .add_partition_offset(&self.endpoint.topic, self.partition as i32, Offset::Offset(next))
            .is_ok()
        {
            drop(open.consumer.commit(&list, CommitMode::Async));
            drop(open.admin.delete_records(&list, &patient()));
        }
        open.trimmed_at = Instant::now();
    }

    fn stored(&self, positions: &Positions) -> Option<Result<Position>> {
        let text = positions.get(&self.names[0])?;
        Some(
            serde_json::from_str(text)
                .with_context(|| format!("the position in `{}` is unreadable", self.names[0])),
        )
    }
}

impl Source for RelaySource {
    fn open(&mut self, resume: Option<&Positions>, link: Link) -> Result<()> {
        if let Some(stored) = resume.and_then(|positions| self.stored(positions)) {
            self.position = stored?;
        }
        let (mut retry, from) = (Retry::new(self.endpoint.title(), link), Offset::Offset(self.position.next));
        let consumer = retry.until(|| consumer_of(&self.endpoint, &self.group, self.partition, from))?;
        let admin = retry.until(|| self.endpoint.client(&[], &[]))?;
        self.open = Some(Open { consumer, admin, retry, needless_before: None, trimmed_at: Instant::now() });
        Ok(())
    }

    fn partitions(&self) -> &[String] {
        &self.names
    }

    fn read(&mut self, _: usize, _: usize) -> Result<Read> {
        self.poll(Duration::ZERO)?;
        let Some((offset, message)) = self.arrived.take() else { return Ok(Read::Behind) };
        let place = format!("{}, partition {}, offset {offset}", self.endpoint.title(), self.partition);
        let (head, body) = message::open(&message).context(place.clone())?;
        let body_start = message.len() - body.len();
        let restamp = self.position.senders.hear(&self.feeder, &head.sender, head.reached);
        self.position.next = offset + 1;
        let schema = self.schema.clone();
        let decode = Box::new(move || {
            let mut rows = message::decode(head, &message[body_start..]).context(place)?;
            message::widen(&mut rows.rows, &schema);
            restamp.apply(&mut rows.watermarks);
            Ok(rows)
        });
        let (position, watermark) = (serde_json::to_string(&self.position)?, self.position.senders.watermark);
        Ok(Read::Relayed(RelayedChunk {
            position,
            watermark,
            lacks_until: mullion_model::Timestamp::MIN,
            decode,
        }))
    }

    fn wait(&mut self, timeout: Duration) -> Result<()> {
        self.trim();
        self.poll(timeout)
    }

    fn checkpointed(&mut self, positions: &Positions) {
        if let (Some(Ok(position)), Some(open)) = (self.stored(positions), &mut self.open) {
            open.needless_before = Some(position.next);
        }
        self.trim();
    }
}
