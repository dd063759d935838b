//! The topics that a cluster makes for itself.

use rdkafka::admin::{AdminOptions, ResourceSpecifier};
use rdkafka::consumer::{BaseConsumer, Consumer};

use crate::services::Topic;
use crate::services::events::{traffic, tumbling};
use crate::services::topic::{PATIENCE, administer};
use crate::windows::{finish, windows};

pub fn setting(topic: &Topic, name: &str) -> String {
    let (admin, resource) = (topic.cluster.admin(), ResourceSpecifier::Topic(&topic.name));
    let config = administer(admin.describe_configs([&resource], &AdminOptions::new())).unwrap().remove(0);
    config.unwrap().get(name).unwrap().value.clone().unwrap()
}

#[test]
fn they_have_the_right_settings_and_what_has_been_handled_leaves_the_repartition_topic() {
    let ((mut team, output), events) = (windows(2), traffic(4, 3000, 30));
    team.input.spread(&events);
    team.start(&["a"]);
    team.wait_for_rows(&output, 60);

    let consumer: BaseConsumer = team.input.cluster.client(&[]);
    let expected = [
        ("control", 1, "compact"),
        ("source.changelog", 2, "compact"),
        ("source.by.key.changelog", 3, "compact"),
        ("source.by.key.repartition", 3, "delete"),
    ];
    for (suffix, partitions, policy) in expected {
        let topic = team.made(suffix);
        assert_eq!(
            (topic.partitions, setting(&topic, "cleanup.policy")),
            (partitions, policy.into()),
            "{suffix}"
        );
    }
    // Only its reader knows when a message may go.
    let repartition = team.internal("source.by.key.repartition", 3);
    assert_eq!(["retention.ms", "retention.bytes"].map(|name| setting(&repartition, name)), ["-1", "-1"]);
    team.wait_until("the repartition topic to be trimmed", |_| {
        (0..3)
            .all(|partition| consumer.fetch_watermarks(&repartition.name, partition, PATIENCE).unwrap().0 > 0)
    });
    finish(&mut team, &output, &tumbling(&events));
}
