//! A small pipeline and its records, for tests to vary.

use serde_json::json;

/// A pipeline file with no steps yet, which reads [`events`] from `in.jsonl` with no watermark delay.
pub const SOURCE: &str = r#"name = "test"

[source]
type = "file"
path = "in.jsonl"

[source.fields]
key = "string"
ts = "timestamp"
value = "float"

[source.watermark]
field = "ts"
"#;

/// A step `sums` to go after [`SOURCE`]: each key's `stats` over ten seconds.
pub const SUMS: &str = r#"
[steps.sums]
key = ["key"]
window = { use = "tumbling", size = "10s" }
aggregate = { use = "stats", field = "value" }
"#;

/// JSON Lines with each record's `key`, `ts` (given in seconds) and `value`.
pub fn events(records: &[(&str, i64, f64)]) -> String {
    let line = |(key, seconds, value): &(&str, i64, f64)| json!({ "key": key, "ts": seconds * 1000, "value": value });
    records.iter().map(|record| format!("{}\n", line(record))).collect()
}
