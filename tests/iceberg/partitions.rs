//! Partitionings that other writers make, and change.

use serde_json::{Value, json};

use crate::rig::Lake;

const UPSERT: &str = "primary_key = 'key'\nupkeep.compact_at = 2";

fn keys_where(lake: &Lake, condition: &str) -> Vec<Value> {
    lake.read(json!({ "where": condition })).iter().map(|row| row["key"].clone()).collect()
}

#[test]
fn partition_fields_keep_their_values_whatever_their_names() {
    for name in ["app-id", "앱"] {
        let lake = Lake::new();
        lake.adopt(json!([{ "name": name, "type": "string" }]), json!({ "partition_by": [name] }));
        let row = |key: &str, app: &str| json!({ "key": key, name: app });
        lake.call("append", json!({ "rows": [row("a", "x"), row("b", "x"), row("c", "y")] }));
        lake.pipeline_of(&format!("'{name}' = 'string'"), UPSERT);
        for key in ["a", "d"] {
            lake.on_rows(json!([row(key, "x")])).run().succeeded();
            lake.assert_compacted();
        }
        assert_eq!(lake.data_files(&["partition", "rows"]), json!([[["x"], 3], [["y"], 1]]));
        assert_eq!(keys_where(&lake, &format!("\"{name}\" = 'y'")), ["c"]);
        let plan = lake.java("plan", &[]).to_string();
        assert!(plan.contains("=x\",3,0]") && plan.contains("=y\",1,0]"), "{plan}");
    }
}

#[test]
fn a_partition_by_a_nested_field_is_not_taken_for_one_by_a_column_of_its_name() {
    let lake = Lake::with(UPSERT);
    let device = json!({ "type": "struct", "fields": [{ "id": 9, "name": "key", "type": "string", "required": false }] });
    lake.adopt(json!([{ "name": "device", "type": device }]), json!({ "partition_by": ["device.key"] }));
    let row = |key: &str, device: &str| json!({ "key": key, "device": { "key": device } });
    lake.call("append", json!({ "rows": [row("a", "x"), row("b", "x"), row("c", "y")] }));
    lake.on(&[("a", 0, 1.0)]).run().succeeded();
    lake.on(&[("c", 0, 1.0)]).run().succeeded();
    assert_eq!(lake.columns(&["key", "device"]), json!([["a", null], ["b", { "key": "x" }], ["c", null]]));
    assert_eq!(lake.java("plan", &[]), json!([["device.key=null", 2, 0], ["device.key=x", 2, 1]]));
}

#[test]
fn a_partition_by_a_decimal_works_and_one_by_a_uuid_is_refused_at_the_start() {
    let lake = Lake::with(UPSERT);
    lake.adopt(json!([{ "name": "price", "type": "decimal(5, 0)" }]), json!({ "partition_by": ["price"] }));
    lake.call("append", json!({ "rows": [{ "key": "a", "price": 7 }, { "key": "b", "price": -300 }] }));
    lake.alter(json!([["update_column", "price", "decimal(20, 0)"]]));
    lake.on(&[("a", 0, 1.0)]).run().succeeded();
    assert_eq!(lake.java("plan", &[]), json!([["price=-300", 1, 0], ["price=null", 1, 0]]));

    lake.alter(json!([["add_column", "device", "uuid"]]));
    lake.java("partition-by", &["device"]);
    lake.on(&[("c", 0, 1.0)]).run().exited(1, &["cannot write its partition field `device`"]);
    assert_eq!(lake.files("staging"), [""; 0]);
}

#[test]
fn bytes_can_be_truncated() {
    let lake = Lake::new();
    lake.pipeline_of("blob = 'bytes'", "primary_key = 'blob'\npartition_by = 'truncate(2, blob)'");
    let row = |key: &str, blob: &str| json!({ "key": key, "blob": blob });
    lake.on_rows(json!([row("a", "AP8B"), row("b", "AP8C"), row("c", "AQ==")])).run().succeeded();
    lake.on_rows(json!([row("d", "AP8C")])).run().succeeded();
    assert_eq!(lake.columns(&["key", "blob"]), json!([["a", "00ff01"], ["c", "01"], ["d", "00ff02"]]));
    assert_eq!(lake.data_files(&["partition", "rows"]), json!([[["00ff"], 1], [["00ff"], 2], [["01"], 1]]));
}

#[test]
fn hours_may_be_added_beside_days() {
    let lake = Lake::with(&format!("{UPSERT}\npartition_by = 'day(ts)'"));
    lake.on(&[("a", 0, 1.0), ("b", 3600, 2.0)]).run().succeeded();
    lake.java("partition-by-hour", &["ts"]);
    lake.on(&[("a", 90_000, 10.0)]).run().succeeded();
    lake.on(&[("c", 90_001, 3.0)]).run().succeeded();
    lake.assert_compacted();
    assert_eq!(lake.columns(&["key", "value"]), json!([["a", 10.0], ["b", 2.0], ["c", 3.0]]));
    assert_eq!(lake.describe()["partitioning"], json!(["day(ts)", "hour(ts)"]));
    let plan = json!([["ts_day=1970-01-01", 2, 1], ["ts_day=1970-01-02/ts_hour=1970-01-02-01", 2, 0]]);
    assert_eq!(lake.java("plan", &[]), plan);
}

#[test]
fn deletes_stay_with_their_files_when_a_partition_column_is_widened_dropped_and_forgotten() {
    let lake = Lake::new();
    lake.pipeline_of("n = 'int'", "primary_key = 'key'\npartition_by = 'n'\ntypes.n = 'int'");
    lake.on_rows(json!(["a", "b", "c"].map(|key| json!({ "key": key, "n": 1 })))).run().succeeded();
    lake.alter(json!([["update_column", "n", "long"]]));
    lake.on_rows(json!([{ "key": "a", "n": 2, "value": 1 }])).run().succeeded();
    lake.java("drop-partition-field", &["n"]);
    lake.java("drop-column", &["n"]);
    lake.pipeline("", "source", UPSERT);
    lake.on(&[("d", 0, 4.0)]).run().succeeded();
    lake.java("forget-history", &[]);
    lake.on(&[("b", 0, 2.0)]).run().succeeded();
    lake.assert_compacted();
    assert_eq!(lake.scan(&["key", "value"]), json!([["a", 1.0], ["b", 2.0], ["c", 0.0], ["d", 4.0]]));
}

#[test]
fn a_former_partition_column_may_be_dropped() {
    for upkeep in [None, Some("forget-history"), Some("rewrite-data-manifests")] {
        let lake = Lake::new();
        lake.pipeline_of("region = 'string'", "primary_key = 'key'\npartition_by = 'region'");
        let row = |key: &str, region: &str| json!({ "key": key, "region": region });
        let rows = json!([
            row("a", "eu"),
            row("b", "eu"),
            row("c", "eu"),
            row("d", "us"),
            row("e", "us"),
            row("f", "eu")
        ]);
        lake.on_rows(rows).run().succeeded();
        lake.on_rows(json!([row("a", "us")])).run().succeeded();
        lake.java("drop-partition-field", &["region"]);
        lake.java("drop-column", &["region"]);
        lake.pipeline("", "source", UPSERT);
        lake.on(&[("g", 0, 7.0)]).run().succeeded();
        if let Some(upkeep) = upkeep {
            lake.java(upkeep, &[]);
        }
        let ended = lake.on(&[("b", 0, 2.0), ("d", 0, 4.0)]).run();
        assert!(!ended.succeeded().stderr.contains("WARN"), "{}", ended.stderr);
        let rows =
            json!([["a", 0.0], ["b", 2.0], ["c", 0.0], ["d", 4.0], ["e", 0.0], ["f", 0.0], ["g", 7.0]]);
        assert_eq!(lake.scan(&["key", "value"]), rows, "{upkeep:?}");
        if upkeep != Some("rewrite-data-manifests") {
            assert_eq!(lake.java("plan", &[]), json!([["", 3, 0], ["region=eu", 2, 0], ["region=us", 2, 0]]));
        }
    }
}
