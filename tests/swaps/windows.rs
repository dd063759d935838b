//! After a window swap, new records follow the new rule and open windows close under the old one.

use mullion_harness::{Scratch, Signal, millis};

use crate::rig::{SESSION, TUMBLING, folder, resume, send, step, total};

type Records<'a> = &'a [(&'a str, i64, f64)];

/// Each row's bounds in seconds, its sum, and whether it is marked as partial.
fn rows(scratch: &Scratch) -> Vec<(i64, i64, f64, bool)> {
    let row = |row: &serde_json::Value| {
        let [start, end] = ["window_start", "window_end"].map(|bound| millis(&row[bound]) / 1000);
        (start, end, row["sum"].as_f64().unwrap(), row["_partial"] == true)
    };
    let mut rows: Vec<_> = scratch.rows("out/sums.jsonl").iter().map(row).collect();
    rows.sort_by_key(|row| (row.0, row.1));
    rows
}

/// The rows are the same whether or not the daemon restarts after the swap.
#[track_caller]
fn assert_swap(
    window: &str,
    before: Records,
    swap: &str,
    after: Records,
    expected: &[(i64, i64, f64, bool)],
) {
    for restarts in [false, true] {
        let scratch = folder(&step("sums", window, &total("")));
        let mut daemon = resume(&scratch);
        send(&mut daemon, before);
        daemon.command(["swap", "sums"]).args(swap.split(' ')).run().succeeded();
        if restarts {
            drop(daemon.end_with(Signal::KILL));
            daemon = resume(&scratch);
        }
        send(&mut daemon, after);
        daemon.finish().succeeded();
        assert_eq!(rows(&scratch), expected, "restarts: {restarts}");
    }
}

#[test]
fn the_rows_that_a_swap_cut_short_are_partial_and_no_others() {
    assert_swap(
        TUMBLING,
        &[("a", 1, 1.0), ("a", 12, 2.0)],
        "tumbling --set size=30s",
        &[("a", 14, 4.0), ("a", 25, 8.0), ("a", 31, 16.0)],
        &[(0, 10, 1.0, false), (0, 30, 12.0, true), (10, 20, 2.0, true), (30, 60, 16.0, false)],
    );
}

#[test]
fn a_window_that_both_rules_produce_comes_once_with_the_records_of_both() {
    assert_swap(
        TUMBLING,
        &[("a", 12, 1.0)],
        "sliding --set size=10s --set slide=5s",
        &[("a", 13, 2.0), ("a", 17, 4.0)],
        &[(5, 15, 2.0, true), (10, 20, 7.0, false), (15, 25, 4.0, false)],
    );
}

#[test]
fn sliding_windows_that_two_rules_slice_differently_count_each_record_once() {
    assert_swap(
        r#"{ use = "sliding", size = "20s", slide = "10s" }"#,
        &[("a", 1, 1.0), ("a", 12, 2.0)],
        "--set slide=15s",
        &[("a", 13, 4.0), ("a", 17, 8.0), ("a", 31, 16.0)],
        &[
            (-10, 10, 1.0, false),
            (0, 20, 15.0, false),
            (10, 30, 2.0, true),
            (15, 35, 24.0, false),
            (30, 50, 16.0, false),
        ],
    );
}

#[test]
fn a_window_with_the_same_label_comes_once_and_spans_both() {
    const HOUR: i64 = 3600;
    assert_swap(
        r#"{ use = "calendar", unit = "day" }"#,
        &[("a", 2 * HOUR, 1.0)],
        "--set zone=Asia/Seoul",
        &[("a", 3 * HOUR, 2.0), ("a", 40 * HOUR, 4.0)],
        &[(-9 * HOUR, 24 * HOUR, 3.0, false), (39 * HOUR, 63 * HOUR, 4.0, false)],
    );
}

#[test]
fn sessions_give_way_to_fixed_windows() {
    assert_swap(
        SESSION,
        &[("a", 1, 1.0), ("a", 4, 2.0)],
        "tumbling --set size=10s",
        &[("a", 6, 4.0), ("a", 25, 8.0)],
        &[(0, 10, 4.0, true), (1, 14, 3.0, true), (20, 30, 8.0, false)],
    );
}

#[test]
fn fixed_windows_give_way_to_sessions() {
    assert_swap(
        TUMBLING,
        &[("a", 1, 1.0)],
        "session --set gap=10s",
        &[("a", 6, 2.0), ("b", 12, 8.0), ("b", 20, 8.0), ("a", 50, 4.0)],
        &[(0, 10, 1.0, true), (6, 16, 2.0, true), (12, 30, 16.0, false), (50, 60, 4.0, false)],
    );
}

#[test]
fn a_session_goes_on_through_a_change_of_its_gap() {
    assert_swap(
        SESSION,
        &[("a", 1, 1.0)],
        "--set gap=20s",
        &[("a", 6, 2.0), ("a", 24, 4.0)],
        &[(1, 44, 7.0, false)],
    );
}

#[test]
fn an_old_window_closes_at_its_old_time() {
    let scratch = folder(&step("sums", r#"{ use = "tumbling", size = "1m" }"#, &total("")));
    let mut daemon = resume(&scratch);
    send(&mut daemon, &[("a", 1, 1.0)]);
    daemon.ask(["swap", "sums", "--set", "size=1h"]).succeeded();
    assert_eq!(send(&mut daemon, &[("a", 59, 2.0)])["steps"][0]["rows_out"], 0);
    assert_eq!(send(&mut daemon, &[("a", 60, 4.0)])["steps"][0]["rows_out"], 1);
    daemon.end_with(Signal::TERM).succeeded();
    assert_eq!(rows(&scratch), [(0, 60, 1.0, true)]);
}
