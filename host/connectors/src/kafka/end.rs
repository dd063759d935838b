//! Where the partitions of a source with an `end` stop.
//!
//! A partition's end offset is fixed once and is part of its position, so a restart reads the same messages. It is
//! where the log ended at the first survey that was taken at or after `end`. For a time, the partition also stops at
//! its first message with that timestamp or a later one. The brokers are not asked for that message, since their
//! answer may be a transaction marker or an aborted record, whose timestamp says nothing of the committed ones.

use anyhow::{Result, bail};
use mullion_model::pipeline::KafkaEnd;

use super::position::{End, Offsets, Place};
use super::survey::Survey;

/// Gives an end to each of one topic's places, and fixes the ends whose time has come. A partition that was added
/// after the others' ends were fixed has nothing to read.
pub(super) fn fix_ends(places: &mut [Place], setting: KafkaEnd, survey: &Survey) {
    let mut known = places.iter().filter_map(|place| place.end).peekable();
    let were_fixed = known.peek().is_some() && known.all(|end| end.offset.is_some());
    let has_come = match setting {
        KafkaEnd::Latest => true,
        KafkaEnd::At(time) => time <= survey.time,
    };
    for (place, &log_end) in places.iter_mut().zip(&survey.ends) {
        let end = place.end.get_or_insert(End { setting, offset: were_fixed.then_some(place.offset) });
        if has_come {
            end.offset.get_or_insert(log_end);
        }
    }
}

/// Moves the ends back that lie past a log which was truncated. The source would wait for them for ever.
pub(super) fn keep_ends_within_logs(places: &mut [Place], survey: &Survey) {
    for (place, &log_end) in places.iter_mut().zip(&survey.ends) {
        if let Some(End { offset: Some(offset), .. }) = &mut place.end {
            *offset = log_end.min(*offset);
        }
    }
}

/// Refuses to read more where the source has ended: its watermark cannot go back, so every record would be late.
pub(super) fn refuse_reopening(stored: &[Offsets], topics: &[&str], setting: Option<KafkaEnd>) -> Result<()> {
    if stored.is_empty() || !stored.iter().all(Offsets::is_finished) {
        return Ok(());
    }
    let mut ends = stored.iter().flat_map(|offsets| offsets.next.values()).filter_map(|place| place.end);
    let new_topic = topics.iter().find(|&&topic| stored.iter().all(|offsets| offsets.topic != topic));
    let change = match new_topic {
        Some(topic) => format!("the topic `{topic}` is new"),
        None if setting.is_none() => "`end` was removed".into(),
        None if ends.any(|end| Some(end.setting) != setting) => "`end` has changed".into(),
        None => return Ok(()),
    };
    bail!(
        "{change}, but the source was read to its `end`, which closed its windows\n  help: put the source back as \
         it was, or start again with a new --state folder"
    )
}

/// Forgets the ends that were fixed under another setting.
pub(super) fn forget_other_ends(stored: &mut [Offsets], setting: Option<KafkaEnd>) {
    for place in stored.iter_mut().flat_map(|offsets| offsets.next.values_mut()) {
        place.end = place.end.filter(|end| Some(end.setting) == setting);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use mullion_model::Timestamp;

    use super::*;
    use crate::kafka::position::TopicId;

    const NOON: KafkaEnd = KafkaEnd::At(Timestamp(1200));

    fn survey(time: i64, ends: &[i64]) -> Survey {
        let (time, ends) = (Timestamp(time), ends.to_vec());
        Survey { taken_at: Instant::now(), time, topic_id: TopicId(1), ends }
    }

    /// Adds the partitions that the survey shows, and returns all end offsets.
    fn fix(places: &mut Vec<Place>, setting: KafkaEnd, survey: &Survey) -> Vec<Option<i64>> {
        places.resize(survey.ends.len(), Place::at(0));
        fix_ends(places, setting, survey);
        places.iter().map(|place| place.end.unwrap().offset).collect()
    }

    #[test]
    fn latest_is_fixed_once_and_leaves_out_later_partitions() {
        let places = &mut Vec::new();
        assert_eq!(fix(places, KafkaEnd::Latest, &survey(0, &[5, 0])), [Some(5), Some(0)]);
        assert_eq!(fix(places, KafkaEnd::Latest, &survey(1, &[9, 9, 9])), [Some(5), Some(0), Some(0)]);
        keep_ends_within_logs(places, &survey(2, &[3, 9, 9]));
        assert_eq!(places[0].end.unwrap().offset, Some(3));
    }

    #[test]
    fn a_time_to_come_is_fixed_when_it_comes_and_takes_in_the_partitions_added_until_then() {
        let places = &mut Vec::new();
        assert_eq!(fix(places, NOON, &survey(1199, &[5])), [None]);
        assert_eq!(fix(places, NOON, &survey(1200, &[7, 2])), [Some(7), Some(2)]);
        assert_eq!(fix(places, NOON, &survey(1300, &[9, 9, 9])), [Some(7), Some(2), Some(0)]);
    }
}
