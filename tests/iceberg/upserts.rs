//! Appends, replacements and withdrawals.

use mullion_harness::{SOURCE, SUMS, Signal, events};
use serde_json::{Value, json};

use crate::rig::{COMMITTED, EVERY, LATEST, Lake, STATE, columns, commit};

#[test]
fn a_key_that_is_updated_twice_between_commits_has_one_row() {
    let lake = Lake::new();
    lake.pipeline(&format!("{SUMS}allowed_lateness = '1m'"), "sums", "");
    let records = [("a", 1, 1.0), ("b", 12, 5.0), ("a", 2, 2.0), ("a", 3, 4.0)];
    lake.on(&records).args(["--batch-size", "1"]).run().succeeded();
    let rows = lake.columns(&["key", "window_start", "window_end", "sum_value"]);
    assert_eq!(rows, json!([["a", 0, 10_000, 7.0], ["b", 10_000, 20_000, 5.0]]));
    let table = lake.describe();
    assert_eq!((&table["version"], &table["operations"]), (&json!(2), &json!(["append"])));
    assert_eq!(table["primary_key"], json!(["key", "window_end", "window_start"]));
    lake.assert_tidy();
}

#[test]
fn a_later_commit_replaces_a_row_by_a_position_delete() {
    let lake = Lake::with(LATEST);
    let mut run = lake.live().spawn();
    commit(&mut run, &[("a", 1, 1.0), ("b", 1, 2.0), ("c", 1, 3.0)]);
    commit(&mut run, &[("b", 2, 20.0)]);
    // This leaves nothing of the second file, which goes whole.
    commit(&mut run, &[("b", 3, 200.0)]);
    run.finish().succeeded();
    assert_eq!(lake.columns(&["key", "value"]), json!([["a", 1.0], ["b", 200.0], ["c", 3.0]]));
    let table = lake.describe();
    assert_eq!(table["operations"], json!(["append", "overwrite", "overwrite"]));
    assert_eq!((&table["data_files"], &table["position_deletes"]), (&json!(2), &json!(1)));
}

#[test]
fn a_late_record_that_joins_two_sessions_withdraws_both() {
    let lake = Lake::new();
    let step = "[steps.visits]\nkey = ['key']\nwindow = { use = 'session', gap = '10s' }\n\
                aggregate = { use = 'stats' }\nallowed_lateness = '1h'";
    lake.pipeline(
        step,
        "visits",
        &format!("{EVERY}\npartition_by = 'bucket(2, key)'\nwindow_end = 'inclusive'"),
    );
    let sessions = || lake.columns(&["key", "window_start", "window_end", "count"]);
    let mut run = lake.live().spawn();
    commit(&mut run, &[("a", 0, 1.0), ("b", 1, 1.0), ("a", 15, 1.0), ("z", 100, 1.0)]);
    assert_eq!(sessions(), json!([["a", 0, 9_999, 1], ["a", 15_000, 24_999, 1], ["b", 1_000, 10_999, 1]]));
    commit(&mut run, &[("a", 8, 1.0)]);
    assert_eq!(sessions(), json!([["a", 0, 24_999, 3], ["b", 1_000, 10_999, 1]]));
}

#[test]
fn a_traveller_who_lives_one_date_twice_has_one_row_for_it() {
    let lake = Lake::new();
    let source = SOURCE.replace("value = ", "zone = 'string'\nvalue = ");
    let step = "[steps.days]\nkey = ['key']\nwindow = { use = 'calendar', unit = 'day', zone_field = 'zone' }\n\
                aggregate = { use = 'stats' }";
    let settings =
        format!("{EVERY}\nprimary_key = ['key', 'aggregation_date']\npartition_by = 'aggregation_date'");
    lake.scratch.write("pipeline.toml", format!("{source}{step}{}", lake.sink("days", &settings)));
    let sample = |key: &str, time: &str, zone: &str| {
        format!("{}\n", json!({ "key": key, "ts": time, "zone": zone, "value": 1 }))
    };
    let days = || {
        let rows = lake.read(json!({ "where": "key = 'a'" }));
        columns(&rows, &["aggregation_date", "window_start", "window_end", "count"])
    };
    let mut run = lake.live().spawn();
    run.feed(sample("a", "2025-11-17T03:00:00Z", "Asia/Seoul") + &sample("z", "2025-11-17T16:00:00Z", "UTC"));
    run.wait_for_log(COMMITTED);
    assert_eq!(days(), json!([["2025-11-17", 1_763_305_200_000_i64, 1_763_391_600_000_i64, 1]]));
    run.feed(sample("a", "2025-11-17T20:00:00Z", "America/Los_Angeles")).finish().succeeded();
    // Los Angeles is 17 hours behind Seoul.
    assert_eq!(
        days(),
        json!([["2025-11-17", 1_763_305_200_000_i64, 1_763_391_600_000_i64 + 17 * 3_600_000, 2]])
    );
}

#[test]
fn a_row_that_moves_to_another_partition_leaves_the_first() {
    let lake = Lake::with(&format!("{LATEST}\npartition_by = ['day(ts)', 'truncate(1, key)']"));
    lake.on(&[("ab", 0, 1.0), ("ac", 1, 2.0), ("b", 2, 3.0)]).run().succeeded();
    lake.on(&[("ab", 86_400, 10.0)]).run().succeeded();
    assert_eq!(lake.columns(&["key", "value"]), json!([["ab", 10.0], ["ac", 2.0], ["b", 3.0]]));
    assert_eq!(lake.describe()["partitioning"], json!(["day(ts)", "truncate[1](key)"]));
}

#[test]
fn odd_partition_values_stay_values() {
    let long = "x".repeat(600);
    let keys = ["", " a b ", "../../up", "/", "a/b=c", "%2F", "null", "심박수", "قلب", "#?\\\"\n", &long];
    let lake = Lake::new();
    let source = SOURCE.replace("key = \"string\"", "'키 1' = { type = 'string', from = 'key' }");
    let settings = "primary_key = ['키 1', 'ts']\npartition_by = '키 1'";
    lake.scratch.write("pipeline.toml", source + &lake.sink("source", settings));
    let records: Vec<_> = keys.iter().flat_map(|&key| [(key, 1, 1.0), (key, 2, 2.0)]).collect();
    lake.on(&records).run().succeeded();
    lake.on(&keys.map(|key| (key, 2, 20.0))).run().succeeded();

    let expected =
        keys.iter().flat_map(|key| [1.0, 20.0].map(|value| json!({ "키 1": key, "value": value })));
    assert_eq!(lake.columns(&["키 1", "value"]), columns(&expected.collect::<Vec<_>>(), &["키 1", "value"]));
    assert_eq!(lake.read(json!({ "where": "\"키 1\" = 'a/b=c'" })).len(), 2);
    lake.assert_tidy();
}

#[test]
fn a_null_is_a_key_and_a_partition_like_any_other() {
    let lake = Lake::new();
    let source = SOURCE.replace("key = \"string\"", "key = { type = 'string', optional = true }");
    lake.scratch
        .write("pipeline.toml", source + &lake.sink("source", "primary_key = 'key'\npartition_by = 'key'"));
    for value in [1.0, 2.0] {
        let keyless = json!({ "ts": 0, "value": value });
        lake.live().spawn().feed(format!("{keyless}\n{}", events(&[("", 0, value)]))).finish().succeeded();
    }
    assert_eq!(lake.columns(&["key", "value"]), json!([["", 2.0], [null, 2.0]]));
}

#[test]
fn keys_are_found_in_a_table_whose_index_does_not_fit_in_memory() {
    let lake = Lake::with("primary_key = 'key'\nfile_size = '16KiB'");
    let keys: Vec<String> = (0..30_000).map(|number| format!("k{number}")).collect();
    for (step, value) in [(1, 1.0), (10, 2.0), (15, 4.0)] {
        let records: Vec<_> = keys.iter().step_by(step).map(|key| (key.as_str(), 0, value)).collect();
        lake.on(&records).args(["--memory", "4MiB"]).run().succeeded();
    }
    let rows = lake.read(json!({}));
    let count = |value: f64| rows.iter().filter(|row| row["value"] == value).count();
    assert_eq!([1.0, 2.0, 4.0].map(count), [26_000, 2_000, 2_000]);
    assert!(
        lake.describe()["data_files"].as_u64().unwrap() > 3,
        "the first run should have filled several files"
    );
}

#[test]
fn rows_wait_for_commit_every_and_a_stop_delivers_them() {
    let lake = Lake::with("commit_every = '1h'");
    let mut run = lake.live().args(STATE).spawn();
    for (count, key) in [(1, "a"), (2, "b")] {
        run.feed(events(&[(key, 0, 1.0)]))
            .wait_until("staged rows", |_| lake.files("staging").len() == count);
    }
    assert_eq!(lake.read(json!({})), Vec::<Value>::new());
    run.end_with(Signal::TERM).succeeded();
    assert_eq!(lake.columns(&["key"]), json!([["a"], ["b"]]));
    assert_eq!(lake.describe()["operations"], json!(["append"]));
    lake.assert_tidy();
}

#[test]
fn rows_are_delivered_when_their_time_comes_though_no_more_follow() {
    let lake = Lake::with("commit_every = '500ms'");
    let mut run = lake.live().spawn();
    commit(&mut run, &[("a", 0, 1.0)]);
    commit(&mut run, &[("a", 0, 1.0)]);
    assert_eq!(lake.columns(&["key"]), json!([["a"], ["a"]]));
}

#[test]
fn another_writer_may_add_rewrite_and_repartition_between_commits() {
    let lake = Lake::with(LATEST);
    let mut run = lake.live().spawn();
    commit(&mut run, &[("a", 0, 1.0), ("b", 0, 2.0), ("c", 0, 3.0)]);
    commit(&mut run, &[("a", 0, 10.0)]);
    lake.call("rewrite", json!({}));
    lake.call("append", json!({ "rows": [{ "key": "d", "value": 4.0 }, { "key": "e", "value": 5.0 }] }));
    lake.call("repartition", json!({ "column": "key" }));
    commit(&mut run, &[("b", 0, 20.0), ("d", 0, 40.0)]);
    commit(&mut run, &[("c", 0, 30.0), ("d", 0, 400.0)]);
    let rows = json!([["a", 10.0], ["b", 20.0], ["c", 30.0], ["d", 400.0], ["e", 5.0]]);
    assert_eq!(lake.columns(&["key", "value"]), rows);
}
