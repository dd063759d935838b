//! Kafka and Redis sinks that `apply` points elsewhere, while they work and while they are down.

use std::ops::Range;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use mullion_harness::{Daemon, Signal};
use serde_json::Value;

use crate::rig::events::ticks;
use crate::rig::{Cluster, Hashes, Instance, Job};

/// Gives the job these sinks of its records, and writes its file.
fn set_sinks(job: &mut Job, sinks: &[(&str, &str)]) {
    job.more.clear();
    sinks.iter().for_each(|(name, settings)| job.sink(name, "source", settings));
    drop(job.command("state"));
}

fn redis(job: &Job, url: &str) -> String {
    format!("type = 'redis'\nurl = '{url}'\nkey = '{}:{{ts}}'", job.name)
}

fn values(rows: &[Value]) -> Vec<i64> {
    rows.iter().map(|row| row["value"].as_f64().unwrap() as i64).collect()
}

fn values_in(hashes: &Hashes, job: &Job) -> Vec<i64> {
    let hashes = hashes.all(&format!("{}:", job.name));
    let mut values = Vec::from_iter(hashes.values().map(|hash| hash["value"].parse::<f64>().unwrap() as i64));
    values.sort_unstable();
    values
}

fn all(range: Range<i64>) -> Vec<i64> {
    range.collect()
}

#[track_caller]
fn wait_for_stall(daemon: &mut Daemon, name: &str, undelivered: u64) {
    let is_stalled = |sink: &Value| {
        sink["name"] == name && sink["trouble"].is_string() && sink["undelivered"] == undelivered
    };
    daemon.wait_for_status("a stall", |status| status["sinks"].as_array().unwrap().iter().any(is_stalled));
    daemon.ask(["state", "get", "windows", "a"]).succeeded();
    daemon.ask(["plan"]).succeeded();
    daemon.ask(["swap", "windows", "stats", "--dry-run"]).succeeded();
}

#[test]
fn a_sink_that_goes_from_topic_to_topic_to_redis_and_to_a_file_delivers_each_row_once() {
    let mut job = Job::new(1);
    let (first, second) = (Cluster::shared().topic(1), Cluster::shared().topic(1));
    let mut compressed = second.cluster.named(&second.name, 1);
    compressed.cluster.properties.push(("compression.type", "zstd".into()));
    let hashes = Hashes::shared();
    let file = "type = 'file'\npath = 'out.jsonl'".to_owned();
    let targets =
        [second.settings(), compressed.settings(), redis(&job, &hashes.url), file, first.settings()];
    set_sinks(&mut job, &[("out", &first.settings())]);
    // No checkpoint comes by itself, so only the changes deliver rows.
    let mut daemon = job.command("state").args(["--checkpoint-every", "1h"]).daemon();

    for (stage, target) in (0..).zip(&targets) {
        job.input.send(0, &ticks(stage * 100..stage * 100 + 100));
        daemon.wait_for_records(stage as u64 * 100 + 100);
        set_sinks(&mut job, &[("out", target)]);
        daemon.ask(["apply"]).succeeded();
    }
    job.input.send(0, &ticks(500..600));
    daemon.wait_for_records(600);
    // A crash right after a change finds the new sink's own token.
    _ = daemon.end_with(Signal::KILL);
    let mut daemon = job.command("state").args(["--checkpoint-every", "1h"]).daemon();
    daemon.wait_for_records(100);
    set_sinks(&mut job, &[]);
    daemon.ask(["apply"]).succeeded();
    _ = daemon.end_with(Signal::KILL);

    assert_eq!(values(&first.rows()), [all(0..100), all(500..600)].concat());
    assert_eq!(values(&second.rows()), all(100..300));
    assert_eq!(values_in(&hashes, &job), all(300..400));
    assert_eq!(values(&job.rows("out")), all(400..500));
}

#[test]
fn topics_that_take_turns_under_load_share_the_rows_exactly() {
    let mut job = Job::new(1);
    let topics = [(); 4].map(|()| Cluster::shared().topic(1));
    set_sinks(&mut job, &[("out", &topics[0].settings())]);
    let mut daemon = job.daemon();
    let (sender, (stop, stopped)) = (job.input.producer(&[]), mpsc::channel::<()>());
    let feeder = std::thread::spawn(move || {
        let mut sent = 0;
        while stopped.recv_timeout(Duration::from_millis(2)) == Err(RecvTimeoutError::Timeout) {
            sender.events(0, &ticks(sent..sent + 10)).flush();
            sent += 10;
        }
        sent
    });
    let let_rows_pass = |daemon: &mut Daemon| {
        let so_far = daemon.status()["records_processed"].as_u64().unwrap();
        daemon.wait_for_records(so_far + 100);
    };
    for (name, topic) in ["out", "other", "other"].into_iter().zip(&topics[1..]) {
        let_rows_pass(&mut daemon);
        set_sinks(&mut job, &[(name, &topic.settings())]);
        daemon.ask(["apply"]).succeeded();
    }
    let_rows_pass(&mut daemon);
    drop(stop);
    let sent = feeder.join().unwrap();
    daemon.wait_for_records(sent as u64);
    daemon.end_with(Signal::TERM).succeeded();

    let shares = topics.map(|topic| values(&topic.rows()));
    assert!(shares.iter().all(|share| share.len() >= 100));
    assert_eq!(shares.concat(), all(0..sent));
}

#[test]
fn sinks_whose_services_are_down_are_pointed_at_others_with_no_row_lost() {
    let instance = Instance::up(&[]);
    let (old_redis, new_redis) = (Hashes { url: instance.redis_url() }, Hashes::shared());
    let (old_topic, new_topic) = (instance.cluster().topic(1), Cluster::shared().topic(1));
    let mut job = Job::new(1);
    let (old_cache, new_cache) = (redis(&job, &old_redis.url), redis(&job, &new_redis.url));
    let (old, new) = (old_topic.settings(), new_topic.settings());
    set_sinks(&mut job, &[("topic", &old), ("spare", &old), ("cache", &old_cache)]);
    let mut daemon = job.daemon();
    job.catch_up(&mut daemon);

    instance.run(&["kill", "redis"]);
    job.input.send(0, &ticks(0..100));
    wait_for_stall(&mut daemon, "cache", 100);
    set_sinks(&mut job, &[("topic", &old), ("spare", &old), ("cache", &old_cache), ("more", &old_cache)]);
    daemon.ask(["apply"]).exited(1, &["more", "Redis at"]);
    set_sinks(&mut job, &[("topic", &old), ("spare", &old), ("cache", &new_cache)]);
    daemon.ask(["apply"]).succeeded();
    daemon.wait_until("the rows of both sinks", |_| old_topic.rows().len() == 200);
    let is_done = |sink: &Value| sink["undelivered"] == 0;
    daemon.wait_for_status("their commits", |status| status["sinks"].as_array().unwrap().iter().all(is_done));

    instance.run(&["kill", "kafka"]);
    job.input.send(0, &ticks(100..200));
    wait_for_stall(&mut daemon, "topic", 100);
    daemon.end_with(Signal::TERM).exited(0, &["stopped with no new checkpoint"]);

    // The brokers are down from the start, and only the checkpoint has those rows.
    let mut daemon = job.daemon();
    wait_for_stall(&mut daemon, "spare", 100);
    set_sinks(&mut job, &[("topic", &new), ("cache", &new_cache)]);
    daemon.ask(["apply"]).exited(1, &["--drop-sink spare", "100"]);
    daemon.ask(["apply", "--drop-sink", "spare"]).succeeded();
    job.input.send(0, &ticks(200..300));
    job.catch_up(&mut daemon);
    daemon.end_with(Signal::TERM).succeeded();

    assert_eq!(values(&new_topic.rows()), all(100..300));
    assert_eq!(values_in(&new_redis, &job), all(0..300));
    assert_eq!(job.values(), all(0..300));
}

#[test]
fn a_kafka_sink_takes_the_name_of_a_file_sink_after_a_crash() {
    let mut job = Job::new(1);
    set_sinks(&mut job, &[("out", "type = 'file'\npath = 'out.jsonl'")]);
    job.input.send(0, &ticks(0..10));
    let mut running = job.start();
    job.catch_up(&mut running);
    _ = running.end_with(Signal::KILL);

    let topic = Cluster::shared().topic(1);
    set_sinks(&mut job, &[("out", &topic.settings())]);
    job.input.send(0, &ticks(10..20));
    job.run();
    assert_eq!((values(&job.rows("out")), values(&topic.rows())), (all(0..10), all(10..20)));
}
