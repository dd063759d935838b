//! Asking the brokers what the topic is now: its id, its partitions, and where each ends.

use std::sync::Arc;
use std::time::Instant;

use mullion_model::pipeline::KafkaStart;
use rdkafka::consumer::Consumer as _;
use rdkafka::error::KafkaResult;
use rdkafka::{Offset, TopicPartitionList};

use super::client::{Consumer, Endpoint, Listened, QUERY_TIMEOUT};
use super::native;
use super::position::{Offsets, TopicId};
use crate::retry::Fault;

const START_AFRESH: &str = "help: to go on without them, start with an empty state folder";

/// The topic at one moment.
pub(super) struct Survey {
    /// When the brokers were asked.
    pub(super) taken_at: Instant,
    pub(super) topic_id: TopicId,
    /// The offset after each partition's last message. Those of an open transaction count: a partition
    /// that waits for one is not read to its end.
    pub(super) ends: Vec<i64>,
}

/// Takes surveys, on connections where no fetch is waiting.
#[derive(Clone)]
pub(super) struct Surveyor {
    endpoint: Endpoint,
    pub(super) consumer: Arc<Consumer>,
}

impl Surveyor {
    pub(super) fn new(endpoint: &Endpoint, group: &str) -> Result<Self, Fault> {
        let fixed =
            [("group.id", group), ("enable.auto.commit", "false"), ("isolation.level", "read_uncommitted")];
        Ok(Self { endpoint: endpoint.clone(), consumer: Arc::new(endpoint.client(&[], &fixed)?) })
    }

    /// Fails for good where the topic is no longer the one with the id `expected`.
    pub(super) fn survey(&self, expected: TopicId) -> Result<Survey, Fault> {
        self.consumer.serve_events();
        let taken_at = Instant::now();
        let (id, count) = native::describe_topic(&self.consumer, &self.endpoint.topic)
            .map_err(|e| self.consumer.explain(&e))?;
        let topic_id = TopicId(id);
        if topic_id.contradicts(expected) {
            return Err(Fault::Lasting(format!(
                "it was deleted and created again, so the offsets to resume from mean nothing\n  {START_AFRESH}"
            )));
        }
        Ok(Survey { taken_at, topic_id, ends: self.offsets(count, Offset::End)? })
    }

    /// Where a run with no state begins in each partition.
    pub(super) fn start(&self, survey: &Survey, start: KafkaStart) -> Result<Vec<i64>, Fault> {
        let count = survey.ends.len();
        match start {
            KafkaStart::Latest => Ok(survey.ends.clone()),
            KafkaStart::At(time) if time.0 > 0 => {
                let found = self.offsets(count, Offset::Offset(time.0))?;
                Ok(found
                    .into_iter()
                    .zip(&survey.ends)
                    .map(|(found, &end)| if found < 0 { end } else { found })
                    .collect())
            }
            KafkaStart::Earliest | KafkaStart::At(_) => self.offsets(count, Offset::Beginning),
        }
    }

    /// Where a run with state goes on in each partition, provided that the topic still holds those offsets.
    /// A partition that was added since is read from 0. With `only`, no other is checked.
    pub(super) fn resume(
        &self,
        survey: &Survey,
        offsets: &Offsets,
        only: Option<usize>,
    ) -> Result<Vec<i64>, Fault> {
        if let Some((missing, _)) = offsets.next.range(survey.ends.len()..).next() {
            return Err(Fault::Passing(format!("it has no partition {missing}")));
        }
        let firsts = self.offsets(survey.ends.len(), Offset::Beginning)?;
        let check = |(partition, (first, &end))| {
            let next = offsets.next.get(&partition).copied().unwrap_or(0);
            let is_read = only.is_none_or(|only| only == partition);
            if is_read { check_range(partition, next, first, end).map(|()| next) } else { Ok(next) }
        };
        firsts.into_iter().zip(&survey.ends).enumerate().map(check).collect()
    }

    /// Says why a broker would not serve an offset.
    pub(super) fn explain_loss(&self, topic_id: TopicId, partition: usize, next: i64) -> Fault {
        let checked = self.survey(topic_id).and_then(|survey| {
            let firsts = self.offsets(survey.ends.len(), Offset::Beginning)?;
            let range = firsts.get(partition).zip(survey.ends.get(partition));
            range.map_or(Ok(()), |(&first, &end)| check_range(partition, next, first, end))
        });
        match checked {
            Err(cause @ Fault::Lasting(_)) => cause,
            _ => Fault::Lasting(format!(
                "partition {partition} no longer has offset {next}: retention deleted it, or the log was \
                 truncated\n  {START_AFRESH}"
            )),
        }
    }

    /// For each partition, the offset at `point` (an end, or a time), or -1 where a time has none.
    fn offsets(&self, count: usize, point: Offset) -> Result<Vec<i64>, Fault> {
        let ask = || -> KafkaResult<Vec<i64>> {
            let mut list = TopicPartitionList::with_capacity(count);
            for partition in 0..count {
                list.add_partition(&self.endpoint.topic, partition as i32).set_offset(point)?;
            }
            // The client would not notice added partitions by itself for minutes.
            self.endpoint.count_partitions(self.consumer.client())?;
            let mut found = vec![-1; count];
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
        match found.iter().position(|&offset| offset < 0) {
            Some(partition) if !matches!(point, Offset::Offset(_)) => {
                Err(Fault::Passing(format!("partition {partition} has no leader")))
            }
            _ => Ok(found),
        }
    }
}

fn check_range(partition: usize, next: i64, first: i64, end: i64) -> Result<(), Fault> {
    if next < first {
        return Err(Fault::Lasting(format!(
            "retention has deleted offsets {next} to {} of partition {partition}, which were never read\n  {START_AFRESH}",
            first - 1
        )));
    }
    if next > end {
        return Err(Fault::Lasting(format!(
            "partition {partition} was read up to offset {next} but now ends at {end}: its log was truncated\n  \
             {START_AFRESH}"
        )));
    }
    Ok(())
}
