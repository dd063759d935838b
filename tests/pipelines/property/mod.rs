//! The engine against a naive model, over random streams, windows, `emit` modes, batch sizes and worker counts.

mod case;
mod model;

use std::collections::BTreeMap;
use std::ops::Range;

use case::{Case, Record, Window, one_of};
use fastrand::Rng;
use mullion_harness::{Mullion, Scratch, Signal, Table, assert_same_table, final_table, json_lines, millis};
use serde_json::{Value, json};

/// The years 1 to 9999.
const GLOBAL: (i64, i64) = (-62_135_596_800_000, 253_402_300_799_999);

#[test]
fn every_setting_gives_the_model_s_table() {
    for_each_case(0..144, 1_200, |scratch, rng| {
        let batch_size = one_of(rng, &["1", "7", "64", "500", "8192"]);
        run(scratch, rng).args(["--batch-size", batch_size]).run().succeeded();
    });
}

#[test]
fn state_that_lives_on_disk_gives_the_model_s_table() {
    for_each_case(1_000..1_024, 3_000, |scratch, rng| {
        run(scratch, rng).args(["--batch-size", "100", "--memory", "64KiB"]).run().succeeded();
    });
}

/// Late records, ties and the order within count windows are all those of the undivided stream.
#[test]
fn a_stream_that_is_split_and_united_gives_the_model_s_table() {
    let diamond = "[steps.low]\ntransform = { use = 'filter', field = 'value', max = 0 }
        [steps.high]\ntransform = { use = 'filter', field = 'value', min = 0.25 }
        [steps.higher]\ninput = 'high'\ntransform = { use = 'filter', field = 'value', min = 0 }
        [steps.first]\ninput = ['higher', 'low']";
    for_each_case(3_000..3_024, 1_200, |scratch, rng| {
        scratch.write("p.toml", scratch.read("p.toml").replace("[steps.first]", diamond));
        let batch_size = one_of(rng, &["1", "7", "64", "500", "8192"]);
        run(scratch, rng).args(["--batch-size", batch_size]).run().succeeded();
    });
}

#[test]
fn crashes_and_restores_give_the_model_s_table() {
    let mut resumed_midway = 0;
    for_each_case(2_000..2_024, 2_000, |scratch, rng| {
        let settings =
            ["--batch-size", "2", "--state", "state", "--checkpoint-every", "1ms", "--log-format", "json"];
        for _ in 0..2 {
            let (mut running, checkpoints) =
                (run(scratch, rng).args(settings).env("MULLION_LOG", "debug").spawn(), rng.usize(2..5));
            running.wait_until("some checkpoints", |running| {
                let log = running.stderr();
                log.matches("checkpoint complete").count() >= checkpoints || log.contains("\"finished\"")
            });
            drop(running.end_with(Signal::KILL));
        }
        let summary = json_lines(&run(scratch, rng).args(settings).run().succeeded().stderr).pop().unwrap();
        resumed_midway += usize::from((1..2_000).contains(&summary["read"].as_u64().unwrap()));
    });
    assert!(resumed_midway >= 6, "only {resumed_midway} runs were killed in mid-stream");
}

fn run(scratch: &Scratch, rng: &mut Rng) -> Mullion {
    scratch.mullion(["run", "p.toml", "--output", "out", "--workers", one_of(rng, &["1", "2", "3", "7"])])
}

fn for_each_case(seeds: Range<u64>, records: usize, mut run: impl FnMut(&Scratch, &mut Rng)) {
    for seed in seeds {
        println!("seed {seed}");
        let (case, scratch) = (Case::new(seed, records), Scratch::new());
        scratch.write("p.toml", case.pipeline());
        scratch.write("in.jsonl", case.input());
        run(&scratch, &mut Rng::with_seed(!seed));
        assert_output(&case, &scratch);
    }
}

fn assert_output(case: &Case, scratch: &Scratch) {
    let (expected, changes) = (model::run(case), scratch.rows("out/first.jsonl"));
    let row = |((key, start, end), records): (&(String, i64, i64), &Vec<Record>)| {
        ((Vec::from_iter(case.is_keyed.then(|| key.clone())), *start, *end), summary(records))
    };
    let table: Table = expected.windows.iter().map(row).collect();
    assert_same_table(&final_table(&changes, if case.is_keyed { &["key"] } else { &[] }), &table);

    let mut late: Vec<_> =
        scratch.rows("out/first.late.jsonl").iter().map(|row| millis(&row["ts"])).collect();
    let mut expected_late: Vec<_> = expected.late.iter().map(|record| record.ts).collect();
    [&mut late, &mut expected_late].into_iter().for_each(|times| times.sort_unstable());
    assert_eq!(late, expected_late);
    assert_eq!(scratch.read("out/dead-letters.jsonl"), "");
    if case.rows_come_once() {
        assert_eq!(changes.len(), table.len());
        assert_second_step(case, &expected.windows, scratch);
    }
}

/// Every row of the first step counts once in the second, and a time window's at its last millisecond.
fn assert_second_step(case: &Case, windows: &model::Windows, scratch: &Scratch) {
    assert_eq!(scratch.read("out/second.late.jsonl"), "");
    let has_times = !matches!(case.window, Window::Count { .. } | Window::Global);
    let second_of = |time: i64| has_times.then(|| time.div_euclid(1_000));
    let (mut got, mut expected) = (BTreeMap::new(), BTreeMap::new());
    for row in scratch.rows("out/second.jsonl") {
        *got.entry(second_of(millis(&row["window_start"]))).or_insert(0.0) +=
            row["sum_value"].as_f64().unwrap();
    }
    for ((_, _, end), records) in windows {
        *expected.entry(second_of(end - 1)).or_insert(0.0) += records.len() as f64;
    }
    assert_eq!(got, expected);
}

/// What `stats` and `percentiles` must say of some records.
fn summary(records: &[Record]) -> Value {
    let mut values: Vec<f64> = records.iter().map(|record| record.value).collect();
    values.sort_by(f64::total_cmp);
    let (count, sum) = (values.len() as f64, values.iter().sum::<f64>());
    let variance = values.iter().map(|value| (value - sum / count).powi(2)).sum::<f64>() / count;
    let percentile = |share: f64| {
        let rank = share * (count - 1.0);
        let (below, above) = (values[rank.floor() as usize], values[rank.ceil() as usize]);
        below + (above - below) * rank.fract()
    };
    let by_time = |record: &&Record| (record.ts, record.arrival);
    json!({
        "count": values.len(), "sum_value": sum, "min_value": values[0], "max_value": values[values.len() - 1],
        "stddev_value": variance.sqrt(), "p50": percentile(0.5), "p95": percentile(0.95),
        "first_value": records.iter().min_by_key(by_time).unwrap().value,
        "last_value": records.iter().max_by_key(by_time).unwrap().value,
    })
}
