//! Asking the brokers what the topic is now: its id, its partitions, and where each ends.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use mullion_model::Timestamp;
use mullion_model::pipeline::KafkaStart;
use rdkafka::consumer::Consumer as _;
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::{Offset, TopicPartitionList};

use super::admin;
use super::client::{BRIEFLY, Consumer, Endpoint, Listened, QUERY_TIMEOUT};
use super::native::{Item, Queue};
use super::position::TopicId;
use crate::retry::Fault;

/// An offset that no log reaches.
const BEYOND_ANY_END: i64 = 1 << 62;

/// The topic at one moment.
pub(super) struct Survey {
    /// When the brokers were asked.
    pub(super) taken_at: Instant,
    /// The same by the wall clock.
    pub(super) time: Timestamp,
    pub(super) topic_id: TopicId,
    /// The offset after each partition's last message. Those of an open transaction count: a partition
    /// that waits for one is not read to its end.
    pub(super) ends: Vec<i64>,
}

/// What a partition's leader says of a leader epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum EpochEnd {
    /// The offset after its last record.
    At(i64),
    /// The log has not come that far, as after it was restored from a backup.
    NeverBegan,
    /// The broker keeps no epochs.
    Unsupported,
}

/// Takes surveys, on connections where no fetch is waiting.
#[derive(Clone)]
pub(super) struct Surveyor {
    pub(super) endpoint: Endpoint,
    pub(super) consumer: Arc<Consumer>,
}

impl Surveyor {
    pub(super) fn new(endpoint: &Endpoint, group: &str) -> Result<Self, Fault> {
        let fixed = [
            ("group.id", group),
            ("enable.auto.commit", "false"),
            ("isolation.level", "read_uncommitted"),
            // These two are for `epoch_ends`.
            ("auto.offset.reset", "error"),
            ("fetch.wait.max.ms", "10"),
        ];
        Ok(Self { endpoint: endpoint.clone(), consumer: Arc::new(endpoint.client(&[], &fixed)?) })
    }

    pub(super) fn survey(&self) -> Result<Survey, Fault> {
        self.consumer.serve_events();
        let taken_at = Instant::now();
        let time = Timestamp::now();
        let (id, count) = admin::describe_topic(&self.consumer, &self.endpoint.topic)
            .map_err(|e| self.consumer.explain(&e))?;
        Ok(Survey { taken_at, time, topic_id: TopicId(id), ends: self.offsets(&vec![Offset::End; count])? })
    }

    /// Where a run with no state begins in each partition.
    pub(super) fn start(&self, survey: &Survey, start: KafkaStart) -> Result<Vec<i64>, Fault> {
        match start {
            KafkaStart::Latest => Ok(survey.ends.clone()),
            KafkaStart::At(time) => self.first_since(survey, |_| time.0),
            KafkaStart::Earliest => self.firsts(survey),
        }
    }

    /// Each partition's oldest offset.
    pub(super) fn firsts(&self, survey: &Survey) -> Result<Vec<i64>, Fault> {
        self.offsets(&vec![Offset::Beginning; survey.ends.len()])
    }

    /// The offset of each partition's first message whose timestamp is `time_of` it or later; or else its end.
    pub(super) fn first_since(
        &self,
        survey: &Survey,
        time_of: impl Fn(usize) -> i64,
    ) -> Result<Vec<i64>, Fault> {
        let point = |time| if time > 0 { Offset::Offset(time) } else { Offset::Beginning };
        let points: Vec<_> = (0..survey.ends.len()).map(time_of).map(point).collect();
        let found = self.offsets(&points)?.into_iter().zip(&survey.ends);
        Ok(found.map(|(found, &end)| if found < 0 { end } else { found }).collect())
    }

    /// Asks where one leader epoch ends in each of some partitions.
    ///
    /// librdkafka has no call for that. But it asks whenever it seeks with an epoch, and where the offset lies past
    /// the answer, it tells the answer in an error.
    pub(super) fn epoch_ends(
        &self,
        survey: &Survey,
        epochs: impl Iterator<Item = (usize, i32)>,
    ) -> Result<BTreeMap<usize, EpochEnd>, Fault> {
        let mut asked = Vec::new();
        let ask = || {
            for (partition, epoch) in epochs {
                let mut queue = Queue::split(&self.consumer, &self.endpoint.topic, partition, || ())?;
                while queue.pop(|_| ()).is_some() {}
                queue.assign(survey.ends[partition])?;
                let is_sought = queue.seek(BEYOND_ANY_END, Some(epoch));
                asked.push((partition, epoch, queue, is_sought));
            }
            let (mut ends, mut heard_at) = (BTreeMap::new(), Instant::now());
            while ends.len() < asked.len() {
                if heard_at.elapsed() > QUERY_TIMEOUT {
                    return Err(KafkaError::OffsetFetch(Code::OperationTimedOut));
                }
                thread::sleep(BRIEFLY);
                for (partition, epoch, queue, is_sought) in &mut asked {
                    *is_sought = *is_sought || queue.seek(BEYOND_ANY_END, Some(*epoch));
                    if *is_sought && let Some(end) = queue.pop(EpochEnd::told_by).flatten() {
                        ends.insert(*partition, end);
                        heard_at = Instant::now();
                    }
                }
            }
            Ok(ends)
        };
        let ends = ask();
        for (_, _, queue, _) in &asked {
            _ = queue.unassign();
        }
        ends.map_err(|error| self.consumer.explain(&error))
    }

    /// For each partition, the offset at its point (an end, or a time), or -1 where a time has none.
    pub(super) fn offsets(&self, points: &[Offset]) -> Result<Vec<i64>, Fault> {
        let ask = || -> KafkaResult<Vec<i64>> {
            let mut list = TopicPartitionList::with_capacity(points.len());
            for (partition, &point) in points.iter().enumerate() {
                list.add_partition(&self.endpoint.topic, partition as i32).set_offset(point)?;
            }
            // The client would not notice added partitions by itself for minutes.
            self.endpoint.count_partitions(self.consumer.client())?;
            let mut found = vec![-1; points.len()];
            for entry in self.consumer.offsets_for_times(list, QUERY_TIMEOUT)?.elements() {
                entry.error()?;
                if let (Offset::Offset(offset), Some(slot)) =
                    (entry.offset(), found.get_mut(entry.partition() as usize))
                {
                    *slot = offset;
                }
            }
            Ok(found)
        };
        let found = ask().map_err(|error| self.consumer.explain(&error))?;
        let is_unanswered =
            |(&offset, point): (&i64, &Offset)| offset < 0 && !matches!(point, Offset::Offset(_));
        match found.iter().zip(points).position(is_unanswered) {
            Some(partition) => Err(Fault::Passing(format!("partition {partition} has no leader"))),
            None => Ok(found),
        }
    }
}

impl EpochEnd {
    fn told_by(item: Item<'_>) -> Option<Self> {
        let Item::Error { code: Code::AutoOffsetReset, text, .. } = item else { return None };
        let end = text.split_once("broker end offset is ").and_then(|(_, rest)| rest.split(' ').next());
        Some(match end.and_then(|end| end.parse().ok()) {
            Some(end @ 0..) => Self::At(end),
            Some(_) => Self::NeverBegan,
            // Nobody was asked, and the fetch was simply out of range.
            None => Self::Unsupported,
        })
    }
}
