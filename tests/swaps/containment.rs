//! Each kind of misbehaviour, in every call at once: one step for each call, named after it.

use mullion_harness::{Daemon, SOURCE, Scratch, Signal, assert_windows, json_lines};
use mullion_test_guests::{transform, window};
use serde_json::{Value, json};

use crate::rig::{
    TUMBLING, V2, causes, folder, guest, operator_in, resume, send, start, step, step_in, total,
};

/// The sixth is poisoned, and so is the window from 20 s, which also holds the fifth.
const RECORDS: [(&str, i64, f64); 7] = [
    ("a", 1, 1.0),
    ("a", 2, 2.0),
    ("b", 3, 10.0),
    ("a", 12, 4.0),
    ("b", 24, 5.0),
    ("b", 25, 666.0),
    ("a", 31, 8.0),
];
const WINDOW_STEPS: [&str; 5] = ["assign", "slice", "columns", "add", "finish"];

/// Checks a step's sums, of which only that of the poisoned window may vary.
#[track_caller]
fn assert_sums(scratch: &Scratch, step: &str, poisoned: Option<f64>) {
    let mut sums = vec![("a", 0, 3.0), ("a", 10, 4.0), ("a", 30, 8.0), ("b", 0, 10.0)];
    sums.extend(poisoned.map(|sum| ("b", 20, sum)));
    assert_windows(&scratch.rows(format!("out/{step}.jsonl")), "sum", &sums);
}

/// A daemon that has seen [`RECORDS`]. Its step `healthy` behaves, and keeps all its windows open.
fn misbehaving(mischief: &str) -> (Scratch, Daemon) {
    let plot =
        |call: &str, poison: u32| format!("mischief = {mischief:?}, call = {call:?}, poison = {poison}");
    let windowed =
        |more: &str, call, poison| guest(window(), &format!("size = 10000, {more}{}", plot(call, poison)));
    // Only a loop may come near a limit on time, however busy the machine is.
    let call = if mischief == "loop" { "250ms" } else { "2m" };
    let steps = [
        format!("[steps.apply]\ntransform = {}\n", guest(transform(), &plot("apply", 666))),
        step("assign", &windowed("", "assign", 666), &total("")),
        step("slice", &windowed("slide = 10000, ", "windows-of-slice", 20_000), &total("")),
        step("columns", &windowed("marker = 1, ", "columns", 20_000), &total("")),
        step("add", TUMBLING, &total(&plot("add", 666))),
        step("finish", TUMBLING, &total(&plot("finish", 666))),
    ];
    let healthy = step("healthy", r#"{ use = "tumbling", size = "1h" }"#, &total(""));
    let configure = if mischief == "loop" { "3s" } else { "2m" };
    let (scratch, mut daemon) = start(&format!(
        "{}{healthy}limits = {{ call = {call:?}, configure = {configure:?} }}\n",
        steps.map(|step| format!("{step}limits = {{ call = {call:?} }}\n")).concat(),
    ));
    send(&mut daemon, &RECORDS);
    (scratch, daemon)
}

/// Swaps `healthy` to a version that misbehaves in `call`.
fn swap_in(daemon: &Daemon, mischief: &str, call: &str) -> mullion_harness::Ended {
    let plot = [format!("--set=mischief={mischief}"), format!("--set=call={call}")];
    daemon.command(["swap", "healthy"]).args(V2).args(plot).run()
}

#[track_caller]
fn assert_healthy(scratch: &Scratch) {
    assert_windows(&scratch.rows("out/healthy.jsonl"), "sum", &[("a", 0, 15.0), ("b", 0, 681.0)]);
}

/// The mischief is a fault, whose reason holds `reason`.
fn is_contained(mischief: &str, reason: &str) {
    let (scratch, mut daemon) = misbehaving(mischief);
    let status = daemon.status();
    for step in ["columns", "finish"] {
        assert_eq!(step_in(&status, step)["set_aside"], 1, "{step}");
        assert!(step_in(&status, step)["set_aside_reason"].as_str().unwrap().contains(reason), "{status:#}");
    }
    if !["short", "garbage", "huge"].contains(&mischief) {
        swap_in(&daemon, mischief, "configure").exited(1, &[reason.trim_end_matches("250 ms limit")]);
    }
    swap_in(&daemon, mischief, "migrate").exited(1, &["failed on a sample", reason]);
    swap_in(&daemon, mischief, "migrate-back").succeeded();
    daemon.wait_for_status("the sweep's end", |it| step_in(it, "healthy")["unmigrated"] == 0);
    daemon.ask(["rollback", "healthy"]).exited(1, &["failed on a sample", reason]);
    assert_eq!(causes(&daemon, "healthy"), ["start", "swap"]);

    daemon.ask(["swap", "finish.aggregate", "--unset", "mischief"]).succeeded();
    daemon.ask(["swap", "columns.window", "--unset", "mischief"]).succeeded();
    daemon.finish().succeeded();
    let values = Vec::from_iter(scratch.rows("out/apply.jsonl").iter().map(|row| row["value"].clone()));
    assert_eq!(Value::from(values), json!([1.0, 2.0, 10.0, 4.0, 5.0, 8.0]));
    for (step, poisoned) in
        WINDOW_STEPS.into_iter().zip([Some(5.0), None, Some(671.0), Some(5.0), Some(671.0)])
    {
        assert_sums(&scratch, step, poisoned);
    }
    assert_healthy(&scratch);

    let letters = scratch.rows("out/dead-letters.jsonl");
    let mut blamed =
        Vec::from_iter(letters.iter().map(|it| (it["step"].as_str().unwrap(), it["line"].as_u64().unwrap())));
    blamed.sort();
    assert_eq!(blamed, [("add", 6), ("apply", 6), ("assign", 6), ("slice", 5), ("slice", 6)]);
    assert!(letters.iter().all(|it| it["reason"].as_str().unwrap().contains(reason)), "{letters:#?}");
}

/// The mischief costs no row. Returns the counters of the step `add`, and the log.
fn is_harmless(mischief: &str) -> (Value, String) {
    let (scratch, mut daemon) = misbehaving(mischief);
    swap_in(&daemon, mischief, "configure").succeeded();
    daemon.ask(["rollback", "healthy"]).succeeded();
    swap_in(&daemon, mischief, "migrate").succeeded();
    let status = daemon.status();
    let log = daemon.finish().succeeded().stderr.clone();
    assert_eq!(status["dead_letters"], 0);
    assert_eq!(scratch.rows("out/apply.jsonl").len(), RECORDS.len());
    WINDOW_STEPS.into_iter().for_each(|step| assert_sums(&scratch, step, Some(671.0)));
    assert_healthy(&scratch);
    (operator_in(&status, "add")["counters"].clone(), log)
}

macro_rules! faults {
    ($($name:ident: $mischief:literal => $reason:literal,)*) => {$(
        #[test]
        fn $name() {
            is_contained($mischief, $reason);
        }
    )*};
}

faults! {
    a_panic_is_contained: "panic" => "poisoned",
    a_trap_is_contained: "trap" => "trapped",
    an_exit_is_contained: "exit" => "exited with status 1",
    an_endless_loop_is_contained: "loop" => "ran past its 250 ms limit",
    deep_recursion_is_contained: "recurse" => "overflowed its stack",
    memory_growth_is_contained: "grow" => "asked for more than its 256 MiB",
    hoarding_handles_is_contained: "hoard" => "held more than 1024 handles",
    an_error_is_contained: "error" => "poisoned",
    a_short_reply_is_contained: "short" => "returned ",
    a_malformed_reply_is_contained: "garbage" => "returned ",
    a_huge_reply_is_contained: "huge" => "`test-",
}

#[test]
fn a_guest_gets_no_files_sockets_environment_clock_or_sleep() {
    for mischief in ["files", "sockets", "environment", "clock", "sleep"] {
        assert!(is_harmless(mischief).0["denied"].as_u64() >= Some(1), "{mischief}");
    }
}

#[test]
fn a_flood_of_log_lines_is_cut_and_cannot_forge_one() {
    for (mischief, line) in [("flood-log", "forged"), ("flood-stdout", "printed")] {
        let (_, log) = is_harmless(mischief);
        // Nine operators each write 20,000 lines a call.
        assert!((100..3000).contains(&log.matches(line).count()), "{} lines", log.matches(line).count());
        assert!(!log.contains('\x1b') && !log.contains("\nforged"));
    }
}

#[test]
fn a_flood_of_counters_is_cut() {
    assert_eq!(is_harmless("flood-counters").0.as_object().unwrap().len(), 64);
}

#[test]
fn a_merge_that_fails_costs_no_state() {
    for mischief in ["panic", "recurse", "grow", "error", "garbage"] {
        let plot = total(&format!("mischief = {mischief:?}, call = \"merge\", poison = 666"));
        let steps = step("sums", r#"{ use = "session", gap = "10s" }"#, &plot);
        let scratch = folder(&format!("delay = \"1h\"\n{steps}"));
        let mut daemon = resume(&scratch);
        // Each key's sessions are joined one by one, and stored on the way.
        for (round, value) in (0..12).zip([666.0].into_iter().chain([1.0; 11])) {
            send(&mut daemon, &[("a", round * 18, 1.0), ("b", round * 18, value)]);
            send(&mut daemon, &[("a", round * 18 - 9, 1.0), ("b", round * 18 - 9, 1.0)]);
        }
        daemon.end_with(Signal::TERM).exited(0, &["cannot be merged"]);
        resume(&scratch).finish().succeeded();
        assert_windows(&scratch.rows("out/sums.jsonl"), "sum", &[("a", -9, 24.0), ("b", -9, 689.0)]);
    }
}

#[test]
fn a_record_of_a_megabyte_passes_an_operator_that_leaks_on_every_call() {
    let leaky = guest(transform(), "mischief = \"leak\", field = \"value\"");
    let scratch = folder(&format!(
        "[steps.passed]\ntransform = {leaky}\nlimits = {{ memory = \"32MiB\" }}\n{}input = \"passed\"\nlimits = {{ memory = \"32MiB\" }}\n",
        step("sums", TUMBLING, &total("mischief = \"leak\"")),
    ));
    let large = "x".repeat(1 << 20);
    let records: Vec<_> =
        (0..40).map(|index| (if index == 20 { large.as_str() } else { "a" }, 1, 1.0)).collect();
    scratch.write("in.jsonl", mullion_harness::events(&records));
    scratch.mullion(["run", "pipeline.toml", "--output", "out", "--batch-size", "1"]).run().succeeded();
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum", &[("a", 0, 39.0), (&large, 0, 1.0)]);
    assert_eq!(scratch.read("out/dead-letters.jsonl"), "");
}

#[test]
fn a_record_that_traps_is_one_dead_letter_for_all_aggregates_and_no_crash_loop() {
    let aggregates = format!(
        r#"[{{ use = "stats", field = "value", prefix = "s_" }}, {}]"#,
        total("mischief = \"trap\", poison = 666")
    );
    let scratch = Scratch::new();
    scratch.write("pipeline.toml", format!("{SOURCE}{}", step("sums", TUMBLING, &aggregates)));
    let mut daemon = resume(&scratch);
    send(&mut daemon, &RECORDS[..6]);
    daemon.end_with(Signal::TERM).succeeded();
    let mut daemon = resume(&scratch);
    send(&mut daemon, &RECORDS[6..]);
    daemon.finish().succeeded();

    assert_sums(&scratch, "sums", Some(5.0));
    assert!(scratch.rows("out/sums.jsonl").iter().all(|row| row["s_sum_value"] == row["sum"]));
    let [letter] = &scratch.rows("out/dead-letters.jsonl")[..] else { panic!("not one dead letter") };
    assert_eq!(json_lines(letter["record"].as_str().unwrap())[0]["value"], 666.0);
}
