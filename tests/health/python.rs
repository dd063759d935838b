//! Runs the scripts beside this file.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use mullion_harness::in_repository;
use serde_json::Value;

pub fn command(script: &str, folder: &Path) -> Command {
    let mut command = Command::new(in_repository("scripts/python"));
    command.arg(in_repository("tests/health").join(script)).current_dir(folder).stdout(Stdio::piped());
    command
}

/// Runs one to its end with JSON on standard input, and returns what it prints.
#[track_caller]
pub fn run(script: &str, folder: &Path, args: &[&str], input: Option<&Value>) -> String {
    let mut child =
        command(script, folder).args(args).stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    // A script that has failed says why below.
    _ = child.stdin.take().unwrap().write_all(input.map(Value::to_string).unwrap_or_default().as_bytes());
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{script} failed:\n{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
