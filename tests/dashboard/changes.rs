//! Several sources, and a pipeline that changes while it is watched. `truth` runs the browser's cases.

use mullion_harness::{Daemon, SOURCE, SUMS, Scratch, events};
use serde_json::{Value, json};

use crate::browser::Browser;
use crate::metrics::{check_with_promtool, scrape, value};
use crate::start;
use crate::truth::{assert_shows, visit, wait_until_true};

/// `refunds` goes straight into the union, and `auths` by way of two steps.
const UNION: &str = r#"
[steps.valid]
input = "auths"
transform = { use = "filter", field = "value", min = 0 }
[steps.large]
input = "valid"
transform = { use = "filter", field = "value", min = 1 }
[steps.all]
input = ["refunds", "large"]
[sinks.raw]
input = "refunds"
type = "file"
path = "raw.jsonl"
[sinks.out]
input = "sums"
type = "file"
path = "out.jsonl"
"#;

/// A pipeline file with a source like `[source]` for each name, which reads `NAME.jsonl`.
fn with_sources(names: &[&str], rest: &str) -> String {
    let (head, tables) = SOURCE.split_once('\n').expect("it starts with its name");
    let source = |name: &&str| {
        tables.replace("[source", &format!("[sources.{name}")).replace("in.jsonl", &format!("{name}.jsonl"))
    };
    format!("{head}\n{}{rest}", String::from_iter(names.iter().map(source)))
}

fn union() -> String {
    with_sources(&["auths", "refunds"], &format!("{UNION}{SUMS}input = 'all'\n"))
}

/// `auths` is standard input.
fn start_auths(scratch: &Scratch, pipeline: &str) -> Daemon {
    scratch.write("pipeline.toml", pipeline);
    scratch.write("refunds.jsonl", events(&[("a", 1, 5.0), ("a", 500, 7.0)]) + "no JSON\n");
    scratch.mullion(["run", "pipeline.toml", "--input", "auths=-"]).daemon()
}

#[test]
fn status_and_metrics_tell_the_sources_apart() {
    let scratch = Scratch::new();
    let mut daemon = start_auths(&scratch, &union());
    daemon.feed(events(&[("a", 3, 1.0)]));
    daemon.wait_for_status("both sources", |status| {
        status["records_processed"] == 4 && status["sources"][1]["ended"] == true
    });
    let text = daemon.ask(["status"]).succeeded().stdout.clone();
    let words = Vec::from_iter(text.lines().map(|line| Vec::from_iter(line.split_whitespace())));
    let row =
        |name: &str| words.iter().find(|words| words.first() == Some(&name)).expect("it is listed").join(" ");
    assert!(row("auths").ends_with(" 1 0 - 1970-01-01 00:00:02"), "{text}");
    assert!(row("refunds").ends_with(" 3 1 0 B ended"), "{text}");
    assert!(daemon.status()["sources"][0]["name"] == "auths" && daemon.status()["source"]["name"] == "auths");
    assert!(text.contains("all: takes the union of refunds, large"), "{text}");

    let scrape = scrape(&daemon);
    check_with_promtool(&scratch, &scrape);
    for (name, labels, expected) in [
        ("source_records_total", r#"source="auths""#, 1.0),
        ("source_records_total", r#"source="refunds""#, 3.0),
        ("source_up", r#"source="refunds""#, 1.0),
        ("watermark_stalled_seconds", r#"source="refunds""#, 0.0),
        ("dead_letters_total", r#"step="refunds""#, 1.0),
        ("watermark_timestamp_seconds", r#"step="auths""#, 2.999),
        ("watermark_timestamp_seconds", r#"step="all""#, 2.999),
        ("final_until_timestamp_seconds", r#"step="all""#, 2.999),
        ("step_rows_in_total", r#"step="all""#, 3.0),
        ("sink_undelivered_rows", r#"sink="out""#, 0.0),
        ("applies_total", "", 0.0),
    ] {
        assert_eq!(value(&scrape, name, labels), Some(expected), "{name} {labels} in:\n{scrape}");
    }
}

#[test]
fn the_diagnosis_names_the_source_that_a_union_waits_for() {
    let scratch = Scratch::new();
    let sink = "[sinks.out]\ninput = 'sums'\ntype = 'stdout'\n";
    let pipeline =
        with_sources(&["auths", "refunds"], &format!("{SUMS}input = ['auths', 'refunds']\n{sink}"));
    let mut daemon = start_auths(&scratch, &pipeline);
    let wait_for = |daemon: &mut Daemon, part: &str| {
        daemon.wait_for_status(part, |it| {
            it["diagnosis"]["summary"].as_str().is_some_and(|it| it.contains(part))
        });
    };
    wait_for(&mut daemon, "because source `auths` has had no record, and holds event time back");
    daemon.feed(events(&[("a", 3, 1.0)]));
    wait_for(&mut daemon, "7 s ahead of event time in source `auths`.");
}

#[test]
fn a_middle_step_that_feeds_a_sink_is_a_flow() {
    let scratch = Scratch::new();
    let steps = "[steps.kept]\ntransform = { use = 'filter', field = 'value', min = 0 }\n";
    let pipeline = |input: &str| {
        format!("{SOURCE}{steps}{SUMS}input = 'kept'\n[sinks.out]\ninput = '{input}'\ntype = 'stdout'\n")
    };
    scratch.write("pipeline.toml", pipeline("sums"));
    let mut daemon = scratch.mullion(["run", "pipeline.toml", "--input", "-"]).daemon();
    daemon.feed(events(&[("a", 1, 1.0)]));
    assert_eq!(daemon.wait_for_records(1)["diagnosis"]["health"], "waiting");
    scratch.write("pipeline.toml", pipeline("kept"));
    daemon.ask(["apply"]).succeeded();
    // Each look brings a row, so that a slow machine cannot miss the ten seconds for which one counts.
    mullion_harness::wait_until("a flow", || {
        daemon.feed(events(&[("a", 1, 1.0)]));
        daemon.status()["diagnosis"]["health"] == "flowing"
    });
}

pub fn a_plan_is_applied_with_a_tick_for_each_drop_and_only_as_it_was_shown(page: &Browser) {
    let scratch = Scratch::new();
    let step = |name: &str| SUMS.replace("sums", name);
    let write = |steps: &[&str]| {
        scratch
            .write("pipeline.toml", SOURCE.to_owned() + &String::from_iter(steps.iter().map(|it| step(it))));
    };
    let running = |daemon: &Daemon| {
        let steps = daemon.status()["steps"].take();
        Value::from_iter(steps.as_array().into_iter().flatten().map(|step| step["name"].clone()))
    };
    let can_apply = || page.evaluate("!document.querySelector('#plan-apply').disabled") == true;
    let mut daemon = start(&scratch, &format!("{SOURCE}{}{}", step("first"), step("second")));
    daemon.feed(events(&[("a", 1, 1.0)]));
    daemon.wait_for_records(1);
    visit(page, &daemon);
    page.click("#open-plan");
    page.wait_for("#plan-changes", "No changes");
    assert!(!can_apply());

    scratch.write("pipeline.toml", format!("{SOURCE}<img src=x onerror=window.ran=1>"));
    page.click("#plan [data-action=plan]");
    page.wait_for("#plan-report .bad", "14 | <img src=x onerror=window.ran=1>");
    assert!(!can_apply());

    write(&["third"]);
    page.click("#plan [data-action=plan]");
    page.wait_for("#plan-changes", "Add step third state: starts empty");
    assert_shows(page, "#plan-changes", "Remove step first state: dropped");
    page.click("#plan [value=first]");
    assert!(!can_apply());
    page.click("#plan [value=second]");
    page.photograph("plan");
    write(&["fourth"]);
    page.click("#plan-apply");
    wait_until_true(page, "!!document.querySelector('#plan-report .bad')");
    assert_eq!(running(&daemon), json!(["first", "second"]));

    page.click("#plan [data-action=plan]");
    page.wait_for("#plan-changes", "Add step fourth");
    assert!(!can_apply(), "the ticks were for another plan");
    page.click("#plan [value=first]");
    page.click("#plan [value=second]");
    page.click("#plan-apply");
    page.wait_for("#notice", "Applied: ");
    assert_eq!(running(&daemon), json!(["fourth"]));
    page.wait_for("#graph", "fourth");
    assert!(!page.text("main").contains("second"));
}

pub fn sources_and_unions_come_and_go_while_the_page_is_open(page: &Browser) {
    let scratch = Scratch::new();
    let alone = with_sources(
        &["auths"],
        &format!("{SUMS}[sinks.out]\ninput = 'sums'\ntype = 'file'\npath = 'out.jsonl'\n"),
    );
    let mut daemon = start_auths(&scratch, &alone);
    daemon.feed(events(&[("chosen", 3, 1.0)]));
    page.resize(1700, 1800);
    visit(page, &daemon);
    page.click("#stream [value=auths]");
    page.wait_for("#recent", "chosen");
    let edges = || {
        page.evaluate("[...document.querySelectorAll('.edge')].map((it) => `${it.dataset.from}>${it.dataset.to}`).sort()")
    };
    assert_eq!(edges(), json!(["auths>sums", "sums>out"]));

    scratch.write("pipeline.toml", union());
    daemon.ask(["apply"]).succeeded();
    page.wait_for("#graph", "refunds file · refunds.jsonl 3 records · 1 dead");
    let expected =
        ["all>sums", "auths>valid", "large>all", "refunds>all", "refunds>raw", "sums>out", "valid>large"];
    assert_eq!(edges(), json!(expected));
    let edges_under_boxes = "[...document.querySelectorAll('.edge')].filter((edge) =>
        [...Array(99).keys()].map((step) => edge.getPointAtLength(edge.getTotalLength() * (step + 1) / 100))
            .map((point) => new DOMPoint(point.x, point.y).matrixTransform(edge.getScreenCTM()))
            .some(({ x, y }) => [...document.querySelectorAll('.node rect')].map((it) => it.getBoundingClientRect())
                .some((box) => box.left + 2 < x && x < box.right - 2 && box.top < y && y < box.bottom))).length";
    assert_eq!(page.evaluate(edges_under_boxes), 0);
    assert_eq!(page.evaluate("document.querySelector('#stream').value"), "auths");
    assert_shows(page, "#partitions", "holds time back");
    page.photograph("union");
    page.resize(390, 3000);
    page.wait_for("#graph", "→ all");
    page.photograph("union-narrow");

    page.resize(1280, 1800);
    page.click("#stream [value=refunds]");
    scratch.write("pipeline.toml", alone);
    daemon.ask(["apply"]).succeeded();
    wait_until_true(page, "!document.querySelector('main').innerText.includes('refunds')");
    assert_eq!(edges(), json!(["auths>sums", "sums>out"]));
    assert!(!page.text("main").contains("NaN"));
}
