//! Fetches that bring nothing.

use std::time::Duration;

use mullion_harness::Signal;

use crate::rig::events::ticks;
use crate::rig::{Cluster, Job, Tamperer};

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
    let input = Cluster::shared().named(&job.input.name, 1);
    job.input.cluster.brokers = tamperer.address.clone();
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
