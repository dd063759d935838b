//! One case's files, and how output is compared with them.

use std::fs;
use std::path::PathBuf;

use mullion_harness::{Scratch, assert_same_table, final_table, in_repository, millis};
use serde_json::Value;

pub const FOLDER: &str = "tests/conformance/cases";

pub struct Case(PathBuf);

impl Case {
    pub fn named(name: &str) -> Self {
        Self(in_repository(FOLDER).join(name.replace('_', "-")))
    }

    pub fn pipeline(&self) -> PathBuf {
        self.0.join("pipeline.toml")
    }

    pub fn input(&self) -> String {
        self.read("input.jsonl")
    }

    /// Compares the files in `out` with the expected ones.
    pub fn assert_output(&self, scratch: &Scratch, dead_letters: usize) {
        let (changes, expected) = (scratch.rows("out/result.jsonl"), self.csv("expected.csv"));
        assert_same_table(&final_table(&changes, &["key"]), &final_table(&expected, &["key"]));
        if self.read("pipeline.toml").contains("allowed_lateness = \"0s\"") {
            assert_eq!(changes.len(), expected.len(), "without allowed lateness, each window comes once");
        }
        assert_eq!(
            keys_and_times(&scratch.rows("out/result.late.jsonl")),
            keys_and_times(&self.csv("late.csv"))
        );
        assert_eq!(scratch.rows("out/dead-letters.jsonl").len(), dead_letters);
    }

    fn read(&self, file: &str) -> String {
        fs::read_to_string(self.0.join(file)).unwrap()
    }

    /// Rows of unquoted cells, which are numbers where they look like numbers.
    fn csv(&self, file: &str) -> Vec<Value> {
        let text = self.read(file);
        let mut lines = text.lines().map(|line| line.split(','));
        let header = lines.next().unwrap();
        let cell = |text: &str| text.parse().map_or_else(|_| Value::from(text), Value::Number);
        lines.map(|cells| header.clone().zip(cells.map(cell)).collect()).collect()
    }
}

fn keys_and_times(records: &[Value]) -> Vec<(String, i64)> {
    let mut pairs: Vec<_> =
        records.iter().map(|record| (record["key"].to_string(), millis(&record["ts"]))).collect();
    pairs.sort();
    pairs
}
