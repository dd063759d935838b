//! The Kafka cluster that a pipeline's members share, and the names that they use there.

use mullion_connectors::kafka::access::Endpoint;
use mullion_model::Diagnostic;
use mullion_model::pipeline::KafkaTopic;
use sha2::{Digest, Sha256};

/// The largest message of an internal topic: a record of the largest size, as JSON with room to spare.
pub(crate) const MESSAGE_BYTES: &str = "104857600";
/// Kafka allows 249 bytes, in a name. This leaves room for a digest and a suffix.
const LONGEST_STEM: usize = 200;

/// Makes clients with the source's `brokers` and `properties`.
#[derive(Clone)]
pub(crate) struct Brokers {
    source: Endpoint,
    prefix: String,
    pub(crate) replication: Option<i32>,
}

impl Brokers {
    pub(crate) fn new(
        pipeline: &str,
        source: &KafkaTopic,
        replication: Option<i32>,
    ) -> Result<Self, Diagnostic> {
        Ok(Self { source: Endpoint::new(source)?, prefix: prefix_of(pipeline), replication })
    }

    pub(crate) fn source(&self) -> &Endpoint {
        &self.source
    }

    /// The endpoint of another topic on the same brokers.
    pub(crate) fn endpoint(&self, topic: &str) -> Endpoint {
        self.source.with_topic(topic)
    }

    /// The name of one of the pipeline's own topics or groups.
    pub(crate) fn topic(&self, purpose: &str) -> String {
        format!("{}.{purpose}", self.prefix)
    }

    pub(crate) fn members_group(&self) -> String {
        self.topic("members")
    }

    pub(crate) fn changelog(&self, stage: &str) -> String {
        format!("{}.changelog", shortened(self.topic(stage)))
    }

    pub(crate) fn repartition(&self, stage: &str) -> String {
        format!("{}.repartition", shortened(self.topic(stage)))
    }
}

/// What the names of a pipeline's own topics start with.
pub(crate) fn prefix_of(pipeline: &str) -> String {
    format!("mullion-{}", legal_name(pipeline))
}

/// A user's name as one part of a topic's. Names that differ stay different, and none has a dot.
pub(crate) fn legal_name(name: &str) -> String {
    let is_legal = |character: char| character.is_ascii_alphanumeric() || matches!(character, '_' | '-');
    if name.chars().all(is_legal) && (1..=80).contains(&name.len()) {
        return name.into();
    }
    format!(
        "{}-{}",
        String::from_iter(name.chars().filter(|&character| is_legal(character)).take(40)),
        digest(name)
    )
}

fn shortened(stem: String) -> String {
    if stem.len() <= LONGEST_STEM { stem } else { format!("{}-{}", &stem[..LONGEST_STEM], digest(&stem)) }
}

fn digest(name: &str) -> String {
    format!("{:x}", Sha256::digest(name))[..12].into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_becomes_a_legal_one_of_its_own() {
        assert_eq!(legal_name("user_id"), "user_id");
        // The first twelve digits of `printf a.b | sha256sum`.
        assert_eq!(legal_name("a.b"), "ab-2e7336dc8eba");
        assert_ne!(legal_name("사용자"), legal_name("기기"));
        assert!(legal_name(&"x".repeat(1000)).len() < 60);
    }
}
