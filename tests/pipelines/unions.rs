//! Several sources, unions and diamonds.

use std::collections::BTreeMap;

use fastrand::Rng;
use mullion_harness::{Mullion, SOURCE, SUMS, Scratch, Signal, events, final_table, json_lines, millis};
use serde_json::{Value, json};

/// Batch sizes and worker counts.
const SPLITS: [[&str; 2]; 4] = [["1", "1"], ["7", "3"], ["100", "2"], ["8192", "4"]];
const KEYS: [&str; 4] = ["a", "b", "c", "d"];
/// That of [`source`], in seconds.
const DELAY: i64 = 5;

/// A key, a time in seconds, and a value.
type Record = (&'static str, i64, f64);
/// The count and the sum of each window, by its key columns and its start in seconds.
type Sums = BTreeMap<(Vec<String>, i64), (u64, f64)>;

/// A source that reads [`events`] from `FILE.jsonl`.
fn source(name: &str, file: &str) -> String {
    format!(
        "[sources.{name}]
        type = 'file'
        path = '{file}.jsonl'
        fields = {{ key = 'string', ts = 'timestamp', value = 'float' }}
        watermark = {{ field = 'ts', delay = '{DELAY}s' }}\n"
    )
}

/// A folder whose pipeline has the sources `left` and `right`, and these steps.
fn two_sources(steps: &str, left: &[Record], right: &[Record]) -> Scratch {
    let scratch = Scratch::new();
    scratch.write(
        "p.toml",
        format!("name = 'p'\n{}{}{steps}", source("left", "left"), source("right", "right")),
    );
    scratch.write("left.jsonl", events(left));
    scratch.write("right.jsonl", events(right));
    scratch
}

/// Records from `start` on, of which some lie up to `disorder` seconds behind an earlier one.
fn stream(seed: u64, len: usize, start: i64, disorder: i64) -> Vec<Record> {
    let (mut rng, mut now) = (Rng::with_seed(seed), start);
    let record = |_| {
        now += if rng.u8(..50) == 0 { 40 } else { rng.i64(0..2) };
        let behind = if rng.u8(..4) == 0 { rng.i64(0..=disorder) } else { 0 };
        (KEYS[rng.usize(..KEYS.len())], now - behind, f64::from(rng.u8(..)))
    };
    (0..len).map(record).collect()
}

fn run(scratch: &Scratch, [batch_size, workers]: [&str; 2]) -> Mullion {
    scratch.mullion(["run", "p.toml", "--output", "out", "--batch-size", batch_size, "--workers", workers])
}

fn at_every_split(scratch: &Scratch, check: impl Fn()) {
    for split in SPLITS {
        println!("batch size and workers: {split:?}");
        run(scratch, split).run().succeeded();
        assert_eq!(scratch.read("out/dead-letters.jsonl"), "");
        check();
    }
}

fn add(sums: &mut Sums, key: &[&str], size: i64, seconds: i64, value: f64) {
    let key = key.iter().map(|column| column.to_string()).collect();
    let (count, sum) = sums.entry((key, seconds.div_euclid(size) * size)).or_default();
    *count += 1;
    *sum += value;
}

fn sums_in(changes: &[Value], key: &[&str]) -> Sums {
    let entry = |((key, start, _), row): ((Vec<String>, i64, i64), Value)| {
        ((key, start / 1000), (row["count"].as_u64().unwrap(), row["sum_value"].as_f64().unwrap()))
    };
    final_table(changes, key).into_iter().map(entry).collect()
}

/// A step `minutes` with each minute's `stats` by `key` and `_input`.
fn minutes_of(inputs: &str) -> String {
    format!(
        "[steps.minutes]
        input = {inputs}
        key = ['key', '_input']
        window = {{ use = 'tumbling', size = '1m' }}
        aggregate = {{ use = 'stats', field = 'value' }}\n"
    )
}

fn minutes_in(scratch: &Scratch) -> Sums {
    sums_in(&scratch.rows("out/minutes.jsonl"), &["key", "_input"])
}

fn expected_minutes(inputs: &[(&str, &[Record])]) -> Sums {
    let mut sums = Sums::new();
    for (input, records) in inputs {
        for (key, seconds, value) in *records {
            add(&mut sums, &[key, input], 60, *seconds, *value);
        }
    }
    sums
}

#[test]
fn columns_are_matched_by_name_and_those_that_an_input_lacks_are_null() {
    let scratch = Scratch::new();
    let pipeline = "name = 'p'
        [sources.orders]
        type = 'file'
        path = 'orders.csv'
        fields = { id = 'int', item = 'string', paid = 'bool', day = 'date' }
        [sources.refunds]
        type = 'file'
        path = 'refunds.jsonl'
        fields = { amount = 'float', at = 'timestamp', id = 'int' }
        [steps.all]
        input = ['orders', 'refunds']
        [steps.again]
        input = 'all'
        transform = { use = 'filter', field = '_input', equals = 'refunds' }";
    scratch.write("p.toml", pipeline);
    scratch.write("orders.csv", "id,item,paid,day\n1,tea,true,2024-01-31\n3,jam,false,2024-02-01\n");
    scratch.write(
        "refunds.jsonl",
        r#"{"id": 2, "amount": 4.5, "at": "2024-02-01T10:00:00Z", "item": "not declared"}"#,
    );
    let order = |id: i64, item: &str, paid: bool, day: &str| json!({ "id": id, "item": item, "paid": paid, "day": day, "amount": null, "at": null, "_input": "orders" });
    let refund = json!({
        "id": 2, "item": null, "paid": null, "day": null, "amount": 4.5, "at": "2024-02-01T10:00:00.000Z",
        "_input": "refunds",
    });
    at_every_split(&scratch, || {
        let mut rows = scratch.rows("out/all.jsonl");
        rows.sort_by_key(|row| row["id"].as_i64());
        assert_eq!(
            rows,
            [order(1, "tea", true, "2024-01-31"), refund.clone(), order(3, "jam", false, "2024-02-01")]
        );
        assert_eq!(scratch.rows("out/again.jsonl"), std::slice::from_ref(&refund));
    });
}

#[test]
fn two_types_and_a_column_named_input_are_errors_at_their_line() {
    let scratch = two_sources("[steps.all]\ninput = [\n  'left',\n  'right',\n]\n", &[], &[]);
    let good = scratch.read("p.toml");
    let (left, right) = good.split_at(good.find("[sources.right]").unwrap());
    let cases = [
        ("value = 'int'", &["`value`", "float", "int", "`left`", "`right`", "|   'right',"][..]),
        ("_input = 'string'", &["`_input`", "`right`", "|   'right',"]),
    ];
    for (field, expected) in cases {
        scratch.write("p.toml", format!("{left}{}", right.replace("value = 'float'", field)));
        for command in ["check", "run"] {
            scratch
                .mullion([command, "p.toml"])
                .run()
                .exited(2, expected)
                .exited(2, &["--> p.toml:", "help:"]);
        }
    }
}

#[test]
fn sources_that_lie_days_apart_meet_in_a_window_and_nothing_is_late() {
    let left = [stream(1, 400, 0, DELAY), stream(2, 200, 40 * 86_400, DELAY)].concat();
    let right = stream(3, 300, 40 * 86_400 - 100, DELAY);
    let scratch = two_sources(&minutes_of("['left', 'right']"), &left, &right);
    let expected = expected_minutes(&[("left", &left), ("right", &right)]);
    at_every_split(&scratch, || {
        assert_eq!(minutes_in(&scratch), expected);
        assert_eq!(scratch.rows("out/minutes.jsonl").len(), expected.len());
        assert_eq!(scratch.read("out/minutes.late.jsonl"), "");
    });
}

#[test]
fn sources_that_never_meet_keep_their_own_time() {
    let (left, right) = (stream(4, 300, 0, DELAY), stream(5, 300, 86_400, DELAY));
    let steps = minutes_of("['left']") + &minutes_of("['right']").replace("steps.minutes", "steps.other");
    let scratch = two_sources(&steps, &left, &right);
    at_every_split(&scratch, || {
        assert_eq!(minutes_in(&scratch), expected_minutes(&[("left", &left)]));
        let other = sums_in(&scratch.rows("out/other.jsonl"), &["key", "_input"]);
        assert_eq!(other, expected_minutes(&[("right", &right)]));
    });
}

/// Which records are late depends on how far the other source is read. None is lost, and none is late that is on
/// time for its own source.
#[test]
fn only_a_record_that_is_behind_its_own_source_can_be_late() {
    let (left, right) = (stream(6, 500, 0, 200), stream(7, 500, 0, 200));
    let scratch = two_sources(&minutes_of("['left', 'right']"), &left, &right);
    let behind = |records: &[Record]| {
        let watermarks = watermarks(records, DELAY);
        let is_behind = |((_, seconds, _), watermark): &(&Record, i64)| has_closed(60, *seconds, *watermark);
        Vec::from_iter(records.iter().zip(watermarks).filter(is_behind).map(|(record, _)| *record))
    };
    let behind = BTreeMap::from([("left", behind(&left)), ("right", behind(&right))]);
    at_every_split(&scratch, || {
        let mut sums = minutes_in(&scratch);
        for row in scratch.rows("out/minutes.late.jsonl") {
            let (key, input) = (row["key"].as_str().unwrap(), row["_input"].as_str().unwrap());
            let (seconds, value) = (millis(&row["ts"]) / 1000, row["value"].as_f64().unwrap());
            assert!(behind[input].contains(&(key, seconds, value)), "{row} is not behind");
            add(&mut sums, &[key, input], 60, seconds, value);
        }
        assert_eq!(sums, expected_minutes(&[("left", &left), ("right", &right)]));
    });
}

/// The watermark just before each record, in milliseconds.
fn watermarks(records: &[Record], delay: i64) -> Vec<i64> {
    let mut watermark = i64::MIN;
    let before = |(_, seconds, _): &Record| {
        let before = watermark;
        watermark = watermark.max((seconds - delay) * 1000 - 1);
        before
    };
    records.iter().map(before).collect()
}

/// Whether the tumbling window that holds a time has closed.
fn has_closed(size: i64, seconds: i64, watermark: i64) -> bool {
    (seconds.div_euclid(size) + 1) * size * 1000 - 1 <= watermark
}

#[test]
fn a_diamond_with_a_window_in_one_branch_makes_neither_branch_late() {
    let records = stream(8, 800, 0, 90);
    let scratch = Scratch::new();
    let counts = "[steps.counts]
        input = ['source', 'sums']
        key = ['key', '_input']
        window = { use = 'tumbling', size = '1m' }
        aggregate = [
            { use = 'stats', field = 'value', prefix = 'raw_' },
            { use = 'stats', field = 'sum_value', prefix = 'summed_' },
        ]";
    scratch.write("p.toml", [SOURCE, SUMS, counts].concat());
    scratch.write("in.jsonl", events(&records));

    let (mut expected, mut late) = (BTreeMap::new(), Vec::new());
    for (&(key, seconds, value), watermark) in records.iter().zip(watermarks(&records, 0)) {
        for (input, size) in [("source", 60), ("sums", 10)] {
            if !has_closed(size, seconds, watermark) {
                let window = (vec![key.to_owned(), input.to_owned()], seconds.div_euclid(60) * 60_000);
                *expected.entry(window).or_insert(0.0) += value;
            } else if input == "source" {
                late.push(seconds * 1000);
            }
        }
    }
    late.sort_unstable();
    assert!(late.len() > 20);

    at_every_split(&scratch, || {
        let table = final_table(&scratch.rows("out/counts.jsonl"), &["key", "_input"]);
        let sum = |((key, start, _), row): ((Vec<String>, i64, i64), Value)| {
            let column = if key[1] == "source" { "raw_sum_value" } else { "summed_sum_value" };
            ((key, start), row[column].as_f64().unwrap())
        };
        assert_eq!(BTreeMap::from_iter(table.into_iter().map(sum)), expected);
        let mut got =
            Vec::from_iter(scratch.rows("out/counts.late.jsonl").iter().map(|row| millis(&row["ts"])));
        got.sort_unstable();
        assert_eq!(got, late);
    });
}

#[test]
fn an_ordered_process_step_gets_a_union_in_the_order_of_event_time() {
    let (left, right) = (stream(9, 500, 0, DELAY), stream(10, 300, 200, DELAY));
    let step = "[steps.quiet]\ninput = ['left', 'right']\nkey = 'key'\nprocess = { use = 'inactivity', after = '8s' }";
    let scratch = two_sources(step, &left, &right);
    let mut expected = Vec::new();
    for key in KEYS {
        let own = left.iter().chain(&right).filter(|record| record.0 == key);
        let mut times = Vec::from_iter(own.map(|record| record.1));
        times.sort_unstable();
        let visits = times.chunk_by(|earlier, later| later - earlier <= 8);
        expected
            .extend(visits.map(|visit| (key.to_owned(), visit[visit.len() - 1] * 1000, visit.len() as u64)));
    }
    at_every_split(&scratch, || {
        let visit = |row: &Value| {
            (
                row["key"].as_str().unwrap().to_owned(),
                millis(&row["last_time"]),
                row["count"].as_u64().unwrap(),
            )
        };
        let mut visits = Vec::from_iter(scratch.rows("out/quiet.jsonl").iter().map(visit));
        visits.sort();
        assert_eq!(visits, expected);
        assert_eq!(scratch.read("out/quiet.late.jsonl"), "");
    });
}

#[test]
fn replacements_and_withdrawals_pass_through_a_union_and_stay_apart_by_their_input() {
    let sessions = |name: &str| {
        format!(
            "[steps.{name}-visits]
            input = '{name}'
            key = 'key'
            window = {{ use = 'session', gap = '10s' }}
            aggregate = {{ use = 'stats', field = 'value' }}
            allowed_lateness = '1h'\n"
        )
    };
    let steps =
        sessions("left") + &sessions("right") + "[steps.all]\ninput = ['left-visits', 'right-visits']\n";
    // Both have the session from 0 to 10. On the left, a late record joins it to the next.
    let left = [("a", 0, 1.0), ("a", 18, 2.0), ("b", 100, 4.0), ("a", 9, 8.0)];
    let right = [("a", 0, 16.0), ("b", 100, 32.0), ("a", 0, 64.0)];
    let scratch = two_sources(&steps, &left, &right);
    let row =
        |key: &str, input: &str, start, count, sum| ((vec![key.into(), input.into()], start), (count, sum));
    let expected = Sums::from([
        row("a", "left-visits", 0, 3, 11.0),
        row("b", "left-visits", 100, 1, 4.0),
        row("a", "right-visits", 0, 2, 80.0),
        row("b", "right-visits", 100, 1, 32.0),
    ]);
    at_every_split(&scratch, || {
        assert_eq!(sums_in(&scratch.rows("out/all.jsonl"), &["key", "_input"]), expected)
    });
    run(&scratch, SPLITS[0]).run().succeeded();
    assert!(scratch.rows("out/all.jsonl").iter().any(|row| row["_op"] == "delete"));

    let counted = "[steps.n]\ninput = 'all'\nwindow = { use = 'global' }\naggregate = { use = 'stats' }";
    scratch.write("p.toml", scratch.read("p.toml") + counted);
    scratch
        .mullion(["check", "p.toml"])
        .run()
        .exited(2, &["may be replaced or withdrawn", "| input = 'all'"]);
}

/// Runs the pipeline until it has taken some checkpoints, and ends it with a signal.
fn interrupt(scratch: &Scratch, rng: &mut Rng, signal: Signal) {
    let checkpoints = rng.usize(2..5);
    let mut running = resume(scratch, rng).env("MULLION_LOG", "debug").spawn();
    running.wait_until("some checkpoints", |running| {
        let log = running.stderr();
        log.matches("checkpoint complete").count() >= checkpoints || log.contains("\"finished\"")
    });
    drop(running.end_with(signal));
}

fn resume(scratch: &Scratch, rng: &mut Rng) -> Mullion {
    let settings = ["--state", "state", "--checkpoint-every", "1ms", "--log-format", "json"];
    run(scratch, ["2", ["1", "2", "3"][rng.usize(..3)]]).args(settings)
}

/// Runs the pipeline to its end, and says how many records that took.
fn finish(scratch: &Scratch, rng: &mut Rng) -> u64 {
    json_lines(&resume(scratch, rng).run().succeeded().stderr).pop().unwrap()["read"].as_u64().unwrap()
}

#[test]
fn several_sources_go_on_after_a_stop_or_a_crash_and_no_record_counts_twice() {
    let mut resumed_midway = 0;
    for seed in 0..6 {
        let rng = &mut Rng::with_seed(seed);
        let (left, right) = (stream(seed, 2_000, 0, DELAY), stream(!seed, 1_000, rng.i64(0..500), DELAY));
        let scratch = two_sources(&minutes_of("['left', 'right']"), &left, &right);
        for signal in [Signal::KILL, Signal::TERM, Signal::KILL] {
            interrupt(&scratch, rng, signal);
        }
        resumed_midway += usize::from((1..3_000).contains(&finish(&scratch, rng)));
        let expected = expected_minutes(&[("left", &left), ("right", &right)]);
        assert_eq!(minutes_in(&scratch), expected, "seed {seed}");
        assert_eq!(scratch.rows("out/minutes.jsonl").len(), expected.len(), "seed {seed}");
        assert_eq!(finish(&scratch, rng), 0);
    }
    assert!(resumed_midway >= 2, "only {resumed_midway} runs were ended in mid-stream");
}

#[test]
fn a_renamed_source_keeps_its_positions() {
    let rng = &mut Rng::with_seed(1);
    let records = stream(11, 3_000, 0, DELAY);
    let mut expected = Sums::new();
    for (key, seconds, value) in &records {
        add(&mut expected, &[key], 10, *seconds, *value);
    }
    let scratch = Scratch::new();
    scratch.write("in.jsonl", events(&records));
    let name_it = |name: &str| scratch.write("p.toml", format!("name = 'p'\n{}{SUMS}", source(name, "in")));
    name_it("source");
    interrupt(&scratch, rng, Signal::TERM);
    name_it("clicks");
    assert!(finish(&scratch, rng) < 3_000);
    name_it("views");
    assert_eq!(finish(&scratch, rng), 0);
    assert_eq!(sums_in(&scratch.rows("out/sums.jsonl"), &["key"]), expected);
    assert_eq!(scratch.read("out/sums.late.jsonl"), "");
}

#[test]
fn files_of_one_name_in_two_sources_have_a_position_each() {
    let rng = &mut Rng::with_seed(2);
    let (left, right) = (stream(12, 900, 0, DELAY), stream(13, 600, 0, DELAY));
    let scratch = Scratch::new();
    let sources = source("left", "left/0") + &source("right", "right/0");
    scratch.write("p.toml", format!("name = 'p'\n{sources}{}", minutes_of("['left', 'right']")));
    scratch.write("left/0.jsonl", events(&left));
    scratch.write("right/0.jsonl", events(&right));
    interrupt(&scratch, rng, Signal::TERM);
    finish(&scratch, rng);
    assert_eq!(minutes_in(&scratch), expected_minutes(&[("left", &left), ("right", &right)]));
}
