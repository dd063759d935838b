//! Reading a topic.

use mullion_harness::Signal;

use crate::gaps::run_past_gaps;
use crate::rig::events::{Event, assert_each_once, ticks, tumbling};
use crate::rig::{Cluster, Job, Strict, unique};

#[test]
fn aborted_records_are_not_counted_and_lag_reaches_zero_past_the_markers() {
    let job = Job::new(1);
    let sender = job.input.producer(&[("transactional.id", &unique("sender"))]).init();
    sender.begin().events(0, &ticks(0..3)).commit();
    sender.begin().events(0, &ticks(3..6)).abort();
    sender.begin().events(0, &ticks(6..9)).commit();
    let mut running = job.daemon();
    job.catch_up(&mut running);

    sender.begin().events(0, &ticks(9..12)).abort();
    job.catch_up(&mut running);
    let status = running.wait_for_status("no backlog", |status| status["source"]["backlog"]["messages"] == 0);
    assert_eq!(status["records_processed"], 6);
    assert_eq!(job.values(), [0, 1, 2, 6, 7, 8]);
}

#[test]
fn added_partitions_are_read_from_their_start_whether_it_runs_or_not() {
    let mut job = Job::new(1);
    job.source = "start = 'latest'".into();
    let mut running = job.start();
    job.catch_up(&mut running);
    job.input.add_partition();
    job.input.send(1, &ticks(0..3));
    _ = job.finish(running);

    job.input.add_partition();
    job.input.send(2, &ticks(3..6));
    job.run();
    assert_eq!(job.values(), [0, 1, 2, 3, 4, 5]);
}

#[test]
fn latest_is_pinned_at_the_first_start() {
    let mut job = Job::new(2);
    job.source = "start = 'latest'".into();
    job.input.spread(&ticks(0..4));
    let mut running = job.start();
    job.catch_up(&mut running);
    _ = running.end_with(Signal::KILL);

    job.input.spread(&ticks(4..8));
    job.run();
    assert_eq!(job.values(), [4, 5, 6, 7]);
}

#[test]
fn a_time_starts_at_the_first_message_sent_since() {
    let mut job = Job::new(2);
    job.source = "start = '2024-01-01T00:00:02Z'".into();
    let sender = job.input.producer(&[]);
    // Partition 1 has nothing as recent.
    for (partition, second) in [(0, 0), (1, 1), (0, 2), (0, 3)] {
        let value = Event::new("a", 0, second).json();
        sender.message(partition, Some(value.as_bytes()), Some(1_704_067_200_000 + second * 1000)).flush();
    }
    job.run();
    assert_eq!(job.values(), [2, 3]);
}

#[test]
fn an_offset_that_retention_deleted_stops_the_start() {
    let job = Job::new(1);
    job.input.send(0, &ticks(0..5));
    job.run();
    job.input.send(0, &ticks(5..10));
    job.input.delete_before(8);
    for _ in 0..2 {
        job.start().wait().exited(1, &["retention has deleted offsets 5 to 7 of partition 0"]);
    }
    assert_eq!(job.values(), [0, 1, 2, 3, 4]);
}

#[test]
fn an_offset_that_retention_deletes_stops_the_run() {
    let job = Job::new(1);
    job.input.send(0, &ticks(0..5));
    let mut running = job.start();
    job.catch_up(&mut running);
    running.signal(Signal::STOP);
    // A fetch that was under way may still bring the first of these.
    job.input.send(0, &ticks(5..6));
    job.input.send(0, &ticks(6..10));
    job.input.delete_before(8);
    running
        .end_with(Signal::CONT)
        .exited(1, &["retention has deleted offsets", "to 7 of partition 0", "--accept-gap"]);
}

#[test]
fn retention_of_what_was_read_or_came_before_does_no_harm() {
    let job = Job::new(1);
    job.input.send(0, &ticks(0..4));
    job.input.delete_before(2);
    job.run();
    job.input.delete_before(4);
    job.input.send(0, &ticks(4..6));
    job.run();
    assert_eq!(job.values(), [2, 3, 4, 5]);
}

#[test]
fn a_recreated_topic_stops_the_run_and_the_next_start() {
    let job = Job::new(1);
    job.input.send(0, &ticks(0..2));
    let mut running = job.start();
    job.catch_up(&mut running);
    job.input.delete();
    running.wait_for_log("does not exist");
    job.input.create();
    running.wait().exited(1, &["deleted and created again", "--accept-gap"]);

    // Now the offset to resume from exists again.
    job.input.send(0, &ticks(10..20));
    job.start().wait().exited(1, &["deleted and created again"]);
    assert_eq!(job.values(), [0, 1]);
}

#[test]
fn a_state_is_not_resumed_on_another_topic() {
    let mut job = Job::new(1);
    job.run();
    let old = std::mem::replace(&mut job.input, Cluster::shared().topic(1));
    job.start().wait().exited(1, &[&old.name, "not the topic"]);
}

#[test]
fn a_missing_topic_is_waited_for_and_not_created() {
    let job = Job::reading(Cluster::shared().named(&unique("topic"), 2));
    let mut running = job.start();
    running.wait_for_log("does not exist");
    running.end_with(Signal::TERM).succeeded();

    let mut running = job.start();
    running.wait_for_log("does not exist");
    job.input.create();
    job.input.spread(&ticks(0..4));
    _ = job.finish(running);
    assert_eq!(job.values(), [0, 1, 2, 3]);
}

#[test]
fn a_changed_byte_stops_the_run_at_its_batch() {
    let broker = Strict::shared();
    let job = Job::reading(broker.cluster().topic(1));
    for seconds in [0..5, 5..6, 6..7] {
        job.input.send(0, &ticks(seconds));
    }
    broker.damage(&job.input, r#""value":5"#);
    let cause = [&*job.input.name, "the batch at offset 5 of partition 0 is damaged", "--accept-gap"];
    for _ in 0..2 {
        let mut running = job.start();
        running.wait_until("it to stop or read on", |run| {
            run.stderr().contains("error") || job.values().len() > 5
        });
        assert_eq!(job.values(), [0, 1, 2, 3, 4]);
        running.wait().exited(1, &cause);
    }

    job.input.delete_before(6);
    _ = run_past_gaps(&job);
    assert_eq!(job.values(), [0, 1, 2, 3, 4, 6]);
}

#[test]
fn a_missing_right_stops_a_start_and_is_named_and_waited_for_in_a_run() {
    let broker = Strict::shared();
    let job = Job::reading(broker.cluster().topic(1));
    let (topic, group) = (&job.input.name, format!("mullion-{}", job.name));
    broker.deny("topic", topic, "read");
    job.start().wait().exited(1, &[topic, "grant this user Read on the topic"]);
    broker.allow("topic", topic, "read");

    // The group serves only lag tools.
    broker.deny("group", &group, "read");
    job.input.send(0, &ticks(0..3));
    let mut running = job.daemon();
    running.wait_for_log("this user needs Read on the group");
    running.wait_until("the first records", |_| job.values().len() == 3);
    broker.allow("group", &group, "read");

    // The partition is read to its end when the right goes.
    broker.deny("topic", topic, "read");
    running.wait_for_log("the brokers refuse to let it be read");
    job.input.send(0, &ticks(3..6));
    let status = running.wait_for_status("a backlog", |status| status["source"]["backlog"]["messages"] == 3);
    assert!(status["source"]["trouble"].as_str().unwrap().contains("refuse to let it be read"));
    broker.allow("topic", topic, "read");
    job.catch_up(&mut running);
    running.wait_for_status("no trouble", |status| status["source"]["trouble"].is_null());
    assert_eq!(job.values(), [0, 1, 2, 3, 4, 5]);
}

#[test]
fn a_tombstone_is_counted_and_a_bad_message_is_a_dead_letter() {
    let job = Job::new(1);
    let sender = job.input.producer(&[]);
    sender.events(0, &ticks(0..1)).message(0, None, None).message(0, Some(b"{not json"), None);
    sender.events(0, &ticks(1..2)).message(0, None, None).flush();
    let mut running = job.daemon();
    job.catch_up(&mut running);
    assert_eq!(running.status()["source"]["tombstones"], 2);
    assert_eq!(job.values(), [0, 1]);
    let [letter] = &job.rows("dead")[..] else { panic!("{:?}", job.rows("dead")) };
    assert_eq!((&letter["record"], &letter["offset"]), (&"{not json".into(), &2.into()));
    assert_eq!(letter["source"], format!("{}/0", job.input.name));
}

#[test]
fn a_message_larger_than_a_fetch_passes() {
    let job = Job::new(2);
    job.input.configure("max.message.bytes", "10000000");
    let large = [Event::new(&"x".repeat(6_000_000), 0, 7)];
    job.input.producer(&[("message.max.bytes", "10000000")]).events(1, &large).spread(&ticks(0..2)).flush();
    job.run();
    assert_eq!(job.values(), [0, 1, 7]);
}

#[test]
fn every_codec_is_read_and_written() {
    let mut job = Job::new(1);
    let mut outputs = Vec::new();
    for (codec, events) in ["gzip", "snappy", "lz4", "zstd"].into_iter().zip(ticks(0..2000).chunks(500)) {
        job.input.producer(&[("compression.type", codec)]).events(0, events).flush();
        let mut output = job.input.cluster.topic(1);
        output.cluster.properties.push(("compression.type", codec.into()));
        // The rows fit only when they are compressed.
        output.configure("max.message.bytes", "20000");
        job.sink(codec, "windows", &output.settings());
        outputs.push(output);
    }
    job.input.close_windows();
    job.run();
    for output in outputs {
        assert_each_once(&output.rows(), &tumbling(&ticks(0..2000)));
    }
}

#[test]
fn the_last_checkpoint_reaches_the_group_before_the_exit() {
    let job = Job::new(3);
    job.input.spread(&ticks(0..30));
    let mut running = job.command("state").args(["--checkpoint-every", "1h"]).spawn();
    let observer = job.input.observer(&format!("mullion-{}", job.name));
    running.wait_until("all records", |_| job.values().len() == 30);
    running.wait_until("the first checkpoint's offsets", |_| observer.lag() == Some(30));
    running.end_with(Signal::INT).succeeded();
    assert_eq!(observer.lag(), Some(0));
}

#[test]
fn a_wrong_property_is_refused_before_anything_connects() {
    for (name, reason) in
        [("fetch.wait.ms", "unknown Kafka property"), ("isolation.level", "cannot be changed")]
    {
        let mut job = Job::reading(Cluster::shared().named("unused", 1));
        job.input.cluster.properties.push((name, "read_uncommitted".into()));
        job.start().wait().exited(2, &[name, reason, "pipeline.toml:"]);
    }
}
