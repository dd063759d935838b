//! `kill -9` before, in the middle of and after a swap.

use std::time::Duration;

use mullion_harness::{Daemon, Scratch, Signal, assert_windows, events};

use crate::rig::{
    RUN, SESSION, TUMBLING, V2, built_in, causes, folder, operator_in, rebuilt, resume, send, step, step_in,
    total,
};

/// The value of the last key alone, which is too rare for the sample that a migration is tried on.
const RARE: f64 = 666.0;

/// Leaves a checkpoint in which each of `keys` has one record. Returns their names.
fn stored(scratch: &Scratch, keys: usize) -> Vec<String> {
    let mut names: Vec<String> = (0..keys).map(|key| format!("k{key}")).collect();
    names.sort();
    let mut records: Vec<_> = names.iter().map(|key| (key.as_str(), 1, 1.0)).collect();
    records[keys - 1].2 = RARE;
    let mut daemon = resume(scratch);
    send(&mut daemon, &records);
    daemon.end_with(Signal::TERM).succeeded();
    names
}

/// Gives each key a second record, and checks that its row has both.
fn finish(scratch: &Scratch, mut daemon: Daemon, keys: &[String]) {
    daemon.feed(events(&Vec::from_iter(keys.iter().map(|key| (key.as_str(), 1, 2.0)))));
    daemon.finish().succeeded();
    let rows = scratch.rows("out/sums.jsonl");
    let start = mullion_harness::millis(&rows[0]["window_start"]) / 1000;
    let mut expected: Vec<_> = keys.iter().map(|key| (key.as_str(), start, 3.0)).collect();
    expected[keys.len() - 1].2 = RARE + 2.0;
    assert_eq!(rows.len(), keys.len());
    assert_windows(&rows, "sum", &expected);
}

#[test]
fn a_swap_that_was_acknowledged_outlives_a_kill_and_its_file() {
    let scratch = folder(&step("sums", TUMBLING, r#"{ use = "stats", field = "value" }"#));
    let file = scratch.write("again.wasm", rebuilt(&built_in("stats")));
    let mut daemon = resume(&scratch);
    send(&mut daemon, &[("a", 1, 1.0)]);
    daemon.ask(["swap", "sums", "again.wasm"]).succeeded();
    let history = operator_in(&daemon.status(), "sums")["history"].clone();
    drop(daemon.end_with(Signal::KILL));
    std::fs::remove_file(file).unwrap();

    let mut daemon = resume(&scratch);
    assert_eq!(operator_in(&send(&mut daemon, &[("a", 2, 2.0)]), "sums")["history"], history);
    daemon.ask(["rollback", "sums"]).succeeded();
    daemon.finish().succeeded();
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum_value", &[("a", 0, 3.0)]);
}

#[test]
fn a_kill_at_any_moment_of_a_swap_leaves_one_version_or_the_other_with_all_the_state() {
    for window in [TUMBLING, SESSION] {
        let scratch = folder(&step("sums", window, &total("migrates_from = [2]")));
        let keys = stored(&scratch, 2000);
        let (mut expected, mut delay) = (vec![1], Duration::from_millis(1));
        // The kill comes later and later, until three swaps have got through.
        let mut acknowledged = 0;
        while acknowledged < 3 {
            let mut daemon = resume(&scratch);
            let running = operator_in(&daemon.status(), "sums")["state"]["version"].as_u64().unwrap();
            assert!(expected.contains(&running), "version {running} runs");
            let (to, from) = (format!("state_version={}", 3 - running), format!("migrates_from=[{running}]"));
            let mut swap = daemon.command(["swap", "sums", "--set", &to, "--set", &from]).spawn();
            std::thread::sleep(delay);
            drop(daemon.end_with(Signal::KILL));
            if swap.finish().code == Some(0) {
                (expected, acknowledged, delay) = (vec![3 - running], acknowledged + 1, delay * 2 / 3);
            } else {
                (expected, delay) = (vec![1, 2], delay * 3 / 2);
            }
            assert!(delay < Duration::from_secs(60), "no swap gets through:\n{}", swap.stderr());
        }
        finish(&scratch, resume(&scratch), &keys);
    }
}

#[test]
fn a_kill_inside_a_migration_that_no_checkpoint_holds_yet_leaves_the_old_version() {
    let scratch = folder(&(step("sums", TUMBLING, &total("")) + "limits = { call = \"10m\" }\n"));
    let keys = stored(&scratch, 20_000);
    let mut daemon = resume(&scratch);
    let hangs = ["--set", "mischief=loop", "--set", "call=migrate", "--set", "poison=666"];
    let mut swap = daemon.command(["swap", "sums"]).args(V2).args(hangs).spawn();
    let status = daemon.wait_for_status("the switch", |it| operator_in(it, "sums")["state"]["version"] == 2);
    assert!(step_in(&status, "sums")["unmigrated"].as_u64() > Some(0));
    drop(daemon.end_with(Signal::KILL));
    swap.finish().exited(1, &["no answer from"]);

    let daemon = resume(&scratch);
    assert_eq!(causes(&daemon, "sums"), ["start"]);
    finish(&scratch, daemon, &keys);
}

#[test]
fn a_kill_in_the_middle_of_a_sweep_leaves_both_versions_stored_and_the_next_run_goes_on_with_it() {
    let scratch = folder(&(step("sums", SESSION, &total("")) + "limits = { call = \"1m\" }\n"));
    let keys = stored(&scratch, 30_000);
    let mut daemon = resume(&scratch);
    // Each call takes long enough for the sweep to outlast the swap's checkpoint.
    let dawdles = ["--set", "mischief=flood-counters", "--set", "call=migrate"];
    daemon.command(["swap", "sums"]).args(V2).args(dawdles).run().succeeded();
    let status = daemon.wait_for_status("any status", |_| true);
    drop(daemon.end_with(Signal::KILL));
    assert!(step_in(&status, "sums")["unmigrated"].as_u64() > Some(0), "the sweep was over: {status:#}");

    let mut daemon = scratch.mullion(RUN).args(["--state", "state", "--workers", "3"]).daemon();
    assert_eq!(causes(&daemon, "sums"), ["start", "swap"]);
    // This version cannot read the first, so the sweep has to have reached every key.
    daemon
        .ask([
            "swap",
            "sums",
            "--set",
            "state_version=3",
            "--set",
            "migrates_from=[2]",
            "--unset",
            "mischief",
        ])
        .succeeded();
    daemon.wait_for_status("the sweep's end", |it| step_in(it, "sums")["unmigrated"] == 0);
    finish(&scratch, daemon, &keys);
}
