//! Swaps, rollbacks, shadows and state queries on a process step.

use mullion_harness::{Daemon, Signal};
use serde_json::{Value, json};

use crate::model::{Guest, REPORT};
use crate::rig::{assert_rows, by_key, folder, guest_step, record, resume, send, stream, write_steps};

const V2: [&str; 6] =
    ["--set", "state_version=2", "--set", "migrates_from=[1]", "--set", "migrates_back_to=[1]"];

#[track_caller]
fn report(daemon: &Daemon, args: &[&str], more: &[&str]) -> Value {
    daemon.command(args).args(more).args(["--json"]).run().succeeded().rows().remove(0)
}

/// The guest panics on a value or an entry of another version, which would cost rows.
#[test]
fn values_maps_timers_and_held_rows_go_through_a_migration_a_crash_and_a_rollback() {
    let (records, guest) = (stream(11, 1200, 200), Guest { timer: 700, ordered: true, ..Guest::default() });
    let scratch = folder(&guest.step("tally", ""), &[]);
    let mut daemon = resume(&scratch, &["--workers", "2"]);
    send(&mut daemon, &records[..400]);
    assert_eq!(report(&daemon, &["swap", "tally"], &V2)["state"], "migrated");
    // A swap is acknowledged once a checkpoint holds it.
    drop(daemon.end_with(Signal::KILL));

    let mut daemon = resume(&scratch, &["--workers", "3"]);
    send(&mut daemon, &records[400..800]);
    assert_eq!(report(&daemon, &["rollback", "tally"], &[])["state"], "migrated");
    send(&mut daemon, &records[800..]);
    daemon.wait_for_status("the sweep", |status| status["steps"][0]["unmigrated"] == 0);
    daemon.finish().succeeded();
    assert_rows(&by_key(&scratch, "tally", REPORT), &guest.reports(&records, |_| false), guest);
}

#[test]
fn state_that_cannot_be_read_is_refused_unless_it_is_reset() {
    let scratch = folder(&guest_step("tally", "timer = 500"), &[]);
    let mut daemon = resume(&scratch, &[]);
    send(&mut daemon, &[record("a", 1000, 666.0), record("idle", 1000, 1.0)]);
    daemon.ask(["swap", "tally", "--set", "state_version=2"]).exited(1, &["has no migration"]);
    let failing =
        ["swap", "tally", "--set", "mischief=error", "--set", "call=migrate", "--set", "poison=666"];
    daemon.command(failing).args(V2).run().exited(1, &["failed on a sample", "poisoned"]);
    assert_eq!(
        report(&daemon, &["swap", "tally", "--set", "state_version=2", "--reset-state"], &[])["state"],
        "reset"
    );
    send(&mut daemon, &[record("a", 1001, 1.0)]);
    daemon.finish().succeeded();
    let rows = by_key(&scratch, "tally", ["fired", "count", "time"]).into_iter().map(|row| row.1);
    assert_eq!(Vec::from_iter(rows), [[0, 1, 1000], [0, 1, 1001], [1, 1, 1501], [0, 1, 1000]]);
}

#[test]
fn a_key_whose_migration_fails_is_kept_for_a_mended_operator() {
    // The swap's sample is 256 keys of the 1,000, taken in the order of their hashes. Which keys it misses is not
    // promised, so each is poisoned in turn until a swap goes through.
    let records = Vec::from_iter((0..1000).map(|key| record(&key.to_string(), 1000, key.into())));
    let scratch = folder(&guest_step("tally", "timer = 500"), &[]);
    let mut daemon = resume(&scratch, &[]);
    send(&mut daemon, &records);
    let goes_through = |key: &u32| {
        let poison = format!("poison={key}");
        let swap = ["swap", "tally", "--set", "mischief=panic", "--set", "call=migrate", "--set", &poison];
        daemon.command(swap).args(V2).run().code == Some(0)
    };
    let poisoned = (0..1000).find(goes_through).unwrap().to_string();
    daemon.wait_for_status("the key to be set aside", |status| status["steps"][0]["set_aside"] == 1);
    daemon.finish().exited(1, &["set aside 1 of its keys", "poisoned"]);
    assert_eq!(scratch.rows("out/tally.jsonl").len(), 1999);

    write_steps(&scratch, &guest_step("tally", "timer = 500, state_version = 2, migrates_from = [1]"));
    scratch
        .mullion(["run", "pipeline.toml", "--input", "-", "--output", "out", "--state", "state"])
        .run()
        .succeeded();
    let rows = scratch.rows("out/tally.jsonl");
    assert_eq!(
        json!([rows.len(), rows[1999]["key"], rows[1999]["fired"], rows[1999]["count"]]),
        json!([2000, poisoned, 1, 1])
    );
}

#[test]
fn rows_that_are_held_while_an_earlier_step_gains_a_column_come_through() {
    let earlier =
        format!("[steps.earlier]\ntransform = {{ use = {:?} }}\n", mullion_test_guests::transform());
    let scratch = folder(&(earlier + &guest_step("tally", "ordered = true") + "input = \"earlier\""), &[]);
    let mut daemon = resume(&scratch, &[]);
    send(&mut daemon, &[record("a", 1002, 1.0)]);
    daemon.ask(["swap", "earlier", "--set", "marker=1"]).succeeded();
    send(&mut daemon, &[record("a", 1001, 1.0)]);
    daemon.finish().succeeded();
    assert_eq!(
        by_key(&scratch, "tally", ["count", "time"]),
        [("a".into(), [1, 1001]), ("a".into(), [2, 1002])]
    );
}

#[test]
fn a_shadow_starts_from_the_state_and_a_query_shows_both() {
    let scratch =
        folder("[steps.silent]\nkey = [\"key\"]\nprocess = { use = \"inactivity\", after = \"100ms\" }", &[]);
    let mut daemon = resume(&scratch, &[]);
    send(&mut daemon, &[record("a", 1000, 1.0), record("a", 1050, 1.0)]);
    daemon.ask(["swap", "silent", "--set", "after=1s", "--shadow"]).succeeded();
    let shown = daemon.ask(["state", "get", "silent", "a"]).succeeded().rows();
    let timers = json!([{ "clock": "event", "time": "1970-01-01T00:00:01.100Z" }]);
    let live = json!({ "key": "a", "_value_bytes": 16, "_entries": 0, "_held_rows": 1, "_timers": timers });
    let mut shadow = live.clone();
    shadow["_shadow"] = true.into();
    assert_eq!(shown, [live, shadow]);

    send(&mut daemon, &[record("b", 1500, 1.0)]);
    let counts = |status: &Value| {
        let shadow = &status["steps"][0]["operators"][0]["shadow"];
        json!([shadow["only_live"], shadow["only_shadow"], shadow["equal"]])
    };
    daemon.wait_for_status("the live row alone", |status| counts(status) == json!([1, 0, 0]));
    daemon.finish().succeeded();
}

#[test]
fn a_step_with_state_leaves_or_changes_its_key_only_on_request() {
    let scratch = folder(&guest_step("tally", "timer = 3600000, by_clock = true"), &[]);
    let mut daemon = resume(&scratch, &[]);
    send(&mut daemon, &[record("a", 1000, 1.0)]);
    daemon.end_with(Signal::TERM).succeeded();
    let start =
        || scratch.mullion(["run", "pipeline.toml", "--input", "-", "--output", "out", "--state", "state"]);

    write_steps(&scratch, &guest_step("tally", "").replace("[\"key\"]", "[\"value\"]"));
    start().run().exited(2, &["its state is keyed by (key: string)"]);
    write_steps(&scratch, "[steps.tally]\ntransform = { use = \"filter\", field = \"value\", min = 0 }");
    start().run().exited(2, &["has no `process` any more", "--drop-step tally"]);
    start().args(["--drop-step", "tally"]).run().succeeded();
    assert!(by_key(&scratch, "tally", ["fired"]).iter().all(|row| row.1 == [0]));
}
