//! Pipelines that wait on standard input, so that a test decides between which records a swap falls.

use std::path::PathBuf;

use mullion_harness::{Daemon, SOURCE, Scratch, events};
use serde_json::Value;

/// Runs `pipeline.toml` on standard input, with its rows in `out`.
pub const RUN: [&str; 6] = ["run", "pipeline.toml", "--input", "-", "--output", "out"];
pub const TUMBLING: &str = r#"{ use = "tumbling", size = "10s" }"#;
pub const SESSION: &str = r#"{ use = "session", gap = "10s" }"#;
/// Settings that make the test aggregate a second version, which can migrate both ways.
pub const V2: [&str; 6] =
    ["--set", "state_version=2", "--set", "migrates_from=[1]", "--set", "migrates_back_to=[1]"];

/// A folder whose `pipeline.toml` has these steps.
pub fn folder(steps: &str) -> Scratch {
    let scratch = Scratch::new();
    write_steps(&scratch, steps);
    scratch
}

pub fn write_steps(scratch: &Scratch, steps: &str) {
    scratch.write("pipeline.toml", format!("{SOURCE}{steps}"));
}

/// A daemon on these steps, which keeps no state.
pub fn start(steps: &str) -> (Scratch, Daemon) {
    let scratch = folder(steps);
    let daemon = scratch.mullion(RUN).daemon();
    (scratch, daemon)
}

/// A daemon that goes on from the folder's state.
pub fn resume(scratch: &Scratch) -> Daemon {
    scratch.mullion(RUN).args(["--state", "state"]).daemon()
}

/// A step keyed by `key`.
pub fn step(name: &str, window: &str, aggregate: &str) -> String {
    format!("\n[steps.{name}]\nkey = [\"key\"]\nwindow = {window}\naggregate = {aggregate}\n")
}

/// An entry for one of the test guests.
pub fn guest(component: PathBuf, settings: &str) -> String {
    let comma = if settings.is_empty() { "" } else { ", " };
    format!("{{ use = {component:?}{comma}{settings} }}")
}

/// An entry named `aggregate`, which writes `count` and `sum`.
pub fn total(settings: &str) -> String {
    guest(mullion_test_guests::aggregate(), settings)
}

/// Sends records, and returns the status once they are done with.
#[track_caller]
pub fn send(daemon: &mut Daemon, records: &[(&str, i64, f64)]) -> Value {
    let before = daemon.status()["records_processed"].as_u64().unwrap();
    daemon.feed(events(records));
    daemon.wait_for_records(before + records.len() as u64)
}

/// Runs a command that must succeed, and returns its report.
#[track_caller]
pub fn report(daemon: &Daemon, args: &[&str], more: &[&str]) -> Value {
    daemon.command(args).args(more).args(["--json"]).run().succeeded().rows().remove(0)
}

/// One step's part of a status.
#[track_caller]
pub fn step_in<'a>(status: &'a Value, name: &str) -> &'a Value {
    status["steps"].as_array().unwrap().iter().find(|step| step["name"] == name).unwrap()
}

/// The part of a status for a step's last operator: its transform, or its last aggregate.
#[track_caller]
pub fn operator_in<'a>(status: &'a Value, step: &str) -> &'a Value {
    step_in(status, step)["operators"].as_array().unwrap().last().unwrap()
}

/// What brought each version of a step's last operator.
#[track_caller]
pub fn causes(daemon: &Daemon, step: &str) -> Vec<String> {
    let history = operator_in(&daemon.status(), step)["history"].as_array().unwrap().clone();
    history.iter().map(|version| version["cause"].as_str().unwrap().to_owned()).collect()
}

/// The bytes of a built-in.
pub fn built_in(name: &str) -> Vec<u8> {
    mullion_sandbox::built_in(name).unwrap().to_vec()
}

/// The same operator as another file, by way of a custom section.
pub fn rebuilt(component: &[u8]) -> Vec<u8> {
    [component, b"\x00\x06\x05again"].concat()
}
