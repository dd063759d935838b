//! `mullion plan` and `mullion apply`. A test edits the pipeline file between two records, and checks the rows.

mod refusals;
mod sinks;
mod sources;
mod steps;

use mullion_harness::{Daemon, Scratch, final_table};
use serde_json::Value;

use crate::rig::report;

const STATS: &str = r#"{ use = "stats", field = "value" }"#;

/// A plan in short: each change as `ACTION KIND NAME`, with `: STATE` where it has any.
fn changes(plan: &Value) -> Vec<String> {
    let short = |change: &Value| {
        let words = ["action", "kind", "name"].map(|field| change[field].as_str().unwrap()).join(" ");
        change["state"].as_str().map_or(words.clone(), |state| format!("{words}: {state}"))
    };
    plan["changes"].as_array().unwrap().iter().map(short).collect()
}

#[track_caller]
fn plan(daemon: &Daemon) -> Value {
    report(daemon, &["plan"], &[])
}

/// Applies the file, which has to do what its plan said and leave nothing to do. Returns the changes in short.
#[track_caller]
fn apply(daemon: &Daemon, flags: &[&str]) -> Vec<String> {
    let (planned, applied) = (plan(daemon), report(daemon, &["apply"], flags));
    assert!(planned["pause_seconds"].is_null() && applied["pause_seconds"].is_number(), "{applied}");
    let names = |plan: &Value| {
        Vec::from_iter(plan["changes"].as_array().unwrap().iter().map(|change| change["name"].clone()))
    };
    assert_eq!(names(&applied), names(&planned));
    assert_eq!(changes(&plan(daemon)), [""; 0], "after the apply");
    // `--output` gives each stream a sink, which comes and goes with it.
    changes(&planned).into_iter().filter(|change| !change.contains(" sink output.")).collect()
}

/// Each window in a file as `KEY@START=VALUE`, with a `*` where it is partial. Times are in seconds.
#[track_caller]
fn windows(scratch: &Scratch, file: &str, column: &str) -> String {
    let table = final_table(&scratch.rows(file), &["key"]);
    let shown = table.iter().map(|((key, start, _), row)| {
        let value = row[column].as_f64().map_or("null".into(), |value| value.to_string());
        format!(
            "{}@{}={value}{}",
            key[0],
            (start / 1000).max(0),
            if row["_partial"] == true { "*" } else { "" }
        )
    });
    Vec::from_iter(shown).join(" ")
}

/// One column of a file's rows, in order.
#[track_caller]
fn column(scratch: &Scratch, file: &str, name: &str) -> Value {
    scratch.rows(file).iter().map(|row| row[name].clone()).collect()
}
