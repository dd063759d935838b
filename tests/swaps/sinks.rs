//! Sinks that `apply` adds, changes and removes, and pipes that nobody reads.

use std::fs::File;
use std::io::{PipeWriter, Write};
use std::ops::Range;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use mullion_harness::{Daemon, SOURCE, SUMS, Scratch, Signal, events, json_lines};
use serde_json::Value;

const STDOUT: &str = "type = 'stdout'";
/// Far more than a pipe and a sink's queue hold.
const RECORDS: i64 = 20_000;

fn file(path: &str) -> String {
    format!("type = 'file'\npath = '{path}'")
}

/// Each sink takes the source's records. One more takes the step's rows, so that the file always has a sink.
fn write_pipeline(scratch: &Scratch, sinks: &[(&str, &str)]) {
    let mut text = format!("{SOURCE}{SUMS}[sinks.sums]\ninput = 'sums'\n{}\n", file("sums.jsonl"));
    for (name, settings) in sinks {
        text += &format!("[sinks.{name}]\ninput = 'source'\n{settings}\n");
    }
    scratch.write("pipeline.toml", text);
}

fn start(scratch: &Scratch, stdout: Stdio) -> (Daemon, PipeWriter) {
    let (reader, input) = std::io::pipe().unwrap();
    let run =
        scratch.mullion(["run", "pipeline.toml", "--input", "-", "--state", "state", "--batch-size", "100"]);
    (run.args(["--checkpoint-every", "50ms"]).stdin(reader).stdout(stdout).daemon(), input)
}

fn records(numbers: Range<i64>) -> String {
    events(&Vec::from_iter(numbers.map(|number| ("a", 1, number as f64))))
}

/// The thread gives the input back, so that the run goes on.
fn feed(mut input: PipeWriter) -> JoinHandle<PipeWriter> {
    std::thread::spawn(move || {
        _ = input.write_all(records(0..RECORDS).as_bytes());
        input
    })
}

fn numbers(rows: &[Value]) -> Vec<i64> {
    rows.iter().map(|row| row["value"].as_f64().unwrap() as i64).collect()
}

fn sink<'a>(status: &'a Value, name: &str) -> &'a Value {
    status["sinks"].as_array().unwrap().iter().find(|sink| sink["name"] == name).unwrap_or(&Value::Null)
}

fn make_pipe(scratch: &Scratch) {
    assert!(Command::new("mkfifo").arg(scratch.path("pipe")).status().unwrap().success());
}

#[track_caller]
fn assert_answers(daemon: &Daemon) {
    daemon.ask(["state", "get", "sums", "a"]).succeeded();
    daemon.ask(["plan"]).succeeded();
    daemon.ask(["swap", "sums", "stats", "--dry-run"]).succeeded();
    daemon.ask(["swap", "sums.tumbling", "--set", "size=20s"]).succeeded();
}

/// Starts a run, and returns once its sink `out` is blocked on the standard output that nobody reads.
fn clogged(scratch: &Scratch) -> (Daemon, std::io::PipeReader, JoinHandle<PipeWriter>) {
    write_pipeline(scratch, &[("out", STDOUT)]);
    let (unread, stdout) = std::io::pipe().unwrap();
    let (mut daemon, input) = start(scratch, stdout.into());
    let feeder = feed(input);
    daemon.wait_for_status("a full queue", |status| sink(status, "out")["undelivered"].as_u64() > Some(3000));
    (daemon, unread, feeder)
}

#[test]
fn a_sink_that_nobody_reads_holds_up_no_command_and_is_pointed_elsewhere_with_no_row_lost() {
    let scratch = Scratch::new();
    let (mut daemon, unread, feeder) = clogged(&scratch);
    assert_answers(&daemon);

    write_pipeline(&scratch, &[("out", &file("out.jsonl"))]);
    daemon.ask(["apply"]).succeeded();
    daemon.wait_for_records(RECORDS as u64);
    drop(feeder.join());
    daemon.wait().succeeded();

    let printed = std::io::read_to_string(unread).unwrap();
    let printed = numbers(&json_lines(&printed[..=printed.rfind('\n').unwrap()]));
    let moved = numbers(&scratch.rows("out.jsonl"));
    assert_eq!(printed, Vec::from_iter(0..printed.len() as i64));
    assert!(moved[0] <= printed.len() as i64, "rows are missing before {}", moved[0]);
    assert_eq!(moved, Vec::from_iter(moved[0]..RECORDS));
}

#[test]
fn removing_a_stalled_sink_needs_consent_and_counts_its_rows() {
    let scratch = Scratch::new();
    let (mut daemon, _unread, feeder) = clogged(&scratch);
    write_pipeline(&scratch, &[]);
    // It has only just blocked, which `apply` has to find out before it changes anything.
    daemon.ask(["apply"]).exited(1, &["nothing was changed", "--drop-sink out"]);
    let waiting = sink(&daemon.status(), "out")["undelivered"].clone();
    for command in [&["plan", "--json"][..], &["apply", "--json", "--drop-sink", "out"]] {
        let plan: Value = serde_json::from_str(&daemon.ask(command).succeeded().stdout).unwrap();
        let change = &plan["changes"][0];
        assert_eq!((&change["undelivered_rows"], &change["needs"]["drop_sink"]), (&waiting, &"out".into()));
    }
    daemon.wait_for_log(&format!("rows={waiting}"));
    assert!(sink(&daemon.wait_for_records(RECORDS as u64), "out").is_null());
    drop(feeder.join());
    daemon.wait().succeeded();
    assert_eq!(scratch.rows("sums.jsonl")[0]["count"], RECORDS);
}

#[test]
fn sigterm_ends_a_run_whose_sink_is_blocked_in_a_write() {
    let scratch = Scratch::new();
    let (mut daemon, _unread, _feeder) = clogged(&scratch);
    // What standard input gave cannot be read again, so this is a failure.
    daemon.end_with(Signal::TERM).exited(1, &["sink `out`", "it takes no rows"]);
}

#[test]
fn a_pipe_that_has_had_no_reader_since_the_start_is_pointed_elsewhere() {
    let scratch = Scratch::new();
    make_pipe(&scratch);
    write_pipeline(&scratch, &[("out", &file("pipe"))]);
    let (mut daemon, input) = start(&scratch, Stdio::null());
    let feeder = feed(input);
    daemon.wait_for_status("its trouble", |status| sink(status, "out")["trouble"].is_string());
    assert_answers(&daemon);

    write_pipeline(&scratch, &[("out", &file("out.jsonl"))]);
    daemon.ask(["apply"]).succeeded();
    drop(feeder.join());
    daemon.wait().succeeded();
    assert_eq!(numbers(&scratch.rows("out.jsonl")), Vec::from_iter(0..RECORDS));
}

#[test]
fn a_new_sink_that_cannot_open_is_stalled_and_ends_nothing() {
    let scratch = Scratch::new();
    write_pipeline(&scratch, &[]);
    let (mut daemon, input) = start(&scratch, Stdio::null());
    let taken = File::create(scratch.path("taken.jsonl")).unwrap();
    taken.lock().unwrap();
    write_pipeline(&scratch, &[("out", &file("taken.jsonl"))]);
    daemon.ask(["apply"]).succeeded();
    let feeder = feed(input);
    let status =
        daemon.wait_for_status("rows", |status| sink(status, "out")["undelivered"].as_u64() > Some(0));
    assert!(
        sink(&status, "out")["trouble"].as_str().unwrap().contains("another sink or process"),
        "{status}"
    );

    write_pipeline(&scratch, &[("out", &file("out.jsonl"))]);
    daemon.ask(["apply"]).succeeded();
    drop(feeder.join());
    daemon.wait().succeeded();
    assert_eq!(numbers(&scratch.rows("out.jsonl")), Vec::from_iter(0..RECORDS));
}

#[test]
fn files_that_are_added_changed_renamed_and_removed_under_load_share_the_rows_exactly() {
    let scratch = Scratch::new();
    write_pipeline(&scratch, &[("one", &file("0.jsonl"))]);
    let (mut daemon, mut input) = start(&scratch, Stdio::null());
    let (stop, stopped) = mpsc::channel::<()>();
    let feeder = std::thread::spawn(move || {
        let mut sent = 0;
        while stopped.recv_timeout(Duration::from_millis(2)) == Err(RecvTimeoutError::Timeout) {
            input.write_all(records(sent..sent + 200).as_bytes()).unwrap();
            sent += 200;
        }
        sent
    });
    // At each stage exactly one file takes the records.
    for (name, path) in [("one", "1.jsonl"), ("two", "2.jsonl"), ("three", "2.jsonl"), ("three", "3.jsonl")] {
        let so_far = daemon.status()["records_processed"].as_u64().unwrap();
        daemon.wait_for_records(so_far + 1000);
        write_pipeline(&scratch, &[(name, &file(path))]);
        daemon.ask(["apply"]).succeeded();
    }
    daemon.wait_until("rows in the last file", |_| !scratch.rows_so_far("3.jsonl").is_empty());
    drop(stop);
    let sent = feeder.join().unwrap();
    daemon.wait().succeeded();
    let rows = Vec::from_iter((0..4).flat_map(|file| scratch.rows(format!("{file}.jsonl"))));
    assert_eq!(numbers(&rows), Vec::from_iter(0..sent));
}
