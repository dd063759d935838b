//! The health example, and Avro from another library. The tests on Kafka need `eval "$(scripts/services up)"`.
#![allow(clippy::unwrap_used, reason = "all of this is test code")]

mod apicurio;
mod avro;
mod calendars;
mod python;
mod registry;
mod rules;
#[cfg(feature = "iceberg")]
mod settings;
mod stand_in;

use mullion_harness::{Mullion, Scratch, final_table, in_repository};
use serde_json::{Value, json};

const HOUR: i64 = 3_600_000;
/// Seoul's 2025-11-17 starts here.
const SEOUL_DAY: i64 = 1_763_305_200_000;

fn example(file: &str) -> String {
    in_repository("examples/health").join(file).display().to_string()
}

/// A run of the example over `input`, with every step's rows in `out`.
fn run_example(scratch: &Scratch, input: &str) -> Mullion {
    scratch.mullion(["run", &example("pipeline.toml"), "--input", input, "--output", "out"])
}

fn sample(user: &str, data_type: &str, value: f64, time: i64) -> Value {
    json!({"user_id": user, "data_type": data_type, "value": value, "start_date": time})
}

fn in_zone(zone: &str, mut sample: Value) -> Value {
    sample["timezone"] = zone.into();
    sample
}

fn lines(samples: &[Value]) -> String {
    samples.iter().map(|sample| format!("{sample}\n")).collect()
}

/// The folder of a finished run over these samples.
fn run_over(samples: &[Value]) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("in.jsonl", lines(samples));
    run_example(&scratch, "in.jsonl").run().succeeded();
    scratch
}

/// What remains of a step's rows, by user, type and time.
fn table(scratch: &Scratch, step: &str) -> Vec<Value> {
    final_table(&scratch.rows(format!("out/{step}.jsonl")), &["user_id", "data_type"]).into_values().collect()
}

/// Some columns of each row.
fn columns(rows: &[Value], names: &[&str]) -> Value {
    rows.iter().map(|row| names.iter().map(|name| row[name].clone()).collect::<Value>()).collect()
}

fn reasons(scratch: &Scratch) -> Vec<String> {
    scratch
        .rows("out/dead-letters.jsonl")
        .iter()
        .map(|letter| letter["reason"].as_str().unwrap().into())
        .collect()
}
