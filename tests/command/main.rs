//! The command line: its flags, exit codes, messages and signals.
#![allow(clippy::unwrap_used, reason = "all of this is test code")]

mod bad_input;
mod check;
mod formats;
mod generate;
mod limits;
mod output;
mod signals;
mod sources;
mod state;

use mullion_harness::{SOURCE, SUMS, Scratch, events};

/// The windows of [`sums`], and their `sum_value`.
const EXPECTED: [(&str, i64, f64); 3] = [("a", 0, 3.0), ("a", 10, 8.0), ("b", 0, 4.0)];

/// A folder with `p.toml`, which has `more` at its end, and an input whose last record is late.
fn sums(more: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("p.toml", [SOURCE, SUMS, more].concat());
    scratch.write(
        "in.jsonl",
        events(&[("a", 1, 1.0), ("a", 2, 2.0), ("b", 3, 4.0), ("a", 11, 8.0), ("b", 4, 16.0)]),
    );
    scratch
}

/// Changes `p.toml`.
fn edit(scratch: &Scratch, old: &str, new: &str) {
    let text = scratch.read("p.toml");
    assert!(text.contains(old), "no {old} in {text}");
    scratch.write("p.toml", text.replace(old, new));
}

fn file_sink(input: &str, path: &str) -> String {
    format!("[sinks.file]\ninput = \"{input}\"\ntype = \"file\"\npath = \"{path}\"\n")
}
