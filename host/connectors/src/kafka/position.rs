//! How a place in a topic is stored in a checkpoint: `TOPIC/PARTITION` maps to `1 TOPIC-ID OFFSET`, where 1
//! is the version of this form.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use mullion_model::source::Positions;

/// Tells a topic from an earlier one of its name. Zero where the broker is too old to say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct TopicId(pub(super) u128);

impl TopicId {
    pub(super) fn contradicts(self, other: Self) -> bool {
        self != other && self.0 != 0 && other.0 != 0
    }
}

/// The next offset to read in some partitions of one topic.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Offsets {
    pub(super) topic_id: TopicId,
    pub(super) next: BTreeMap<usize, i64>,
}

impl Offsets {
    pub(super) fn parse(topic: &str, positions: &Positions) -> Result<Self> {
        let mut offsets = Self::default();
        for (name, text) in positions {
            let partition = name.strip_prefix(topic).and_then(|rest| rest.strip_prefix('/')?.parse().ok());
            let partition = partition.with_context(|| {
                format!(
                    "the state was made by reading {name:?}, not the topic `{topic}`\n  \
                     help: restore the source, or use another state folder"
                )
            })?;
            let (topic_id, next) = parse_position(text).with_context(|| {
                format!("the position in `{name}` is not in a form that this version knows")
            })?;
            offsets.topic_id.0 = offsets.topic_id.0.max(topic_id);
            offsets.next.insert(partition, next);
        }
        Ok(offsets)
    }
}

pub(super) fn partition_name(topic: &str, partition: usize) -> String {
    format!("{topic}/{partition}")
}

pub(super) fn position(topic_id: TopicId, next: i64) -> String {
    format!("1 {:032x} {next}", topic_id.0)
}

fn parse_position(text: &str) -> Option<(u128, i64)> {
    let (topic_id, next) = text.strip_prefix("1 ")?.split_once(' ')?;
    Some((u128::from_str_radix(topic_id, 16).ok()?, next.parse().ok().filter(|&next| next >= 0)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    const STORED: &str = "1 000000000000000000000000000000ff 42";

    fn parse(name: &str, text: &str) -> Result<Offsets> {
        Offsets::parse("events", &Positions::from([(name.into(), text.into())]))
    }

    #[test]
    fn the_stored_form_stays_readable() {
        assert_eq!(position(TopicId(255), 42), STORED);
        assert_eq!(
            parse("events/3", STORED).unwrap(),
            Offsets { topic_id: TopicId(255), next: [(3, 42)].into() }
        );
    }

    #[test]
    fn another_input_and_a_newer_form_are_refused() {
        assert!(parse("events-2/3", STORED).unwrap_err().to_string().contains("not the topic `events`"));
        assert!(parse("events/3", "2 ff 42").unwrap_err().to_string().contains("this version"));
    }
}
