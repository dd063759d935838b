//! Services that go away and come back.

use std::thread::sleep;
use std::time::Duration;

use mullion_harness::Signal;
use serde_json::Value;

use crate::rig::events::{Event, assert_each_once, traffic, tumbling};
use crate::rig::{Hashes, Instance, Job};

#[test]
fn nothing_is_lost_or_doubled_when_the_broker_and_redis_restart_or_hang_under_load() {
    let instance = Instance::up(&[]);
    let redis = Hashes { url: instance.redis_url() };
    let mut job = Job::reading(instance.cluster().topic(3));
    let prefix = job.redis_sink(&redis.url, "{key}:{window_start}");
    let mut output = instance.cluster().topic(3);
    // Small batches draw each transaction out, so that the broker goes away in the middle of one.
    output.cluster.properties.push(("batch.num.messages", "5".into()));
    job.sink("out", "windows", &output.settings());
    let events = traffic(4, 120_000, 500);
    let mut running = job.daemon();
    job.catch_up(&mut running);

    let outages = ["kill", "stop", "freeze"].into_iter().flat_map(|end| [(end, "kafka"), (end, "redis")]);
    for ((end, service), load) in outages.zip(events.chunks(20_000)) {
        let (observer, (first, second)) = (output.observer("none"), load.split_at(14_000));
        let (written, logged) = (observer.written().unwrap(), running.stderr().len());
        job.input.spread(first);
        running.wait_until("a transaction to begin", |_| observer.written() > Some(written));
        match end {
            "freeze" => instance.freeze(service, true),
            _ => _ = instance.run(&[end, service]),
        }
        std::thread::scope(|scope| {
            scope.spawn(|| job.input.spread(second));
            running.wait_until("it to wait", |running| running.stderr()[logged..].contains("waiting for"));
            running.wait_for_status("the outage", |status| troubles(status).to_lowercase().contains(service));
            match end {
                "freeze" => instance.freeze(service, false),
                _ => _ = instance.run(&["up", service]),
            }
        });
        job.catch_up(&mut running);
        running.wait_for_status("the outage's end", |status| troubles(status).is_empty());
    }
    job.input.close_windows();
    job.catch_up(&mut running);
    running.end_with(Signal::TERM).succeeded();

    let expected = tumbling(&events);
    assert_each_once(&job.rows("windows"), &expected);
    assert_each_once(&output.rows(), &expected);
    let hashes = redis.all(&prefix);
    assert_eq!(hashes.len(), expected.len());
    for ((key, start, _), row) in &expected {
        assert_eq!(hashes[&format!("{}:{start}", key[0])]["count"], row["count"].to_string());
    }
    assert_eq!((job.rows("late").len(), job.rows("dead").len()), (0, 0));
}

/// What the source and the sinks say that they wait for.
fn troubles(status: &Value) -> String {
    let connectors = status["sinks"].as_array().unwrap().iter().chain([&status["source"]]);
    connectors.filter_map(|connector| connector["trouble"].as_str()).collect()
}

#[test]
fn time_stands_still_while_the_broker_is_down_and_a_start_waits_for_it() {
    let instance = Instance::up(&["kafka"]);
    let mut job = Job::reading(instance.cluster().topic(1));
    job.watermark = "idle = '500ms'\nadvance_when_idle = true";
    let mut waiting = Job::reading(instance.cluster().topic(1));
    let output = waiting.kafka_sink("source", 1);
    waiting.input.send(0, &[Event::new("a", 0, 1)]);

    // The window closes after ten idle seconds.
    job.input.send(0, &[Event::new("a", 0, 1)]);
    let mut running = job.start();
    running.wait_until("the record", |_| job.values() == [1]);
    sleep(Duration::from_secs(1));
    instance.run(&["kill"]);
    let mut started_meanwhile = waiting.start();
    started_meanwhile.wait_for_log("waiting for Kafka");
    started_meanwhile.end_with(Signal::TERM).succeeded();
    let started_meanwhile = waiting.start();
    sleep(Duration::from_secs(11));
    running.wait_for_log("waiting for Kafka");
    assert_eq!(job.rows("windows").len(), 0);

    instance.run(&["up", "kafka"]);
    running.wait_until("time to go on", |_| job.windows().len() == 1);
    _ = waiting.finish(started_meanwhile);
    assert_eq!(output.rows().len(), 1);

    instance.run(&["kill"]);
    running.end_with(Signal::TERM).succeeded();
}
