//! An operator that keeps failing pauses the pipeline, and a window that cannot be finished waits for a swap.

use mullion_harness::{Daemon, Signal, assert_windows, events};
use serde_json::{Value, json};

use crate::rig::{
    SESSION, TUMBLING, V2, folder, guest, resume, send, start, step, step_in, total, write_steps,
};

const STRICT: &str = "on_error = \"pause\"\n";
const RECORDS: [(&str, i64, f64); 4] = [("a", 1, 1.0), ("b", 2, 666.0), ("a", 3, 2.0), ("a", 11, 4.0)];
const SUMS: [(&str, i64, f64); 3] = [("a", 0, 3.0), ("a", 10, 4.0), ("b", 0, 666.0)];

fn poisoned(call: &str) -> String {
    step("sums", TUMBLING, &total(&format!("mischief = \"panic\", call = {call:?}, poison = 666")))
}

#[track_caller]
fn wait_for_pause(daemon: &mut Daemon) -> Value {
    daemon.wait_for_status("the pause", |status| status["state"] == "paused")
}

#[test]
fn an_operator_that_always_fails_pauses_and_a_swap_resumes_from_the_first_record_that_is_no_dead_letter() {
    let broken = guest(mullion_test_guests::transform(), "mischief = \"panic\"");
    let scratch = folder(&format!("[steps.passed]\ntransform = {broken}\n"));
    let mut daemon = scratch.mullion(crate::rig::RUN).args(["--workers", "1"]).daemon();
    daemon.feed(events(&Vec::from_iter((0..300).map(|index| ("a", 1, f64::from(index))))));
    let status = wait_for_pause(&mut daemon);
    assert!(status["pause_reason"].as_str().unwrap().contains("poisoned"), "{status:#}");
    assert!(daemon.ask(["status"]).succeeded().stdout.contains("paused"));

    daemon.ask(["swap", "passed", "--unset", "mischief"]).succeeded();
    assert_eq!(daemon.wait_for_records(300)["state"], "running");
    daemon.finish().succeeded();
    let dead =
        scratch.rows("out/dead-letters.jsonl").into_iter().map(|letter| letter["line"].as_u64().unwrap());
    assert!(dead.eq(1..=50));
    let passed = scratch.rows("out/passed.jsonl").into_iter().map(|row| row["value"].as_f64().unwrap());
    assert!(passed.eq((50..300).map(f64::from)));
}

#[test]
fn what_other_workers_did_past_a_pause_is_done_again_by_the_new_version() {
    let transform = |settings| guest(mullion_test_guests::transform(), settings);
    // The first step's fault cuts the rest into several batches, which the second step's workers share.
    let scratch = folder(&format!(
        "[steps.cut]\ntransform = {}\n[steps.passed]\ninput = 'cut'\ntransform = {}\n{STRICT}",
        transform("mischief = 'panic', poison = 0"),
        transform("mischief = 'panic', poison = 1, marker = 1"),
    ));
    scratch.write("in.jsonl", events(&Vec::from_iter((0..200).map(|index| ("a", 1, f64::from(index))))));
    let mut daemon = scratch.mullion(["run", "pipeline.toml", "--output", "out", "--workers", "2"]).daemon();
    wait_for_pause(&mut daemon);
    daemon.ask(["swap", "passed", "--unset", "mischief", "--set", "marker=2"]).succeeded();
    daemon.wait().succeeded();
    let passed = scratch.rows("out/passed.jsonl").into_iter().map(|row| json!([row["value"], row["marker"]]));
    assert_eq!(Vec::from_iter(passed), Vec::from_iter((1..200).map(|index| json!([f64::from(index), 2]))));
}

#[test]
fn the_columns_of_rows_that_wait_behind_a_pause_cannot_change() {
    let earlier = format!("[steps.earlier]\ntransform = {}\n", guest(mullion_test_guests::transform(), ""));
    let (scratch, mut daemon) = start(&(earlier + &poisoned("add") + STRICT + "input = 'earlier'"));
    daemon.feed(events(&RECORDS));
    wait_for_pause(&mut daemon);
    daemon.ask(["swap", "earlier", "--set", "marker=1"]).exited(1, &["on their way into step `sums`"]);
    daemon.ask(["swap", "sums", "--unset", "mischief"]).succeeded();
    daemon.ask(["swap", "earlier", "--set", "marker=1"]).succeeded();
    daemon.finish().succeeded();
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum", &SUMS);
}

#[test]
fn a_shadow_that_a_pause_refuses_does_not_keep_the_file_from_mending_it() {
    let (scratch, mut daemon) = start(&(poisoned("add") + STRICT));
    daemon.feed(events(&RECORDS));
    wait_for_pause(&mut daemon);
    daemon.ask(["swap", "sums", "--set", "poison=-1", "--shadow"]).exited(1, &["paused"]);
    write_steps(&scratch, &(poisoned("add").replace("poison = 666", "poison = -1") + STRICT));
    daemon.signal(Signal::HUP);
    daemon.wait_for_log("resumed");
    daemon.finish().succeeded();
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum", &SUMS);
}

#[test]
fn a_swap_of_another_step_does_not_take_the_stream_past_a_window_that_paused_it() {
    let (scratch, mut daemon) = start(&(poisoned("finish") + STRICT + &step("other", TUMBLING, &total(""))));
    daemon.feed(events(&RECORDS));
    wait_for_pause(&mut daemon);
    daemon.ask(["swap", "other", "--set", "marker=1"]).succeeded();
    assert_eq!(daemon.status()["state"], "paused");
    daemon.ask(["swap", "sums", "--unset", "mischief"]).succeeded();
    daemon.finish().succeeded();
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum", &SUMS);
}

#[test]
fn windows_that_were_set_aside_one_by_one_pause_nothing_when_they_fail_again_together() {
    let scratch = folder(&poisoned("finish"));
    let run = || scratch.mullion(crate::rig::RUN).args(["--state", "state", "--workers", "1"]).daemon();
    let window =
        |index: i64| [("a", 1.0), ("b", 666.0), ("c", 1.0)].map(|(key, value)| (key, 10 * index, value));
    let mut daemon = run();
    let status = send(&mut daemon, &Vec::from_iter((0..=60).flat_map(window)));
    assert_eq!(step_in(&status, "sums")["set_aside"], 60);
    daemon.ask(["swap", "sums", "--set", "marker=1"]).succeeded();
    assert_eq!(daemon.status()["state"], "running");
    daemon.end_with(Signal::TERM).succeeded();

    let mut daemon = run();
    assert_eq!(step_in(&send(&mut daemon, &[("a", 600, 1.0)]), "sums")["set_aside"], 60);
    daemon.ask(["swap", "sums", "--unset", "mischief"]).succeeded();
    daemon.finish().succeeded();
    assert_eq!(scratch.rows("out/sums.jsonl").len(), 61 * 3);
}

#[test]
fn a_late_record_just_before_a_pause_shows_in_its_row_though_the_next_rule_labels_the_window() {
    const DAY: i64 = 86_400;
    let days = guest(mullion_test_guests::window(), "size = 86400000, mischief = 'panic', poison = 666");
    let (scratch, mut daemon) =
        start(&(step("sums", &days, &total("")) + STRICT + "allowed_lateness = '1d'"));
    send(&mut daemon, &[("a", 1, 1.0), ("a", DAY, 2.0)]);
    daemon.feed(events(&[("a", 2, 4.0), ("a", DAY, 666.0)]));
    wait_for_pause(&mut daemon);
    daemon.ask(["swap", "sums", "calendar", "--set", "unit=day"]).succeeded();
    daemon.finish().succeeded();
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum", &[("a", 0, 5.0), ("a", DAY, 668.0)]);
}

#[test]
fn a_withdrawal_never_meets_a_transform_that_fails() {
    let broken = guest(mullion_test_guests::transform(), "mischief = 'panic', field = 'sum'");
    let sums = step("sums", SESSION, &total("")) + "allowed_lateness = '1m'\n";
    let (scratch, mut daemon) = start(&format!("{sums}[steps.passed]\ninput = 'sums'\ntransform = {broken}"));
    for record in [("a", 1, 1.0), ("b", 30, 2.0), ("a", 5, 4.0)] {
        send(&mut daemon, &[record]);
    }
    daemon.finish().succeeded();
    let sessions = scratch.rows("out/sums.jsonl");
    assert_eq!(
        Vec::from_iter(sessions.iter().map(|row| row["_op"] == "delete")),
        [false, true, false, false]
    );
    assert_eq!(scratch.rows("out/dead-letters.jsonl").len(), 3);
}

#[test]
fn rejections_never_pause() {
    let (_scratch, mut daemon) = start(&(step("sums", TUMBLING, &total("mischief = \"error\"")) + STRICT));
    let status = send(&mut daemon, &[("a", 1, 1.0); 300]);
    assert_eq!((&status["state"], &status["dead_letters"]), (&"running".into(), &300.into()));
}

#[test]
fn on_error_pause_loses_no_record_through_a_swap_that_fails_too_and_one_that_migrates() {
    let (scratch, mut daemon) = start(&(poisoned("add") + STRICT));
    send(&mut daemon, &RECORDS[..1]);
    daemon.feed(events(&RECORDS[1..]));
    wait_for_pause(&mut daemon);
    assert_eq!(daemon.ask(["state", "get", "sums", "a"]).succeeded().rows().len().min(1), 1);
    daemon.ask(["swap", "sums", "--unset", "mischief", "--dry-run"]).succeeded();
    daemon.ask(["swap", "sums", "--unset", "mischief", "--shadow"]).exited(1, &["paused"]);
    daemon.ask(["swap", "sums", "--set", "mischief=trap"]).exited(0, &["no checkpoint holds this yet"]);
    assert!(wait_for_pause(&mut daemon)["pause_reason"].as_str().unwrap().contains("trapped"));

    daemon.command(["swap", "sums", "--unset", "mischief"]).args(V2).run().succeeded();
    daemon.finish().succeeded();
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum", &SUMS);
    assert_eq!(scratch.read("out/dead-letters.jsonl"), "");
}

#[test]
fn with_no_admin_api_a_pause_ends_the_run_and_the_mended_file_resumes_it() {
    let scratch = folder(&(poisoned("add") + STRICT));
    scratch.write("in.jsonl", events(&RECORDS));
    let run = || scratch.mullion(["run", "pipeline.toml", "--output", "out", "--state", "state"]);
    run().run().exited(1, &["poisoned", "--admin"]);

    let mut daemon = run().daemon();
    wait_for_pause(&mut daemon);
    daemon.end_with(Signal::TERM).succeeded();

    let mut daemon = run().daemon();
    wait_for_pause(&mut daemon);
    write_steps(&scratch, &(step("sums", TUMBLING, &total("")) + STRICT));
    daemon.end_with(Signal::HUP).exited(0, &["resumed", "finished"]);
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum", &SUMS);
}

#[test]
fn a_swap_that_lets_a_finite_run_end_is_still_answered() {
    let scratch = folder(&(poisoned("add") + STRICT));
    scratch.write("in.jsonl", events(&RECORDS));
    let mut daemon = scratch.mullion(["run", "pipeline.toml", "--output", "out"]).daemon();
    wait_for_pause(&mut daemon);
    daemon.ask(["swap", "sums", "--unset", "mischief"]).succeeded();
    daemon.wait().succeeded();
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum", &SUMS);
}

#[test]
fn a_finite_run_with_a_window_set_aside_exits_1_and_keeps_it_for_a_mended_operator() {
    let scratch = folder(&poisoned("finish"));
    scratch.write("in.jsonl", events(&RECORDS));
    let run = || scratch.mullion(["run", "pipeline.toml", "--output", "out", "--state", "state"]).run();
    run().exited(1, &["set aside 1 of its windows", "poisoned"]);
    run().exited(1, &["set aside 1 of its windows"]);
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum", &SUMS[..2]);

    write_steps(&scratch, &step("sums", TUMBLING, &total("state_version = 2, migrates_from = [1]")));
    run().succeeded();
    assert_eq!(scratch.rows("out/sums.jsonl").len(), 3);
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum", &SUMS);
}

#[test]
fn state_get_shows_why_a_window_cannot_be_finished() {
    let (_scratch, mut daemon) = start(&poisoned("finish"));
    send(&mut daemon, &RECORDS[..3]);
    let rows = daemon.ask(["state", "get", "sums", "b"]).succeeded().rows();
    assert!(rows[0]["_error"].as_str().unwrap().contains("poisoned"), "{rows:?}");
}

#[test]
fn state_that_a_migration_fails_on_past_its_sample_is_kept_for_the_next_version() {
    for (window, start) in [(TUMBLING, 0), (SESSION, 1)] {
        let mut keys: Vec<String> = (0..20_000).map(|key| format!("k{key}")).collect();
        keys.sort();
        let mut records: Vec<_> = keys.iter().map(|key| (key.as_str(), 1, 1.0)).collect();
        records[19_999].2 = 666.0;
        let scratch = folder(&step("sums", window, &total("")));
        let mut daemon = resume(&scratch);
        send(&mut daemon, &records);
        let fails = ["--set", "mischief=panic", "--set", "call=migrate", "--set", "poison=666"];
        daemon.command(["swap", "sums"]).args(V2).args(fails).run().succeeded();
        let status = daemon.wait_for_status("the sweep's end", |it| step_in(it, "sums")["unmigrated"] == 0);
        assert_eq!(step_in(&status, "sums")["set_aside"], 1);
        daemon.finish().exited(1, &["set aside 1 of its windows", "poisoned"]);
        assert_eq!(scratch.rows("out/sums.jsonl").len(), 19_999);

        write_steps(&scratch, &step("sums", window, &total("state_version = 2, migrates_from = [1]")));
        resume(&scratch).finish().succeeded();
        let sums: Vec<_> = records.iter().map(|&(key, _, value)| (key, start, value)).collect();
        assert_windows(&scratch.rows("out/sums.jsonl"), "sum", &sums);
    }
}
