//! Sinks are added, pointed elsewhere and removed. Each row goes to exactly one of a sink's targets.

use mullion_harness::{SUMS, Signal, events};
use serde_json::json;

use super::{apply, column};
use crate::rig::{folder, send, write_steps};

const RUN: [&str; 6] = ["run", "pipeline.toml", "--input", "-", "--state", "state"];

fn file_sink(name: &str, input: &str, path: &str) -> String {
    format!("\n[sinks.{name}]\ninput = '{input}'\ntype = 'file'\npath = '{path}'\n")
}

#[test]
fn each_sink_gets_the_rows_of_its_own_time_also_across_a_kill() {
    let kept = SUMS.to_owned() + &file_sink("kept", "sums", "kept.jsonl");
    let scratch = folder(
        &(kept.clone() + &file_sink("moved", "sums", "old.jsonl") + &file_sink("gone", "sums", "gone.jsonl")),
    );
    let mut daemon = scratch.mullion(RUN).daemon();
    send(&mut daemon, &[("a", 1, 1.0), ("a", 11, 2.0)]);
    write_steps(
        &scratch,
        &(kept + &file_sink("moved", "sums", "new.jsonl") + &file_sink("raw", "source", "raw.jsonl")),
    );
    let mut applied =
        Vec::from_iter(apply(&daemon, &[]).iter().map(|it| it.split(':').next().unwrap().to_owned()));
    applied.sort();
    assert_eq!(applied, ["add sink raw", "change sink moved", "remove sink gone"]);
    drop(daemon.end_with(Signal::KILL));

    scratch.mullion(RUN).spawn().feed(events(&[("a", 21, 4.0)])).finish().succeeded();
    for (file, sums) in [
        ("kept.jsonl", json!([1.0, 2.0, 4.0])),
        ("old.jsonl", json!([1.0])),
        ("new.jsonl", json!([2.0, 4.0])),
        ("gone.jsonl", json!([1.0])),
    ] {
        assert_eq!(column(&scratch, file, "sum_value"), sums, "{file}");
    }
    assert_eq!(column(&scratch, "raw.jsonl", "value"), json!([4.0]));
}

#[test]
fn the_sinks_that_a_file_implies_follow_its_steps() {
    let scratch = folder(SUMS);
    let mut daemon = scratch.mullion(RUN).daemon();
    send(&mut daemon, &[("a", 1, 1.0), ("a", 11, 2.0)]);
    let large =
        "[steps.large]\ninput = 'sums'\ntransform = { use = 'filter', field = 'sum_value', min = 4 }\n";
    write_steps(
        &scratch,
        &format!(
            "{SUMS}{large}{}",
            SUMS.replace("sums", "more")
                .replace("10s", "5s")
                .replace("\"value\"", "\"value\", prefix = 'more_'")
        ),
    );
    apply(&daemon, &[]);
    let printed = daemon.feed(events(&[("a", 21, 4.0), ("a", 1, 8.0)])).finish().succeeded().rows();
    assert_eq!(Vec::from_iter(printed.iter().filter_map(|row| row["sum_value"].as_f64())), [1.0, 4.0]);
    assert_eq!(column(&scratch, "state/more.late.jsonl", "value"), json!([8.0]));
}
