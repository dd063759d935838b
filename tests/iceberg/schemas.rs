//! Columns: new tables, existing ones, swaps, and settings that do not fit the rows.

use std::net::TcpListener;

use mullion_harness::{SOURCE, SUMS, events};
use serde_json::json;

use crate::rig::{EVERY, Lake, columns, commit};

#[test]
fn every_type_of_column_can_be_read_back_and_be_a_key_and_a_partition() {
    let lake = Lake::new();
    let fields = "n = 'int'\nsmall = 'int'\nflag = 'bool'\nday = 'date'\nblob = 'bytes'\nvalue = ";
    let settings = "primary_key = ['key', 'n', 'small', 'flag', 'day', 'blob', 'local']\n\
                    partition_by = ['small', 'flag', 'month(day)', 'bucket(3, blob)', 'year(local)']\n\
                    copy = { local = 'ts', rough = 'value' }\n\
                    types = { small = 'int', local = 'timestamp', rough = 'float' }";
    lake.scratch.write("pipeline.toml", SOURCE.replace("value = ", fields) + &lake.sink("source", settings));
    let mut row = json!({ "key": "a", "ts": -1, "n": i64::MIN, "small": -5, "flag": true, "day": "1969-12-31", "blob": "AP8=" });
    for value in [1.0, 0.5] {
        row["value"] = json!(value);
        lake.live().spawn().feed(format!("{row}\n")).finish().succeeded();
    }
    (row["blob"], row["local"], row["rough"]) = (json!("00ff"), json!(-1), json!(0.5));
    assert_eq!(lake.read(json!({})), [row.clone()]);
    let types = json!({
        "key": "string", "ts": "timestamptz", "n": "long", "small": "int", "flag": "boolean", "day": "date",
        "blob": "binary", "value": "double", "local": "timestamp", "rough": "float",
    });
    assert_eq!(lake.describe()["columns"], types);

    row["small"] = json!(1_i64 << 31);
    lake.live()
        .spawn()
        .feed(format!("{row}\n"))
        .finish()
        .exited(1, &["2147483648 does not fit the int column `small`"]);
}

#[test]
fn a_column_that_a_swap_brings_is_added_and_one_that_the_table_has_cannot_go() {
    let lake = Lake::new();
    let step = SUMS.replace(", field = \"value\"", "");
    lake.pipeline(&step, "sums", &format!("{EVERY}\nupkeep = {{ compact_at = 2 }}\nomit = ['_partial']"));
    let mut run = lake.live().daemon();
    commit(&mut run, &[("a", 1, 1.0), ("clock", 11, 0.0)]);
    run.ask(["swap", "sums", "stats", "--set", "field=value", "--reset-state"]).succeeded();
    run.feed(events(&[("a", 21, 5.0)])).finish().succeeded();
    let rows = lake.read(json!({ "where": "key = 'a'" }));
    assert_eq!(columns(&rows, &["window_start", "sum_value"]), json!([[0, null], [20_000, 5.0]]));

    lake.pipeline(SUMS, "sums", EVERY);
    let swap =
        ["swap", "sums.stats", "percentiles", "--set", "field=value", "--set", "at=[50]", "--reset-state"];
    lake.live().daemon().ask(swap).exited(1, &["count", "lake"]);
}

#[test]
fn rows_are_found_after_their_key_and_partition_column_is_widened() {
    let lake = Lake::new();
    let write = |settings: &str, rows: &[(i64, &str, f64)]| {
        let sink =
            lake.sink("source", &format!("primary_key = ['n', 'key']\npartition_by = 'n'\n{settings}"));
        lake.scratch.write("pipeline.toml", SOURCE.replace("value = ", "n = 'int'\nvalue = ") + &sink);
        let rows = rows
            .iter()
            .map(|(n, key, value)| format!("{}\n", json!({ "n": n, "key": key, "ts": 0, "value": value })));
        lake.live().spawn().feed(String::from_iter(rows)).finish().succeeded();
    };
    write("types.n = 'int'", &[(1, "a", 1.0), (1, "b", 2.0), (2, "a", 3.0)]);
    lake.call("widen", json!({ "column": "n" }));
    write("upkeep.compact_at = 2", &[(1, "a", 10.0), (1 << 31, "a", 4.0)]);
    let rows = json!([[1, "a", 10.0], [1, "b", 2.0], [2, "a", 3.0], [1_i64 << 31, "a", 4.0]]);
    assert_eq!(lake.columns(&["n", "key", "value"]), rows);
}

#[test]
fn the_first_row_that_is_cut_short_brings_a_column_for_its_mark() {
    let lake = Lake::new();
    lake.pipeline(&SUMS.replace("\"tumbling\", size = \"10s\"", "'count', size = 2"), "sums", "");
    lake.on(&[("a", 1, 1.0), ("a", 2, 2.0), ("a", 3, 4.0)]).run().succeeded();
    assert_eq!(lake.columns(&["sum_value", "_partial"]), json!([[3.0, null], [4.0, true]]));
}

#[test]
fn a_partial_row_is_marked_in_an_adopted_table_until_a_whole_one_replaces_it() {
    for (settings, expected) in [
        ("", json!([[1.0, true], [4.0, true], [6.0, null]])),
        ("primary_key = 'key'", json!([[4.0, true], [6.0, null]])),
    ] {
        let lake = Lake::new();
        let step = SUMS.replace("\"tumbling\", size = \"10s\"", "'count', size = 2");
        let columns = "omit = ['window_start', 'window_end', 'count', 'avg_value', 'stddev_value', \
                       'min_value', 'max_value', 'first_value', 'last_value']";
        lake.pipeline(&step, "sums", &format!("{settings}\nupkeep.compact_at = 2\n{columns}"));
        let fields = json!([{ "name": "sum_value", "type": "double" }, { "name": "key", "type": "string" }]);
        lake.call("create", json!({ "fields": fields }));
        lake.on(&[("a", 1, 1.0), ("b", 1, 4.0)]).run().succeeded();
        lake.on(&[("a", 2, 2.0), ("a", 3, 4.0)]).run().succeeded();
        lake.assert_compacted();
        assert_eq!(lake.columns(&["sum_value", "_partial"]), expected);
    }
}

#[test]
fn settings_that_leave_out_the_mark_of_a_partial_row_bring_a_warning() {
    let step = SUMS.replace("\"tumbling\", size = \"10s\"", "'count', size = 2");
    for (settings, mark) in [
        ("columns = ['key']", json!(null)),
        ("omit = '_partial'", json!(null)),
        ("columns = ['key', '_partial']", json!(true)),
    ] {
        let lake = Lake::new();
        lake.pipeline(&step, "sums", settings);
        let ended = lake.on(&[("a", 1, 1.0)]).run();
        assert_eq!(ended.succeeded().stderr.contains("rows are partial and look whole"), mark.is_null());
        assert_eq!(lake.columns(&["_partial"]), json!([[mark]]));
    }
}

#[test]
fn a_window_with_no_end_has_bounds_that_readers_can_show() {
    let lake = Lake::new();
    let step = SUMS.replace("\"tumbling\", size = \"10s\"", "'global'");
    lake.pipeline(&format!("{step}emit = 'updates'\nemit_every = '1s'"), "sums", "window_end = 'inclusive'");
    for value in [1.0, 2.0] {
        lake.on(&[("a", 1, value), ("a", 5, value)]).run().succeeded();
    }
    assert_eq!(lake.columns(&["key", "sum_value"]), json!([["a", 4.0]]));
}

#[test]
fn a_column_that_comes_between_runs_is_added_to_a_table_that_the_sink_has_written() {
    let lake = Lake::with("columns = ['value', 'key']");
    lake.on(&[("a", 1, 1.0)]).run().succeeded();
    assert_eq!(lake.describe()["columns"].to_string(), r#"{"value":"double","key":"string"}"#);
    lake.pipeline("", "source", "");
    lake.on(&[("b", 2, 1.0)]).run().succeeded();
    assert_eq!(lake.columns(&["key", "ts"]), json!([["a", null], ["b", 2000]]));
}

#[test]
fn a_table_that_does_not_fit_is_refused_with_every_difference() {
    let lake = Lake::with("");
    let fields = json!([
        { "name": "key", "type": "long" },
        { "name": "ts", "type": "timestamp" },
        { "name": "owner", "type": "string", "required": true },
    ]);
    lake.call("create", json!({ "fields": fields }));
    let before = lake.describe();
    let differences = [
        "db.rows: its schema does not fit",
        "`key` is long in the table, and string in the rows",
        "`ts` is timestamp in the table, and timestamptz in the rows (set types = { ts = \"timestamp\" })",
        "`value` (double) is in the rows, and not in the table",
        "`owner` is required, and the rows do not have it",
    ];
    lake.on(&[("a", 1, 1.0)]).run().exited(1, &differences);
    assert_eq!(lake.describe(), before);
}

#[test]
fn a_table_with_another_primary_key_or_format_is_refused() {
    let lake = Lake::with("primary_key = 'key'");
    lake.on(&[]).run().succeeded();
    lake.pipeline("", "source", "");
    lake.on(&[]).run().exited(1, &["its primary key is [\"key\"], and the sink's is []"]);
    lake.call("drop", json!({}));
    lake.call("create", json!({ "fields": [{ "name": "key", "type": "string" }], "version": 1 }));
    lake.on(&[]).run().exited(1, &["format version 2", "upgrade"]);
}

#[test]
fn a_table_that_fits_keeps_its_other_columns_through_compaction() {
    let lake = Lake::with("primary_key = 'key'\nomit = 'ts'\nupkeep = { compact_at = 2 }");
    let notes = json!({ "type": "list", "element-id": 9, "element": "string", "element-required": false });
    let fields = json!([
        { "name": "notes", "type": notes },
        { "name": "value", "type": "double" },
        { "name": "key", "type": "string", "required": true },
    ]);
    lake.call("create", json!({ "fields": fields }));
    lake.call(
        "append",
        json!({ "rows": [{ "key": "a", "notes": ["x"] }, { "key": "b", "notes": ["y", "z"] }] }),
    );
    lake.on(&[("a", 1, 1.0)]).run().succeeded();
    assert_eq!(lake.columns(&["key", "value", "notes"]), json!([["a", 1.0, null], ["b", null, ["y", "z"]]]));
    assert_eq!(lake.describe()["operations"], json!(["append", "overwrite", "replace"]));
}

#[test]
fn check_names_the_setting_that_does_not_fit() {
    let lake = Lake::new();
    for (settings, message) in [
        ("primary_key = ['kye']", "did you mean `key`?"),
        ("primary_key = ['key', 'key']", "names this column twice"),
        ("primary_key = []", "the table needs a primary key"),
        ("omit = ['window_start']", "the table needs `window_start` to find them"),
        ("omit = ['cuont']", "did you mean `count`?"),
        ("omit = 'count'\ncolumns = 'key'", "`columns` already says"),
        ("copy = { count = 'sum_value' }", "there already is a column `count`"),
        ("written_at = 'key'", "there already is a column `key`"),
        ("types = { key = 'int' }", "`key` cannot be written as int"),
        ("partition_by = 'day(key)'", "cannot partition by `day(key)`: the column is a string"),
        ("partition_by = 'bucket(0, key)'", "this is not a partition field"),
        ("partition_by = ['key', 'key']", "cannot partition by `key`"),
        ("upkeep = { keep_snapshots = 0 }", "at least 1"),
        ("table_properties = { format-version = 1 }", "format-version"),
        ("catalog = 'thrift://hive'", "must be a SQLite file"),
    ] {
        lake.pipeline(&format!("{SUMS}allowed_lateness = '1m'"), "sums", settings);
        lake.scratch.write("in.jsonl", "");
        lake.mullion(&["check", "pipeline.toml"]).run().exited(2, &[message, "pipeline.toml:", "help:"]);
    }
}

#[test]
fn check_connects_to_nothing_and_creates_nothing() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    server.set_nonblocking(true).unwrap();
    let (mut lake, address) = (Lake::new(), server.local_addr().unwrap());
    lake.scratch.write("in.jsonl", "");
    for catalog in ["new/catalog.db".into(), format!("http://{address}"), format!("postgres://{address}/db")]
    {
        lake.settings = format!("warehouse = 'new'\ncatalog = '{catalog}'");
        lake.pipeline("", "source", "");
        lake.mullion(&["check", "pipeline.toml"]).run().succeeded();
    }
    assert!(server.accept().is_err() && !lake.scratch.path("new").exists());
}
