//! A run with `--output` or `--input` leaves alone the state and the group of the run that has the sinks.

use mullion_harness::{Running, Signal};

use crate::rig::Job;
use crate::rig::events::{assert_each_once, ticks, tumbling};

/// Starts a run that names no state folder.
fn start(job: &Job, more: &[&str]) -> Running {
    drop(job.command("unused"));
    job.scratch.mullion(["run", "pipeline.toml", "--checkpoint-every", "100ms"]).args(more).spawn()
}

fn look(job: &Job, windows: usize) {
    let mut trial = start(job, &["--output", "peek"]);
    trial.wait_until("the trial's rows", |_| job.rows("peek/windows").len() >= windows);
    trial.end_with(Signal::TERM).succeeded();
}

#[test]
fn a_look_with_output_costs_the_sinks_no_row() {
    let mut job = Job::new(1);
    let output = job.kafka_sink("windows", 1);
    job.input.send(0, &ticks(0..15));
    _ = job.finish(start(&job, &[]));

    job.input.send(0, &ticks(15..45));
    look(&job, 3);
    let lag = job.input.observer(&format!("mullion-{}", job.name)).lag();
    job.input.send(0, &ticks(45..55));
    job.input.close_windows();
    _ = job.finish(start(&job, &[]));
    assert_each_once(&output.rows(), &tumbling(&ticks(0..55)));
    assert_eq!(lag, Some(30), "the trial has moved the group");

    // The trial has a state of its own to go on from.
    look(&job, 6);
    assert_each_once(&job.rows("peek/windows"), &tumbling(&ticks(0..55)));
}

#[test]
fn the_end_of_standard_input_closes_no_window_of_a_topic() {
    let job = Job::new(1);
    job.input.send(0, &ticks(0..5));
    job.run();
    job.command("state").args(["--input", "-"]).run().exited(1, &["would close its windows for good"]);
    job.input.send(0, &ticks(5..15));
    job.run();
    assert_each_once(&job.rows("windows"), &tumbling(&ticks(0..10)));
}

#[test]
fn a_trial_is_refused_the_state_of_a_run_with_sinks_and_may_have_a_copy() {
    let job = Job::new(1);
    job.input.send(0, &ticks(0..5));
    job.run();
    job.input.send(0, &ticks(5..15));
    let mut refused = job.command("state").args(["--output", "peek"]).spawn();
    refused.wait_until("an end or a row", |run| {
        run.stderr().contains("error") || !job.rows("peek/windows").is_empty()
    });
    assert!(!job.scratch.path("peek").exists(), "it has written rows");
    refused.wait().exited(2, &["would miss the rows that go to --output", "mullion state export"]);

    job.scratch.mullion(["state", "export", "state", "backup"]).run().succeeded();
    job.scratch.mullion(["state", "import", "backup", "copy"]).run().succeeded();
    let mut trial = job.command("copy").args(["--output", "peek"]).spawn();
    trial.wait_until("the trial's row", |_| !job.rows("peek/windows").is_empty());
    trial.end_with(Signal::TERM).succeeded();
    job.run();
    for file in ["peek/windows", "windows"] {
        assert_each_once(&job.rows(file), &tumbling(&ticks(0..10)));
    }
}
