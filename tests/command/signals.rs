//! SIGTERM, Ctrl-C and SIGHUP, and how the process ends.

use std::io::Read;

use mullion_harness::{Running, Scratch, Signal, assert_windows, events};

use crate::{edit, sums};

fn start(scratch: &Scratch) -> Running {
    scratch.mullion(["run", "p.toml", "--input", "-", "--output", "out", "--state", "state"]).spawn()
}

#[test]
fn a_stop_leaves_windows_open_for_the_next_run() {
    for signal in [Signal::TERM, Signal::INT] {
        let scratch = sums("");
        let mut run = start(&scratch);
        run.feed(events(&[("a", 1, 1.0), ("a", 11, 2.0)]));
        run.wait_until("the first window", |_| !scratch.rows_so_far("out/sums.jsonl").is_empty());
        run.end_with(signal).exited(0, &["test stopped in"]);
        assert_windows(&scratch.rows("out/sums.jsonl"), "sum_value", &[("a", 0, 1.0)]);

        start(&scratch).feed(events(&[("a", 12, 4.0)])).finish().succeeded();
        assert_windows(&scratch.rows("out/sums.jsonl"), "sum_value", &[("a", 0, 1.0), ("a", 10, 6.0)]);
    }
}

#[test]
fn a_stop_during_start_up_is_a_clean_stop() {
    let scratch = sums("");
    // The command cannot get past reading its pipeline file until the test has written it.
    let fifo = scratch.path("fifo.toml");
    assert!(std::process::Command::new("mkfifo").arg(&fifo).status().unwrap().success());
    let mut run = scratch.mullion(["run", "fifo.toml", "--input", "-", "--state", "state"]).spawn();
    let writer = std::fs::File::create(&fifo).unwrap();
    run.signal(Signal::TERM);
    run.wait_for_log("stopping");
    scratch.write("fifo.toml", scratch.read("p.toml"));
    drop(writer);
    run.wait().exited(0, &["test stopped in"]);
}

#[test]
fn a_second_signal_ends_a_run_that_cannot_stop() {
    let scratch = sums("");
    // One row is larger than the pipe, which is not read past its first byte.
    scratch.write("in.jsonl", events(&[(&"a".repeat(2 << 20), 1, 1.0)]));
    let (mut reader, writer) = std::io::pipe().unwrap();
    let mut run = scratch.mullion(["run", "p.toml"]).stdout(writer).spawn();
    reader.read_exact(&mut [0]).unwrap();
    run.signal(Signal::TERM);
    run.wait_for_log("a second signal exits at once");
    run.end_with(Signal::INT).exited(1, &[]);
}

#[test]
fn sighup_applies_a_changed_file_and_survives_a_broken_one() {
    let scratch =
        sums("input = \"kept\"\n[steps.kept]\ntransform = { use = \"filter\", field = \"value\", max = 10 }");
    let mut run = start(&scratch);
    run.feed(events(&[("a", 1, 50.0), ("a", 2, 1.0)]));
    run.wait_until("the first records", |_| !scratch.rows_so_far("out/kept.jsonl").is_empty());

    edit(&scratch, "max = 10 }", "max = ");
    run.signal(Signal::HUP);
    run.wait_for_log("runs on unchanged");
    edit(&scratch, "max = ", "max = 100 }");
    run.signal(Signal::HUP);
    run.wait_for_log("read the pipeline file again");

    run.feed(events(&[("a", 3, 20.0)])).finish().succeeded();
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum_value", &[("a", 0, 21.0)]);
}

#[test]
fn no_library_is_torn_down_under_threads_that_still_run() {
    let scratch = sums("");
    for (file, code) in [("p.toml", 0), ("missing.toml", 2)] {
        // glibc's loader then names each library that it sets up or tears down.
        let ended = scratch.mullion(["check", file]).env("LD_DEBUG", "files").run();
        ended.exited(code, &["calling init"]);
        assert!(!ended.stderr.contains("calling fini"), "{}", ended.stderr);
    }
}
