//! Records, pipelines and ways to run them.

use mullion_harness::{Daemon, Ended, SOURCE, Scratch, millis};
use serde_json::{Value, json};

/// How far the watermark lags, in milliseconds.
pub const DELAY: i64 = 20;
/// Batch sizes and worker counts. The larger batches are shared out among threads.
pub const SPLITS: [[&str; 2]; 4] = [["1", "1"], ["7", "3"], ["300", "2"], ["8192", "4"]];

/// A key, a time in milliseconds, and a value.
#[derive(Clone, Debug, PartialEq)]
pub struct Record(pub String, pub i64, pub f64);

pub fn record(key: &str, time: i64, value: f64) -> Record {
    Record(key.into(), time, value)
}

impl Record {
    pub fn of(row: &Value) -> Self {
        record(row["key"].as_str().unwrap(), millis(&row["ts"]), row["value"].as_f64().unwrap())
    }
}

/// Records with one hot key among `keys`. Times tie, lag a little, lag past [`DELAY`], and now and then leap.
pub fn stream(seed: u64, len: usize, keys: usize) -> Vec<Record> {
    let (mut random, mut clock) = (fastrand::Rng::with_seed(seed), 1000);
    let next = |_| {
        clock += if random.u8(..100) == 0 { 300 } else { random.i64(0..3) };
        let lag = if random.u8(..10) == 0 { random.i64(0..8 * DELAY) } else { random.i64(0..DELAY) };
        let key = if random.u8(..3) == 0 { 0 } else { random.usize(..keys) };
        Record(format!("k{key}"), clock - lag, random.i32(-10..90).into())
    };
    (0..len).map(next).collect()
}

/// Each record with the watermark just before it.
pub fn watermarked(records: &[Record]) -> impl Iterator<Item = (&Record, i64)> {
    records.iter().scan(i64::MIN, |watermark, record| {
        Some((record, std::mem::replace(watermark, (record.1 - DELAY - 1).max(*watermark))))
    })
}

pub fn lines(records: &[Record]) -> String {
    records
        .iter()
        .map(|Record(key, ts, value)| format!("{}\n", json!({ "key": key, "ts": ts, "value": value })))
        .collect()
}

/// A folder with `pipeline.toml` and its input.
pub fn folder(steps: &str, records: &[Record]) -> Scratch {
    let scratch = Scratch::new();
    write_steps(&scratch, steps);
    scratch.write("in.jsonl", lines(records));
    scratch
}

pub fn write_steps(scratch: &Scratch, steps: &str) {
    scratch.write("pipeline.toml", format!("{SOURCE}delay = \"{DELAY}ms\"\n{steps}"));
}

/// A step keyed by `key`, with the test guest under these settings.
pub fn guest_step(name: &str, settings: &str) -> String {
    let (path, comma) = (mullion_test_guests::process(), if settings.is_empty() { "" } else { ", " });
    format!("\n[steps.{name}]\nkey = [\"key\"]\nprocess = {{ use = {path:?}{comma}{settings} }}\n")
}

/// Runs the folder's pipeline to its end, with its rows in `out`.
pub fn run(scratch: &Scratch, [batch_size, workers]: [&str; 2]) -> Ended {
    scratch
        .mullion([
            "run",
            "pipeline.toml",
            "--output",
            "out",
            "--batch-size",
            batch_size,
            "--workers",
            workers,
        ])
        .run()
}

/// A daemon on standard input that goes on from the folder's state.
pub fn resume(scratch: &Scratch, more: &[&str]) -> Daemon {
    scratch
        .mullion(["run", "pipeline.toml", "--input", "-", "--output", "out", "--state", "state"])
        .args(more)
        .daemon()
}

/// Sends records, and returns the status once they are done with.
#[track_caller]
pub fn send(daemon: &mut Daemon, records: &[Record]) -> Value {
    let before = daemon.status()["records_processed"].as_u64().unwrap();
    daemon.feed(lines(records));
    daemon.wait_for_records(before + records.len() as u64)
}

/// A stream's rows as their key and these columns, all numbers or times. Each key's stay in order.
pub fn by_key<const N: usize>(
    scratch: &Scratch,
    stream: &str,
    columns: [&str; N],
) -> Vec<(String, [i64; N])> {
    let row =
        |row: &Value| (row["key"].as_str().unwrap().to_owned(), columns.map(|column| millis(&row[column])));
    let mut rows: Vec<_> = scratch.rows(format!("out/{stream}.jsonl")).iter().map(row).collect();
    rows.sort_by(|one, other| one.0.cmp(&other.0));
    rows
}

/// Shows the first difference, where `assert_eq!` would show thousands of rows.
#[track_caller]
pub fn assert_rows<T: PartialEq + std::fmt::Debug>(got: &[T], expected: &[T], what: impl std::fmt::Debug) {
    assert!(!expected.is_empty(), "{what:?} expects nothing");
    let same = got.iter().zip(expected).take_while(|(got, expected)| got == expected).count();
    assert_eq!(got.get(same), expected.get(same), "row {same} of {what:?}");
}
