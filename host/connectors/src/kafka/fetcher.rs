//! Fetching each partition into a queue of its own, in bounded memory.
//!
//! librdkafka stops fetching for a queue that is full, but lets each overshoot by a whole batch, which adds
//! up over many partitions. So when the queues together pass a budget, those that were asked for least
//! recently are dropped, and fetched again when they are next asked for.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::consumer::Consumer as _;
use rdkafka::error::{KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::{Offset, TopicPartitionList};

use super::client::{Consumer, Endpoint, Listened};
use super::native::{Item, Queue};
use super::survey::Survey;
use crate::decode::Messages;
use crate::retry::Fault;

/// What the queues aim to hold together, and the most that one aims for.
const PREFETCH_BYTES: usize = 96 << 20;
const PARTITION_PREFETCH_BYTES: usize = 16 << 20;
/// What librdkafka allocates for a queued message, besides its payload.
const MESSAGE_OVERHEAD: usize = 320;
const CHUNK_BYTES: usize = 4 << 20;
/// How long a survey vouches that nothing more was written.
const SURVEY_LIFE: Duration = Duration::from_secs(3);

/// Called when there may be more to read.
pub(super) type Wake = Arc<dyn Fn() + Send + Sync>;

/// What one partition has to give.
pub(super) enum Fetched {
    /// Messages, or none where only markers and aborted records were passed; and the offset to go on from.
    Messages(Messages, i64),
    Behind,
    CaughtUp,
    /// The brokers no longer have this offset.
    Lost(i64),
}

struct Partition {
    queue: Queue,
    start: i64,
    next: i64,
    end: i64,
    is_assigned: bool,
    asked_at: Instant,
    trouble: Option<Code>,
}

pub(super) struct Fetcher {
    partitions: Vec<Partition>,
    pub(super) consumer: Arc<Consumer>,
    topic: String,
    wake: Wake,
    surveyed_at: Option<Instant>,
    /// The mean size of the messages in recent chunks.
    message_bytes: usize,
}

impl Fetcher {
    /// A fetcher with no partitions yet, sized for `count` of them.
    pub(super) fn new(endpoint: &Endpoint, group: &str, count: usize, wake: Wake) -> Result<Self, Fault> {
        let share = (PREFETCH_BYTES / count.max(1)).clamp(64 << 10, PARTITION_PREFETCH_BYTES);
        let defaults = [
            ("queued.max.messages.kbytes", &*(share / 2 / 1024).to_string()),
            ("queued.min.messages", &*(share / 2 / MESSAGE_OVERHEAD).to_string()),
            // These count compressed bytes, and a response stays in memory until its last message is read.
            ("max.partition.fetch.bytes", &*(share / 4).min(256 << 10).to_string()),
            ("fetch.max.bytes", "4194304"),
            // A queue that has room again is refilled only after the fetch that waits for the others.
            ("fetch.wait.max.ms", "25"),
            ("fetch.queue.backoff.ms", "10"),
            ("fetch.error.backoff.ms", "100"),
        ];
        let fixed = [
            ("group.id", group),
            ("enable.auto.commit", "false"),
            ("enable.auto.offset.store", "false"),
            ("enable.partition.eof", "true"),
            ("auto.offset.reset", "error"),
            ("isolation.level", "read_committed"),
        ];
        let consumer = Arc::new(endpoint.client(&defaults, &fixed)?);
        let topic = endpoint.topic.clone();
        Ok(Self { partitions: Vec::new(), consumer, topic, wake, surveyed_at: None, message_bytes: 0 })
    }

    /// Adds the next partition, to be read from `start`.
    pub(super) fn add(&mut self, start: i64) -> Result<(), Fault> {
        let (index, wake) = (self.partitions.len(), self.wake.clone());
        let queue = Queue::split(&self.consumer, &self.topic, index as i32, move || wake())
            .ok_or_else(|| Fault::Lasting(format!("librdkafka has no queue for partition {index}")))?;
        let asked_at = Instant::now();
        self.partitions.push(Partition {
            queue,
            start,
            next: start,
            end: start,
            is_assigned: false,
            asked_at,
            trouble: None,
        });
        Ok(())
    }

    /// Where each partition stood when it was added.
    pub(super) fn starts(&self) -> impl ExactSizeIterator<Item = i64> {
        self.partitions.iter().map(|partition| partition.start)
    }

    /// Takes in a survey. Partitions that it shows for the first time are read from their start.
    pub(super) fn update(&mut self, survey: &Survey) -> Result<(), Fault> {
        while self.partitions.len() < survey.ends.len() {
            self.add(0)?;
        }
        for (partition, &end) in self.partitions.iter_mut().zip(&survey.ends) {
            partition.end = end;
        }
        // A broker with stale metadata may leave partitions out.
        self.surveyed_at = (survey.ends.len() == self.partitions.len()).then_some(survey.taken_at);
        let troubled = self
            .partitions
            .iter()
            .enumerate()
            .find_map(|(index, partition)| Some((index, partition.trouble?)));
        troubled.map_or(Ok(()), |(index, code)| Err(Fault::Passing(format!("partition {index}: {code}"))))
    }

    /// The offsets between those read and the ends, of all partitions or of `only` one.
    pub(super) fn backlog(&self, only: Option<usize>) -> u64 {
        let read = only.and_then(|only| self.partitions.get(only..=only)).unwrap_or(&self.partitions);
        read.iter().map(|partition| (partition.end - partition.next).max(0) as u64).sum()
    }

    /// Takes up to `limit` messages of one partition. Never waits.
    pub(super) fn take(&mut self, index: usize, limit: usize) -> Result<Fetched, Fault> {
        let cannot_read = |reason: &dyn std::fmt::Display| {
            Fault::Lasting(format!("partition {index} cannot be read: {reason}"))
        };
        self.assign(index, true).map_err(|error| cannot_read(&error))?;
        let partition = &mut self.partitions[index];
        let from = partition.next;
        // One thread reads all partitions, and a chunk that grew as it filled would be copied again and again.
        let count = partition.queue.len().min(limit);
        let bytes = (count * self.message_bytes).min(CHUNK_BYTES);
        let mut messages = Messages::with_capacity(count, bytes + bytes / 8);
        partition.asked_at = Instant::now();
        match partition.drain(&mut messages, limit) {
            None => {}
            Some(Code::AutoOffsetReset | Code::OffsetOutOfRange | Code::LogTruncation) => {
                return Ok(Fetched::Lost(partition.next));
            }
            // librdkafka would go on after the batch.
            Some(code @ (Code::BadCompression | Code::BadMessage | Code::NotImplemented)) => {
                return Err(cannot_read(&format_args!(
                    "the batch after offset {} gives {code}",
                    partition.next
                )));
            }
            passing => partition.trouble = passing,
        }
        partition.end = partition.end.max(partition.queue.fetched_end());
        if partition.next > from {
            if let Some(mean) = messages.bytes().checked_div(messages.len()) {
                self.message_bytes = mean.max(self.message_bytes.midpoint(mean));
            }
            return Ok(Fetched::Messages(messages, partition.next));
        }
        if partition.next < partition.end {
            return Ok(Fetched::Behind);
        }
        partition.trouble = None;
        Ok(if self.is_in_touch() { Fetched::CaughtUp } else { Fetched::Behind })
    }

    /// Whether the partitions' ends are current.
    fn is_in_touch(&self) -> bool {
        self.consumer.serve_events();
        self.surveyed_at
            .is_some_and(|at| at.elapsed() < SURVEY_LIFE && !self.consumer.context().was_cut_off_since(at))
    }

    /// Keeps the queues within `budget` bytes. To be called often, also while nothing is read.
    pub(super) fn shed(&mut self, budget: usize) -> Result<(), Fault> {
        let weight = self.message_bytes + MESSAGE_OVERHEAD;
        let mut holders: Vec<_> = (self.partitions.iter().enumerate())
            .map(|(index, partition)| (partition.asked_at, index, partition.queue.len() * weight))
            .filter(|&(.., bytes)| bytes > 0)
            .collect();
        let mut total: usize = holders.iter().map(|&(.., bytes)| bytes).sum();
        holders.sort_unstable();
        // The latest one asked for keeps its queue, however large, or it might never be read.
        holders.pop();
        for (_, index, bytes) in holders {
            if total <= budget {
                break;
            }
            self.assign(index, false).map_err(|error| Fault::Lasting(error.to_string()))?;
            while self.partitions[index].queue.pop(|_| ()).is_some() {}
            total -= bytes;
        }
        Ok(())
    }

    fn assign(&mut self, index: usize, wanted: bool) -> KafkaResult<()> {
        let partition = &mut self.partitions[index];
        if std::mem::replace(&mut partition.is_assigned, wanted) == wanted {
            return Ok(());
        }
        let mut list = TopicPartitionList::new();
        list.add_partition_offset(&self.topic, index as i32, Offset::Offset(partition.next))?;
        if wanted {
            self.consumer.incremental_assign(&list)
        } else {
            self.consumer.incremental_unassign(&list)
        }
    }
}

impl Partition {
    /// Moves queued messages into the chunk, up to the first error.
    fn drain(&mut self, messages: &mut Messages, limit: usize) -> Option<Code> {
        let (from, mut error) = (self.next, None);
        while error.is_none() && messages.len() < limit && messages.bytes() < CHUNK_BYTES {
            let popped = self.queue.pop(|item| match item {
                Item::Message { offset, .. } if offset < self.next => {}
                Item::Message { offset, sent_at, value } => {
                    messages.push(offset as u64, sent_at, value);
                    self.next = offset + 1;
                }
                Item::End(offset) => self.next = self.next.max(offset),
                Item::Error(code) => error = Some(code),
            });
            if popped.is_none() {
                break;
            }
        }
        if self.next > from {
            self.trouble = None;
        }
        error
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use mullion_model::pipeline::KafkaTopic;

    use super::*;
    use crate::kafka::Feed;

    const MESSAGES: i64 = 5000;

    #[test]
    fn queues_past_the_budget_are_dropped_and_fetched_again_with_no_gap() {
        let brokers = std::env::var("KAFKA_BROKERS").expect("eval \"$(scripts/services up)\" first");
        let topic = format!("fetcher-{}", fastrand::u64(..));
        let mut feed = Feed::open(&brokers, &topic).unwrap();
        (0..4 * MESSAGES).for_each(|_| feed.send(None, &[b'x'; 100]).unwrap());
        feed.finish().unwrap();
        let endpoint = Endpoint::new(&KafkaTopic { brokers, topic, properties: BTreeMap::new() }).unwrap();
        let mut fetcher = Fetcher::new(&endpoint, "unused", 4, Arc::new(|| ())).unwrap();
        (0..4).for_each(|_| fetcher.add(0).unwrap());

        let (mut read, started) = ([0; 4], Instant::now());
        for index in (0..4).cycle() {
            while read[index] < MESSAGES {
                assert!(started.elapsed().as_secs() < 180, "stuck at {read:?}");
                if let Fetched::Messages(messages, next) = fetcher.take(index, 999).unwrap() {
                    read[index] += messages.len() as i64;
                    assert_eq!(next, read[index]);
                    break;
                }
                std::thread::sleep(Duration::from_millis(1));
            }
            fetcher.shed(0).unwrap();
            if read == [MESSAGES; 4] {
                break;
            }
            // A queue may still get an end-of-partition event, but no message.
            let holders = fetcher
                .partitions
                .iter()
                .filter(|partition| partition.is_assigned && partition.queue.len() > 1);
            assert!(holders.count() <= 1);
        }
    }
}
