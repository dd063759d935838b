//! How a place in a topic is stored in a checkpoint: `TOPIC/PARTITION` maps to `2 TOPIC-ID OFFSET EPOCH TIMESTAMP`,
//! where 2 is the version of this form, and -1 stands for what is not known. Form 1 ends after the offset.
//!
//! A source with an `end` writes form 3. That adds the setting, as `latest` or a time, and the end offset.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use mullion_model::Timestamp;
use mullion_model::pipeline::KafkaEnd;
use mullion_model::source::Positions;

/// Tells a topic from an earlier one of its name. Zero where the broker is too old to say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct TopicId(pub(super) u128);

impl TopicId {
    pub(super) fn contradicts(self, other: Self) -> bool {
        self != other && self.0 != 0 && other.0 != 0
    }
}

/// How far one partition has been read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    /// The next offset to read.
    pub(super) offset: i64,
    /// The leader epoch of the record before it. If that epoch now ends earlier, the log was truncated (KIP-320).
    pub(super) epoch: Option<i32>,
    /// The highest timestamp of the messages before it, by which the place is found in a copy of the topic.
    pub(super) sent_at: Option<i64>,
    /// Where it stops, if the source has an `end`.
    pub(super) end: Option<End>,
}

/// Where one partition stops.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct End {
    /// The source's `end`, so that a change of it is noticed.
    pub(super) setting: KafkaEnd,
    /// Nothing is read from this offset on. It is not known while the time is still to come.
    pub(super) offset: Option<i64>,
}

impl Place {
    /// A place before which nothing was read.
    pub(super) fn at(offset: i64) -> Self {
        Self { offset, epoch: None, sent_at: None, end: None }
    }

    pub(super) fn end_offset(&self) -> Option<i64> {
        self.end?.offset
    }

    /// Whether the partition is read to its `end`.
    pub(super) fn is_finished(&self) -> bool {
        self.end_offset().is_some_and(|end| self.offset >= end)
    }
}

impl End {
    /// Whether the partition stops before this message.
    pub(super) fn excludes(&self, offset: i64, sent_at: Option<i64>) -> bool {
        self.offset.is_some_and(|end| offset >= end)
            || matches!((self.setting, sent_at), (KafkaEnd::At(time), Some(sent_at)) if sent_at >= time.0)
    }
}

/// Where to go on in some partitions of one topic.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Offsets {
    pub(super) topic: String,
    pub(super) topic_id: TopicId,
    pub(super) next: BTreeMap<usize, Place>,
}

impl Offsets {
    /// Reads positions in any topics. `wanted` is the source's topic, for the message where they are in none.
    pub(super) fn parse(wanted: &str, positions: &Positions) -> Result<Vec<Self>> {
        let mut topics = BTreeMap::<&str, Self>::new();
        for (name, text) in positions {
            let parts = name.split_once('/').and_then(|(topic, rest)| Some((topic, rest.parse().ok()?)));
            let (topic, partition) = parts.with_context(|| {
                format!(
                    "the state was made by reading {name:?}, not the topic `{wanted}`\n  \
                     help: restore the source, or use another state folder"
                )
            })?;
            let (topic_id, place) = parse_position(text).with_context(|| {
                format!("the position in `{name}` is not in a form that this version knows")
            })?;
            let offsets =
                topics.entry(topic).or_insert_with(|| Self { topic: topic.into(), ..Self::default() });
            offsets.topic_id.0 = offsets.topic_id.0.max(topic_id);
            offsets.next.insert(partition, place);
        }
        Ok(topics.into_values().collect())
    }

    /// Whether the topic is read to its `end`.
    pub(super) fn is_finished(&self) -> bool {
        self.next.values().all(Place::is_finished)
    }
}

pub(super) fn partition_name(topic: &str, partition: usize) -> String {
    format!("{topic}/{partition}")
}

pub(super) fn position(topic_id: TopicId, place: Place) -> String {
    let Place { offset, epoch, sent_at, end } = place;
    let read = format!("{:032x} {offset} {} {}", topic_id.0, epoch.unwrap_or(-1), sent_at.unwrap_or(-1));
    let Some(end) = end else { return format!("2 {read}") };
    let setting = match end.setting {
        KafkaEnd::Latest => "latest".into(),
        KafkaEnd::At(time) => time.0.to_string(),
    };
    format!("3 {read} {setting} {}", end.offset.unwrap_or(-1))
}

fn parse_position(text: &str) -> Option<(u128, Place)> {
    let (topic_id, offset, epoch, sent_at, end) = match text.split(' ').collect::<Vec<_>>()[..] {
        ["1", topic_id, offset] => (topic_id, offset, "-1", "-1", None),
        ["2", topic_id, offset, epoch, sent_at] => (topic_id, offset, epoch, sent_at, None),
        ["3", topic_id, offset, epoch, sent_at, setting, end] => {
            (topic_id, offset, epoch, sent_at, Some(parse_end(setting, end)?))
        }
        _ => return None,
    };
    let place = Place {
        offset: offset.parse().ok().filter(|&offset| offset >= 0)?,
        epoch: Some(epoch.parse().ok()?).filter(|&epoch| epoch >= 0),
        sent_at: Some(sent_at.parse().ok()?).filter(|&sent_at| sent_at >= 0),
        end,
    };
    Some((u128::from_str_radix(topic_id, 16).ok()?, place))
}

fn parse_end(setting: &str, offset: &str) -> Option<End> {
    let setting = match setting {
        "latest" => KafkaEnd::Latest,
        time => KafkaEnd::At(Timestamp(time.parse().ok()?)),
    };
    Some(End { setting, offset: Some(offset.parse().ok()?).filter(|&offset| offset >= 0) })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(name: &str, text: &str) -> Result<Vec<Offsets>> {
        Offsets::parse("events", &Positions::from([(name.into(), text.into())]))
    }

    #[test]
    fn the_stored_forms_stay_readable() {
        let known = Place { offset: 42, epoch: Some(7), sent_at: Some(1000), end: None };
        let ending = |setting, offset| Place { end: Some(End { setting, offset }), ..known };
        for (text, place) in [
            ("1 000000000000000000000000000000ff 42", Place::at(42)),
            ("2 000000000000000000000000000000ff 42 -1 -1", Place::at(42)),
            ("2 000000000000000000000000000000ff 42 7 1000", known),
            ("3 000000000000000000000000000000ff 42 7 1000 latest 50", ending(KafkaEnd::Latest, Some(50))),
            ("3 000000000000000000000000000000ff 42 7 1000 9 -1", ending(KafkaEnd::At(Timestamp(9)), None)),
        ] {
            let expected =
                Offsets { topic: "events".into(), topic_id: TopicId(255), next: [(3, place)].into() };
            assert_eq!(parse("events/3", text).unwrap(), [expected]);
            assert!(text.starts_with('1') || position(TopicId(255), place) == text, "{text}");
        }
    }

    #[test]
    fn another_input_and_a_newer_form_are_refused() {
        assert!(parse("in/3.jsonl", "1 ff 42").unwrap_err().to_string().contains("not the topic `events`"));
        assert!(parse("events/3", "4 ff 42 7 1000").unwrap_err().to_string().contains("this version"));
    }
}
