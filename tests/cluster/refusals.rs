//! Members, pipelines and topics that do not fit.

use crate::services::events::{ticks, tumbling};
use crate::team::{CLUSTER, Team};
use crate::windows::{finish, windows};

/// Asserts that a member with this change to its pipeline file is refused.
#[track_caller]
fn assert_refused(team: &Team, old: &str, new: &str, texts: &[&str]) {
    team.edit(old, new);
    team.command("odd").run().exited(2, texts);
    team.edit(new, old);
}

#[test]
fn a_member_whose_pipeline_differs_is_refused_and_the_others_go_on() {
    let (mut team, output) = windows(1);
    team.input.spread(&ticks(0..15));
    team.start(&["a"]);
    team.settle();
    assert_refused(&team, "size = '10s'", "size = '20s'", &["differs", "steps.windows"]);
    assert_refused(&team, "delay = '1s'", "delay = '2s'", &["differs", "source.watermark"]);
    assert_refused(&team, "partitions = 3", "partitions = 5", &["`cluster.partitions` is 5", "made with 3"]);
    assert_eq!(team.logged("a", "task stopped").len(), 0);
    finish(&mut team, &output, &tumbling(&ticks(0..15)));
}

#[test]
fn an_internal_topic_with_other_partitions_or_another_policy_is_refused() {
    let (team, _) = windows(1);
    let repartition = team.internal("source.by.key.repartition", 2);
    repartition.create();
    team.command("a").run().exited(2, &[&repartition.name, "2 partitions", "3", "help:"]);

    let (team, _) = windows(1);
    let changelog = team.internal("source.by.key.changelog", 3);
    changelog.create();
    team.command("a").run().exited(2, &[&changelog.name, "cleanup.policy", "delete", "compact", "help:"]);
}

#[test]
fn sinks_that_no_transaction_can_cover_are_refused() {
    let (team, output) = windows(1);
    let elsewhere = output.settings().replace(&output.cluster.brokers, "127.0.0.1:1");
    for (sink, reason) in [("type = 'file'\npath = 'out.jsonl'", "file"), (&elsewhere, "brokers")] {
        team.edit(&output.settings(), sink);
        team.scratch.mullion(["check", "pipeline.toml"]).run().exited(2, &["cluster", reason, "help:"]);
        team.edit(sink, &output.settings());
    }
}

#[test]
fn what_only_one_machine_can_run_is_refused_at_its_line() {
    let (team, _) = windows(1);
    let text =
        team.scratch.read("pipeline.toml").replace("[steps.windows]", "[steps.windows]\ninput = 'source'");
    let topic = format!("topic = {:?}", team.input.name);
    let second = format!("[sources.more]\n{}\nfields.key = 'string'\n[sinks.out]", team.input.settings());
    let changes = [
        ("[sinks.out]", second.as_str(), "a cluster reads one source, and `more` is a second"),
        (&topic, "topic = ['a', 'b']", "a cluster reads one topic"),
        (&topic, &format!("end = 'latest'\n{topic}"), "remove `end`"),
        ("input = 'source'", "input = ['source']", "a cluster cannot run a union"),
    ];
    for (old, new, reason) in changes {
        let line = text[..text.find(old).unwrap()].lines().count() + 1;
        let texts = [reason, &format!("pipeline.toml:{line}:"), "remove `[cluster]`"];
        team.scratch.write("pipeline.toml", text.replace(old, new));
        team.scratch.mullion(["check", "pipeline.toml"]).run().exited(2, &texts);
        team.command("a").run().exited(2, &texts);
    }
}

#[test]
fn the_state_of_a_source_that_has_ended_does_not_move_into_a_cluster() {
    let (team, _) = windows(1);
    let text = team.scratch.read("pipeline.toml");
    team.edit(&format!("{CLUSTER}[source]"), "[source]\nend = 'latest'");
    team.input.spread(&ticks(0..5));
    team.command("alone").run().succeeded();
    team.scratch.write("pipeline.toml", text);
    let distribute = team.scratch.mullion(["state", "distribute", "pipeline.toml", "--state", "alone"]);
    distribute.run().exited(2, &["has been read to its end", "help:"]);
}

#[test]
fn a_member_whose_state_folder_was_copied_gives_way_to_the_copy() {
    let (mut team, output) = windows(1);
    team.input.spread(&ticks(0..15));
    let mut first = team.command("a").spawn();
    first.wait_for_log("task started");
    team.scratch.write("copy/cluster/member", team.scratch.read("a/cluster/member"));
    team.start(&["copy"]);
    first.wait().exited(1, &["which joins again", "another process has joined as this member"]);
    finish(&mut team, &output, &tumbling(&ticks(0..15)));
}

#[test]
fn a_changelog_that_a_newer_release_has_written_is_refused() {
    let (mut team, _) = windows(1);
    team.start(&["a"]);
    team.settle();
    team.stop();
    let producer = team.made("source.changelog").producer(&[]);
    producer.keyed("\x02\0\0\x01\0");
    producer.flush();
    team.command("a").run().exited(1, &["source.changelog", "format 256, which is newer"]);
}
