//! Records that can no longer be had, and `run --accept-gap`.

use std::fs::{self, OpenOptions};

use mullion_harness::{Ended, Mullion, Signal};

use crate::rig::events::{Event, assert_each_once, ticks, tumbling};
use crate::rig::{Cluster, Instance, Job, Topic, unique};

const WAY_ON: &str = "--accept-gap";

pub fn accepting_gaps(job: &Job) -> Mullion {
    job.command("state").args(["--checkpoint-every", "100ms", WAY_ON])
}

/// Reads all that the topic has with `--accept-gap`.
#[track_caller]
pub fn run_past_gaps(job: &Job) -> Ended {
    let mut running = accepting_gaps(job).spawn();
    running.wait_for_log("running");
    job.finish(running)
}

/// Sends events to the partitions in turn, each with a timestamp that is some seconds after its event time.
fn spread_with_delay(topic: &Topic, events: &[Event]) {
    let sender = topic.producer(&[]);
    for event in events {
        let partition = event.value as i32 % topic.partitions;
        sender.message(partition, Some(event.json().as_bytes()), Some(event.ts + 3000));
    }
    sender.flush();
}

fn partial_flags(job: &Job) -> Vec<bool> {
    job.rows("windows").iter().map(|row| row["_partial"] == true).collect()
}

#[test]
fn after_retention_the_flag_keeps_the_state_counts_the_gap_and_marks_the_open_window() {
    let job = Job::new(1);
    job.input.send(0, &ticks(0..5));
    job.run();
    job.input.send(0, &ticks(5..30));
    job.input.delete_before(8);
    job.start().wait().exited(1, &["retention has deleted offsets 5 to 7", WAY_ON]);

    let mut running = accepting_gaps(&job).daemon();
    running.wait_for_log("reading goes on at offset 8");
    job.catch_up(&mut running);
    let source = &running.status()["source"];
    assert_eq!((&source["gaps"], &source["gap_offsets"]), (&1.into(), &3.into()));
    running.end_with(Signal::TERM).succeeded();

    // The flag stays on the command line.
    job.input.send(0, &ticks(30..40));
    job.input.close_windows();
    assert!(!run_past_gaps(&job).stderr.contains("reading goes on"));
    assert_each_once(&job.rows("windows"), &tumbling(&[ticks(0..5), ticks(8..40)].concat()));
    assert_eq!(partial_flags(&job), [true, false, false, false]);
}

#[test]
fn on_a_mirror_and_on_a_topic_made_anew_the_flag_goes_on_by_time_and_counts_nothing_twice() {
    let mut job = Job::new(2);
    spread_with_delay(&job.input, &ticks(0..15));
    job.run();

    // The mirror has another name, and other offsets, since it began later.
    job.input = Cluster::shared().topic(2);
    spread_with_delay(&job.input, &ticks(6..25));
    job.start().wait().exited(1, &["not the topic", WAY_ON]);
    run_past_gaps(&job).exited(0, &["reading goes on at offset 5", "reading goes on at offset 4"]);
    assert_eq!(job.values(), Vec::from_iter(0..25));

    job.input.delete();
    job.input.partitions = 1;
    job.input.create();
    spread_with_delay(&job.input, &ticks(0..35));
    job.start().wait().exited(1, &["deleted and created again", WAY_ON]);
    run_past_gaps(&job).exited(0, &["reading goes on at offset 25"]);

    job.input.close_windows();
    job.run();
    assert_each_once(&job.rows("windows"), &tumbling(&ticks(0..35)));
    assert_eq!(partial_flags(&job)[..3], [false, true, true]);
}

/// Cutting the broker's files while it is down leaves what an unclean election leaves: a shorter log in a new epoch.
#[test]
fn a_log_that_was_cut_back_and_has_grown_again_stops_a_start_and_a_run() {
    let instance = Instance::up(&["kafka"]);
    let [stopped, paused, whole] = [(); 3].map(|()| Job::reading(instance.cluster().topic(1)));
    let segment = |job: &Job| instance.folder.path(format!("kafka/data/{}-0/{:020}.log", job.input.name, 0));
    let cuts = [&stopped, &paused].map(|job| {
        job.input.send(0, &ticks(0..5));
        let kept = fs::metadata(segment(job)).unwrap().len();
        job.input.send(0, &ticks(5..10));
        (segment(job), kept)
    });
    whole.input.send(0, &ticks(0..5));
    stopped.run();
    let (mut paused_run, mut whole_run) = (paused.start(), whole.start());
    paused.catch_up(&mut paused_run);
    whole.catch_up(&mut whole_run);

    paused_run.signal(Signal::STOP);
    instance.run(&["kill"]);
    for (segment, kept) in cuts {
        OpenOptions::new().write(true).open(segment).unwrap().set_len(kept).unwrap();
    }
    instance.run(&["up", "kafka"]);
    stopped.input.send(0, &ticks(10..20));
    paused.input.send(0, &ticks(10..20));

    let cause = ["partition 0 was read up to offset 10, but its log was truncated at offset 5", WAY_ON];
    let mut start = stopped.start();
    start.wait_until("it to stop or read on", |run| {
        run.stderr().contains(WAY_ON) || stopped.values().len() > 10
    });
    assert_eq!(stopped.values(), Vec::from_iter(0..10));
    start.wait().exited(1, &cause);
    paused_run.end_with(Signal::CONT).exited(1, &cause);
    for job in [&stopped, &paused] {
        run_past_gaps(job).exited(0, &["reading goes on at offset 5"]);
        assert_eq!(job.values(), Vec::from_iter(0..20));
    }

    // A new epoch alone is no truncation, even where all that was passed in it is an aborted transaction.
    let sender = whole.input.producer(&[("transactional.id", &unique("sender"))]).init();
    sender.begin().events(0, &ticks(50..53)).abort();
    _ = whole.finish(whole_run);
    whole.input.send(0, &ticks(5..10));
    whole.run();
    assert_eq!(whole.values(), Vec::from_iter(0..10));
}
