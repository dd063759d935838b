//! Fetches that bring a damaged batch, or nothing.

use std::time::Duration;

use mullion_harness::Signal;

use crate::gaps::run_past_gaps;
use crate::rig::events::ticks;
use crate::rig::{Cluster, Job, Topic};
use crate::tamperer::Tamperer;

/// Has the job read its topic through the tamperer, and returns the direct way to it.
fn divert(job: &mut Job, tamperer: &Tamperer) -> Topic {
    job.input.cluster.brokers = tamperer.address.clone();
    Cluster::shared().named(&job.input.name, 1)
}

#[test]
fn a_changed_byte_stops_the_run_at_its_batch() {
    // A broker sends a segment's bytes as they are, so this is what a bad disk looks like.
    let tamperer = Tamperer::new(|_, records| {
        let sound = br#""value":6"#;
        if let Some(at) = records.windows(sound.len()).position(|bytes| bytes == sound) {
            records[at + sound.len() - 1] = b'9';
        }
    });
    let mut job = Job::new(1);
    let input = divert(&mut job, &tamperer);
    for seconds in [0..5, 5..8, 8..9] {
        input.producer(&[("linger.ms", "200")]).events(0, &ticks(seconds)).flush();
    }
    let cause = [&*input.name, "the batch at offset 5 of partition 0 is damaged", "--accept-gap"];
    for _ in 0..2 {
        let mut running = job.start();
        running.wait_until("it to stop or read on", |run| {
            run.stderr().contains("error") || job.values().len() > 5
        });
        assert_eq!(job.values(), [0, 1, 2, 3, 4]);
        running.wait().exited(1, &cause);
    }

    input.delete_before(8);
    _ = run_past_gaps(&job);
    assert_eq!(job.values(), [0, 1, 2, 3, 4, 8]);
}

#[test]
fn fetches_wait_longer_while_slow_storage_gives_them_nothing() {
    // Before Kafka 3.8, a read from tiered storage that outlasts the fetch's wait is cancelled.
    let tamperer = Tamperer::new(|wait, records| {
        if wait < Duration::from_millis(300) && records.windows(4).any(|bytes| bytes == b"cold") {
            std::thread::sleep(wait);
            records.clear();
        }
    });
    let mut job = Job::new(1);
    let input = divert(&mut job, &tamperer);
    let mut events = ticks(0..5);
    events[0].key = "cold".into();
    input.send(0, &events);
    let mut fixed = Job::reading(job.input.cluster.named(&input.name, 1));
    fixed.input.cluster.properties.push(("fetch.wait.max.ms", "25".into()));
    let mut fixed_run = fixed.start();
    fixed_run.wait_for_log("running");

    let mut running = job.start();
    running.wait_until("the cold records", |_| job.values().len() == 5);
    running.wait_for_log("the backlog is read, so `fetch.wait.max.ms` is 25");
    input.send(0, &ticks(5..10));
    _ = job.finish(running);
    assert_eq!(job.values(), Vec::from_iter(0..10));

    // What the user has set stays.
    assert!(!fixed_run.end_with(Signal::TERM).succeeded().stderr.contains("gets nothing"));
    assert_eq!(fixed.values(), [0; 0]);
}
