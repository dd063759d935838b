//! Sources with no watermark.

use mullion_harness::{SOURCE, SUMS, Scratch, Signal, events, final_table};
use serde_json::Value;

const PLAIN: &str = "name = 'p'
[source]
type = 'file'
path = 'in.jsonl'
fields = { key = 'string', value = 'float' }
";
const STATS: &str = "key = 'key'\naggregate = { use = 'stats', field = 'value' }";

fn folder(steps: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("p.toml", [PLAIN, steps].concat());
    scratch.write("in.jsonl", lines(1..=7));
    scratch
}

/// Odd values have the key `odd`, and the others `even`.
fn lines(values: std::ops::RangeInclusive<usize>) -> String {
    let line =
        |value: usize| format!("{{\"key\": \"{}\", \"value\": {value}}}\n", ["even", "odd"][value % 2]);
    values.map(line).collect()
}

/// Each window's key and sum.
fn sums(changes: &[Value]) -> Vec<String> {
    let table = final_table(changes, &["key"]);
    table
        .iter()
        .map(|((key, ..), row)| format!("{} {}", key[0], row["sum_value"].as_f64().unwrap()))
        .collect()
}

#[test]
fn transforms_count_windows_global_windows_and_the_clock_need_no_event_time() {
    let scratch = folder(&format!(
        "[steps.large]\ntransform = {{ use = 'filter', field = 'value', min = 6 }}
        [steps.threes]\nwindow = {{ use = 'count', size = 3 }}\n{STATS}
        [steps.totals]\nwindow = {{ use = 'global' }}\n{STATS}
        [steps.days]\nwindow = {{ use = 'tumbling', size = '1d' }}\ntime = 'processing'\n{STATS}"
    ));
    for batch_size in ["1", "100"] {
        scratch
            .mullion(["run", "p.toml", "--output", "out", "--batch-size", batch_size])
            .run()
            .exited(0, &[" 0 late"]);
        let values = |file: &str, column: &str| {
            Vec::from_iter(scratch.rows(file).iter().map(|row| row[column].as_f64().unwrap()))
        };
        assert_eq!(values("out/large.jsonl", "value"), [6.0, 7.0]);
        assert_eq!(sums(&scratch.rows("out/threes.jsonl")), ["even 12", "odd 9", "odd 7"]);
        assert_eq!(sums(&scratch.rows("out/totals.jsonl")), ["even 12", "odd 16"]);
        assert_eq!(values("out/days.jsonl", "sum_value").iter().sum::<f64>(), 28.0);
    }
}

#[test]
fn state_outlives_a_stop() {
    let scratch = folder(&format!("[steps.totals]\nwindow = {{ use = 'global' }}\n{STATS}"));
    let run = || scratch.mullion(["run", "p.toml", "--input", "-", "--output", "out", "--state", "state"]);
    let mut daemon = run().daemon();
    daemon.feed(lines(1..=3));
    daemon.wait_for_records(3);
    daemon.end_with(Signal::TERM).succeeded();
    run().spawn().feed(lines(4..=7)).finish().succeeded();
    assert_eq!(sums(&scratch.rows("out/totals.jsonl")), ["even 12", "odd 16"]);
}

#[test]
fn a_step_that_needs_event_time_says_which_source_lacks_it() {
    let steps = [
        SUMS.to_owned(),
        "[steps.sums]\nkey = 'key'\nprocess = { use = 'dedupe', within = '1m' }".into(),
        format!("[steps.sums]\nwindow = {{ use = 'global' }}\nttl = '1h'\n{STATS}"),
        format!(
            "[steps.kept]\ntransform = {{ use = 'filter', field = 'value', min = 0 }}{SUMS}input = 'kept'"
        ),
    ];
    for step in steps {
        let ended = folder(&step).mullion(["check", "p.toml"]).run();
        ended.exited(2, &["`sums`", "event time", "--> p.toml:", "[source.watermark]"]);
    }
}

#[test]
fn a_union_has_event_time_only_where_all_its_inputs_have() {
    let scratch = Scratch::new();
    let sources =
        format!("{SOURCE}[sources.notes]\ntype = 'file'\npath = 'notes.jsonl'\nfields.key = 'string'\n");
    scratch.write("in.jsonl", events(&[("a", 1, 1.0), ("a", 30, 2.0)]));
    scratch.write("notes.jsonl", "{\"key\": \"a\"}\n");
    scratch.write("p.toml", format!("{sources}{SUMS}input = ['source', 'notes']"));
    scratch.mullion(["check", "p.toml"]).run().exited(2, &["event time", "[sources.notes.watermark]"]);

    // The source without it does not hold back a step that it does not reach.
    scratch.write(
        "p.toml",
        format!("{sources}{SUMS}input = 'source'\n[steps.all]\ninput = ['source', 'notes']"),
    );
    let mut run = scratch.mullion(["run", "p.toml", "--input", "-", "--output", "out"]).spawn();
    run.feed(scratch.read("in.jsonl"));
    run.wait_until("the first window", |_| scratch.rows_so_far("out/sums.jsonl").len() == 1);
    run.finish().succeeded();
    assert_eq!(sums(&scratch.rows("out/sums.jsonl")), ["a 1", "a 2"]);
    assert_eq!(scratch.rows("out/all.jsonl").len(), 3);
}
