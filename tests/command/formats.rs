//! What formats do that shows only in the whole process: standard output, and warnings.

use mullion_harness::{SOURCE, Scratch, events};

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
        ("1709647620000", "holds the time", 0),
    ] {
        let scratch = with_input(&format!("{{\"key\":\"a\",\"ts\":{number},\"value\":1}}\n").repeat(3));
        let ended = scratch.mullion(["run", "p.toml", "--batch-size", "1"]).run();
        assert_eq!(ended.succeeded().stderr.matches(hint).count(), warnings, "{}", ended.stderr);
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
