//! `/metrics`, and the alerts and the Grafana dashboard that read it.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::process::Command;

use mullion_harness::{Daemon, SOURCE, SUMS, Scratch, events, in_repository, wait_until};
use serde_json::{Value, json};

use crate::{NO_HEADERS, output_of, start};

const CHECKED: &str = r#"allowed_lateness = "10s"

[steps.checked]
input = "sums"
transform = { use = "validate", field = "sum_value", default = { max = 100 }, on_invalid = "flag", count_as = "aggregations" }
"#;

pub fn scrape(daemon: &Daemon) -> String {
    daemon.request("GET /metrics", NO_HEADERS, b"").body
}

/// The value of `mullion_NAME`, with labels after the pipeline's.
pub fn value(scrape: &str, name: &str, labels: &str) -> Option<f64> {
    let series =
        format!("mullion_{name}{{pipeline=\"test\"{}{labels}}} ", if labels.is_empty() { "" } else { "," });
    scrape.lines().find_map(|line| line.strip_prefix(&series)?.parse().ok())
}

pub fn check_with_promtool(scratch: &Scratch, scrape: &str) {
    let file = File::open(scratch.write("scrape.txt", scrape)).expect("it was just written");
    output_of(Command::new("promtool").args(["check", "metrics"]).stdin(file));
}

#[test]
fn the_figures_are_those_of_the_records() {
    let scratch = Scratch::new();
    let mut daemon = start(&scratch, &format!("{SOURCE}{SUMS}{CHECKED}"));
    // Two windows fire, one of them invalid. Then one is updated late, a third fires, and a record is too late.
    let records =
        [("a", 1, 1.0), ("b", 2, 500.0), ("a", 11, 1.0), ("a", 3, 1.0), ("a", 21, 1.0), ("a", 4, 1.0)];
    for (fed, record) in (1..).zip(records) {
        daemon.feed(events(&[record]));
        daemon.wait_for_records(fed);
    }
    daemon.feed("no JSON\n");
    daemon.wait_for_records(7);
    daemon.ask(["swap", "sums", "tumbling", "--set", "size=20s"]).succeeded();

    let (scrape, sums, checked) = (scrape(&daemon), r#"step="sums""#, r#"step="checked""#);
    check_with_promtool(&scratch, &scrape);
    let expected = [
        ("records_processed_total", "", 7.0),
        ("records_aggregated_total", sums, 5.0),
        ("windows_processed_total", sums, 3.0),
        ("window_latency_seconds_count", sums, 3.0),
        ("window_latency_seconds_bucket", r#"step="sums",le="300""#, 3.0),
        ("late_data_updates_total", sums, 1.0),
        ("late_records_total", sums, 1.0),
        ("valid_aggregations_total", checked, 3.0),
        ("invalid_aggregations_total", checked, 1.0),
        ("guest_events_total", r#"step="checked",entry="validate",name="valid_aggregations""#, 3.0),
        ("dead_letters_total", r#"step="source""#, 1.0),
        ("watermark_timestamp_seconds", sums, 20.999),
        ("sink_rows_total", r#"sink="output.sums""#, 4.0),
        ("swaps_total", r#"step="sums",entry="tumbling",cause="swap""#, 1.0),
        ("swaps_total", r#"step="sums",entry="stats",cause="swap""#, 0.0),
        ("paused", "", 0.0),
    ];
    for (name, labels, expected) in expected {
        assert_eq!(value(&scrape, name, labels), Some(expected), "{name} {labels} in:\n{scrape}");
    }
}

#[test]
fn a_window_that_is_emitted_early_is_no_late_update() {
    let scratch = Scratch::new();
    let mut daemon = start(&scratch, &format!("{SOURCE}{SUMS}emit = \"updates\"\nemit_every = \"20ms\"\n"));
    for (rows, second) in [(1, 1), (2, 2), (3, 11)] {
        daemon.feed(events(&[("a", second, 1.0)]));
        daemon.wait_for_status("its row", |status| status["steps"][0]["rows_out"].as_u64() >= Some(rows));
    }
    let scrape = scrape(&daemon);
    assert_eq!(value(&scrape, "late_data_updates_total", r#"step="sums""#), Some(0.0), "{scrape}");
}

#[test]
fn an_operators_name_stays_inside_its_label() {
    let (scratch, name) = (Scratch::new(), "a\"} 1\nforged{x=\"\\");
    fs::copy(in_repository("operators/prebuilt/stats.wasm"), scratch.path(format!("{name}.wasm")))
        .expect("it copies");
    let used = json!(format!("{name}.wasm")).to_string();
    let scrape = scrape(&start(&scratch, &format!("{SOURCE}{}", SUMS.replace("\"stats\"", &used))));
    check_with_promtool(&scratch, &scrape);
    assert!(scrape.contains(r#"entry="a\"} 1\nforged{x=\"\\""#), "{scrape}");
    assert!(scrape.lines().all(|line| line.starts_with("mullion_") || line.starts_with("# ")), "{scrape}");
}

#[test]
fn the_alerts_pass_their_unit_tests() {
    output_of(Command::new("promtool").args(["test", "rules"]).arg(in_repository("deploy/alerts.test.yml")));
}

#[test]
fn grafanas_queries_are_promql() {
    let dashboard = fs::read_to_string(in_repository("deploy/grafana.json")).expect("it exists");
    let dashboard: Value =
        serde_json::from_str(&dashboard.replace("$__rate_interval", "1m")).expect("it is JSON");
    let list = |value: &Value| value.as_array().cloned().expect("it is a list");
    let queries = list(&dashboard["panels"]).into_iter().flat_map(|panel| list(&panel["targets"]));
    let queries = queries.chain(list(&dashboard["annotations"]["list"]));
    let rules = Vec::from_iter(queries.map(|query| json!({ "record": "query", "expr": query["expr"] })));
    let scratch = Scratch::new();
    let file =
        scratch.write("rules.json", json!({ "groups": [{ "name": "grafana", "rules": rules }] }).to_string());
    output_of(Command::new("promtool").args(["check", "rules", "--lint=none"]).arg(file));
}

#[test]
fn every_metric_that_is_named_is_exported() {
    let scratch = Scratch::new();
    let mut daemon = start(&scratch, &format!("{SOURCE}{SUMS}{CHECKED}"));
    daemon.feed(events(&[("a", 1, 1.0), ("a", 11, 1.0)]));
    daemon.wait_for_records(2);
    // Partitions are posted a moment after their records.
    wait_until("the partition's watermark", || scrape(&daemon).contains("\nmullion_partition_watermark"));
    // Only a source of messages, such as the demo's, has a consumer lag.
    let demo = scratch.mullion(["demo", "--keep"]).daemon();
    wait_until("the demo's lag", || scrape(&demo).contains("\nmullion_consumer_lag_messages"));
    let scrapes = scrape(&daemon) + &scrape(&demo);
    let exported: BTreeSet<&str> = scrapes.lines().filter_map(|line| Some(line.split_once('{')?.0)).collect();

    for (file, least) in [("deploy/alerts.yml", 7), ("deploy/grafana.json", 25)] {
        let text = fs::read_to_string(in_repository(file)).expect("it exists");
        let words = text.split(|character: char| !character.is_ascii_alphanumeric() && character != '_');
        let named: BTreeSet<&str> = words.filter(|word| word.starts_with("mullion_")).collect();
        assert!(named.len() >= least, "{file} names only {named:?}");
        assert_eq!(Vec::from_iter(named.difference(&exported)), [] as [&&str; 0], "in {file}");
    }
    let manual = fs::read_to_string(in_repository("docs/operations.md")).expect("it exists");
    for name in scrapes.lines().filter_map(|line| line.strip_prefix("# TYPE mullion_")?.split(' ').next()) {
        assert!(manual.contains(&format!("`{name}`")), "docs/operations.md does not list {name}");
    }
}

#[test]
fn steps_with_the_same_operator_and_settings_count_apart() {
    let scratch = Scratch::new();
    let branch = |key: &str| {
        format!(
            r#"[steps.{key}]
transform = {{ use = "filter", field = "key", equals = "{key}" }}
[steps.{key}_ok]
input = "{key}"
transform = {{ use = "validate", field = "value", default = {{ max = 100 }} }}
"#
        )
    };
    let mut daemon = start(&scratch, &format!("{SOURCE}{}", ["views", "buys", "idle"].map(branch).concat()));
    daemon.feed(events(&[("views", 1, 5.0), ("views", 1, 500.0), ("views", 1, 7.0), ("buys", 1, 9.0)]));
    daemon.wait_for_records(4);
    let of = |scrape: &str, name: &str, step: &str, more: &str| {
        value(scrape, name, &format!(r#"step="{step}",entry="validate"{more}"#))
    };
    let counts = |step: &str| {
        ["valid", "invalid"]
            .map(|it| of(&scrape(&daemon), "guest_events_total", step, &format!(r#",name="{it}_records""#)))
    };
    assert_eq!([counts("views_ok"), counts("buys_ok")], [[Some(2.0), Some(1.0)], [Some(1.0), None]]);
    assert_eq!(of(&scrape(&daemon), "guest_seconds_total", "idle_ok", ""), Some(0.0));

    // One that is swapped to be like another starts from nothing, and the other goes on.
    daemon.ask(["swap", "buys_ok", "--set", "default.max=50"]).succeeded();
    daemon.ask(["rollback", "buys_ok"]).succeeded();
    assert_eq!([counts("views_ok"), counts("buys_ok")], [[Some(2.0), Some(1.0)], [None, None]]);
}
