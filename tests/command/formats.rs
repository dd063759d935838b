//! What formats do that shows only in the whole process: standard output, warnings, and keys.

use mullion_harness::{SOURCE, SUMS, Scratch, events};
use serde_json::{Value, json};

const TWO_SINKS: &str = r#"
[sinks.one]
input = "source"
type = "stdout"

[sinks.two]
input = "source"
type = "stdout"
"#;

fn with_input(text: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("p.toml", [SOURCE, TWO_SINKS].concat());
    scratch.write("in.jsonl", text);
    scratch
}

#[test]
fn sinks_that_share_stdout_never_mix_within_a_line() {
    let key = "k".repeat(500);
    let scratch = with_input(&events(&(0..20_000).map(|time| (&*key, time, 1.0)).collect::<Vec<_>>()));
    let rows = scratch.mullion(["run", "p.toml", "--batch-size", "300"]).run().succeeded().rows();
    assert_eq!(rows.len(), 40_000);
    assert!(rows.iter().all(|row| row["key"] == *key));
}

#[test]
#[cfg(target_os = "linux")]
fn a_terminal_gets_a_table_for_each_sink() {
    let scratch = with_input(&events(&[("a\x1b[2J", 1, 1.5)]));
    let output = std::process::Command::new("script")
        .args(["-qec", r#""$BINARY" run p.toml 2>/dev/null"#, "/dev/null"])
        .env_clear()
        .envs([("BINARY", env!("CARGO_BIN_EXE_mullion")), ("NO_COLOR", "1")])
        .env("HOME", scratch.path(""))
        .current_dir(scratch.path(""))
        .output()
        .unwrap();
    let table = [
        "",
        "source",
        "key         ts                    value",
        "───────────────────────────────────────",
        r"a\u{1b}[2J  1970-01-01T00:00:01Z   1.50",
    ];
    assert_eq!(String::from_utf8(output.stdout).unwrap().lines().collect::<Vec<_>>(), table.repeat(2));
}

#[test]
fn a_number_that_was_hardly_meant_as_milliseconds_gets_one_warning() {
    for (number, hint, warnings) in [
        ("1709647620", "`unit = ", 1),
        ("20240305", "%Y%m%d", 1),
        ("20240305140700", "%Y%m%d%H%M%S", 1),
        ("45292", "a spreadsheet's count of days", 1),
        ("19787", "`unit = \"d\"`", 1),
        ("45000", "holds the time", 0),
        ("1709647620000", "holds the time", 0),
    ] {
        let scratch = with_input(&format!("{{\"key\":\"a\",\"ts\":{number},\"value\":1}}\n").repeat(3));
        let ended = scratch.mullion(["run", "p.toml", "--batch-size", "1"]).run();
        assert_eq!(ended.succeeded().stderr.matches(hint).count(), warnings, "{}", ended.stderr);
    }
}

#[test]
fn an_optional_field_that_never_has_a_value_gets_one_warning() {
    let fields = "[source.fields]\nwrong = { type = 'int', from = 'a.b', optional = true }\n\
                  rare = { type = 'int', optional = true }\n";
    let scratch =
        with_input("{\"key\":\"a\",\"ts\":0,\"value\":1}\n{\"key\":\"a\",\"ts\":0,\"value\":1,\"rare\":1}\n");
    scratch.write("p.toml", SOURCE.replace("[source.fields]\n", fields));
    let short = scratch.mullion(["run", "p.toml", "--batch-size", "1"]).run();
    short.exited(0, &["field `wrong` (from `a.b`) has no value in any of 2 rows"]);

    let mut run = scratch.mullion(["run", "p.toml", "--input", "-"]).spawn();
    let records = scratch.read("in.jsonl").repeat(500);
    run.feed(&records).wait_for_log("field `wrong`");
    for ended in [short, run.feed(&records).finish()] {
        assert_eq!(ended.stderr.matches("has no value").count(), 1, "{}", ended.stderr);
    }
}

#[test]
fn local_times_that_the_clocks_repeat_or_skip_get_one_warning() {
    let (repeat, skip) = ("2024-10-27T02:00:00.000, which is ambiguous", "clocks skipped");
    for (times, warnings) in [
        (["2024-10-27 01:59", "2024-10-27 02:00", "2024-10-27 02:30"], [1, 0]),
        (["2024-03-31 02:00", "2024-03-31 02:30", "2024-03-31 03:00"], [0, 1]),
        (["2024-10-27 01:59", "2024-10-27 02:00+01:00", "2024-10-27 03:00"], [0, 0]),
    ] {
        let scratch =
            with_input(&times.map(|ts| format!("{}\n", json!({"key": "a", "ts": ts, "value": 1}))).concat());
        scratch.write("p.toml", in_zone("Europe/Berlin"));
        let ended = scratch.mullion(["run", "p.toml", "--batch-size", "1"]).run();
        assert_eq!(
            [repeat, skip].map(|text| ended.succeeded().stderr.matches(text).count()),
            warnings,
            "{ended:?}"
        );
        assert_eq!(ended.stderr.matches("holds the local time").count(), warnings[0] + warnings[1]);
    }
}

fn in_zone(zone: &str) -> String {
    SOURCE.replace("\"timestamp\"", &format!("{{ type = 'timestamp', zone = '{zone}' }}"))
}

/// British Columbia's clocks stay at UTC-7 from 2026, which the built-in rules do not know.
#[test]
fn a_zone_with_no_file_follows_its_link_and_the_built_in_rules_get_one_warning() {
    let scratch = with_input("{\"key\":\"a\",\"ts\":\"2026-12-24 00:30\",\"value\":1}\n");
    let counts = [0u32, 0, 0, 0, 1, 4].map(u32::to_be_bytes);
    let offset = (-7 * 3600_i32).to_be_bytes();
    let tzif = [b"TZif".as_slice(), &[0; 16], counts.as_flattened(), &offset, b"\0\0MST\0"].concat();
    scratch.write("zones/America/Vancouver", tzif);
    scratch.write("zones/tzdata.zi", "# version 2999a\nL America/Vancouver Canada/Pacific\n");
    for (zone, folder, time, warnings) in [
        ("Canada/Pacific", "zones", "2026-12-24T07:30:00.000Z", 0),
        ("Asia/Seoul", "zones", "2026-12-23T15:30:00.000Z", 1),
        ("Asia/Seoul", "absent", "2026-12-23T15:30:00.000Z", 1),
        ("UTC", "absent", "2026-12-24T00:30:00.000Z", 0),
    ] {
        scratch.write("p.toml", in_zone(zone));
        let ended = scratch.mullion(["run", "p.toml"]).env("TZDIR", scratch.path(folder)).run();
        assert_eq!(ended.succeeded().rows()[0]["ts"], time, "{zone}");
        assert_eq!(ended.stderr.matches("the built-in ones").count(), warnings, "{}", ended.stderr);
    }
}

#[test]
fn decimal_commas_get_one_warning_until_the_mark_is_set() {
    let scratch = with_input(&"{\"key\":\"a\",\"ts\":0,\"value\":\"1,5\"}\n".repeat(3));
    for (setting, warnings) in [("", 1), ("decimal = ','\n", 0)] {
        scratch.write("p.toml", SOURCE.replace("[source]\n", &format!("[source]\n{setting}")));
        let ended = scratch.mullion(["run", "p.toml", "--batch-size", "1"]).run();
        assert_eq!(ended.succeeded().stderr.matches("has decimal commas").count(), warnings);
        assert_eq!(ended.rows()[2]["value"], 1.5);
    }
}

#[test]
fn one_time_in_seconds_among_milliseconds_gets_the_warning() {
    let line = |time: &str| format!("{{\"key\":\"a\",\"ts\":{time},\"value\":1}}\n");
    let scratch = with_input(&["1709647620000", "1709647621", "1709647622000"].map(line).concat());
    scratch.mullion(["run", "p.toml"]).run().exited(0, &["1970-01-20T18:54:07.621Z", "`unit = \"s\"`"]);
}

#[test]
fn a_point_that_may_separate_thousands_gets_one_warning_in_a_file_with_semicolons() {
    let scratch = Scratch::new();
    for (setting, delimiter, number, value, warnings) in [
        ("", ';', "1.234", 1.234, 1),
        ("", ';', "-120.000", -120.0, 1),
        ("", ';', "0.234", 0.234, 0),
        ("", ';', "1234.567", 1234.567, 0),
        ("", ';', "1.23", 1.23, 0),
        ("", ',', "1.234", 1.234, 0),
        ("decimal = '.'\n", ';', "1.234", 1.234, 0),
        ("decimal = ','\n", ';', "1.234", 1234.0, 0),
    ] {
        scratch.write("p.toml", SOURCE.replace("[source]\n", &format!("[source]\n{setting}")));
        let text = format!("key|ts|value\n1.234|0|{number}\n1.234|0|{number}\n");
        scratch.write("in.csv", text.replace('|', &delimiter.to_string()));
        let ended = scratch.mullion(["run", "p.toml", "--input", "in.csv"]).run();
        assert_eq!(ended.succeeded().stderr.matches("`decimal = \",\"`").count(), warnings, "{ended:?}");
        assert_eq!(ended.rows()[1]["value"], value);
    }
}

#[test]
fn keys_are_the_same_only_where_their_text_is() {
    let scratch = Scratch::new();
    let fields = "key = { type = 'string', optional = true }\nmore = { type = 'string', optional = true }";
    let steps = SUMS.replace(r#"["key"]"#, r#"["key", "more"]"#);
    scratch.write("p.toml", SOURCE.replace(r#"key = "string""#, fields) + &steps);
    let distinct = [
        json!(["111", "9007199254740993"]),
        json!(["111", "9007199254740992"]),
        json!(["ab", "c"]),
        json!(["a", "bc"]),
        json!(["a\u{0}", "b"]),
        json!(["a", "\u{0}b"]),
        json!(["", null]),
        json!([null, ""]),
        json!([null, null]),
        json!(["null", "null"]),
        json!(["\u{e9}", "서울"]),
        json!(["e\u{301}", "서울"]),
    ];
    let keys = distinct.iter().cloned().chain([json!([111, 9_007_199_254_740_993_i64])]);
    let line = |key: Value| format!("{}\n", json!({ "key": key[0], "more": key[1], "ts": 0, "value": 1 }));
    scratch.write("in.jsonl", String::from_iter(keys.map(line)));

    let rows = scratch.mullion(["run", "p.toml"]).run().succeeded().rows();
    let count =
        |key| rows.iter().find(|row| json!([row["key"], row["more"]]) == key).map(|row| &row["count"]);
    assert_eq!(rows.len(), distinct.len());
    for (index, key) in distinct.into_iter().enumerate() {
        assert_eq!(count(key), Some(&json!(if index == 0 { 2 } else { 1 })), "key {index}");
    }
}

#[test]
fn a_pipeline_file_in_a_legacy_code_page_is_refused_with_its_line_and_the_remedy() {
    let scratch = with_input("");
    scratch.write("p.toml", [b"\r\n# caf\xe9\r\n", SOURCE.as_bytes()].concat());
    scratch.mullion(["run", "p.toml"]).run().exited(2, &["p.toml", "line 2; save it as UTF-8"]);
}
