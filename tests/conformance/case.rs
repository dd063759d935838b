//! One case's files, and how output is compared with them.

use std::fs;
use std::path::PathBuf;

use mullion_harness::{Scratch, assert_same_table, final_table, in_repository, json_lines, millis};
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

    /// The pipeline with a diamond before its step: two filters part the records at their median, and a union joins them.
    pub fn pipeline_with_diamond(&self) -> String {
        let mut values =
            Vec::from_iter(json_lines(&self.input()).iter().map(|row| row["value"].as_f64().unwrap()));
        values.sort_by(f64::total_cmp);
        let median = values[(values.len() - 1) / 2];
        let above = median + 1e-7_f64.max(median.abs() * 1e-12);
        assert!(!values.iter().any(|&value| median < value && value < above));
        let diamond = format!(
            "[steps.low]\ntransform = {{ use = 'filter', field = 'value', max = {median:?} }}
            [steps.high]\ntransform = {{ use = 'filter', field = 'value', min = {above:?} }}
            [steps.result]\ninput = ['high', 'low']"
        );
        self.read("pipeline.toml").replace("[steps.result]", &diamond)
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
