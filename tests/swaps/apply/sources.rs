//! Sources and their fields change.

use mullion_harness::{Daemon, SOURCE, SUMS, Scratch, Signal, events};
use serde_json::json;

use super::{apply, changes, column, plan, windows};
use crate::rig::{send, start};

/// A source like `[source]` that reads `NAME.jsonl`.
fn file_source(name: &str) -> String {
    let tables = SOURCE.split_once('\n').unwrap().1;
    tables.replace("[source", &format!("[sources.{name}")).replace("in.jsonl", &format!("{name}.jsonl"))
}

/// A daemon whose source `live` is standard input.
fn start_live(scratch: &Scratch, rest: &str) -> Daemon {
    write_live(scratch, rest);
    scratch
        .mullion(["run", "pipeline.toml", "--input", "live=-", "--output", "out", "--state", "state"])
        .daemon()
}

fn write_live(scratch: &Scratch, rest: &str) {
    scratch.write("pipeline.toml", format!("name = 'test'\n{}{rest}", file_source("live")));
}

#[test]
fn fields_come_and_go_on_standard_input_with_no_line_lost() {
    let record = |second: i64, value: f64| {
        format!("{}\n", json!({ "key": "a", "ts": second * 1000, "value": value, "tip": value * 100.0 }))
    };
    let (scratch, mut daemon) = start(SUMS);
    // The change falls in the middle of a line.
    let second = record(2, 2.0);
    let (head, tail) = second.split_at(10);
    daemon.feed(record(1, 1.0) + head);
    daemon.wait_for_records(1);
    let tips = SUMS.replace("sums", "tips").replace("\"value\"", "\"tip\"");
    scratch.write("pipeline.toml", SOURCE.replace("key = ", "tip = 'float'\nkey = ") + SUMS + &tips);
    assert_eq!(plan(&daemon)["changes"][0]["settings"], json!(["fields.tip"]));
    assert_eq!(apply(&daemon, &[]), ["change source source: kept", "add step tips: starts-empty"]);
    daemon.feed(tail.to_owned() + &record(11, 4.0));
    daemon.wait_for_records(3);

    scratch.write("pipeline.toml", format!("{SOURCE}{SUMS}{tips}"));
    daemon.ask(["apply"]).exited(2, &["tip", "pipeline.toml:"]);
    scratch.write("pipeline.toml", format!("{SOURCE}{SUMS}"));
    apply(&daemon, &["--drop-step", "tips"]);
    daemon.feed(events(&[("a", 12, 8.0)])).finish().succeeded();
    assert_eq!(windows(&scratch, "out/sums.jsonl", "sum_value"), "a@0=3 a@10=12");
    assert_eq!(windows(&scratch, "out/tips.jsonl", "sum_value"), "a@0=200*");
    assert_eq!(scratch.read("out/dead-letters.jsonl"), "");
}

#[test]
fn a_longer_delay_holds_windows_open_and_never_turns_time_back() {
    let (scratch, mut daemon) = start(SUMS);
    send(&mut daemon, &[("a", 1, 1.0), ("a", 11, 2.0)]);
    scratch.write("pipeline.toml", format!("{SOURCE}delay = '30s'\n{SUMS}"));
    assert_eq!(plan(&daemon)["changes"][0]["settings"], json!(["watermark.delay"]));
    assert_eq!(apply(&daemon, &[]), ["change source source: kept"]);
    daemon.feed(events(&[("a", 35, 4.0), ("a", 12, 8.0), ("a", 2, 16.0)])).finish().succeeded();
    assert_eq!(windows(&scratch, "out/sums.jsonl", "sum_value"), "a@0=1 a@10=10 a@30=4");
    assert_eq!(column(&scratch, "out/sums.late.jsonl", "value"), json!([16.0]));
}

#[test]
fn a_second_source_joins_a_window_and_leaves_it_again() {
    let scratch = Scratch::new();
    scratch.write("extra.jsonl", events(&[("a", 3, 2.0), ("b", 4, 4.0)]) + "no JSON\n");
    let alone = format!("{SUMS}input = 'live'\n");
    let mut daemon = start_live(&scratch, &alone);
    send(&mut daemon, &[("a", 1, 1.0)]);
    write_live(&scratch, &format!("{}{SUMS}input = ['live', 'extra']\n", file_source("extra")));
    assert_eq!(apply(&daemon, &[]), ["add source extra: starts-empty", "change step sums: kept"]);
    let status = daemon.wait_for_records(4);
    assert_eq!(status["steps"][0]["inputs"], json!(["live", "extra"]));
    send(&mut daemon, &[("a", 5, 8.0)]);

    write_live(&scratch, &alone);
    assert_eq!(apply(&daemon, &[]), ["remove source extra: dropped", "change step sums: kept"]);
    let status = daemon.status();
    assert_eq!(status["sources"].as_array().unwrap().len(), 1);
    assert_eq!([&status["records_processed"], &status["dead_letters"]], [5, 1]);
    daemon.feed(events(&[("a", 6, 16.0), ("a", 11, 32.0)])).finish().succeeded();
    assert_eq!(windows(&scratch, "out/sums.jsonl", "sum_value"), "a@0=27 a@10=32 b@0=4");
}

#[test]
fn a_renamed_source_reads_nothing_twice_and_one_that_is_pointed_elsewhere_needs_consent() {
    let scratch = Scratch::new();
    scratch.write("first.jsonl", events(&[("a", 1, 1.0)]));
    scratch.write("other.jsonl", events(&[("a", 2, 2.0)]));
    let rest = |name: &str, file: &str| {
        let source = file_source(name).replace(&format!("{name}.jsonl"), file);
        format!("{source}{SUMS}input = ['live', '{name}']\n")
    };
    let mut daemon = start_live(&scratch, &rest("first", "first.jsonl"));
    daemon.feed(events(&[("a", 3, 4.0)]));
    daemon.wait_for_records(2);
    write_live(&scratch, &rest("second", "first.jsonl"));
    apply(&daemon, &[]);
    drop(daemon.end_with(Signal::KILL));
    let mut daemon = start_live(&scratch, &rest("second", "first.jsonl"));
    daemon.wait_for_status("the file's end", |status| status["sources"][1]["ended"] == true);

    write_live(&scratch, &rest("second", "other.jsonl"));
    assert_eq!(changes(&plan(&daemon))[0], "change source second: dropped");
    daemon.ask(["apply"]).exited(1, &["--drop-step second"]);
    apply(&daemon, &["--drop-step", "second"]);
    daemon.finish().succeeded();
    assert_eq!(windows(&scratch, "out/sums.jsonl", "sum_value"), "a@0=7");
}
