//! Whether stored places still fit the topic, and where to go on if they do not.
//!
//! Going on never counts a record twice where that can be helped, even if some are then passed over.

use std::collections::BTreeMap;

use mullion_model::Timestamp;
use mullion_model::source::Gap;

use super::position::{Offsets, Place, partition_name};
use super::survey::{EpochEnd, Survey, Surveyor};
use crate::retry::Fault;

const ACCEPT_GAP: &str =
    "help: `mullion run --accept-gap` keeps the state, and goes on with what the topic has";

/// The highest event time that was read in each partition, by its name.
pub(super) type ReadUpTo = BTreeMap<String, Timestamp>;

/// Why one partition cannot go on from its place.
struct Loss {
    partition: usize,
    cause: String,
    /// Where it can go on, or `None` where only time can tell.
    onward: Option<Place>,
    /// How many offsets that passes over, where that is known.
    offsets: Option<u64>,
}

/// Stored places, held against the topic as it is.
pub(super) struct Resumption<'a> {
    pub(super) surveyor: &'a Surveyor,
    pub(super) survey: &'a Survey,
    pub(super) stored: &'a Offsets,
    /// Where several topics take the place of the stored ones, or one that of several: all the stored ones. Any of
    /// their messages may then be in this topic.
    pub(super) mixed: &'a [Offsets],
    /// No other partition than this is checked.
    pub(super) only: Option<usize>,
}

impl Resumption<'_> {
    /// Each partition's place, provided that all still fit.
    pub(super) fn places(&self) -> Result<Vec<Place>, Fault> {
        match self.losses()?.first() {
            Some(loss) => Err(refusal(&loss.cause)),
            None => Ok(self.stored_places()),
        }
    }

    /// Each partition's place, moved where it no longer fits; and the gaps that this leaves.
    pub(super) fn places_past_gaps(&self, read_up_to: &ReadUpTo) -> Result<(Vec<Place>, Vec<Gap>), Fault> {
        let (losses, mut places, mut gaps) = (self.losses()?, self.stored_places(), Vec::new());
        let time_of = |partition| self.time_read(partition, read_up_to);
        let mut by_time = Vec::new();
        if losses.iter().any(|loss| loss.onward.is_none()) {
            let just_after = |partition| time_of(partition).map_or(0, |time| time.saturating_add(1));
            by_time = self.surveyor.first_since(self.survey, just_after)?;
        }
        for Loss { partition, cause, onward, offsets } in losses {
            let sent_at = time_of(partition);
            // In a copy of the topic, the end offset means as little as the others.
            let end = places[partition].end.filter(|_| self.replacement().is_none());
            let place =
                onward.unwrap_or_else(|| Place { offset: by_time[partition], epoch: None, sent_at, end });
            let mut cause = format!("{cause}; reading goes on at offset {}", place.offset);
            if let (None, Some(time)) = (onward, sent_at) {
                cause += &format!(", after the messages that were sent by {}", Timestamp(time));
            }
            gaps.push(Gap {
                partition: partition_name(&self.surveyor.endpoint.topic, partition),
                offsets,
                cause,
            });
            places[partition] = place;
        }
        Ok((places, gaps))
    }

    fn stored_places(&self) -> Vec<Place> {
        (0..self.survey.ends.len()).map(|partition| self.stored_place(partition)).collect()
    }

    /// A partition that was added since is read from 0.
    fn stored_place(&self, partition: usize) -> Place {
        self.stored.next.get(&partition).copied().unwrap_or(Place::at(0))
    }

    /// The time up to which a partition's messages may have been read, if any were.
    fn time_read(&self, partition: usize, read_up_to: &ReadUpTo) -> Option<i64> {
        let time_of = |stored: &Offsets, partition: usize| {
            let sent_at = stored.next.get(&partition).and_then(|place| place.sent_at);
            let event_time = read_up_to.get(&partition_name(&stored.topic, partition));
            sent_at.or(event_time.map(|time| time.0).filter(|&time| time >= 0))
        };
        let latest_in =
            |stored: &Offsets| stored.next.keys().filter_map(|&partition| time_of(stored, partition)).max();
        // A copy with another number of partitions may have any message anywhere.
        let is_reshuffled = self.only.is_none() && self.stored.next.len() != self.survey.ends.len();
        if !self.mixed.is_empty() {
            self.mixed.iter().filter_map(latest_in).max()
        } else if is_reshuffled && self.replacement().is_some() {
            latest_in(self.stored)
        } else {
            time_of(self.stored, partition)
        }
    }

    /// Why no stored offset means anything, if that is so.
    fn replacement(&self) -> Option<String> {
        let (earlier, topic) = (&self.stored.topic, &self.surveyor.endpoint.topic);
        if earlier != topic {
            return Some(format!("the state was made by reading `{earlier}`, not the topic `{topic}`"));
        }
        self.survey.topic_id.contradicts(self.stored.topic_id).then(|| REPLACED.into())
    }

    fn losses(&self) -> Result<Vec<Loss>, Fault> {
        let Self { surveyor, survey, stored, only, .. } = *self;
        let read = (0..survey.ends.len()).filter(|&partition| only.is_none_or(|only| only == partition));
        if let Some(cause) = self.replacement() {
            let loss = |partition| Loss { partition, cause: cause.clone(), onward: None, offsets: None };
            return Ok(read.map(loss).collect());
        }
        if let Some((missing, _)) = stored.next.range(survey.ends.len()..).next() {
            return Err(Fault::Passing(format!("it has no partition {missing}")));
        }
        let read = read.filter(|&partition| !self.stored_place(partition).is_finished());
        let epochs =
            read.clone().filter_map(|partition| Some((partition, self.stored_place(partition).epoch?)));
        let (epoch_ends, firsts) = (surveyor.epoch_ends(survey, epochs)?, surveyor.firsts(survey)?);
        let check = |partition: usize| {
            let log = Log {
                first: firsts[partition],
                end: survey.ends[partition],
                epoch_end: epoch_ends.get(&partition).copied().unwrap_or(EpochEnd::Unsupported),
            };
            log.check(partition, self.stored_place(partition)).transpose()
        };
        read.filter_map(check).collect()
    }
}

/// What it means that a topic has another id.
pub(super) const REPLACED: &str = "it was deleted and created again, or these are other brokers, so the offsets to \
                                   resume from mean nothing";

/// Stops a run over records that it cannot have.
pub(super) fn refusal(cause: &str) -> Fault {
    Fault::Lasting(format!("{cause}\n  {ACCEPT_GAP}"))
}

/// What one partition holds.
struct Log {
    first: i64,
    end: i64,
    /// Of the epoch in which it was last read.
    epoch_end: EpochEnd,
}

impl Log {
    fn check(&self, partition: usize, place: Place) -> Result<Option<Loss>, Fault> {
        let (&Self { first, end, epoch_end }, next) = (self, place.offset);
        let was_read = format!("partition {partition} was read up to offset {next}");
        let oldest = Place { offset: first, epoch: None, ..place };
        let (cause, onward, offsets) = match epoch_end {
            _ if next < first => (
                format!(
                    "retention has deleted offsets {next} to {} of partition {partition}, which were never read",
                    first - 1
                ),
                Some(oldest),
                Some((first - next) as u64),
            ),
            EpochEnd::At(cut) if cut < next => (
                format!(
                    "{was_read}, but its log was truncated at offset {cut}, as by an unclean leader election"
                ),
                Some(if cut < first { oldest } else { Place { offset: cut, ..place } }),
                None,
            ),
            EpochEnd::At(_) if next > end => {
                return Err(Fault::Passing(format!("{was_read}, and its replicas have yet to catch up")));
            }
            EpochEnd::NeverBegan => (
                format!(
                    "{was_read}, under a leader that its log does not know: the log was truncated or restored"
                ),
                None,
                None,
            ),
            _ if next > end => {
                (format!("{was_read} but now ends at {end}: its log was truncated"), None, None)
            }
            _ => return Ok(None),
        };
        Ok(Some(Loss { partition, cause, onward, offsets }))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use mullion_model::pipeline::KafkaTopic;
    use mullion_model::source::Positions;
    use rdkafka::producer::{BaseRecord, Producer as _};

    use super::*;
    use crate::kafka::Feed;
    use crate::kafka::client::{Endpoint, Producer};

    #[test]
    fn a_position_with_no_timestamp_is_found_in_a_copy_by_its_event_time() {
        let brokers = std::env::var("KAFKA_BROKERS").expect("eval \"$(scripts/services up)\" first");
        let (topic, now) = (format!("resume-{}", fastrand::u64(..)), Timestamp::now().0);
        Feed::open(&brokers, &topic).unwrap();
        let endpoint =
            Endpoint::new(&KafkaTopic { brokers, topic: topic.clone(), ..KafkaTopic::default() }).unwrap();
        let producer: Producer = endpoint.client(&[], &[("enable.idempotence", "true")]).unwrap();
        for (partition, time) in (0..4).flat_map(|partition| (0..5).map(move |n| (partition, now + n))) {
            producer
                .send(BaseRecord::<(), _>::to(&topic).partition(partition).timestamp(time).payload("x"))
                .unwrap();
        }
        producer.flush(Duration::from_secs(120)).unwrap();

        let positions: Positions =
            (0..4).map(|partition| (format!("old/{partition}"), "1 ff 900".into())).collect();
        let read_up_to = [("old/0", now), ("old/1", now + 2), ("old/2", now + 9)];
        let read_up_to = read_up_to.map(|(name, time)| (name.into(), Timestamp(time))).into();
        let (surveyor, stored) =
            (&Surveyor::new(&endpoint, "unused").unwrap(), &Offsets::parse(&topic, &positions).unwrap()[0]);
        let resumption =
            Resumption { surveyor, survey: &surveyor.survey().unwrap(), stored, mixed: &[], only: None };
        let (places, gaps) = resumption.places_past_gaps(&read_up_to).unwrap();
        assert_eq!(Vec::from_iter(places.iter().map(|place| place.offset)), [1, 3, 5, 0]);
        assert_eq!(gaps.len(), 4);
    }

    /// For a partition that was read up to 100: nothing where that fits, or else the offset to go on from, if known.
    fn check(first: i64, end: i64, epoch_end: EpochEnd) -> Result<Option<Option<i64>>, Fault> {
        let loss =
            Log { first, end, epoch_end }.check(0, Place { offset: 100, epoch: Some(3), ..Place::at(0) })?;
        Ok(loss.map(|loss| loss.onward.map(|place| place.offset)))
    }

    #[test]
    fn a_place_fits_while_the_log_and_its_epoch_reach_it() {
        assert_eq!(check(100, 100, EpochEnd::At(100)), Ok(None));
        assert_eq!(check(0, 150, EpochEnd::At(120)), Ok(None));
        assert_eq!(check(0, 150, EpochEnd::Unsupported), Ok(None));
        // The leader has the records, and only its high watermark is behind.
        assert!(matches!(check(0, 90, EpochEnd::At(100)), Err(Fault::Passing(_))));
    }

    #[test]
    fn after_a_loss_it_goes_on_with_the_first_record_that_it_has_not_read() {
        assert_eq!(check(101, 150, EpochEnd::At(101)), Ok(Some(Some(101))));
        assert_eq!(check(0, 150, EpochEnd::At(50)), Ok(Some(Some(50))));
        assert_eq!(check(0, 70, EpochEnd::At(50)), Ok(Some(Some(50))));
        assert_eq!(check(60, 150, EpochEnd::At(50)), Ok(Some(Some(60))));
        assert_eq!(check(0, 150, EpochEnd::NeverBegan), Ok(Some(None)));
        assert_eq!(check(0, 70, EpochEnd::Unsupported), Ok(Some(None)));
    }
}
