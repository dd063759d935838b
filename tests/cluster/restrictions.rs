//! Brokers that have ACLs, quotas, limits and policies.

use mullion_harness::wait_until;

use crate::services::events::{Event, ticks, tumbling};
use crate::services::{Instance, Job, Strict, Topic, unique};
use crate::team::Team;
use crate::topics::setting;
use crate::windows::{finish, windows, windows_for};

/// The pipeline's name picks the broker's policy.
fn windows_on(broker: &Strict, name: &str) -> (Team, Topic) {
    let mut team = Team::reading(broker.cluster().topic(1));
    team.name = unique(name);
    windows_for(team)
}

/// Text that no codec makes much smaller.
fn noise(letters: usize) -> String {
    std::iter::repeat_with(fastrand::alphanumeric).take(letters).collect()
}

fn wait_for_diagnosis(team: &mut Team, text: &str) {
    team.member("a").wait_for_status(text, |status| status["diagnosis"].to_string().contains(text));
}

#[test]
fn a_right_that_is_lacking_stops_a_start() {
    let broker = Strict::shared();
    let (team, output) = windows_on(&broker, "team");
    let [repartition, changelog] =
        ["source.by.key.repartition", "source.changelog"].map(|it| team.internal(it, 1).name);
    let id = format!("{changelog}-0");
    for (kind, name, operation, refusal) in [
        ("topic", &output.name, "write", "no Write on the topic"),
        ("topic", &repartition, "delete", "no Delete on the topic"),
        ("topic", &changelog, "describe_configs", "no DescribeConfigs on the topic"),
        ("transactional_id", &id, "write", "no Write on the transactional id"),
    ] {
        broker.deny(kind, name, operation);
        team.command("a").run().exited(1, &[&format!("{refusal} `{name}`")]);
        broker.allow(kind, name, operation);
    }
}

#[test]
fn a_right_that_is_taken_away_is_named_and_waited_for() {
    let broker = Strict::shared();
    let (mut team, output) = windows_on(&broker, "team");
    let repartition = team.internal("source.by.key.repartition", 3).name;
    team.start(&["a"]);
    team.settle();
    broker.deny("topic", &repartition, "delete");
    team.input.spread(&ticks(0..5));
    wait_for_diagnosis(&mut team, "no Delete");
    team.member("a").wait_for_log("no Delete");
    broker.allow("topic", &repartition, "delete");

    broker.deny("topic", &output.name, "write");
    team.input.spread(&ticks(5..15));
    let refusal = format!("no Write on the topic `{}`", output.name);
    team.member("a").wait_for_log(&refusal);
    wait_for_diagnosis(&mut team, &refusal);
    broker.allow("topic", &output.name, "write");
    finish(&mut team, &output, &tumbling(&ticks(0..15)));
}

#[test]
fn a_policy_that_caps_messages_and_forbids_segment_settings_is_made_do_with() {
    let broker = Strict::shared();
    let (mut team, output) = windows_on(&broker, "capped");
    team.input.spread(&ticks(0..15));
    // As a dead letter it has six bytes for each of these.
    team.input.configure("max.message.bytes", "3000000");
    team.input
        .producer(&[("message.max.bytes", "3000000")])
        .message(0, Some(&vec![1; 2_000_000]), None)
        .flush();
    team.start(&["a"]);
    finish(&mut team, &output, &tumbling(&ticks(0..15)));
    let repartition = team.made("source.by.key.repartition");
    assert_eq!(
        ["max.message.bytes", "retention.ms"].map(|name| setting(&repartition, name)),
        ["8388608", "-1"]
    );
    assert!(team.made("dead-letters").rows()[0]["reason"].as_str().unwrap().contains("cut to fit"));
}

#[test]
fn a_policy_that_forbids_what_a_cluster_needs_has_the_setting_named() {
    let broker = Strict::shared();
    let (team, _) = windows_on(&broker, "brief");
    team.command("a").run().exited(2, &["repartition", "retention.ms=604800000 where it needs -1"]);
    let (team, _) = windows_on(&broker, "tripled");
    team.command("a").run().exited(1, &["cannot be created: the replication factor must be 3"]);
}

#[test]
fn a_transaction_that_a_quota_holds_back_is_not_lost() {
    let broker = Strict::shared();
    let (mut team, output) = windows_on(&broker, "team");
    team.edit(
        &team.input.settings(),
        &team.input.settings().replace("{ ", &format!("{{ 'client.id' = '{}'", team.name)),
    );
    // Its rows are large, and come in one checkpoint. Nothing else is.
    team.edit(
        "key = ['key']\nwindow = { use = 'tumbling', size = '10s' }",
        "key = ['key']\nwindow = { use = 'sliding', size = '120s', slide = '10s' }",
    );
    team.input.spread(&[Event::new(&noise(99_000), 0, 1)]);
    team.start(&["a"]);
    team.settle();
    // After the first megabyte, the broker reads nothing for 15 s or more.
    broker.throttle(&team.name, 40_000);
    team.input.close_windows();
    wait_for_diagnosis(&mut team, "quota");
    team.wait_for_rows(&output, 12);
    assert_eq!(output.read("read_uncommitted").len(), 12);
}

#[test]
fn brokers_that_cannot_make_their_transaction_log_stop_a_start() {
    let instance = Instance::up(&["kafka", "--set", "transaction.state.log.replication.factor=3"]);
    let refusal = "`transaction.state.log.replication.factor` is 3, and they are only 1";
    let mut job = Job::reading(instance.cluster().topic(1));
    job.kafka_sink("source", 1);
    let mut alone = job.start();
    let (team, _) = windows_for(Team::reading(instance.cluster().topic(1)));
    team.command("a").run().exited(1, &[refusal]);
    alone.wait().exited(1, &[refusal]);
}

#[test]
fn the_defaults_give_way_to_large_messages_in_the_source_and_to_small_batches_in_a_sinks_topic() {
    let (mut team, output) = windows(1);
    output.configure("max.message.bytes", "65536");
    let events = Vec::from_iter((0..900).map(|n| Event::new(&noise(1000), 0, n)));
    team.input.spread(&events);
    let large =
        team.input.settings().replace("{ ", "{ 'message.max.bytes' = '10485760', 'linger.ms' = '100'");
    team.edit(&team.input.settings(), &large);
    team.start(&["a"]);
    finish(&mut team, &output, &tumbling(&events));
}

#[test]
fn a_row_too_large_for_its_topic_ends_a_member_only_when_it_fails_twice_running() {
    let (mut team, output) = windows(1);
    team.edit("partitions = 3", "partitions = 1");
    let events = [0, 1, 2].map(|window| Event::new(&noise(5000), window * 20_000, window));
    let failures = |team: &Team| team.logged("a", "task failed, and is tried once more").len();
    team.start(&["a"]);
    for (failure, event) in (1..).zip(&events[..2]) {
        output.configure("max.message.bytes", "2000");
        team.input.spread(&[event.clone(), Event::new("tick", event.ts + 15_000, 0)]);
        team.wait_until("the task to fail", |team| failures(team) == failure);
        // The limit must be back before the task has restored itself and tried again.
        team.freeze("a");
        output.configure("max.message.bytes", "1000000");
        team.wake("a");
        team.wait_until("the large row", |_| output.rows().iter().any(|row| row["key"] == event.key));
        let checkpoints = |team: &mut Team| team.member("a").status()["checkpoints"].as_u64();
        for step in 1..=3 {
            let before = checkpoints(&mut team);
            team.input.spread(&[Event::new("tick", event.ts + 15_000 + step, 0)]);
            wait_until("checkpoints", || checkpoints(&mut team) > before.map(|count| count + 2));
        }
    }
    output.configure("max.message.bytes", "2000");
    team.input.spread(&events[2..]);
    team.input.close_windows();
    let help = ["too large for the broker", &output.name, "`max.message.bytes` is 2000", "the state is kept"];
    team.await_end("a").exited(1, &help);

    output.configure("max.message.bytes", "1000000");
    team.start(&["a"]);
    team.wait_until("the last row", |_| output.rows().iter().any(|row| row["key"] == events[2].key));
}
