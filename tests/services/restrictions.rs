//! A sink on brokers that have ACLs and quotas.

use mullion_harness::Signal;

use crate::rig::events::{Event, ticks};
use crate::rig::{Job, Strict};

#[test]
fn a_sink_that_may_not_write_stops_a_start_and_is_named_and_waited_for_later() {
    let broker = Strict::shared();
    let mut job = Job::reading(broker.cluster().topic(1));
    let output = job.kafka_sink("source", 1);
    let refusal = format!("allow no Write on the topic `{}`", output.name);
    broker.deny("topic", &output.name, "write");
    job.start().wait().exited(1, &[&refusal, "help:"]);

    broker.allow("topic", &output.name, "write");
    let mut running = job.daemon();
    job.input.send(0, &ticks(0..1));
    running.wait_until("a row", |_| output.rows().len() == 1);
    broker.deny("topic", &output.name, "write");
    job.input.send(0, &ticks(1..3));
    running.wait_for_log(&refusal);
    running.wait_for_status("the refusal", |status| status["diagnosis"].to_string().contains(&refusal));
    broker.allow("topic", &output.name, "write");
    running.wait_until("all rows", |_| output.rows().len() >= 3);
    running.end_with(Signal::TERM).succeeded();
    assert_eq!(output.rows().len(), 3);
}

#[test]
fn a_sink_that_may_not_read_its_topics_limit_is_told_how_to_give_it() {
    let broker = Strict::shared();
    let mut job = Job::reading(broker.cluster().topic(1));
    let letters = job.kafka_sink("dead-letters", 1);
    letters.configure("max.message.bytes", "5000");
    broker.deny("topic", &letters.name, "describe_configs");
    job.input.producer(&[]).message(0, Some(&[b'x'; 9000]), None).flush();
    job.start().wait().exited(1, &["cannot be read", "give its value as `message.max.bytes`"]);

    // The checkpoint holds the whole letter by now.
    job.more = job.more.replace("properties = { ", "properties = { 'message.max.bytes' = '5000'");
    job.run();
    assert!(letters.rows()[0]["reason"].as_str().unwrap().contains("of the record's 9000 bytes"));
}

#[test]
fn a_transaction_that_a_quota_holds_back_is_sent_once() {
    let broker = Strict::shared();
    let mut job = Job::reading(broker.cluster().topic(1));
    let mut output = broker.cluster().topic(1);
    // After the first megabyte, the broker reads nothing for 15 s.
    broker.throttle(&job.name, 40_000);
    output.cluster.properties.extend([("client.id", job.name.clone()), ("linger.ms", "500".into())]);
    job.sink("out", "source", &output.settings());
    job.input.send(0, &Vec::from_iter((0..12).map(|n| Event::new(&"x".repeat(99_000), 0, n))));

    let mut running = job.command("state").args(["--checkpoint-every", "3s"]).daemon();
    running.wait_for_status("the quota", |status| status["diagnosis"].to_string().contains("quota"));
    running.wait_until("the rows", |_| output.rows().len() == 12);
    running.end_with(Signal::TERM).succeeded();
    assert_eq!(output.read("read_uncommitted").len(), 12);
}
