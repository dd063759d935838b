//! A table's own settings, and Iceberg's defaults in a table that Mullion has not created.

use serde_json::{Value, json};

use crate::rig::{EVERY, Lake, commit, len};

fn adopted(settings: &str, properties: Value) -> Lake {
    let lake = Lake::with(&format!("{EVERY}\n{settings}"));
    lake.adopt(json!([]), json!({ "properties": properties }));
    lake
}

fn commit_times(lake: &Lake, count: i64) {
    let mut run = lake.live().spawn();
    (0..count).for_each(|round| commit(&mut run, &[("a", round, 1.0)]));
    run.finish().succeeded();
}

#[test]
fn no_metadata_file_is_deleted_unless_the_table_allows_it() {
    for gc in ["false", "true"] {
        let lake = adopted("", json!({ "gc.enabled": gc, "write.metadata.previous-versions-max": "1" }));
        let first = lake.files("metadata");
        commit_times(&lake, 3);
        assert!(first.iter().all(|file| lake.files("metadata").contains(file)), "gc.enabled = {gc}");
        assert_eq!(lake.describe()["properties"].get("write.metadata.delete-after-commit.enabled"), None);
    }
}

#[test]
fn snapshots_stay_for_five_days_unless_the_table_or_the_sink_names_an_age() {
    for (settings, properties, kept) in [
        ("", json!({ "write.metadata.previous-versions-max": "20" }), 4),
        ("", json!({ "history.expire.max-snapshot-age-ms": "1" }), 1),
        ("upkeep.keep_for = '0s'", json!({}), 1),
    ] {
        let lake = adopted(&format!("upkeep.keep_snapshots = 1\n{settings}"), properties);
        lake.call("append", json!({ "rows": [{ "key": "theirs" }] }));
        commit_times(&lake, 2);
        commit_times(&lake, 1);
        assert_eq!(len(&lake.describe()["snapshots"]), kept, "{settings}");
    }
}

#[test]
fn tags_and_branches_expire_as_they_or_the_table_say() {
    let properties =
        json!({ "history.expire.max-ref-age-ms": "1", "history.expire.max-snapshot-age-ms": "1" });
    let lake = adopted("upkeep.keep_snapshots = 1", properties);
    let (day, brief) = (json!({ "max_ref_age_ms": 86_400_000 }), json!({}));
    let two = json!({ "max_ref_age_ms": 86_400_000, "min_snapshots_to_keep": 2 });
    for (kind, name, retention) in
        [("tag", "kept", &day), ("tag", "old", &brief), ("branch", "stale", &brief), ("branch", "work", &two)]
    {
        lake.call("append", json!({ "rows": [{ "key": name }] }));
        lake.call("refer", json!({ "kind": kind, "name": name, "retention": retention }));
    }
    let before = lake.describe()["snapshots"].clone();
    commit_times(&lake, 1);
    let table = lake.describe();
    assert_eq!(table["references"], json!(["kept", "main", "work"]));
    assert_eq!(table["snapshots"].as_array().unwrap()[..3], [0, 2, 3].map(|index| before[index].clone()));
    assert_eq!((len(&table["snapshots"]), lake.read(json!({})).len()), (4, 5));
}

#[test]
fn a_manifest_has_only_the_metrics_that_the_table_wants() {
    let key = "abcdefghijklmnopqrstuvwxyz";
    let (default, of_key) = ("write.metadata.metrics.default", "write.metadata.metrics.column.key");
    let bounds = |key: &str| json!({ "key": key, "ts": 0, "value": 1.5 });
    let all = ["key", "ts", "value"];
    for (properties, expected) in [
        (json!({ default: "none" }), json!([[], {}, {}])),
        (json!({ default: "counts", of_key: "full" }), json!([all, { "key": key }, { "key": key }])),
        (
            json!({ default: "none", of_key: "truncate(2)" }),
            json!([["key"], { "key": "ab" }, { "key": "ac" }]),
        ),
        (json!({}), json!([all, bounds("abcdefghijklmnop"), bounds("abcdefghijklmnoq")])),
    ] {
        let lake = adopted("primary_key = ['key', 'ts']", properties);
        for value in [1.0, 1.5] {
            lake.on(&[(key, 0, value)]).run().succeeded();
        }
        assert_eq!(lake.data_files(&["counted", "lower", "upper"]), json!([expected]));
        assert_eq!(lake.read(json!({ "where": format!("key = '{key}'") })).len(), 1);
    }
}

#[test]
fn files_are_compressed_sized_and_listed_as_the_table_says() {
    let properties = json!({
        "write.parquet.compression-codec": "snappy",
        "write.target-file-size-bytes": "1",
        "commit.manifest-merge.enabled": "false",
    });
    let lake = adopted("", properties);
    commit_times(&lake, 10);
    assert_eq!(lake.data_files(&["codec"]), json!(vec![["SNAPPY"]; 10]));
    assert_eq!(lake.describe()["manifests"], 10);
}
