//! A candidate that runs beside the live version.

use mullion_harness::{Daemon, Signal, assert_windows, events};
use serde_json::{Value, json};

use crate::rig::{
    RUN, SESSION, TUMBLING, V2, causes, folder, guest, operator_in, report, resume, send, start, step, total,
};

/// Waits until the shadow has compared as many rows as expected, and checks how many were equal, different, only
/// live and only its own.
#[track_caller]
fn assert_tally(daemon: &mut Daemon, step: &str, expected: [u64; 4]) -> Value {
    let tally = |status: &Value| {
        let shadow = &operator_in(status, step)["shadow"];
        ["equal", "different", "only_live", "only_shadow"].map(|count| shadow[count].as_u64().unwrap())
    };
    let status =
        daemon.wait_for_status("the comparison", |it| tally(it).iter().sum::<u64>() >= expected.iter().sum());
    assert_eq!(tally(&status), expected);
    operator_in(&status, step)["shadow"].clone()
}

#[track_caller]
fn wait_for_drop(daemon: &mut Daemon, step: &str, reason: &str) {
    let dropped = |status: &Value| operator_in(status, step)["shadow"]["dropped"].as_str().map(String::from);
    let why =
        dropped(&daemon.wait_for_status("the shadow's end", |status| dropped(status).is_some())).unwrap();
    assert!(why.contains(reason), "{why}");
    daemon.wait_for_log("a shadow is dropped");
}

#[test]
fn a_shadow_starts_from_the_live_state_reaches_no_sink_and_is_promoted_onto_the_live_state() {
    for (window, first, second) in [(TUMBLING, 0, 30), (SESSION, 1, 31)] {
        let (scratch, mut daemon) = start(&step("sums", window, &total("")));
        send(&mut daemon, &[("a", 1, 1.0), ("b", 1, 1.0)]);
        // The candidate rejects what is poisoned, and so differs.
        let candidate =
            ["swap", "sums", "--shadow", "--set=mischief=error", "--set=poison=666", "--set=marker=2"];
        assert_eq!(report(&daemon, &candidate, &V2)["effect"], "shadowing");
        send(&mut daemon, &[("a", 1, 2.0), ("b", 1, 666.0), ("c", 1, 666.0)]);
        let both = daemon.ask(["state", "get", "sums", "b"]).succeeded().rows();
        let both = Vec::from_iter(both.iter().map(|row| [&row["sum"], &row["_shadow"]]));
        assert_eq!(json!(both), json!([[667.0, null], [1.0, true]]));

        send(&mut daemon, &[("a", 31, 666.0)]);
        let samples = assert_tally(&mut daemon, "sums", [1, 1, 1, 0])["samples"].clone();
        let samples =
            samples.as_array().unwrap().iter().map(|pair| [&pair["live"]["sum"], &pair["shadow"]["sum"]]);
        assert_eq!(json!(Vec::from_iter(samples)), json!([[667.0, 1.0], [666.0, null]]));
        let untrusted = daemon.request("GET /v1/status", &[] as &[&str], b"").json();
        assert_eq!(operator_in(&untrusted, "sums")["shadow"]["samples"], json!([]));

        assert_eq!(report(&daemon, &["promote", "sums"], &[])["state"], "migrated");
        assert_eq!(operator_in(&daemon.status(), "sums")["shadow"], Value::Null);
        assert_eq!(causes(&daemon, "sums"), ["start", "promote"]);
        daemon.finish().succeeded();
        let rows = scratch.rows("out/sums.jsonl");
        assert_eq!(
            json!(Vec::from_iter(rows.iter().map(|row| &row["marker"]))),
            json!([null, null, null, 2])
        );
        assert_windows(
            &rows,
            "sum",
            &[("a", first, 3.0), ("a", second, 666.0), ("b", first, 667.0), ("c", first, 666.0)],
        );
        assert_eq!(scratch.read("out/dead-letters.jsonl"), "");
    }
}

#[test]
fn a_shadow_adds_nothing_to_the_counters_of_the_operators_that_it_shares_with_the_live_step() {
    let (_scratch, mut daemon) = start(&step("sums", TUMBLING, &total("")));
    daemon.ask(["swap", "sums", "--shadow", "--set", "size=5s"]).succeeded();
    send(&mut daemon, &[("a", 1, 1.0), ("a", 2, 1.0), ("a", 11, 1.0)]);
    let has_run = |status: &Value| status["steps"][0]["operators"][0]["shadow"]["only_shadow"] == 1;
    let status = daemon.wait_for_status("the shadow's row", has_run);
    assert_eq!(operator_in(&status, "sums")["counters"], json!({ "rows": 3 }));
}

#[test]
fn a_transforms_shadow_is_compared_record_by_record_and_a_rollback_drops_it() {
    let (scratch, mut daemon) =
        start("[steps.kept]\ntransform = { use = \"filter\", field = \"value\", min = 2, max = 3 }\n");
    daemon.ask(["promote", "kept"]).exited(1, &["has no shadow"]);
    daemon.ask(["swap", "kept", "--shadow", "--set", "min=3", "--set", "max=5"]).succeeded();
    send(&mut daemon, &[1.0, 2.0, 3.0, 4.0, 5.0].map(|value| ("a", 1, value)));
    assert_tally(&mut daemon, "kept", [1, 0, 1, 2]);
    assert_eq!(report(&daemon, &["rollback", "kept"], &[])["effect"], "shadow-dropped");
    assert_eq!(operator_in(&daemon.status(), "kept")["shadow"], Value::Null);
    assert_eq!(causes(&daemon, "kept"), ["start"]);
    daemon.finish().succeeded();
    assert_eq!(scratch.rows("out/kept.jsonl").len(), 2);
}

#[test]
fn a_shadow_that_keeps_failing_is_dropped_and_the_stream_goes_on() {
    let (scratch, mut daemon) = start(&step("sums", TUMBLING, &total("")));
    daemon.ask(["swap", "sums", "--shadow", "--set=mischief=panic", "--set=state_version=1"]).succeeded();
    assert_eq!(send(&mut daemon, &[("a", 1, 1.0); 200])["dead_letters"], 0);
    wait_for_drop(&mut daemon, "sums", "keeps failing");
    daemon.ask(["promote", "sums"]).exited(1, &["was dropped"]);
    daemon.finish().succeeded();
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum", &[("a", 0, 200.0)]);
}

#[test]
fn a_shadow_that_falls_behind_is_dropped_and_the_stream_never_waits_for_it() {
    let passing = guest(mullion_test_guests::transform(), "");
    let scratch = folder(&format!("[steps.passed]\ntransform = {passing}\nlimits = {{ call = \"10m\" }}\n"));
    let mut daemon = scratch.mullion(RUN).args(["--memory", "16MiB"]).daemon();
    daemon.ask(["swap", "passed", "--shadow", "--set", "mischief=loop"]).succeeded();
    let large = "x".repeat(1 << 20);
    daemon.feed(events(&[(large.as_str(), 1, 1.0); 24]));
    daemon.wait_for_records(24);
    wait_for_drop(&mut daemon, "passed", "fell too far behind");
    daemon.finish().succeeded();
}

#[test]
fn a_swap_of_its_step_drops_a_shadow() {
    let (_scratch, mut daemon) = start(&step("sums", TUMBLING, &total("")));
    daemon.command(["swap", "sums", "--shadow"]).args(V2).run().succeeded();
    daemon
        .ask(["swap", "sums", "tumbling", "--set", "size=1m"])
        .exited(0, &["the shadow of `sums` is dropped"]);
    daemon.wait_for_log("its step was swapped");
    assert_eq!(report(&daemon, &["rollback", "sums"], &[])["target"], "sums.tumbling");
}

#[test]
fn a_restart_drops_a_shadow_and_says_so_once() {
    let scratch = folder(&step("sums", TUMBLING, &total("")));
    let mut daemon = resume(&scratch);
    daemon.command(["swap", "sums", "--shadow"]).args(V2).run().succeeded();
    drop(daemon.end_with(Signal::KILL));

    let mut daemon = resume(&scratch);
    assert_eq!(operator_in(&daemon.status(), "sums")["shadow"], Value::Null);
    daemon.end_with(Signal::TERM).exited(0, &["a shadow is dropped", "the daemon restarted"]);
    assert!(!resume(&scratch).finish().succeeded().stderr.contains("shadow"));
}
