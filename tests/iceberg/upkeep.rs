//! Compaction and expiry.

use std::collections::BTreeMap;

use mullion_harness::{SUMS, events};
use serde_json::{Value, json};

use crate::rig::{EVERY, LATEST, Lake, columns, commit, len};

fn as_rows(model: &BTreeMap<String, f64>) -> Value {
    let rows: Vec<_> = model.iter().map(|(key, value)| json!({ "key": key, "value": value })).collect();
    columns(&rows, &["key", "value"])
}

#[test]
fn files_and_snapshots_stay_bounded_and_every_kept_snapshot_is_whole() {
    let upkeep = "upkeep = { keep_snapshots = 6, compact_at = 4 }";
    let lake = Lake::with(&format!("{LATEST}\npartition_by = 'bucket(2, key)'\n{upkeep}"));
    let (mut random, mut model, mut history) = (fastrand::Rng::with_seed(6), BTreeMap::new(), Vec::new());
    let (mut run, mut tagged) = (lake.live().spawn(), Value::Null);
    for round in 0..60 {
        let keys: Vec<String> = (0..12).map(|_| format!("k{}", random.u32(..150))).collect();
        commit(&mut run, &keys.iter().map(|key| (key.as_str(), 0, f64::from(round))).collect::<Vec<_>>());
        model.extend(keys.into_iter().map(|key| (key, f64::from(round))));
        history.push(as_rows(&model));
        if round == 9 {
            run.finish().succeeded();
            tagged = lake.call("tag", json!({}));
            run = lake.live().spawn();
        }
    }
    assert!(!run.finish().succeeded().stderr.contains("WARN"), "{}", run.stderr());

    let table = lake.describe();
    let count = |name: &str| table[name].as_u64().unwrap();
    assert!(count("data_files") <= 6 && count("delete_files") <= 6 && count("manifests") <= 16, "{table:#}");
    assert_eq!((len(&table["snapshots"]), &table["snapshots"][0]), (7, &tagged));
    assert!(table["operations"].as_array().unwrap().contains(&json!("replace")));
    assert!(lake.files("metadata").iter().filter(|file| file.ends_with(".json")).count() <= 21);
    lake.assert_tidy();

    let at = |snapshot: &Value| columns(&lake.read(json!({ "snapshot": snapshot })), &["key", "value"]);
    assert_eq!(at(&tagged), history[9]);
    let mut round = history.len();
    for index in (1..7).rev() {
        assert_eq!(at(&table["snapshots"][index]), history[round - 1]);
        round -= usize::from(table["operations"][index] != "replace");
    }
}

#[test]
fn manifests_are_merged_where_each_commit_brings_a_partition() {
    let lake = Lake::with(&format!("{EVERY}\npartition_by = 'hour(ts)'\nupkeep = {{ keep_snapshots = 2 }}"));
    let mut run = lake.live().spawn();
    (0..40).for_each(|hour| commit(&mut run, &[("a", hour * 3600, 1.0)]));
    run.finish().succeeded();
    let table = lake.describe();
    assert!(table["data_files"] == 40 && table["manifests"].as_u64().unwrap() <= 12, "{table:#}");
    assert_eq!(lake.read(json!({})).len(), 40);
    lake.assert_tidy();
}

#[test]
fn checkpoints_with_nothing_to_write_commit_nothing() {
    let lake = Lake::new();
    lake.pipeline(SUMS, "sums", EVERY);
    let mut run = lake.live().spawn();
    commit(&mut run, &[("a", 1, 1.0), ("a", 11, 1.0)]);
    let (files, checkpoints) =
        (lake.files("metadata"), |log: String| log.matches("checkpoint complete").count());
    for _ in 0..20 {
        let before = checkpoints(run.stderr());
        run.feed(events(&[("a", 12, 1.0)]))
            .wait_until("a checkpoint", |run| checkpoints(run.stderr()) > before);
    }
    assert_eq!(lake.describe()["operations"], json!(["append"]));
    assert_eq!(lake.files("metadata"), files);
}

#[test]
fn a_withdrawal_of_a_row_that_the_table_never_had_commits_nothing() {
    let lake = Lake::new();
    let steps = format!(
        "{SUMS}allowed_lateness = '1m'\n[steps.big]\ninput = 'sums'\n\
         transform = {{ use = 'filter', field = 'sum_value', min = 100 }}"
    );
    lake.pipeline(&steps, "big", EVERY);
    let records = [("a", 1, 1.0), ("a", 11, 1.0), ("a", 2, 1.0)];
    lake.on(&records).args(["--batch-size", "1"]).run().succeeded();
    assert_eq!(lake.describe()["snapshots"], json!([]));
    lake.assert_tidy();
}

#[test]
fn no_snapshot_expires_that_the_sink_or_the_table_wants_kept() {
    for settings in [
        "upkeep = false",
        "upkeep = { keep_snapshots = 1, keep_for = '1h' }",
        "upkeep = { keep_snapshots = 1 }\ntable_properties = { gc.enabled = false }",
        "upkeep = { keep_snapshots = 1 }\ntable_properties = { history.expire.min-snapshots-to-keep = 3 }",
    ] {
        let lake = Lake::with(&format!("{LATEST}\n{settings}"));
        let mut run = lake.live().spawn();
        (0..3).for_each(|round| commit(&mut run, &[("a", round, 1.0)]));
        assert_eq!(len(&lake.describe()["snapshots"]), 3, "{settings}");
    }
}
