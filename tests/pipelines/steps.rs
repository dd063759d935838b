//! Steps in combination.

use mullion_harness::{SOURCE, SUMS, Scratch, assert_windows, events, final_table, millis};

/// Runs the steps at two settings, and has each output checked.
fn run(steps: &str, records: &[(&str, i64, f64)], check: impl Fn(&Scratch)) {
    for (workers, batch_size) in [("1", "1"), ("3", "1000")] {
        let scratch = Scratch::new();
        scratch.write("p.toml", [SOURCE, steps].concat());
        scratch.write("in.jsonl", events(records));
        scratch.write("ops/first.wasm", mullion_sandbox::built_in("tumbling").unwrap());
        scratch.write("second.wasm", mullion_sandbox::built_in("stats").unwrap());
        let call = scratch.mullion([
            "run",
            "p.toml",
            "--output",
            "out",
            "--workers",
            workers,
            "--batch-size",
            batch_size,
        ]);
        call.run().succeeded();
        assert_eq!(scratch.read("out/dead-letters.jsonl"), "");
        check(&scratch);
    }
}

#[test]
fn a_window_s_rows_enter_the_next_window_at_their_last_millisecond() {
    let steps = r#"
        [steps.minutes]
        input = "sums"
        key = ["key"]
        window = { use = "tumbling", size = "1m" }
        aggregate = { use = "stats", field = "sum_value" }

        [steps.all]
        input = "minutes"
        window = { use = "tumbling", size = "1h" }
        aggregate = { use = "stats", field = "max_value" }
    "#;
    let records =
        [("a", 1, 1.0), ("a", 2, 2.0), ("b", 30, 4.0), ("a", 59, 8.0), ("a", 60, 16.0), ("b", 500, 32.0)];
    run(&[steps, SUMS].concat(), &records, |scratch| {
        let minutes = scratch.rows("out/minutes.jsonl");
        assert_windows(
            &minutes,
            "avg_value",
            &[("a", 0, 5.5), ("a", 60, 16.0), ("b", 0, 4.0), ("b", 480, 32.0)],
        );
        let all = scratch.rows("out/all.jsonl");
        assert!(all.len() == 1 && all[0]["count"] == 4 && all[0]["sum_value"] == 60.0, "{all:?}");
        assert_eq!(scratch.read("out/minutes.late.jsonl") + &scratch.read("out/all.late.jsonl"), "");
    });
}

#[test]
fn several_aggregates_share_a_row_under_their_prefixes() {
    let steps = r#"
        [steps.both]
        key = ["key"]
        window = { use = "sliding", size = "20s", slide = "10s" }
        aggregate = [{ use = "stats", field = "value", prefix = "v_" }, { use = "stats", name = "n", prefix = "n_" }]
    "#;
    run(steps, &[("a", 1, 1.0), ("a", 2, 2.0), ("a", 11, 4.0)], |scratch| {
        let rows = scratch.rows("out/both.jsonl");
        assert_windows(&rows, "v_sum_value", &[("a", -10, 3.0), ("a", 0, 7.0), ("a", 10, 4.0)]);
        assert_windows(&rows, "n_count", &[("a", -10, 2.0), ("a", 0, 3.0), ("a", 10, 1.0)]);
        assert!(rows[0].get("count").is_none());
    });
}

#[test]
fn a_window_s_own_columns_take_a_prefix_too() {
    let steps = SUMS.replace(
        "\"tumbling\", size = \"10s\"",
        "\"calendar\", unit = \"day\", zone = \"Asia/Seoul\", prefix = \"local_\"",
    );
    run(&steps, &[("a", 15 * 3600, 1.0)], |scratch| {
        assert_eq!(scratch.rows("out/sums.jsonl")[0]["local_aggregation_date"], "1970-01-02");
    });
}

#[test]
fn records_that_a_filter_drops_reach_no_window_but_still_move_time() {
    let filter =
        "input = \"small\"\n[steps.small]\ntransform = { use = \"filter\", field = \"value\", max = 10 }";
    run(
        &[SUMS, filter].concat(),
        &[("a", 1, 1.0), ("a", 2, 50.0), ("a", 3, 2.0), ("b", 20, 99.0), ("a", 4, 4.0)],
        |scratch| {
            assert_windows(&scratch.rows("out/sums.jsonl"), "sum_value", &[("a", 0, 3.0)]);
            assert_eq!(scratch.rows("out/small.jsonl").len(), 3);
            let late = scratch.rows("out/sums.late.jsonl");
            assert!(late.len() == 1 && millis(&late[0]["ts"]) == 4000, "{late:?}");
        },
    );
}

#[test]
fn withdrawals_are_carried_round_a_filter_and_a_dropped_replacement_withdraws_its_row() {
    let steps = r#"
        [steps.visits]
        key = ["key"]
        window = { use = "session", gap = "10s" }
        aggregate = { use = "stats", field = "value" }
        allowed_lateness = "1m"

        [steps.small]
        input = "visits"
        transform = { use = "filter", field = "sum_value", max = 10 }
    "#;
    let scratch = Scratch::new();
    scratch.write("p.toml", [SOURCE, steps].concat());
    let mut run = scratch.mullion(["run", "p.toml", "--input", "-", "--output", "out"]).spawn();
    run.feed(events(&[("a", 0, 1.0), ("b", 1, 1.0), ("a", 18, 2.0), ("c", 30, 1.0)]));
    run.wait_until("three sessions", |_| scratch.rows_so_far("out/small.jsonl").len() == 3);
    // The first joins both sessions of `a`. The second keeps the bounds of `b`, and lifts it past the filter.
    run.feed(events(&[("a", 9, 4.0), ("b", 1, 50.0)])).finish().succeeded();

    assert_windows(
        &scratch.rows("out/visits.jsonl"),
        "sum_value",
        &[("a", 0, 7.0), ("b", 1, 51.0), ("c", 30, 1.0)],
    );
    let small = scratch.rows("out/small.jsonl");
    assert_windows(&small, "sum_value", &[("a", 0, 7.0), ("c", 30, 1.0)]);
    assert_eq!(small.iter().filter(|row| row["_op"] == "delete").count(), 3);
}

#[test]
fn a_row_that_a_filter_never_let_through_is_not_withdrawn_after_it() {
    let steps = r#"
        [steps.visits]
        key = ["key"]
        window = { use = "session", gap = "10s" }
        aggregate = { use = "stats", field = "value" }
        allowed_lateness = "1m"

        [steps.large]
        input = "visits"
        transform = { use = "filter", field = "sum_value", min = 5 }
    "#;
    run(
        steps,
        &[("a", 0, 1.0), ("b", 1, 1.0), ("a", 18, 2.0), ("c", 30, 1.0), ("a", 9, 4.0), ("b", 1, 1.0)],
        |scratch| {
            assert_windows(&scratch.rows("out/large.jsonl"), "sum_value", &[("a", 0, 7.0)]);
        },
    );
}

#[test]
fn a_path_works_in_place_of_a_built_in_s_name() {
    let steps = SUMS.replace("tumbling", "ops/first.wasm").replace("stats", "second.wasm");
    run(&steps, &[("a", 1, 1.0), ("a", 2, 2.0), ("a", 11, 4.0)], |scratch| {
        assert_windows(&scratch.rows("out/sums.jsonl"), "sum_value", &[("a", 0, 3.0), ("a", 10, 4.0)]);
    });
}

#[test]
fn key_columns_never_run_together() {
    let steps = SUMS.replace("[\"key\"]", "[\"key\", \"value\"]");
    run(&steps, &[("a", 1, 11.0), ("a1", 2, 1.0), ("a", 3, 11.0), ("", 4, 11.0)], |scratch| {
        let table = final_table(&scratch.rows("out/sums.jsonl"), &["key", "value"]);
        assert_eq!(table.values().map(|row| &row["count"]).collect::<Vec<_>>(), [1, 2, 1]);
    });
}

#[test]
fn a_pipeline_without_steps_gives_its_decoded_records() {
    run("", &[("a", 2, 1.0), ("b", 1, 2.0)], |scratch| {
        let mut values: Vec<_> =
            scratch.rows("out/source.jsonl").iter().map(|row| row["value"].to_string()).collect();
        values.sort();
        assert_eq!(values, ["1.0", "2.0"]);
    });
}
