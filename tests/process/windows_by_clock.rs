//! Windows that go by processing time, and rows that come by it, on a clock that the test sets.

use mullion_harness::{Scratch, millis, wait_until};

use crate::clocked::Clocked;
use crate::rig::{folder, record};

const SECOND: i64 = 1000;

fn step(name: &str, window: &str, more: &str) -> String {
    format!(
        "[steps.{name}]\nkey = ['key']\nwindow = {{ {window} }}\naggregate = {{ use = 'stats' }}\n{more}\n"
    )
}

/// Waits for the rows from number `from` on, and compares them as `key start..end count` in any order.
#[track_caller]
fn expect_rows(scratch: &Scratch, step: &str, from: usize, expected: &[&str]) {
    let rows = || scratch.rows_so_far(format!("out/{step}.jsonl"));
    wait_until("rows that the clock brings", || rows().len() >= from + expected.len());
    let show = |row: &serde_json::Value| {
        let (start, end) = (millis(&row["window_start"]), millis(&row["window_end"]));
        let bounds = if start < -1_000_000 { "all".into() } else { format!("{start}..{end}") };
        format!("{} {bounds} {}", row["key"].as_str().unwrap(), row.get("count").unwrap_or(&row["_op"]))
    };
    let mut got: Vec<String> = rows()[from..].iter().map(show).collect();
    got.sort();
    assert_eq!(got, expected, "{step}");
}

#[test]
fn every_time_window_closes_by_the_clock_whatever_the_records_say() {
    let windows = [
        ("tumbling", "use = 'tumbling', size = '1s'"),
        ("sliding", "use = 'sliding', size = '2s', slide = '1s'"),
        ("session", "use = 'session', gap = '600ms'"),
        ("calendar", "use = 'calendar', unit = 'day'"),
    ];
    for workers in [1, 3] {
        let scratch =
            folder(&windows.map(|(name, window)| step(name, window, "time = 'processing'")).concat(), &[]);
        let engine = Clocked::start(&scratch, workers, 100);
        engine.send(&[record("a", 9_000_000, 0.0), record("b", -5, 0.0)]);
        engine.set_clock(600);
        engine.send(&[record("a", 7, 0.0)]);
        engine.set_clock(SECOND);
        expect_rows(&scratch, "tumbling", 0, &["a 0..1000 2", "b 0..1000 1"]);
        expect_rows(&scratch, "sliding", 0, &["a -1000..1000 2", "b -1000..1000 1"]);
        expect_rows(&scratch, "session", 0, &["b 100..700 1"]);
        engine.stop();

        // The clock has gone back, and processing time has not.
        let engine = Clocked::start(&scratch, 2, 0);
        engine.send(&[record("a", 7, 0.0)]);
        engine.set_clock(86_400 * SECOND);
        expect_rows(&scratch, "tumbling", 2, &["a 1000..2000 1"]);
        expect_rows(&scratch, "sliding", 2, &["a 0..2000 3", "a 1000..3000 1", "b 0..2000 1"]);
        expect_rows(&scratch, "session", 1, &["a 100..1600 3"]);
        expect_rows(&scratch, "calendar", 0, &["a 0..86400000 3", "b 0..86400000 1"]);
        engine.finish();
        windows.iter().for_each(|(name, _)| assert_eq!(scratch.read(format!("out/{name}.late.jsonl")), ""));
    }
}

#[test]
fn updates_give_what_changed_and_complete_gives_all_even_across_a_restart() {
    let (updates, complete) =
        ("emit = 'updates'\nemit_every = '10s'", "emit = 'complete'\nemit_every = '10s'");
    let (tumbling, sliding) = ("use = 'tumbling', size = '1s'", "use = 'sliding', size = '2s', slide = '1s'");
    let steps = [
        step("changed", tumbling, updates),
        step("slices", sliding, updates),
        step("sessions", "use = 'session', gap = '1s'", updates),
        step("totals", "use = 'global'", updates),
        step("all", tumbling, complete),
        step("all_totals", "use = 'global'", complete),
    ];
    for workers in [1, 3] {
        let scratch = folder(&steps.concat(), &[]);
        let engine = Clocked::start(&scratch, workers, 0);
        engine.send(&[record("a", 100, 0.0), record("b", 100, 0.0)]);
        engine.set_clock(10 * SECOND - 1);
        engine.send(&[record("a", 100, 0.0)]);
        engine.set_clock(10 * SECOND);
        expect_rows(&scratch, "changed", 0, &["a 0..1000 2", "b 0..1000 1"]);
        expect_rows(
            &scratch,
            "slices",
            0,
            &["a -1000..1000 2", "a 0..2000 2", "b -1000..1000 1", "b 0..2000 1"],
        );
        expect_rows(&scratch, "sessions", 0, &["a 100..1100 2", "b 100..1100 1"]);
        expect_rows(&scratch, "totals", 0, &["a all 2", "b all 1"]);
        expect_rows(&scratch, "all", 0, &["a 0..1000 2", "b 0..1000 1"]);
        engine.send(&[record("b", 200, 0.0)]);
        engine.stop();

        let engine = Clocked::start(&scratch, 2, 10 * SECOND);
        engine.send(&[record("c", 300, 0.0)]);
        engine.set_clock(20 * SECOND);
        expect_rows(&scratch, "changed", 2, &["b 0..1000 2", "c 0..1000 1"]);
        expect_rows(&scratch, "sessions", 2, &["b 100..1100 \"delete\"", "b 100..1200 2", "c 300..1300 1"]);
        expect_rows(&scratch, "totals", 2, &["b all 2", "c all 1"]);
        expect_rows(&scratch, "all_totals", 2, &["a all 2", "b all 2", "c all 1"]);
        // A window that expires gives its last change at once. With `complete` none does, and nothing is late.
        engine.send(&[record("c", 400, 0.0), record("d", 50_000, 0.0), record("a", 500, 0.0)]);
        expect_rows(&scratch, "changed", 4, &["c 0..1000 2"]);
        engine.set_clock(30 * SECOND);
        expect_rows(&scratch, "changed", 5, &["d 50000..51000 1"]);
        expect_rows(&scratch, "all", 5, &["a 0..1000 3", "b 0..1000 2", "c 0..1000 2", "d 50000..51000 1"]);
        engine.finish();
        expect_rows(&scratch, "changed", 6, &[]);
        assert_eq!(
            (scratch.rows("out/changed.late.jsonl").len(), scratch.rows("out/all.late.jsonl").len()),
            (1, 0)
        );
    }
}
