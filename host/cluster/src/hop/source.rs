//! The source that reads one partition of a repartition topic.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use mullion_connectors::kafka::access::{Consumer, Endpoint, Inspector, Listened};
use mullion_engine::hop::Received;
use mullion_model::retry::Retry;
use mullion_model::service::Link;
use mullion_model::source::{Chunk, Gap, Positions, Read, Source};
use mullion_model::{Schema, Timestamp};
use rdkafka::consumer::Consumer as _;
use rdkafka::error::KafkaError;
use rdkafka::{Message as _, Offset};
use serde::{Deserialize, Serialize};

use super::gaps::GapTimes;
use super::message;
use super::trimmer::Trimmer;
use super::watermarks::{SenderWatermarks, Upstream};
use crate::consumer::{consumer_of, is_damage, is_gone};

/// Its part of a checkpoint, as JSON. This is part of the stored format.
#[derive(Serialize, Deserialize)]
struct Position {
    next: i64,
    senders: SenderWatermarks,
    /// The id of the topic to which `next` refers, where it is known.
    #[serde(default)]
    topic_id: Option<String>,
}

pub(crate) struct HopSource {
    endpoint: Endpoint,
    /// Offsets are mirrored there, for lag tools.
    group: String,
    partition: usize,
    names: [String; 1],
    upstream: Upstream,
    /// The columns that its stage was planned with.
    schema: Schema,
    position: Position,
    accepts_gaps: bool,
    /// Where gaps are accepted: the partition's end at `open`, until it is reached. Damage before it is passed over.
    suspect_before: Option<i64>,
    /// What `open` has passed over.
    gap: Option<Gap>,
    /// A message that came during `wait`.
    arrived: Option<(i64, Vec<u8>, GapTimes)>,
    open: Option<Open>,
}

struct Open {
    consumer: Consumer,
    trimmer: Trimmer,
    retry: Retry,
}

impl HopSource {
    pub(crate) fn new(
        endpoint: Endpoint,
        group: String,
        partition: usize,
        upstream: Upstream,
        schema: Schema,
    ) -> Self {
        Self {
            names: [format!("{}/{partition}", endpoint.topic)],
            endpoint,
            group,
            partition,
            upstream,
            schema,
            position: Position { next: 0, senders: SenderWatermarks::new(), topic_id: None },
            accepts_gaps: false,
            suspect_before: None,
            gap: None,
            arrived: None,
            open: None,
        }
    }

    /// Makes sure that the position is still in the topic, or else passes over the gap where it may.
    fn check_position(&mut self, retry: &mut Retry) -> Result<()> {
        let (topic, next) = (&self.endpoint.topic, self.position.next);
        let inspector = retry.until(|| Inspector::new(&self.endpoint))?;
        let (id, _) = retry.until(|| inspector.describe(topic))?;
        let (first, end) = retry.until(|| inspector.bounds(topic, self.partition))?;
        let id = (id != 0).then(|| format!("{id:032x}"));
        let is_new = matches!((&self.position.topic_id, &id), (Some(stored), Some(id)) if stored != id);
        self.position.topic_id = id;
        self.suspect_before = self.accepts_gaps.then_some(end);
        let (cause, offsets, resume_at) = if is_new {
            ("belongs to a topic that was created again".into(), None, first)
        } else if next < first {
            (format!("has been deleted from offset {next} to {first}"), Some((first - next) as u64), first)
        } else if next > end {
            (format!("has been cut back from offset {next} to {end}"), None, end)
        } else {
            return Ok(());
        };
        if !self.accepts_gaps {
            return Err(self.loss(&cause));
        }
        let cause = format!("partition {} {cause}, and is read from offset {resume_at}", self.partition);
        self.gap = Some(Gap { partition: self.names[0].clone(), offsets, cause });
        self.position.next = resume_at;
        self.position.senders.interrupt(&self.upstream);
        Ok(())
    }

    fn loss(&self, cause: &str) -> anyhow::Error {
        anyhow!(
            "{}: partition {} {cause}, so rows on their way are lost\n  help: to go on without them, start the \
             members with --accept-gap; the state is kept, and windows that may lack them are marked `_partial`",
            self.endpoint.title(),
            self.partition
        )
    }

    /// After a damaged batch librdkafka misreads the rest of the fetch, and can abort the process over that. So
    /// batches that may have to be passed over are fetched one at a time.
    fn consumer(&self, retry: &mut Retry) -> Result<Consumer> {
        let from = Offset::Offset(self.position.next);
        let more: &[_] =
            if self.suspect_before.is_some() { &[("max.partition.fetch.bytes", "1")] } else { &[] };
        retry.until(|| consumer_of(&self.endpoint, &self.group, self.partition, from, more))
    }

    fn replace_consumer(&mut self) -> Result<()> {
        let Some(mut open) = self.open.take() else { return Ok(()) };
        open.consumer = self.consumer(&mut open.retry)?;
        self.open = Some(open);
        Ok(())
    }

    fn poll(&mut self, timeout: Duration) -> Result<()> {
        let Some(open) = self.open.as_mut().filter(|_| self.arrived.is_none()) else { return Ok(()) };
        open.consumer.listener().keep_in_touch(open.consumer.client());
        let polled = open.consumer.poll(timeout).map(|polled| {
            polled.map(|message| {
                let times = message.headers().map_or(GapTimes::NONE, GapTimes::read);
                (message.offset(), message.payload().unwrap_or_default().to_vec(), times)
            })
        });
        let next = self.position.next;
        let outcome = match polled {
            None => return Ok(()),
            Some(Ok(message)) => {
                self.arrived = Some(message);
                Ok(())
            }
            Some(Err(KafkaError::PartitionEOF(_))) => Ok(()),
            Some(Err(error)) if is_gone(&error) => {
                return Err(self.loss(&format!("no longer has offset {next}")));
            }
            Some(Err(error)) if is_damage(&error) && self.suspect_before.is_some() => {
                return self.step_over_damage();
            }
            Some(Err(error)) if is_damage(&error) => {
                return Err(self.loss(&format!("has a damaged batch from offset {next} on")));
            }
            Some(Err(error)) => Err(open.consumer.listener().cause_of(&error)),
        };
        open.retry.note(outcome).map(drop)
    }

    /// A damaged batch does not tell where it ends, so each next offset is tried.
    fn step_over_damage(&mut self) -> Result<()> {
        let (partition, offset) = (&self.names[0], self.position.next);
        tracing::warn!(partition, offset, "a damaged batch is passed over, and open windows are partial");
        self.position.next += 1;
        self.position.senders.interrupt(&self.upstream);
        self.replace_consumer()
    }

    fn stored(&self, positions: &Positions) -> Option<Result<Position>> {
        let text = positions.get(&self.names[0])?;
        Some(
            serde_json::from_str(text)
                .with_context(|| format!("the position in `{}` is unreadable", self.names[0])),
        )
    }
}

impl Source<Result<Received>> for HopSource {
    fn accept_gaps(&mut self, _: &BTreeMap<String, Timestamp>) {
        self.accepts_gaps = true;
    }

    fn open(&mut self, resume: Option<&Positions>, link: Link) -> Result<()> {
        if let Some(stored) = resume.and_then(|positions| self.stored(positions)) {
            self.position = stored?;
        }
        let mut retry = Retry::new(self.endpoint.title(), link.clone());
        self.check_position(&mut retry)?;
        let consumer = self.consumer(&mut retry)?;
        let trimmer = retry.until(|| Trimmer::new(&self.endpoint, self.partition, &link))?;
        self.open = Some(Open { consumer, trimmer, retry });
        Ok(())
    }

    fn gaps(&self) -> Vec<Gap> {
        Vec::from_iter(self.gap.clone())
    }

    fn partitions(&self) -> &[String] {
        &self.names
    }

    fn read(&mut self, _: usize, _: usize) -> Result<Read<Result<Received>>> {
        self.poll(Duration::ZERO)?;
        let Some((offset, message, times)) = self.arrived.take() else { return Ok(Read::Behind) };
        let place = format!("{}, partition {}, offset {offset}", self.endpoint.title(), self.partition);
        let (header, body) = message::open(&message).context(place.clone())?;
        let body_start = message.len() - body.len();
        let restamp = self.position.senders.receive(&self.upstream, &header.sender, header.progress);
        let lacks_until = self.position.senders.lacks_until(&header.sender, header.progress, times);
        self.position.next = offset + 1;
        if self.suspect_before.take_if(|end| offset + 1 >= *end).is_some() {
            self.replace_consumer()?;
        }
        let schema = self.schema.clone();
        let watermark = self.position.senders.watermark();
        let lacks_until = (lacks_until > Timestamp::MIN).then_some(lacks_until);
        let decode = Box::new(move || {
            let mut rows = message::decode(header, &message[body_start..]).context(place)?;
            message::widen(&mut rows.rows, &schema);
            restamp.apply(&mut rows.watermarks);
            Ok(Received { rows, watermark, lacks_until })
        });
        Ok(Read::Chunk(Chunk { position: serde_json::to_string(&self.position)?, decode }))
    }

    fn wait(&mut self, timeout: Duration) -> Result<()> {
        if let Some(open) = &mut self.open {
            open.trimmer.trim(&open.consumer);
        }
        self.poll(timeout)
    }

    fn start_positions(&self) -> Positions {
        let position = serde_json::to_string(&self.position).ok();
        position.map(|position| (self.names[0].clone(), position)).into_iter().collect()
    }

    fn checkpointed(&mut self, positions: &Positions) {
        if let (Some(Ok(position)), Some(open)) = (self.stored(positions), &mut self.open) {
            open.trimmer.checkpointed_before = position.next;
            open.trimmer.trim(&open.consumer);
        }
    }
}
