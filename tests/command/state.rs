//! State folders, and `mullion state`.

use mullion_harness::{Scratch, Signal, assert_windows, events};

use crate::{EXPECTED, edit, file_sink, sums};

/// Leaves `state` with an open window of the key `a` from 10 s, whose sum is 2.
fn stop_with_an_open_window(scratch: &Scratch) {
    let mut run = scratch.mullion(["run", "p.toml", "--input", "-", "--state", "state"]).spawn();
    run.feed(events(&[("a", 1, 1.0), ("a", 11, 2.0)]))
        .wait_until("a row", |run| run.stdout().ends_with('\n'));
    run.end_with(Signal::TERM).succeeded();
}

#[test]
fn a_finished_run_adds_nothing() {
    let scratch = sums("");
    let run = || scratch.mullion(["run", "p.toml", "--output", "out", "--state", "state"]).run();
    run().exited(0, &["5 events read"]);
    let first = scratch.read("out/sums.jsonl");
    run().exited(0, &["0 events read"]);
    assert_eq!(scratch.read("out/sums.jsonl"), first);
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum_value", &EXPECTED);
}

#[test]
fn late_records_and_dead_letters_that_no_sink_takes_go_to_the_state_folder() {
    for (more, dead_letters) in
        [(String::new(), "state/dead-letters.jsonl"), (file_sink("dead-letters", "dead"), "dead")]
    {
        let scratch = sums(&more);
        scratch.write("in.jsonl", scratch.read("in.jsonl") + "nonsense\n");
        scratch.mullion(["run", "p.toml", "--state", "state"]).run().succeeded();
        assert_eq!(scratch.rows("state/sums.late.jsonl")[0]["value"], 16.0);
        assert_eq!(scratch.rows(dead_letters)[0]["record"], "nonsense");
        assert_eq!(scratch.path("state/dead-letters.jsonl").exists(), more.is_empty());
    }
}

#[test]
fn a_sink_cannot_take_a_file_of_the_state_folder() {
    let scratch = sums(&file_sink("sums", "state/dead-letters.jsonl"));
    scratch.mullion(["run", "p.toml", "--state", "./state"]).run().exited(2, &["the state folder keeps"]);
}

#[test]
fn one_process_at_a_time_may_use_a_state_folder() {
    let scratch = sums("");
    let mut first = scratch.mullion(["run", "p.toml", "--input", "-", "--state", "state"]).spawn();
    first.wait_for_log("running");
    scratch.mullion(["run", "p.toml", "--state", "state"]).run().exited(1, &["in use"]);
    scratch.mullion(["state", "export", "state", "backup"]).run().exited(1, &["in use"]);
    assert_windows(&first.feed(scratch.read("in.jsonl")).finish().succeeded().rows(), "sum_value", &EXPECTED);
}

#[test]
fn an_imported_export_goes_on_with_its_open_windows() {
    let scratch = sums("");
    stop_with_an_open_window(&scratch);
    scratch.mullion(["state", "export", "state", "backup"]).run().succeeded();
    scratch.mullion(["state", "import", "backup", "copy"]).run().succeeded();
    let mut run = scratch.mullion(["run", "p.toml", "--input", "-", "--state", "copy"]).spawn();
    assert_windows(
        &run.feed(events(&[("a", 12, 4.0)])).finish().succeeded().rows(),
        "sum_value",
        &[("a", 10, 6.0)],
    );
}

#[test]
fn export_and_import_refuse_what_would_lose_state() {
    let scratch = sums("");
    stop_with_an_open_window(&scratch);
    scratch.mullion(["state", "export", "state", "backup"]).run().succeeded();
    for (args, named) in [
        (["export", "none", "x"], "none"),
        (["import", "in.jsonl", "x"], "in.jsonl"),
        (["import", "backup", "state"], "state"),
    ] {
        let ended = scratch.mullion(["state"]).args(args).run();
        assert!(matches!(ended.code, Some(1 | 2)) && ended.stderr.contains(named), "{ended:?}");
    }
    assert!(!scratch.path("none").exists() && !scratch.path("x").exists());
}

#[test]
fn dropping_a_step_that_has_state_must_be_asked_for() {
    let scratch = sums("");
    stop_with_an_open_window(&scratch);
    edit(&scratch, "steps.sums", "steps.renamed");
    let run = || scratch.mullion(["run", "p.toml", "--input", "-", "--state", "state"]);
    run().run().exited(2, &["--drop-step sums"]);
    let ended = run().args(["--drop-step", "sums"]).spawn().feed(events(&[("a", 12, 4.0)])).finish();
    assert_windows(&ended.succeeded().rows(), "sum_value", &[("a", 10, 4.0)]);
}

#[test]
fn a_run_refuses_the_huge_pages_that_would_make_its_memory_creep() {
    let scratch = sums("");
    let mut run = scratch.mullion(["run", "p.toml", "--input", "-"]).spawn();
    run.wait_for_log("running");
    let status = std::fs::read_to_string(format!("/proc/{}/status", run.id())).unwrap();
    assert!(status.contains("THP_enabled:\t0"), "{status}");
}
