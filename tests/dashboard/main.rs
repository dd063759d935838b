//! What people and Prometheus see of a running daemon, and the demo and packages that bring it to them.
//!
//! These need Chromium with its driver, promtool and dpkg-dev, which `scripts/setup test` installs.

mod browser;
mod changes;
mod demo;
mod metrics;
mod page;
mod schema;
mod status;
mod truth;

use std::process::Command;

use mullion_harness::{Daemon, Scratch};

const NO_HEADERS: &[&str] = &[];

/// Runs a pipeline on standard input, with its sinks replaced by files.
fn start(scratch: &Scratch, pipeline: &str) -> Daemon {
    scratch.write("pipeline.toml", pipeline);
    let mut daemon = scratch.mullion(["run", "pipeline.toml", "--input", "-", "--output", "out"]).daemon();
    daemon.wait_for_status("its partition", |status| status["source"]["partitions"][0].is_object());
    daemon
}

/// The standard output of a tool that has to succeed.
#[track_caller]
fn output_of(command: &mut Command) -> String {
    let output =
        command.output().unwrap_or_else(|error| panic!("{command:?}: {error}; run `scripts/setup test`"));
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(output.status.success(), "{command:?} failed:\n{stdout}{stderr}");
    stdout
}
