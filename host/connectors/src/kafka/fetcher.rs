//! Fetching each partition into a queue of its own, in bounded memory.
//!
//! librdkafka stops fetching for a queue that is full, but lets each overshoot by a whole batch, which adds
//! up over many partitions. So when the queues together pass a budget, those that were asked for least
//! recently are dropped, and fetched again when they are next asked for.
//!
//! Fetches wait only briefly, since a queue that has room again is refilled only after the fetch that waits for the
//! others. But before Kafka 3.8, a read from tiered storage is cancelled when its fetch has waited (KIP-1018). So the
//! wait rises while a partition gets nothing although the broker has messages for it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::error::RDKafkaErrorCode as Code;

use super::client::{Consumer, Endpoint, Listened, committed_reader};
use super::end::fix_ends;
use super::native::Queue;
use super::partition::{CHUNK_BYTES, Halt, Partition};
use super::position::Place;
use super::survey::Survey;
use crate::decode::Messages;
use crate::retry::Fault;

/// What the queues of one source aim to hold together, and the most that one aims for.
const PREFETCH_BYTES: usize = 96 << 20;
const PARTITION_PREFETCH_BYTES: usize = 16 << 20;
/// What librdkafka allocates for a queued message, besides its payload.
const MESSAGE_OVERHEAD: usize = 320;
/// How long a survey vouches that nothing more was written.
const SURVEY_LIFE: Duration = Duration::from_secs(3);
/// The steps of `fetch.wait.max.ms`.
const FETCH_WAITS: [u64; 4] = [25, 500, 2000, 8000];
/// A partition has stalled when it has been behind and got nothing for this long, besides two fetches.
const STALL: Duration = Duration::from_secs(2);
/// A stall is reported when it has lasted this long.
const LONG_STALL: Duration = Duration::from_secs(30);
/// By default, brokers let no transaction last longer than this.
const LONGEST_TRANSACTION: Duration = Duration::from_secs(15 * 60);

/// Called when there may be more to read.
pub(super) type Wake = Arc<dyn Fn() + Send + Sync>;

/// What one partition has to give.
pub(super) enum Fetched {
    /// Messages, or none where only markers and aborted records were passed; and the place to go on from.
    Messages(Messages, Place),
    Behind,
    CaughtUp,
    /// It is read to its `end`.
    Ended,
    /// The brokers no longer have this place.
    Lost(Place),
}

/// A client that is no longer used. Dropping it may take long.
pub(super) type Retired = (Vec<Queue>, Arc<Consumer>);

pub(super) struct Fetcher {
    partitions: Vec<Partition>,
    pub(super) consumer: Arc<Consumer>,
    endpoint: Endpoint,
    group: String,
    /// What one partition's queue aims to hold.
    share: usize,
    /// Which of [`FETCH_WAITS`] the consumer has.
    wait_step: usize,
    wake: Wake,
    surveyed_at: Option<Instant>,
    /// A broker has served one of its fetches.
    was_served: bool,
    /// The mean size of the messages in recent chunks.
    message_bytes: usize,
}

impl Fetcher {
    /// A fetcher with no partitions yet, each of which will get one of `count` shares of the memory.
    pub(super) fn new(endpoint: &Endpoint, group: &str, count: usize, wake: Wake) -> Result<Self, Fault> {
        let share = (PREFETCH_BYTES / count.max(1)).clamp(64 << 10, PARTITION_PREFETCH_BYTES);
        Ok(Self {
            partitions: Vec::new(),
            consumer: connect(endpoint, group, share, FETCH_WAITS[0])?,
            endpoint: endpoint.clone(),
            group: group.into(),
            share,
            wait_step: 0,
            wake,
            surveyed_at: None,
            was_served: false,
            message_bytes: 0,
        })
    }

    /// Adds the next partition, to be read from `start`.
    pub(super) fn add(&mut self, start: Place) -> Result<(), Fault> {
        let queue = self.queue(&self.consumer, self.partitions.len())?;
        self.partitions.push(Partition::new(queue, start));
        Ok(())
    }

    fn queue(&self, consumer: &Arc<Consumer>, index: usize) -> Result<Queue, Fault> {
        let wake = self.wake.clone();
        Queue::split(consumer, &self.endpoint.topic, index, move || wake())
            .map_err(|_| Fault::Lasting(format!("librdkafka has no queue for partition {index}")))
    }

    /// Where each partition stood when it was added.
    pub(super) fn starts(&self) -> impl ExactSizeIterator<Item = Place> {
        self.partitions.iter().map(|partition| partition.start)
    }

    /// Where a partition's log is known to end.
    pub(super) fn log_end(&self, index: usize) -> i64 {
        let partition = &self.partitions[index];
        partition.log_end.max(partition.place.offset)
    }

    /// Whether all partitions are read to their `end`.
    pub(super) fn is_finished(&self) -> bool {
        self.partitions.iter().all(|partition| partition.place.is_finished())
    }

    /// Takes in a survey. Partitions that it shows for the first time are read from their start.
    pub(super) fn update(&mut self, survey: &Survey) -> Result<(), Fault> {
        let mut places = Vec::from_iter(self.partitions.iter().map(|partition| partition.place));
        places.resize(places.len().max(survey.ends.len()), Place::at(0));
        if let Some(end) = places.first().and_then(|place| place.end) {
            fix_ends(&mut places, end.setting, survey);
        }
        for (index, place) in places.into_iter().enumerate() {
            match self.partitions.get_mut(index) {
                Some(partition) => partition.place = place,
                None => self.add(place)?,
            }
        }
        for (partition, &end) in self.partitions.iter_mut().zip(&survey.ends) {
            partition.log_end = end;
        }
        // A broker with stale metadata may leave partitions out.
        self.surveyed_at = (survey.ends.len() == self.partitions.len()).then_some(survey.taken_at);
        Ok(())
    }

    /// Fails with what keeps a partition from being read, if anything does.
    pub(super) fn check(&self, now: Instant) -> Result<(), Fault> {
        for (index, partition) in self.partitions.iter().enumerate() {
            let (offset, stall) = (partition.place.offset, partition.stall(now));
            let reason = match partition.trouble {
                Some(Code::TopicAuthorizationFailed) => return Err(no_read_right()),
                Some(code) => format!("partition {index}: {code}"),
                None if stall >= LONG_STALL && !partition.is_at_stable_end() => format!(
                    "partition {index} has messages from offset {offset} on, but fetches bring none; for slow \
                     tiered storage, raise `fetch.wait.max.ms` in `properties`"
                ),
                None if stall >= LONGEST_TRANSACTION => format!(
                    "partition {index} is held at offset {offset} by a transaction that does not end; see \
                     `kafka-transactions.sh find-hanging`"
                ),
                None => continue,
            };
            return Err(Fault::Passing(reason));
        }
        Ok(())
    }

    /// The offsets between those read and the ends, of all partitions or of `only` one.
    pub(super) fn backlog(&self, only: Option<usize>) -> u64 {
        let read = only.and_then(|only| self.partitions.get(only..=only)).unwrap_or(&self.partitions);
        let left = |partition: &Partition| {
            let end = partition.place.end_offset().unwrap_or(partition.log_end);
            (end - partition.place.offset).max(0) as u64
        };
        read.iter().map(left).sum()
    }

    /// Has all partitions fetched. Returns whether the brokers have answered for each. An error is left for `take`.
    pub(super) fn prefetch(&mut self) -> bool {
        let mut is_ready = true;
        for partition in self.partitions.iter_mut().filter(|partition| !partition.place.is_finished()) {
            is_ready &=
                partition.fetch().is_ok() && partition.is_checked() && partition.queue.fetched_end() >= 0;
        }
        is_ready
    }

    /// Moves a partition on. What is queued from before `place` is passed over when it is taken.
    pub(super) fn skip_to(&mut self, index: usize, place: Place) -> Option<Place> {
        let partition = self.partitions.get_mut(index).filter(|it| it.place.offset <= place.offset)?;
        partition.place =
            Place { end: place.end.filter(|end| end.offset.is_some()).or(partition.place.end), ..place };
        partition.start = partition.place;
        Some(partition.place)
    }

    /// Takes up to `limit` messages of one partition. Never waits.
    pub(super) fn take(&mut self, index: usize, limit: usize) -> Result<Fetched, Fault> {
        let partition = &mut self.partitions[index];
        let failed = |error| Fault::Lasting(format!("partition {index} cannot be read: {error}"));
        if !partition.place.is_finished() {
            partition.fetch().map_err(failed)?;
        }
        let from = partition.place.offset;
        // One thread reads all partitions, and a chunk that grew as it filled would be copied again and again.
        let count = partition.queue.len().min(limit);
        let bytes = (count * self.message_bytes).min(CHUNK_BYTES);
        let mut messages = Messages::with_capacity(count, bytes + bytes / 8);
        partition.asked_at = Instant::now();
        partition.drain(&mut messages, limit);
        let fetched_end = partition.queue.fetched_end();
        partition.log_end = partition.log_end.max(fetched_end);
        self.was_served |= fetched_end >= 0;
        if partition.place.is_finished() {
            partition.finish().map_err(failed)?;
        }
        // What came before a halt is handed over first. So is a new end offset, which a checkpoint must hold.
        if partition.place.offset > from || partition.place.end != partition.told_end {
            partition.told_end = partition.place.end;
            partition.stalled_since = None;
            if let Some(mean) = messages.bytes().checked_div(messages.len()) {
                self.message_bytes = mean.max(self.message_bytes.midpoint(mean));
            }
            return Ok(Fetched::Messages(messages, partition.place));
        }
        match (partition.halt, partition.trouble) {
            _ if partition.place.is_finished() => return Ok(Fetched::Ended),
            (Some(Halt::Lost), _) => return Ok(Fetched::Lost(partition.place)),
            (Some(Halt::Unreadable(offset, code)), _) => return Err(unreadable(index, offset, code)),
            (_, Some(Code::TopicAuthorizationFailed)) if !self.was_served => return Err(no_read_right()),
            // librdkafka tells of some errors only once, however long they last.
            (_, Some(_)) if fetched_end < 0 => return Ok(Fetched::Behind),
            _ => {}
        }
        if partition.is_behind() {
            partition.stalled_since.get_or_insert(partition.asked_at);
            return Ok(Fetched::Behind);
        }
        partition.trouble = None;
        partition.stalled_since = None;
        Ok(if self.is_in_touch() { Fetched::CaughtUp } else { Fetched::Behind })
    }

    /// Whether the partitions' ends are current.
    fn is_in_touch(&self) -> bool {
        self.consumer.serve_events();
        self.surveyed_at
            .is_some_and(|at| at.elapsed() < SURVEY_LIFE && !self.consumer.listener().was_cut_off_since(at))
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
            self.partitions[index].shed().map_err(|error| Fault::Lasting(error.to_string()))?;
            total -= bytes;
        }
        Ok(())
    }

    fn stalled(&self, now: Instant) -> impl Iterator<Item = &Partition> {
        let patience = STALL + 2 * Duration::from_millis(FETCH_WAITS[self.wait_step]);
        self.partitions
            .iter()
            .filter(move |partition| partition.trouble.is_none() && partition.stall(now) >= patience)
    }

    /// Whether it takes the last stable offsets to tell why a partition has stalled.
    pub(super) fn needs_stable_ends(&self, now: Instant) -> bool {
        self.stalled(now).any(Partition::is_at_stable_end)
    }

    pub(super) fn note_stable_ends(&mut self, ends: &[i64]) {
        for (partition, &end) in self.partitions.iter_mut().zip(ends) {
            partition.stable_end = end;
        }
    }

    /// Learns that the brokers are away, which is reason enough for any stall.
    pub(super) fn note_outage(&mut self) {
        for partition in &mut self.partitions {
            partition.stalled_since = None;
        }
    }

    /// Lets fetches wait longer where a partition has stalled for no other reason, and briefly again once the
    /// backlog of that moment is read. That takes a new client, as librdkafka cannot change a setting.
    pub(super) fn adapt_wait(&mut self, now: Instant) -> Result<Option<Retired>, Fault> {
        let step = if self.stalled(now).any(|partition| !partition.is_at_stable_end()) {
            for partition in self.partitions.iter_mut().filter(|partition| partition.is_assigned()) {
                partition.cold_end = partition.log_end;
            }
            (self.wait_step + 1).min(FETCH_WAITS.len() - 1)
        } else if self.partitions.iter().any(|partition| partition.place.offset < partition.cold_end) {
            self.wait_step
        } else {
            0
        };
        if step == self.wait_step || self.endpoint.properties.get("fetch.wait.max.ms").is_some() {
            return Ok(None);
        }
        let consumer = connect(&self.endpoint, &self.group, self.share, FETCH_WAITS[step])?;
        let queues = (0..self.partitions.len()).map(|index| self.queue(&consumer, index));
        let queues = queues.collect::<Result<Vec<_>, _>>()?;
        let old = self.partitions.iter_mut().zip(queues).map(|(partition, queue)| partition.move_to(queue));
        let retired = (old.collect(), std::mem::replace(&mut self.consumer, consumer));
        let why = if step > 0 { "a partition is behind and gets nothing" } else { "the backlog is read" };
        tracing::info!(topic = self.endpoint.topic, "{why}, so `fetch.wait.max.ms` is {}", FETCH_WAITS[step]);
        self.wait_step = step;
        Ok(Some(retired))
    }
}

fn connect(endpoint: &Endpoint, group: &str, share: usize, wait_ms: u64) -> Result<Arc<Consumer>, Fault> {
    let defaults = [
        ("queued.max.messages.kbytes", &*(share / 2 / 1024).to_string()),
        ("queued.min.messages", &*(share / 2 / MESSAGE_OVERHEAD).to_string()),
        // These count compressed bytes, and a response stays in memory until its last message is read.
        ("max.partition.fetch.bytes", &*(share / 4).min(256 << 10).to_string()),
        ("fetch.max.bytes", "4194304"),
        ("fetch.wait.max.ms", &*wait_ms.to_string()),
        ("fetch.queue.backoff.ms", "10"),
        ("fetch.error.backoff.ms", "100"),
        ("check.crcs", "true"),
    ];
    endpoint.client(&defaults, &committed_reader(group)).map(Arc::new)
}

fn no_read_right() -> Fault {
    Fault::Refused("the brokers refuse to let it be read\n  help: grant this user Read on the topic".into())
}

fn unreadable(partition: usize, offset: i64, code: Code) -> Fault {
    let what = if code == Code::NotImplemented { "is in an unknown form" } else { "is damaged" };
    Fault::Lasting(format!(
        "the batch at offset {offset} of partition {partition} {what}: {code}\n  help: make a sound replica the \
         leader, and start again; or delete the records up to the batch's end (`kafka-delete-records.sh`), and \
         keep the state with `mullion run --accept-gap`"
    ))
}

#[cfg(test)]
mod tests {

    use mullion_model::pipeline::KafkaTopic;
    use rdkafka::Offset;
    use rdkafka::producer::{BaseRecord, Producer as _};

    use super::*;
    use crate::kafka::Feed;
    use crate::kafka::client::Producer;
    use crate::kafka::survey::Surveyor;

    const MESSAGES: i64 = 5000;

    #[test]
    fn queues_past_the_budget_are_dropped_and_fetched_again_with_no_gap() {
        let brokers = std::env::var("KAFKA_BROKERS").expect("eval \"$(scripts/services up)\" first");
        let topic = format!("fetcher-{}", fastrand::u64(..));
        let mut feed = Feed::open(&brokers, &topic).unwrap();
        (0..4 * MESSAGES).for_each(|_| feed.send(None, &[b'x'; 100]).unwrap());
        feed.finish().unwrap();
        let endpoint = Endpoint::new(&KafkaTopic { brokers, topic, ..KafkaTopic::default() }).unwrap();
        let mut fetcher = Fetcher::new(&endpoint, "unused", 4, Arc::new(|| ())).unwrap();
        (0..4).for_each(|_| fetcher.add(Place::at(0)).unwrap());

        let (mut read, started) = ([0; 4], Instant::now());
        for index in (0..4).cycle() {
            while read[index] < MESSAGES {
                assert!(started.elapsed().as_secs() < 180, "stuck at {read:?}");
                if let Fetched::Messages(messages, next) = fetcher.take(index, 999).unwrap() {
                    read[index] += messages.len() as i64;
                    assert_eq!(next.offset, read[index]);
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
                .filter(|partition| partition.is_assigned() && partition.queue.len() > 1);
            assert!(holders.count() <= 1);
        }
    }

    #[test]
    fn a_partition_that_goes_unread_fetches_only_its_share_and_is_in_no_trouble() {
        let brokers = std::env::var("KAFKA_BROKERS").expect("eval \"$(scripts/services up)\" first");
        let topic = format!("fetcher-{}", fastrand::u64(..));
        let mut feed = Feed::open(&brokers, &topic).unwrap();
        (0..4 * MESSAGES).for_each(|_| feed.send(None, &[b'x'; 1000]).unwrap());
        feed.finish().unwrap();
        let endpoint = Endpoint::new(&KafkaTopic { brokers, topic, ..KafkaTopic::default() }).unwrap();
        // The share is about 100 kB, and one batch of up to 1 MB may come on top of it.
        let mut fetcher = Fetcher::new(&endpoint, "unused", 1000, Arc::new(|| ())).unwrap();
        fetcher.update(&Surveyor::new(&endpoint, "unused").unwrap().survey().unwrap()).unwrap();
        let started = Instant::now();
        while !matches!(fetcher.take(0, 1), Ok(Fetched::Messages(..))) {
            assert!(started.elapsed().as_secs() < 180);
            std::thread::sleep(Duration::from_millis(1));
        }

        std::thread::sleep(Duration::from_secs(1));
        let queued = Vec::from_iter(fetcher.partitions.iter().map(|partition| partition.queue.len()));
        assert!(queued[0] < 1200 && queued[1..] == [0; 3], "{queued:?}");
        let next_day = Instant::now() + Duration::from_secs(24 * 3600);
        assert_eq!(fetcher.check(next_day), Ok(()));
        assert!(fetcher.adapt_wait(next_day).unwrap().is_none());
    }

    #[test]
    fn an_open_transaction_raises_no_wait_and_is_reported_once_it_hangs() {
        let brokers = std::env::var("KAFKA_BROKERS").expect("eval \"$(scripts/services up)\" first");
        let (topic, patience) = (format!("fetcher-{}", fastrand::u64(..)), Duration::from_secs(120));
        Feed::open(&brokers, &topic).unwrap();
        let spec = KafkaTopic { brokers, topic: topic.clone(), ..KafkaTopic::default() };
        let endpoint = Endpoint::new(&spec).unwrap();
        let producer: Producer = endpoint.client(&[], &[("transactional.id", &topic)]).unwrap();
        producer.init_transactions(patience).unwrap();
        producer.begin_transaction().unwrap();
        producer.send(BaseRecord::<(), _>::to(&topic).partition(0).payload("x")).unwrap();
        producer.flush(patience).unwrap();

        let mut fetcher = Fetcher::new(&endpoint, "unused", 4, Arc::new(|| ())).unwrap();
        let survey = Surveyor::new(&endpoint, "unused").unwrap().survey().unwrap();
        fetcher.update(&survey).unwrap();
        assert!(matches!(fetcher.take(0, 1), Ok(Fetched::Behind)));
        let started = Instant::now();
        let after = |minutes: u64| started + Duration::from_secs(60 * minutes);
        while !fetcher.was_served || !fetcher.needs_stable_ends(after(1)) {
            assert!(started.elapsed() < patience && matches!(fetcher.take(0, 1), Ok(Fetched::Behind)));
            std::thread::sleep(Duration::from_millis(50));
        }
        let committed = Surveyor { endpoint, consumer: fetcher.consumer.clone() };
        fetcher.note_stable_ends(&committed.offsets(&[Offset::End]).unwrap());
        assert!(matches!(fetcher.take(0, 1), Ok(Fetched::Behind)));

        assert!(fetcher.adapt_wait(after(14)).unwrap().is_none());
        assert_eq!(fetcher.check(after(14)), Ok(()));
        let Err(Fault::Passing(reason)) = fetcher.check(after(16)) else { panic!("it says nothing") };
        assert!(reason.contains("partition 0 is held at offset 0 by a transaction"), "{reason}");
    }
}
