//! Rows say `_partial` where their state started empty in mid-stream, and so do the rows that are made from them.

use mullion_harness::{Scratch, Signal, events, final_table};
use serde_json::Value;

use crate::rig::{RUN, SESSION, TUMBLING, folder, guest, resume, send, start, step, total, write_steps};

const MINUTES: &str = r#"{ use = "tumbling", size = "1m" }"#;
const STATS: &str = r#"{ use = "stats", field = "value" }"#;

/// Runs `before` on the first records, and `after` on the others, with one more restart before the last of those.
fn restarted(before: &str, first: &[(&str, i64, f64)], after: &str, others: &[(&str, i64, f64)]) -> Scratch {
    let scratch = folder(before);
    let mut daemon = resume(&scratch);
    send(&mut daemon, first);
    daemon.end_with(Signal::TERM).succeeded();
    write_steps(&scratch, after);
    // The marks have to outlast the run that made the change.
    let mut daemon = resume(&scratch);
    let (others, last) = others.split_at(others.len() - 1);
    send(&mut daemon, others);
    daemon.end_with(Signal::TERM).succeeded();
    let mut run = scratch.mullion(RUN).args(["--state", "state", "--workers", "3"]).spawn();
    run.feed(events(last)).finish().succeeded();
    scratch
}

fn is_partial(row: &Value) -> bool {
    row["_partial"] == true
}

/// Each window of a step as `KEY@START`, with a `*` where it is partial. Times are in seconds.
fn windows(scratch: &Scratch, step: &str) -> String {
    let table = final_table(&scratch.rows(format!("out/{step}.jsonl")), &["key"]);
    let shown = table.iter().map(|((key, start, _), row)| {
        let start = if row["window_start"].is_i64() { *start } else { (start / 1000).max(0) };
        format!("{}@{start}{}", key[0], if is_partial(row) { "*" } else { "" })
    });
    Vec::from_iter(shown).join(" ")
}

#[test]
fn a_step_that_is_added_marks_the_windows_that_had_begun() {
    let old = step("old", TUMBLING, STATS);
    let added = [
        step("tumbling", TUMBLING, STATS),
        step("sliding", r#"{ use = "sliding", size = "20s", slide = "10s" }"#, STATS),
        step("month", r#"{ use = "calendar", unit = "month" }"#, STATS),
        step("sessions", SESSION, STATS),
        step("pairs", r#"{ use = "count", size = 2 }"#, STATS),
        step("ever", r#"{ use = "global" }"#, STATS),
        step("lately", r#"{ use = "global" }"#, STATS) + "ttl = '15s'\n",
    ];
    let later = [("a", 25, 1.0), ("a", 29, 1.0), ("b", 41, 1.0), ("b", 42, 1.0)];
    let scratch = restarted(&old, &[("a", 1, 1.0), ("a", 20, 1.0)], &(old.clone() + &added.concat()), &later);
    assert_eq!(windows(&scratch, "old"), "a@0 a@20 b@40");
    assert_eq!(windows(&scratch, "tumbling"), "a@20* b@40");
    assert_eq!(windows(&scratch, "sliding"), "a@10* a@20* b@30 b@40");
    assert_eq!(windows(&scratch, "month"), "a@0* b@0*");
    // The record at 20 would have been in the first session, and in no window that opens more than 15 s later.
    assert_eq!(windows(&scratch, "sessions"), "a@25* b@41");
    assert_eq!(windows(&scratch, "lately"), "a@0* b@0");
    assert_eq!(windows(&scratch, "ever"), "a@0* b@0*");
    assert_eq!(windows(&scratch, "pairs"), "a@0 b@0");
}

#[test]
fn an_aggregate_that_is_added_marks_the_windows_that_had_begun() {
    let steps = |aggregates: &str| {
        let pairs = r#"{ use = "count", size = 2 }"#;
        [("tumbling", TUMBLING), ("sessions", SESSION), ("pairs", pairs)]
            .map(|(name, it)| step(name, it, aggregates))
    };
    let more = format!("[{STATS}, {}]", total("prefix = 'new_'"));
    let later = [("a", 3, 1.0), ("a", 30, 1.0), ("a", 31, 1.0)];
    let scratch =
        restarted(&steps(STATS).concat(), &[("a", 1, 1.0), ("b", 2, 1.0)], &steps(&more).concat(), &later);
    assert_eq!(windows(&scratch, "tumbling"), "a@0* a@30 b@0*");
    assert_eq!(windows(&scratch, "sessions"), "a@1* a@30 b@2*");
    assert_eq!(windows(&scratch, "pairs"), "a@0* a@2 b@0*");
}

#[test]
fn a_reset_marks_the_windows_that_had_begun_and_those_that_they_feed() {
    let minutes = step("minutes", MINUTES, "{ use = 'stats', field = 'sum' }") + "input = 'sums'\n";
    let (scratch, mut daemon) = start(&(step("sums", TUMBLING, &total("")) + &minutes));
    send(&mut daemon, &[("b", 1, 1.0), ("a", 11, 1.0), ("b", 12, 1.0)]);
    daemon.ask(["swap", "sums", "--reset-state"]).succeeded();
    send(&mut daemon, &[("a", 13, 1.0)]);
    assert!(is_partial(&daemon.ask(["state", "get", "sums", "a"]).succeeded().rows()[0]));
    daemon.feed(events(&[("a", 21, 1.0), ("a", 61, 1.0)])).finish().succeeded();
    assert_eq!(windows(&scratch, "sums"), "a@10* a@20 a@60 b@0");
    // The reset left `b` no row at all for its second window.
    assert_eq!(windows(&scratch, "minutes"), "a@0* a@60 b@0*");
}

#[test]
fn a_step_that_is_there_from_the_first_record_marks_nothing() {
    let scratch = folder(&step("old", TUMBLING, STATS));
    let mut daemon = resume(&scratch);
    daemon.wait_for_status("a checkpoint", |status| !status["checkpoint"].is_null());
    daemon.end_with(Signal::TERM).succeeded();
    write_steps(&scratch, &step("ever", r#"{ use = "global" }"#, STATS));
    resume(&scratch).feed(events(&[("a", 1, 1.0)])).finish().succeeded();
    assert_eq!(windows(&scratch, "ever"), "a@0");
}

#[test]
fn every_kind_of_step_passes_the_mark_on_for_the_key_that_has_it() {
    let reading = |step: String| format!("{step}input = 'visits'\n");
    let windowed = |name, window| reading(step(name, window, "{ use = 'stats', field = 'count' }"));
    let process =
        |name: &str, entry: &str| reading(format!("[steps.{name}]\nkey = ['key']\nprocess = {entry}\n"));
    let steps = |aggregates: &str| {
        [
            step("visits", r#"{ use = "session", gap = "30s" }"#, aggregates),
            windowed("minutes", MINUTES),
            windowed("sliding", r#"{ use = "sliding", size = "2m", slide = "1m" }"#),
            windowed("sessions", SESSION),
            windowed("singles", r#"{ use = "count", size = 1 }"#),
            process("copied", "{ use = 'dedupe', within = '1s' }"),
            process("made", &guest(mullion_test_guests::process(), "field = 'count'")),
            process("held", &guest(mullion_test_guests::process(), "field = 'count', ordered = true")),
        ]
        .concat()
    };
    let more = format!("[{STATS}, {}]", total("prefix = 'new_'"));
    // The first visit of `a` spans the change, and ends in the same minute as that of `b`.
    let later = [("a", 25, 1.0), ("a", 50, 1.0), ("b", 65, 1.0), ("a", 100, 1.0), ("a", 110, 1.0)];
    let scratch = restarted(&steps(STATS), &[("a", 1, 1.0)], &steps(&more), &later);
    assert_eq!(windows(&scratch, "visits"), "a@1* a@100 b@65");
    assert_eq!(windows(&scratch, "minutes"), "a@60* a@120 b@60");
    assert_eq!(windows(&scratch, "sliding"), "a@0* a@60* a@120 b@0* b@60");
    assert_eq!(windows(&scratch, "sessions"), "a@79* a@139 b@94");
    assert_eq!(windows(&scratch, "singles"), "a@0* a@1 b@0");
    for name in ["copied", "made", "held"] {
        let rows = scratch.rows(format!("out/{name}.jsonl"));
        let mut marks =
            Vec::from_iter(rows.iter().map(|row| (row["key"].as_str().unwrap(), is_partial(row))));
        marks.sort_by_key(|&(key, _)| key);
        assert_eq!(marks, [("a", true), ("a", false), ("b", false)], "{name}");
    }
}
