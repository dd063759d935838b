//! Records that the brokers have lost or damaged.

use mullion_harness::{Signal, millis};
use rdkafka::admin::AdminOptions;
use rdkafka::{Offset, TopicPartitionList};

use crate::services::events::{Event, ticks};
use crate::services::topic::administer;
use crate::services::{Strict, Topic};
use crate::team::Team;
use crate::windows::{windows, windows_for};

/// Each row's start in seconds, its count, and whether it is partial.
fn summary(output: &Topic) -> Vec<(i64, i64, bool)> {
    let row = |row: serde_json::Value| {
        (millis(&row["window_start"]) / 1000, row["count"].as_i64().unwrap(), row["_partial"] == true)
    };
    let mut rows = Vec::from_iter(output.rows().into_iter().map(row));
    rows.sort_unstable();
    rows
}

/// Waits until the source's tasks have committed all that there is.
fn catch_up(team: &mut Team) {
    let observer = team.input.observer(&format!("mullion-{}", team.name));
    team.wait_until("the source's lag to reach zero", |_| observer.lag() == Some(0));
}

/// Runs a member until the state has these events.
fn aggregate(team: &mut Team, events: &[Event]) {
    team.input.send(0, events);
    team.start(&["a"]);
    team.settle();
    team.member("a").wait_for_status("the events", |status| status["steps"][0]["rows_in"] == events.len());
    team.stop();
}

/// With no compression, so that a test finds its text in the broker's files.
fn uncompressed_windows(broker: &Strict) -> (Team, Topic) {
    let mut input = broker.cluster().topic(1);
    input
        .cluster
        .properties
        .extend(["compression.type", "compression.codec"].map(|name| (name, "none".into())));
    windows_for(Team::reading(input))
}

#[test]
fn a_gap_in_the_source_is_accepted_with_the_state_and_marks_windows_behind_every_hop() {
    let (mut team, output) = windows(1);
    let [totals, copies] = [(); 2].map(|()| team.input.cluster.topic(1));
    let more = format!(
        "[steps.totals]\ninput = 'windows'\nwindow = {{ use = 'tumbling', size = '30s' }}\n\
         aggregate = {{ use = 'stats', field = 'sum_value' }}\n[sinks.totals]\ninput = 'totals'\n{}\n\
         [steps.copies]\ninput = 'windows'\nkey = ['window_start', 'key']\nprocess = {{ use = 'dedupe', within = '1m' }}\n\
         [sinks.copies]\ninput = 'copies'\n{}\n[sinks.out]",
        totals.settings(),
        copies.settings()
    );
    team.edit("[sinks.out]", &more);
    // Of the tasks that have these keys, only one gets any row after the gap.
    aggregate(&mut team, &Vec::from_iter((0..12).map(|n| Event::new(&format!("k{n}"), 0, n))));
    team.input.send(0, &ticks(1..40));
    team.input.delete_before(12 + 14);
    team.command("a").run().exited(1, &["--accept-gap"]);

    team.start_with("a", &["--accept-gap"]);
    team.input.close_windows();
    for (topic, rows) in [(&output, 15), (&copies, 15), (&totals, 2)] {
        team.wait_for_rows(topic, rows);
    }
    let source = team.member("a").status()["source"].clone();
    assert_eq!([&source["gaps"], &source["gap_offsets"]], [1, 14]);
    team.stop();
    let expected = [vec![(0, 1, true); 12], vec![(10, 5, true), (20, 10, false), (30, 10, false)]].concat();
    assert_eq!(summary(&output), expected);
    assert_eq!(summary(&totals), [(0, 14, true), (30, 1, false)]);
    // A process step has no windows of its own, so its marks are those that came with the rows.
    assert_eq!(summary(&copies), expected);
}

/// Has `lose` take the rows from 5 s to 25 s, and one at 35 s, out of the repartition topic. Returns what the cluster
/// then writes with `--accept-gap`.
fn lose_on_the_way(
    mut team: Team,
    output: &Topic,
    cause: &str,
    lose: impl FnOnce(&Topic),
) -> Vec<(i64, i64, bool)> {
    aggregate(&mut team, &ticks(0..5));
    team.checkpoint_every = "1h";
    team.input.send(0, &ticks(5..25));
    team.start(&["a"]);
    catch_up(&mut team);
    team.input.send(1, &[Event::new("ahead", 35_000, 0)]);
    catch_up(&mut team);
    _ = team.end("a", Signal::KILL);
    team.checkpoint_every = "500ms";
    lose(&team.made("source.by.key.repartition"));
    team.command("a").run().exited(1, &["repartition", cause, "rows on their way are lost", "--accept-gap"]);

    team.input.send(0, &ticks(25..45));
    team.start_with("a", &["--accept-gap"]);
    team.member("a").wait_for_status("the rows", |status| status["steps"][0]["rows_in"].as_u64() >= Some(20));
    team.input.close_windows();
    team.wait_until("the last window", |_| summary(output).iter().any(|row| row.0 == 40));
    team.stop();
    summary(output)
}

const AFTER_THE_LOSS: [(i64, i64, bool); 4] = [(0, 5, true), (20, 5, true), (30, 10, true), (40, 5, false)];

#[test]
fn rows_deleted_from_a_repartition_topic_stop_a_member_until_the_gap_is_accepted() {
    let (team, output) = windows(2);
    team.edit("partitions = 3", "partitions = 1");
    let rows = lose_on_the_way(team, &output, "has been deleted from offset", |topic| {
        let mut all = TopicPartitionList::new();
        all.add_partition_offset(&topic.name, 0, Offset::End).unwrap();
        administer(topic.cluster.admin().delete_records(&all, &AdminOptions::new())).unwrap();
    });
    assert_eq!(rows, AFTER_THE_LOSS);
}

#[test]
fn a_repartition_topic_that_was_deleted_stops_a_member_until_the_gap_is_accepted() {
    let (team, output) = windows(2);
    team.edit("partitions = 3", "partitions = 1");
    assert_eq!(lose_on_the_way(team, &output, "created again", Topic::delete), AFTER_THE_LOSS);
}

#[test]
fn a_changed_byte_in_a_repartition_topic_stops_a_member_until_the_gap_is_accepted() {
    let broker = Strict::shared();
    let (team, output) = windows_for(Team::reading(broker.cluster().topic(2)));
    team.edit("partitions = 3", "partitions = 1");
    let rows = lose_on_the_way(team, &output, "a damaged batch", |topic| _ = broker.damage(topic, "ahead"));
    // Only the row at 35 s is lost.
    assert_eq!(Vec::from_iter(rows.iter().map(|row| row.1)), [10, 10, 10, 10, 5]);
    assert_eq!(rows[3..], AFTER_THE_LOSS[2..]);
}

#[test]
fn a_changed_byte_in_a_changelog_or_the_control_topic_stops_a_member() {
    let broker = Strict::shared();
    let (mut team, _) = uncompressed_windows(&broker);
    aggregate(&mut team, &[Event::new("legible", 0, 1)]);
    let (changelog, control) = (team.made("source.by.key.changelog"), team.made("control"));
    let partition = broker.damage(&changelog, "legible");
    // The member's own stores are past the damage.
    team.start(&["a"]);
    team.settle();
    team.stop();
    std::fs::remove_dir_all(team.scratch.path("a/cluster/stores")).unwrap();
    team.command("a")
        .run()
        .exited(1, &[&changelog.name, &format!("partition {partition} is damaged"), "help:"]);

    broker.damage(&control, "first_source_partitions\":1");
    team.command("a").run().exited(1, &[&control.name, "is damaged", "delete this topic"]);
}
