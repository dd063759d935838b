//! Swaps while records keep coming.

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use mullion_harness::{Daemon, Scratch, assert_same_table, final_table, millis};
use serde_json::Value;

use crate::rig::{RUN, TUMBLING, V2, built_in, folder, guest, operator_in, rebuilt, step, total};

const KEYS: u64 = 53;
const BURST: u64 = 250;

/// Record `n` has the time `n` ms and the value `n`. Each key falls silent now and then, which ends its session.
fn key_of(n: u64) -> String {
    format!("k{}", n % KEYS + n / 3000 % 2 * KEYS)
}

fn lines(numbers: std::ops::Range<u64>) -> String {
    numbers.map(|n| format!("{{\"key\":\"{}\",\"ts\":{n},\"value\":{n}}}\n", key_of(n))).collect()
}

/// Sets a flag when it goes, also in a panic.
struct Done<'a>(&'a AtomicBool);

impl Drop for Done<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
    }
}

/// Feeds a run for as long as `steer` takes, which sees how many records have been begun. Returns their number.
fn under_load(scratch: &Scratch, steer: impl FnOnce(&mut Daemon, &AtomicU64)) -> u64 {
    let (reader, mut writer) = std::io::pipe().unwrap();
    let (sent, done) = (AtomicU64::new(0), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let flags = ["--state", "state", "--workers", "3", "--batch-size", "100"];
        let mut daemon = scratch.mullion(RUN).args(flags).stdin(reader).daemon();
        let (sent, done) = (&sent, Done(&done));
        let is_done = done.0;
        scope.spawn(move || {
            while !is_done.load(Ordering::SeqCst) {
                let first = sent.fetch_add(BURST, Ordering::SeqCst);
                writer.write_all(lines(first..first + BURST).as_bytes()).unwrap();
                std::thread::sleep(Duration::from_millis(5));
            }
        });
        steer(&mut daemon, sent);
        drop(done);
        daemon.wait().succeeded();
    });
    sent.into_inner()
}

#[test]
fn two_hundred_swaps_between_equivalent_operators_change_no_row() {
    let both_ways = total("migrates_from = [2]");
    let stats = r#"{ use = "stats", field = "value", prefix = "s_" }"#;
    let scratch = folder(&format!(
        "[steps.kept]\ntransform = {{ use = \"filter\", field = \"value\", min = 0 }}\n{}input = \"kept\"\n{}",
        step("sums", TUMBLING, &format!("[{stats}, {both_ways}]")),
        step("visits", r#"{ use = "session", gap = "1s" }"#, &both_ways),
    ));
    scratch.write("stats-again.wasm", rebuilt(&built_in("stats")));
    let (to_v2, to_v1) =
        ("--set state_version=2 --set migrates_from=[1]", "--set state_version=1 --set migrates_from=[2]");
    let swaps = [
        "sums.stats stats-again.wasm".to_owned(),
        "sums sliding --set size=10s --set slide=10s".into(),
        format!("sums.aggregate {to_v2}"),
        "kept --set min=-1".into(),
        format!("visits {to_v2}"),
        "sums.stats stats".into(),
        "sums tumbling --set size=10s".into(),
        format!("sums.aggregate {to_v1}"),
        "kept filter --set min=0".into(),
        format!("visits {to_v1}"),
    ];
    let sent = under_load(&scratch, |daemon, sent| {
        for swap in swaps.iter().cycle().take(200) {
            daemon.wait_for_records(sent.load(Ordering::SeqCst));
            daemon.command(["swap"]).args(swap.split(' ')).run().succeeded();
        }
        assert_eq!(operator_in(&daemon.status(), "visits")["history"].as_array().unwrap().len(), 41);
    });

    scratch.write("in.jsonl", lines(0..sent));
    scratch.mullion(["run", "pipeline.toml", "--output", "unswapped"]).run().succeeded();
    for name in ["sums.jsonl", "visits.jsonl"] {
        let (swapped, unswapped) =
            (scratch.rows(format!("out/{name}")), scratch.rows(format!("unswapped/{name}")));
        assert_eq!(swapped.len(), unswapped.len(), "{name}");
        assert_eq!(swapped.iter().find(|row| row.get("_partial").is_some()), None);
        assert_same_table(&final_table(&swapped, &["key"]), &final_table(&unswapped, &["key"]));
    }
    let mut sums = BTreeMap::new();
    (0..sent).for_each(|n| *sums.entry((key_of(n), n as i64 / 10_000 * 10_000)).or_default() += n as f64);
    let sum = |row: &Value| {
        (
            (row["key"].as_str().unwrap().to_owned(), millis(&row["window_start"])),
            row["sum"].as_f64().unwrap(),
        )
    };
    assert_eq!(scratch.rows("out/sums.jsonl").iter().map(sum).collect::<BTreeMap<_, f64>>(), sums);
}

#[test]
fn each_record_is_seen_by_exactly_one_version_and_all_workers_switch_at_one_point() {
    const VERSIONS: u64 = 30;
    let marking = guest(mullion_test_guests::transform(), "marker = 0");
    let scratch = folder(&format!("[steps.marked]\ntransform = {marking}\n"));
    // For each version, the records that were done before it was asked for, and the first sent after it was live.
    let mut spans = Vec::new();
    let sent = under_load(&scratch, |daemon, sent| {
        for version in 1..=VERSIONS {
            let done = daemon.status()["records_processed"].as_u64().unwrap();
            daemon.ask(["swap", "marked", "--set", &format!("marker={version}")]).succeeded();
            let next = sent.load(Ordering::SeqCst);
            spans.push(done..=next);
            daemon.wait_for_records(next + 1);
        }
    });

    let seen = |row: &Value| (row["value"].as_f64().unwrap() as u64, row["marker"].as_u64().unwrap());
    let mut seen: Vec<_> = scratch.rows("out/marked.jsonl").iter().map(seen).collect();
    seen.sort();
    assert!(seen.iter().map(|(record, _)| *record).eq(0..sent), "a record is missing, or came twice");
    assert!(seen.is_sorted_by_key(|(_, version)| version), "two versions ran side by side");
    for (version, span) in (1..).zip(spans) {
        let (first, _) = seen.iter().find(|(_, marker)| *marker == version).unwrap();
        assert!(span.contains(first), "version {version} began at {first}, and not in {span:?}");
    }
}

#[test]
fn an_equivalent_shadow_that_starts_under_load_differs_in_no_row() {
    let sliding = r#"{ use = "sliding", size = "3s", slide = "1s" }"#;
    let visits = step("visits", r#"{ use = "session", gap = "1s" }"#, &total(""));
    let scratch = folder(&(step("sums", sliding, &total("")) + &visits));
    under_load(&scratch, |daemon, _| {
        daemon.wait_for_records(5000);
        for step in ["sums", "visits"] {
            daemon.command(["swap", step, "--shadow"]).args(V2).run().succeeded();
        }
        for step in ["sums", "visits"] {
            let status = daemon.wait_for_status("300 equal rows", |status| {
                let shadow = &operator_in(status, step)["shadow"];
                shadow["equal"].as_u64() >= Some(300) || shadow["samples"][0].is_object()
            });
            assert_eq!(operator_in(&status, step)["shadow"]["samples"], serde_json::json!([]), "{step}");
        }
    });
}
