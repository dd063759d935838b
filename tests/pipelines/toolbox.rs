//! The steps of docs/windows.md, against rows that are written out from the rules.

use std::collections::BTreeSet;

use mullion_harness::{SOURCE, Scratch, events, final_table, in_repository, millis};
use serde_json::Value;

const RECORDS: [(&str, i64, f64); 6] =
    [("a", 1, 1.0), ("a", 2, 2.0), ("b", 3, 10.0), ("a", 4, 2.0), ("a", 14, 8.0), ("b", 25, 20.0)];

/// A step, the columns to show, and its final rows as those columns' values. Times are seconds.
const EXPECTED: [(&str, &str, &[&str]); 13] = [
    ("traffic", "window_start count", &["0 4", "10 1", "20 1"]),
    (
        "moving",
        "key window_start sum_value",
        &["a -10 5", "a 0 13", "a 10 8", "b -10 10", "b 0 10", "b 10 20", "b 20 20"],
    ),
    ("visits", "key window_start window_end count", &["a 1 9 3", "a 14 19 1", "b 25 30 1", "b 3 8 1"]),
    (
        "last_three",
        "key window_start window_end sum_value _partial",
        &["a 0 2 3 null", "a 1 4 12 null", "a 3 6 8 true", "b 0 2 30 null", "b 1 4 20 true"],
    ),
    ("totals", "key sum_value", &["a 13", "b 30"]),
    ("arrivals", "count", &["6"]),
    ("settled", "key window_start sum_value", &["a 0 5", "a 10 8", "b 0 10", "b 20 20"]),
    ("peak", "count max_value", &["4 20"]),
    ("leaderboard", "key sum_value", &["a 13", "b 30"]),
    ("spread", "key p50 p95", &["a 2 7.1", "b 15 19.5"]),
    ("distinct", "key ts", &["a 1", "a 14", "a 2", "b 25", "b 3"]),
    ("alerts", "key count first_time last_time", &["a 3 1 4"]),
    ("silent", "key last_time count", &["a 14 1", "a 4 3", "b 25 1", "b 3 1"]),
];

fn shown(value: &Value) -> String {
    match value {
        Value::String(time) if time.ends_with('Z') => (millis(value) / 1000).to_string(),
        Value::String(text) => text.clone(),
        Value::Number(number) => ((number.as_f64().unwrap() * 1e6).round() / 1e6).to_string(),
        other => other.to_string(),
    }
}

#[test]
fn every_step_of_the_page_gives_its_rows() {
    let page = std::fs::read_to_string(in_repository("docs/windows.md")).unwrap();
    let steps: String =
        page.split("```toml").skip(1).map(|block| block.split("```").next().unwrap()).collect();
    let named: BTreeSet<_> =
        steps.lines().filter_map(|line| line.strip_prefix("[steps.")?.strip_suffix(']')).collect();
    assert_eq!(named, EXPECTED.iter().map(|step| step.0).collect());

    let scratch = Scratch::new();
    scratch.write("p.toml", [SOURCE, &steps].concat());
    scratch.write("in.jsonl", events(&RECORDS));
    scratch.mullion(["run", "p.toml", "--output", "out"]).run().succeeded();
    for (step, columns, expected) in EXPECTED {
        let mut rows = scratch.rows(format!("out/{step}.jsonl"));
        if rows.iter().all(|row| row.get("window_end").is_some()) {
            rows = final_table(&rows, &["key"]).into_values().collect();
        }
        let show =
            |row: &Value| Vec::from_iter(columns.split(' ').map(|column| shown(&row[column]))).join(" ");
        assert_eq!(Vec::from_iter(BTreeSet::from_iter(rows.iter().map(show))), expected, "{step}");
        assert_eq!(rows.len(), expected.len(), "{step}");
    }
}

fn check(source: &str, steps: &str) -> mullion_harness::Ended {
    let scratch = Scratch::new();
    scratch.write("p.toml", [source, steps].concat());
    scratch.write("in.jsonl", "");
    scratch.mullion(["check", "p.toml"]).run()
}

fn topic() -> String {
    SOURCE.replace(
        "type = \"file\"\npath = \"in.jsonl\"",
        "type = 'kafka'\nbrokers = '127.0.0.1:1'\ntopic = 't'",
    )
}

#[test]
fn check_warns_of_state_that_only_grows_on_a_topic() {
    let warnings = |source: &str, more: &str| {
        let ended = check(source, &format!("[steps.all]\naggregate = {{ use = 'stats' }}\n{more}"));
        ended.succeeded();
        ended.stderr.clone()
    };
    let complete = "window = { use = 'tumbling', size = '1s' }\nemit = 'complete'";
    let counted = "window = { use = 'count', size = 3 }\nkey = ['key']";
    assert!(warnings(&topic(), complete).contains("step `all` keeps every window for ever"));
    assert!(warnings(&topic(), counted).contains("step `all` keeps state for every key"));
    assert!(!warnings(&topic(), &format!("{counted}\nttl = '1d'")).contains("keeps"));
    assert!(!warnings(SOURCE, complete).contains("keeps"));
}

#[test]
fn a_global_window_on_a_topic_must_emit_and_stay_bounded() {
    let topic = topic();
    let step = |aggregate: &str, more: &str| {
        format!(
            "[steps.all]\nwindow = {{ use = 'global' }}\naggregate = {{ field = 'value', {aggregate} }}\n{more}"
        )
    };
    let (stats, percentiles) = ("use = 'stats'", "use = 'percentiles', at = [50]");
    for emit in ["", "emit = 'on-close'", "emit = 'final'"] {
        check(&topic, &step(stats, emit)).exited(2, &["would never emit", "emit = \"updates\""]);
        check(SOURCE, &step(stats, emit)).succeeded();
    }
    check(&topic, &step(stats, "emit = 'updates'")).succeeded();
    check(&topic, &step(percentiles, "emit = 'updates'")).exited(2, &["every record for ever", "ttl"]);
    check(&topic, &step(percentiles, "emit = 'updates'\nttl = '1h'")).succeeded();
}

#[test]
fn rows_that_can_be_replaced_enter_no_window() {
    let steps = |first: &str| {
        let step = "window = { use = 'tumbling', size = '1s' }\naggregate = { use = 'stats' }";
        format!("[steps.first]\n{step}\n{first}\n[steps.second]\ninput = 'first'\n{step}")
    };
    for first in ["allowed_lateness = '1s'", "emit = 'updates'", "emit = 'complete'"] {
        check(SOURCE, &steps(first)).exited(2, &["may be replaced", "emit = \"final\""]);
    }
    check(SOURCE, &steps("allowed_lateness = '1s'\nemit = 'final'")).succeeded();
    check(SOURCE, &steps("emit_every = '1s'")).exited(2, &["`emit_every` would have no effect"]);
}

#[test]
fn the_way_into_a_window_is_one_that_the_earlier_step_can_take() {
    let steps = |window: &str, more: &str| {
        let rest = "aggregate = { use = 'stats' }";
        format!(
            "[steps.first]\nwindow = {{ {window} }}\n{rest}\nemit = 'final'\n{more}\n\
             [steps.second]\ninput = 'first'\nwindow = {{ use = 'tumbling', size = '1s' }}\n{rest}"
        )
    };
    let (count, ttl) = ("use = 'count', size = 3", "ttl = '1h'");
    check(SOURCE, &steps(count, ttl)).exited(2, &["step `first`", "no `ttl`"]);
    check(SOURCE, &steps(count, "")).succeeded();
    check(&topic(), &steps("use = 'global'", ttl)).exited(2, &["a window that ends"]);
}

#[test]
fn stored_windows_keep_their_time_and_their_measure() {
    let scratch = Scratch::new();
    scratch.write("in.jsonl", events(&RECORDS));
    let run = |window: &str, more: &str| {
        let step = format!("[steps.s]\nwindow = {{ {window} }}\naggregate = {{ use = 'stats' }}\n{more}");
        scratch.write("p.toml", [SOURCE, &step].concat());
        scratch.mullion(["run", "p.toml", "--output", "out", "--state", "state"]).run()
    };
    let tumbling = "use = 'tumbling', size = '1s'";
    run(tumbling, "").succeeded();
    run(tumbling, "time = 'processing'").exited(2, &["another `time`", "--drop-step s"]);
    run("use = 'count', size = 2", "").exited(0, &["has time windows, and cannot go on with count windows"]);
}
