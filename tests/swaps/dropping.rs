//! `--drop-step` drops only state that no longer fits.

use mullion_harness::{Ended, SUMS, Scratch, Signal, assert_windows, events};

use crate::rig::{RUN, TUMBLING, folder, resume, send, step, total, write_steps};

const KEPT: &str = "still fits, and is kept";
const DROPPED: &str = "--drop-step drops the state of this step";

/// A stopped pipeline, each of whose steps has taken a 1.
fn stopped(steps: &str) -> Scratch {
    let scratch = folder(steps);
    let mut daemon = resume(&scratch);
    send(&mut daemon, &[("a", 1, 1.0)]);
    daemon.end_with(Signal::TERM).succeeded();
    scratch
}

/// Runs it to the end on a 2.
fn finish_dropping(scratch: &Scratch, steps: &[&str]) -> Ended {
    let flags = steps.iter().flat_map(|step| ["--drop-step", step]);
    let mut run = scratch.mullion(RUN).args(["--state", "state"]).args(flags).spawn();
    run.feed(events(&[("a", 2, 2.0)])).finish()
}

#[test]
fn a_flag_that_is_left_on_the_command_line_costs_nothing() {
    let scratch = stopped(SUMS);
    let ended = finish_dropping(&scratch, &["sums"]);
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum_value", &[("a", 0, 3.0)]);
    ended.exited(0, &[KEPT]);
}

#[test]
fn of_the_named_steps_only_those_that_no_longer_fit_are_dropped() {
    let names = ["same", "swapped", "rekeyed", "incompatible"];
    let scratch = stopped(&names.map(|name| step(name, TUMBLING, &total(""))).concat());
    let changed = [
        step("same", TUMBLING, &total("")),
        step("swapped", TUMBLING, &total("marker = 2")),
        step("rekeyed", TUMBLING, &total("")).replace("[\"key\"]", "[\"key\", \"value\"]"),
        step("incompatible", TUMBLING, &total("state_version = 2")),
    ];
    write_steps(&scratch, &changed.concat());
    let ended = finish_dropping(&scratch, &names);
    for (name, sum) in names.into_iter().zip([3.0, 3.0, 2.0, 2.0]) {
        assert_windows(&scratch.rows(format!("out/{name}.jsonl")), "sum", &[("a", 0, sum)]);
    }
    ended.exited(0, &["its state is keyed by (key: string)", "it has no migration"]);
    assert_eq!([KEPT, DROPPED].map(|line| ended.stderr.matches(line).count()), [2, 2], "{}", ended.stderr);
}

#[test]
fn an_entry_that_an_earlier_start_refused_comes_in_with_the_flag() {
    let scratch = stopped(&step("sums", TUMBLING, &total("")));
    write_steps(&scratch, &step("sums", TUMBLING, &total("state_version = 2, marker = 2")));
    let mut daemon = resume(&scratch);
    send(&mut daemon, &[("a", 1, 4.0)]);
    daemon.end_with(Signal::TERM).exited(0, &["the changed entry is refused"]);
    finish_dropping(&scratch, &["sums"]).exited(0, &[DROPPED]);
    let rows = scratch.rows("out/sums.jsonl");
    assert_windows(&rows, "sum", &[("a", 0, 2.0)]);
    assert_eq!(rows[0]["marker"], 2);
}

#[test]
fn a_mistake_in_the_file_does_not_count_against_the_state() {
    let scratch = stopped(SUMS);
    write_steps(&scratch, &SUMS.replace("field = \"value\"", "field = \"valeu\""));
    finish_dropping(&scratch, &["sums"]).exited(0, &[KEPT, "the changed entry is refused"]);
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum_value", &[("a", 0, 3.0)]);
}
