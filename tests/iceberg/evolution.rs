//! Another writer changes a table's columns, or brings files of its own.

use mullion_harness::events;
use serde_json::json;

use crate::rig::{LATEST, Lake, STATE, commit, lines};

const COMPACT: &str = "upkeep.compact_at = 2";
const PLACE: &str = "lat = 'float'\nlon = 'float'";

#[test]
fn compaction_keeps_the_values_of_a_column_that_was_renamed_and_moved() {
    let lake = Lake::new();
    lake.pipeline_of(PLACE, COMPACT);
    lake.on_rows(json!([{ "key": "Seoul", "lat": 37.5, "lon": 127.0 }])).run().succeeded();
    lake.alter(json!([["rename_column", "lat", "latitude"], ["move_after", "latitude", "lon"]]));
    lake.pipeline_of("latitude = 'float'\nlon = 'float'", COMPACT);
    lake.on_rows(json!([{ "key": "Lima", "latitude": -12.0, "lon": -77.0 }])).run().succeeded();
    lake.assert_compacted();
    let rows = json!([["Lima", -12.0, -77.0], ["Seoul", 37.5, 127.0]]);
    assert_eq!(lake.columns(&["key", "latitude", "lon"]), rows);
}

#[test]
fn rows_are_found_by_key_columns_that_were_renamed_and_moved() {
    let lake = Lake::new();
    lake.pipeline_of("other = 'string'", "primary_key = ['key', 'other']");
    let rows = json!([{ "key": "a", "other": "b", "value": 1 }, { "key": "b", "other": "a", "value": 2 }]);
    lake.on_rows(rows).run().succeeded();
    lake.alter(json!([["rename_column", "other", "second"], ["move_before", "second", "key"]]));
    lake.pipeline_of("second = 'string'", "primary_key = ['second', 'key']");
    lake.on_rows(json!([{ "key": "a", "second": "b", "value": 10 }])).run().succeeded();
    assert_eq!(lake.columns(&["key", "second", "value"]), json!([["a", "b", 10.0], ["b", "a", 2.0]]));
}

#[test]
fn the_sink_follows_a_renamed_column_and_a_renamed_key() {
    let lake = Lake::with(&format!("{LATEST}\npartition_by = 'bucket(2, key)'"));
    let mut run = lake.live().spawn();
    commit(&mut run, &[("a", 0, 1.0), ("b", 0, 2.0), ("c", 0, 3.0)]);
    lake.alter(json!([["rename_column", "value", "amount"], ["rename_column", "key", "id"]]));
    commit(&mut run, &[("a", 0, 10.0)]);
    run.finish().exited(0, &["a column has been renamed, and the sink follows it"]);
    lake.on(&[("b", 0, 20.0)]).run().succeeded();
    assert_eq!(lake.columns(&["id", "amount"]), json!([["a", 10.0], ["b", 20.0], ["c", 3.0]]));
    assert_eq!(
        lake.describe()["columns"],
        json!({ "id": "string", "ts": "timestamptz", "amount": "double" })
    );
}

#[test]
fn staged_rows_follow_a_column_that_is_renamed_in_an_adopted_table_and_in_the_pipeline() {
    // The first release kept no record of the columns that it wrote.
    for record in [json!({}), json!({ "mullion.columns.test.lake": null })] {
        let lake = Lake::with("commit_every = '1h'");
        lake.adopt(json!([]), json!({}));
        lake.crash_with_waiting(events(&[("a", 0, 1.0)]));
        lake.call("set_properties", json!({ "properties": record }));
        lake.alter(json!([["rename_column", "value", "amount"]]));
        lake.pipeline("", "source", "copy.amount = 'value'\nomit = 'value'");
        lake.live().args(STATE).run().succeeded();
        assert_eq!(lake.read(json!({})), [json!({ "key": "a", "ts": 0, "amount": 1.0 })]);
    }
}

#[test]
fn a_name_that_has_gone_to_another_column_stops_the_run_until_the_user_decides() {
    let lake = Lake::new();
    lake.pipeline_of(PLACE, "");
    lake.on_rows(json!([{ "key": "a", "lat": 1, "lon": 2 }])).run().succeeded();
    lake.alter(json!([
        ["rename_column", "lat", "x"],
        ["rename_column", "lon", "lat"],
        ["rename_column", "x", "lon"]
    ]));
    let run = || lake.on_rows(json!([{ "key": "b", "lat": 3, "lon": 4 }])).run();
    run().exited(1, &["`lat` has been written to the column that is now `lon`", "mullion.columns.test.lake"]);
    lake.call("set_properties", json!({ "properties": { "mullion.columns.test.lake": null } }));
    run().succeeded();
    assert_eq!(lake.columns(&["key", "lat", "lon"]), json!([["a", 2.0, 1.0], ["b", 3.0, 4.0]]));
}

#[test]
fn a_dropped_column_comes_back_empty_and_a_dropped_key_stops_the_run() {
    let lake = Lake::with(&format!("primary_key = 'key'\n{COMPACT}"));
    lake.adopt(json!([]), json!({}));
    lake.on(&[("a", 0, 1.0)]).run().succeeded();
    lake.alter(json!([["delete_column", "value"]]));
    lake.on(&[("b", 0, 2.0)]).run().succeeded();
    lake.assert_compacted();
    assert_eq!(lake.columns(&["key", "value"]), json!([["a", null], ["b", 2.0]]));
    lake.alter(json!([["delete_column", "key"]]));
    lake.on(&[("b", 0, 3.0)]).run().exited(1, &["`key` is in the primary key, and has been dropped"]);
}

#[test]
fn staged_rows_go_to_columns_that_have_been_widened() {
    let lake = Lake::new();
    let settings = format!("primary_key = 'n'\npartition_by = 'n'\ncommit_every = '1h'\n{COMPACT}");
    lake.pipeline_of("n = 'int'", &format!("{settings}\ntypes = {{ n = 'int', value = 'float' }}"));
    lake.on_rows(json!([{ "n": 1, "key": "old" }, { "n": 2, "key": "b", "value": 0.25 }])).run().succeeded();
    lake.crash_with_waiting(lines(json!([{ "n": 1, "key": "a", "value": 0.5 }])));
    lake.alter(json!([["update_column", "n", "long"], ["update_column", "value", "double"]]));
    lake.pipeline_of("n = 'int'", &settings);
    lake.live()
        .args(STATE)
        .spawn()
        .feed(lines(json!([{ "n": 1_i64 << 40, "key": "c" }])))
        .finish()
        .succeeded();
    let rows = json!([[1, "a", 0.5], [1_i64 << 40, "c", 0.0], [2, "b", 0.25]]);
    assert_eq!(lake.columns(&["n", "key", "value"]), rows);
}

#[test]
fn compaction_follows_the_fields_of_structs_at_any_depth() {
    let lake = Lake::with(COMPACT);
    let pair = |id: i32| {
        let field = |id: i32, name: &str| json!({ "id": id, "name": name, "type": "int", "required": false });
        json!({ "type": "struct", "fields": [field(id, "x"), field(id + 1, "y")] })
    };
    let list = json!({ "type": "list", "element-id": 20, "element": pair(21), "element-required": false });
    let map = json!({ "type": "map", "key-id": 30, "key": "string", "value-id": 31, "value": pair(32), "value-required": false });
    let more = json!([{ "name": "one", "type": pair(10) }, { "name": "many", "type": list }, { "name": "named", "type": map }]);
    lake.adopt(more, json!({}));
    let point = json!({ "x": 1, "y": 2 });
    lake.call(
        "append",
        json!({ "rows": [{ "key": "a", "one": point, "many": [point, null], "named": { "k": point } }] }),
    );
    lake.alter(json!([
        ["delete_column", "one.x"],
        ["add_column", "one.z", "int"],
        ["rename_column", "many.element.x", "w"],
        ["move_after", "many.element.w", "many.element.y"],
        ["delete_column", "named.value.x"],
        ["add_column", "named.x", "int"],
        ["update_column", "named.value.y", "long"],
    ]));
    lake.on(&[("b", 0, 1.0)]).run().succeeded();
    lake.assert_compacted();
    let rows = json!([["a", { "y": 2, "z": null }, [{ "y": 2, "w": 1 }, null], [["k", { "y": 2, "x": null }]]], ["b", null, null, null]]);
    // PyIceberg reads a null list of structs as an empty one.
    assert_eq!(lake.query("FROM db.rows", &["key", "one", "many", "named"]), rows);
}

#[test]
fn a_file_without_field_ids_is_read_by_the_name_mapping_and_its_partition() {
    let lake = Lake::new();
    lake.adopt(json!([{ "name": "region", "type": "string" }]), json!({ "partition_by": ["region"] }));
    let rows = json!([{ "value": 1.0, "ts": "9999-12-31", "key": "a" }, { "value": 2.0, "ts": "1970-01-02", "key": "b" }]);
    lake.call("import_file", json!({ "rows": rows, "partition": ["eu"], "mapped": true }));
    lake.alter(json!([["rename_column", "value", "amount"]]));
    let settings =
        format!("primary_key = ['region', 'key']\ncopy.amount = 'value'\nomit = 'value'\n{COMPACT}");
    lake.pipeline_of("region = 'string'", &settings);
    lake.on_rows(json!([{ "region": "eu", "key": "b", "value": 20 }])).run().succeeded();
    lake.assert_compacted();
    let rows = json!([["eu", "a", 1.0, 253_402_214_400_000_i64], ["eu", "b", 20.0, 0]]);
    assert_eq!(lake.columns(&["region", "key", "amount", "ts"]), rows);

    lake.pipeline_of("region = 'string'\nnote = 'string'", &settings);
    lake.on_rows(json!([])).run().succeeded();
    let table = lake.describe();
    let mapping = table["properties"]["schema.name-mapping.default"].as_str().unwrap();
    assert!(mapping.ends_with(r#"{"field-id":5,"names":["note"]}]"#), "{mapping}");
}

#[test]
fn a_file_without_field_ids_or_a_name_mapping_is_not_guessed_at() {
    let lake = Lake::with(COMPACT);
    lake.adopt(json!([]), json!({}));
    let rows = json!([{ "name": "not the key", "ts": "1970-01-01", "weight": 1.0 }]);
    lake.call("import_file", json!({ "rows": rows, "partition": [], "mapped": false }));
    lake.on(&[("a", 0, 1.0)]).run().exited(0, &["compaction is put off", "no name mapping"]);
    assert_eq!(lake.describe()["operations"], json!(["append", "append"]));
}

#[test]
fn rows_that_another_writer_has_deleted_do_not_come_back() {
    let lake = Lake::with(&format!("primary_key = 'key'\n{COMPACT}"));
    lake.on(&[("a", 0, 1.0), ("b", 0, 2.0), ("c", 0, 3.0), ("d", 0, 4.0)]).run().succeeded();
    lake.call("delete", json!({ "key": "b", "by": "position" }));
    lake.on(&[("a", 0, 10.0)]).run().succeeded();
    lake.assert_compacted();
    assert_eq!(lake.columns(&["key", "value"]), json!([["a", 10.0], ["c", 3.0], ["d", 4.0]]));

    for key in ["c", "d"] {
        lake.call("delete", json!({ "key": key, "by": "equality" }));
    }
    lake.on(&[("d", 0, 40.0)]).run().succeeded();
    assert_eq!(
        lake.query("SELECT key, value FROM db.rows", &["key", "value"]),
        json!([["a", 10.0], ["d", 40.0]])
    );
}

#[test]
fn a_table_that_was_upgraded_from_version_1_keeps_its_rows() {
    let lake = Lake::with(&format!("primary_key = 'key'\n{COMPACT}"));
    lake.adopt(json!([]), json!({ "version": 1, "partition_by": ["ts"] }));
    lake.call("append", json!({ "rows": [{ "key": "a", "ts": 0 }, { "key": "b", "ts": 0, "value": 2 }] }));
    lake.call("upgrade", json!({}));
    lake.on(&[("a", 0, 1.0)]).run().succeeded();
    lake.assert_compacted();
    assert_eq!(lake.columns(&["key", "value"]), json!([["a", 1.0], ["b", 2.0]]));
}
