//! Steps, their aggregates and their settings change, and the other steps go on.

use mullion_harness::{Scratch, Signal, events};
use serde_json::json;

use super::{STATS, apply, changes, column, plan, windows};
use crate::rig::{
    SESSION, TUMBLING, causes, folder, guest, operator_in, report, resume, send, start, step, step_in, total,
    write_steps,
};

fn filter(name: &str, least: u32) -> String {
    format!("\n[steps.{name}]\ntransform = {{ use = 'filter', field = 'value', min = {least} }}\n")
}

#[test]
fn a_new_step_marks_the_windows_that_had_begun_and_so_do_those_that_it_feeds() {
    let old = step("old", TUMBLING, STATS);
    let (scratch, mut daemon) = start(&old);
    send(&mut daemon, &[("a", 1, 1.0), ("a", 12, 2.0)]);
    let minutes =
        step("minutes", "{ use = 'tumbling', size = '1m' }", "{ use = 'stats', field = 'sum_value' }");
    write_steps(
        &scratch,
        &format!("{}{minutes}input = 'new'\n{old}{}", step("new", TUMBLING, STATS), filter("large", 8)),
    );
    let mut applied = apply(&daemon, &[]);
    applied.sort();
    assert_eq!(applied, ["add step large", "add step minutes: starts-empty", "add step new: starts-empty"]);
    daemon.feed(events(&[("a", 13, 4.0), ("a", 21, 8.0), ("a", 61, 16.0)])).finish().succeeded();
    assert_eq!(windows(&scratch, "out/old.jsonl", "sum_value"), "a@0=1 a@10=6 a@20=8 a@60=16");
    assert_eq!(windows(&scratch, "out/new.jsonl", "sum_value"), "a@10=4* a@20=8 a@60=16");
    assert_eq!(windows(&scratch, "out/minutes.jsonl", "sum_value"), "a@0=12* a@60=16");
    assert_eq!(column(&scratch, "out/large.jsonl", "value"), json!([8.0, 16.0]));
}

#[test]
fn a_step_with_state_goes_only_when_it_is_named_and_comes_back_empty() {
    let (kept, gone) = (step("kept", SESSION, STATS), step("gone", TUMBLING, STATS));
    let scratch = folder(&format!("{}{gone}{kept}", filter("large", 2)));
    let mut daemon = resume(&scratch);
    send(&mut daemon, &[("a", 1, 1.0), ("a", 2, 2.0)]);
    write_steps(&scratch, &kept);
    daemon.ask(["apply"]).exited(1, &["--drop-step gone"]);
    daemon.ask(["apply", "--drop-step", "kept"]).exited(1, &["--drop-step gone"]);
    let mut applied = apply(&daemon, &["--drop-step", "gone", "--drop-step", "kept"]);
    applied.sort();
    assert_eq!(applied, ["remove step gone: dropped", "remove step large"]);
    daemon.ask(["state", "get", "gone", "a"]).exited(2, &["there is no step `gone`"]);
    send(&mut daemon, &[("a", 3, 4.0)]);

    write_steps(&scratch, &format!("{kept}{gone}"));
    assert_eq!(apply(&daemon, &[]), ["add step gone: starts-empty"]);
    daemon.feed(events(&[("a", 4, 8.0)])).finish().succeeded();
    assert_eq!(windows(&scratch, "out/kept.jsonl", "sum_value"), "a@1=15");
    assert_eq!(windows(&scratch, "out/gone.jsonl", "sum_value"), "a@0=8*");
}

#[test]
fn another_key_needs_a_recompute_and_with_consent_starts_empty() {
    let other = step("other", TUMBLING, STATS);
    let (scratch, mut daemon) = start(&(step("sums", TUMBLING, STATS) + &other));
    send(&mut daemon, &[("a", 1, 1.0)]);
    write_steps(&scratch, &(step("sums", TUMBLING, STATS).replace("[\"key\"]", "['key', 'ts']") + &other));
    let planned = plan(&daemon);
    assert_eq!(changes(&planned)[0], "change step sums: needs-recompute");
    assert_eq!(planned["changes"][0]["settings"], json!(["key"]));
    assert_eq!(planned["changes"][0]["needs"], json!({ "drop_step": "sums" }));

    // The command that the plan prints is all that it takes.
    let text = daemon.ask(["plan"]).succeeded().stdout.clone();
    assert!(text.contains("needs a recompute"), "{text}");
    let command = text.lines().last().unwrap().split_whitespace().skip(1);
    assert!(scratch.mullion(command).run().succeeded().stdout.contains("Applied: 0 added, "));
    daemon.feed(events(&[("a", 2, 2.0), ("a", 11, 4.0)])).finish().succeeded();
    assert_eq!(windows(&scratch, "out/sums.jsonl", "sum_value"), "a@0=2* a@10=4");
    assert_eq!(windows(&scratch, "out/other.jsonl", "sum_value"), "a@0=3 a@10=4");
}

#[test]
fn aggregates_are_added_reordered_migrated_and_removed_beside_one_that_keeps_its_state() {
    let steps = |aggregates: &[&str]| {
        let list = format!("[{}]", aggregates.join(", "));
        step("sums", TUMBLING, &list) + &step("visits", SESSION, &list)
    };
    let (first, second) =
        (total("prefix = 'new_'"), total("prefix = 'new_', state_version = 2, migrates_from = [1]"));
    let scratch = folder(&steps(&[STATS]));
    let mut daemon = resume(&scratch);
    send(&mut daemon, &[("a", 1, 1.0)]);
    write_steps(&scratch, &steps(&[&first, STATS]));
    assert!(apply(&daemon, &[]).contains(&"add operator sums.aggregate: starts-empty".into()));
    send(&mut daemon, &[("a", 2, 2.0)]);
    write_steps(&scratch, &steps(&[STATS, &second]));
    assert!(apply(&daemon, &[]).contains(&"change operator sums.aggregate: migrated".into()));
    send(&mut daemon, &[("a", 3, 4.0), ("a", 31, 8.0)]);

    write_steps(&scratch, &steps(&[&second]));
    daemon.ask(["apply"]).exited(1, &["--drop-step sums.stats", "--drop-step visits.stats"]);
    let applied = apply(&daemon, &["--drop-step", "sums.stats", "--drop-step", "visits"]);
    assert!(applied.contains(&"remove operator sums.stats: dropped".into()), "{applied:?}");
    daemon.feed(events(&[("a", 32, 16.0)])).finish().succeeded();
    assert_eq!(windows(&scratch, "out/sums.jsonl", "sum_value"), "a@0=7* a@30=null");
    assert_eq!(windows(&scratch, "out/sums.jsonl", "new_sum"), "a@0=6* a@30=24");
    assert_eq!(windows(&scratch, "out/visits.jsonl", "sum_value"), "a@1=7* a@31=null");
    assert_eq!(windows(&scratch, "out/visits.jsonl", "new_sum"), "a@1=6* a@31=24");
}

#[test]
fn a_step_takes_another_input_and_keeps_its_open_windows() {
    let sums = step("sums", TUMBLING, STATS);
    let (scratch, mut daemon) = start(&sums);
    send(&mut daemon, &[("a", 1, 1.0)]);
    write_steps(&scratch, &format!("{sums}input = 'large'\n{}", filter("large", 4)));
    assert_eq!(apply(&daemon, &[]), ["add step large", "change step sums: kept"]);
    daemon.feed(events(&[("a", 2, 2.0), ("a", 3, 4.0)])).finish().succeeded();
    assert_eq!(final_sums(&scratch), [5.0]);
}

fn final_sums(scratch: &Scratch) -> Vec<f64> {
    scratch.rows("out/sums.jsonl").iter().map(|row| row["sum_value"].as_f64().unwrap()).collect()
}

#[test]
fn a_longer_lateness_takes_what_was_late_but_revives_no_window() {
    let sums = step("sums", TUMBLING, STATS);
    let (scratch, mut daemon) = start(&sums);
    send(&mut daemon, &[("a", 1, 1.0), ("a", 11, 2.0)]);
    write_steps(&scratch, &format!("{sums}allowed_lateness = '1m'\n"));
    assert_eq!(plan(&daemon)["changes"][0]["settings"], json!(["allowed_lateness"]));
    assert_eq!(apply(&daemon, &[]), ["change step sums: kept"]);
    daemon.feed(events(&[("a", 2, 4.0), ("a", 21, 8.0), ("a", 12, 16.0)])).finish().succeeded();
    assert_eq!(windows(&scratch, "out/sums.jsonl", "sum_value"), "a@0=1 a@10=18 a@20=8");
    assert_eq!(column(&scratch, "out/sums.late.jsonl", "value"), json!([4.0]));
}

#[test]
fn another_emit_shows_an_open_window_with_all_its_records() {
    let sums = step("sums", TUMBLING, STATS);
    let (scratch, mut daemon) = start(&sums);
    send(&mut daemon, &[("a", 1, 1.0)]);
    write_steps(&scratch, &format!("{sums}emit = 'updates'\nemit_every = '10ms'\n"));
    assert_eq!(apply(&daemon, &[]), ["change step sums: kept"]);
    send(&mut daemon, &[("a", 2, 2.0)]);
    daemon.wait_until("the open window's row", |_| {
        scratch.rows_so_far("out/sums.jsonl").iter().any(|row| row["sum_value"] == 3.0)
    });
    write_steps(&scratch, &sums);
    apply(&daemon, &[]);
    daemon.feed(events(&[("a", 3, 4.0)])).finish().succeeded();
    assert_eq!(windows(&scratch, "out/sums.jsonl", "sum_value"), "a@0=7");
}

#[test]
fn a_new_ttl_closes_the_window_of_a_key_that_falls_silent() {
    let sums = step("sums", "{ use = 'global' }", STATS);
    let (scratch, mut daemon) = start(&sums);
    send(&mut daemon, &[("a", 1, 1.0)]);
    write_steps(&scratch, &format!("{sums}ttl = '10s'\n"));
    assert_eq!(apply(&daemon, &[]), ["change step sums: kept"]);
    send(&mut daemon, &[("a", 2, 2.0), ("b", 30, 4.0)]);
    daemon.feed(events(&[("a", 31, 8.0)])).finish().succeeded();
    let mut sums = final_sums(&scratch);
    assert_eq!(sums.remove(0), 3.0);
    sums.sort_by(f64::total_cmp);
    assert_eq!(sums, [4.0, 8.0]);
}

#[test]
fn every_key_keeps_its_state_through_a_change_of_parallelism() {
    let steps = |parallelism: u32| {
        let counted = guest(mullion_test_guests::process(), "");
        let steps = [
            step("sums", TUMBLING, STATS),
            step("visits", SESSION, STATS),
            format!("\n[steps.counted]\nkey = ['key']\nprocess = {counted}\n"),
        ];
        steps.map(|step| format!("{step}parallelism = {parallelism}\n")).concat()
    };
    let keys = Vec::from_iter((0..50).map(|number| format!("k{number}")));
    let round = |second: i64| Vec::from_iter(keys.iter().map(|key| (&**key, second, second as f64)));
    let scratch = folder(&steps(1));
    let mut daemon = scratch.mullion(crate::rig::RUN).args(["--workers", "3"]).daemon();
    for (second, parallelism) in [(1, 3), (2, 2)] {
        send(&mut daemon, &round(second));
        write_steps(&scratch, &steps(parallelism));
        let applied = apply(&daemon, &[]);
        assert!(applied.len() == 3 && applied.iter().all(|change| change.ends_with(": kept")), "{applied:?}");
    }
    daemon.feed(events(&round(4))).finish().succeeded();
    for file in ["out/sums.jsonl", "out/visits.jsonl"] {
        assert_eq!(column(&scratch, file, "sum_value"), json!(vec![7.0; 50]), "{file}");
        assert_eq!(column(&scratch, file, "_partial"), json!(vec![(); 50]), "{file}");
    }
    let counts = scratch.rows("out/counted.jsonl");
    assert_eq!((counts.len(), counts.iter().filter(|row| row["count"] == 3).count()), (150, 50));
}

#[test]
fn an_entry_that_has_not_changed_never_undoes_a_swap() {
    let (scratch, mut daemon) = start(&filter("large", 1));
    daemon.ask(["swap", "large", "--set", "min=4"]).succeeded();
    assert_eq!(changes(&plan(&daemon)), [""; 0]);
    write_steps(&scratch, &format!("{}on_error = 'pause'\n{}", filter("large", 1), filter("other", 2)));
    assert_eq!(apply(&daemon, &[]), ["change step large", "add step other"]);
    send(&mut daemon, &[("a", 1, 2.0), ("a", 1, 4.0)]);
    assert_eq!(causes(&daemon, "large"), ["start", "swap"]);

    write_steps(&scratch, &format!("{}on_error = 'pause'\n{}", filter("large", 8), filter("other", 2)));
    assert_eq!(apply(&daemon, &[]), ["change operator large.filter"]);
    send(&mut daemon, &[("a", 1, 5.0), ("a", 1, 8.0)]);
    daemon.ask(["rollback", "large"]).succeeded();
    daemon.feed(events(&[("a", 1, 3.0), ("a", 1, 6.0)])).finish().succeeded();
    assert_eq!(column(&scratch, "out/large.jsonl", "value"), json!([4.0, 8.0, 6.0]));
}

#[test]
fn a_kill_right_after_an_apply_loses_none_of_it() {
    let kept = step("kept", TUMBLING, STATS);
    let scratch = folder(&(step("gone", TUMBLING, STATS) + &kept));
    let mut daemon = resume(&scratch);
    send(&mut daemon, &[("a", 1, 1.0), ("a", 11, 2.0)]);
    write_steps(&scratch, &(step("new", TUMBLING, STATS) + &kept));
    daemon.ask(["apply", "--drop-step", "gone"]).succeeded();
    drop(daemon.end_with(Signal::KILL));

    // Without the apply's checkpoint, this start would ask for --drop-step.
    let mut daemon = resume(&scratch);
    assert_eq!(changes(&plan(&daemon)), [""; 0]);
    daemon.feed(events(&[("a", 12, 4.0), ("a", 21, 8.0)])).finish().succeeded();
    assert_eq!(column(&scratch, "out/kept.jsonl", "sum_value"), json!([1.0, 6.0, 8.0]));
    assert_eq!(column(&scratch, "out/gone.jsonl", "sum_value"), json!([1.0]));
    assert_eq!(windows(&scratch, "out/new.jsonl", "sum_value"), "a@10=4* a@20=8");
}

#[test]
fn an_apply_mends_a_paused_pipeline_or_takes_the_failing_step_out() {
    let steps = |settings: &str| {
        step("before", TUMBLING, STATS)
            + &step("sums", TUMBLING, &total(settings))
            + "on_error = 'pause'\n"
            + &step("after", TUMBLING, STATS)
    };
    let without = step("before", TUMBLING, STATS) + &step("after", TUMBLING, STATS);
    for (mended, is_kept) in [(steps(""), true), (without, false)] {
        let (scratch, mut daemon) = start(&steps("mischief = 'panic', poison = 666"));
        daemon.feed(events(&[("a", 1, 1.0), ("b", 2, 666.0), ("a", 3, 2.0), ("a", 11, 4.0)]));
        daemon.wait_for_status("the pause", |status| status["state"] == "paused");
        write_steps(&scratch, &mended);
        apply(&daemon, if is_kept { &[] } else { &["--drop-step", "sums"] });
        assert_eq!(daemon.wait_for_records(4)["state"], "running");
        daemon.finish().succeeded();
        let expected = "a@0=3 a@10=4 b@0=666";
        assert_eq!(windows(&scratch, "out/before.jsonl", "sum_value"), expected);
        assert_eq!(windows(&scratch, "out/after.jsonl", "sum_value"), expected);
        let sums = windows(&scratch, "out/sums.jsonl", "sum");
        // Another worker may have closed the first window of `a` before the pause.
        assert!(if is_kept { sums == expected } else { ["", "a@0=3"].contains(&&*sums) }, "{sums}");
    }
}

#[test]
fn a_shadow_outlives_an_apply_unless_its_step_changes() {
    let (first, second) = (step("first", TUMBLING, &total("")), step("second", TUMBLING, &total("")));
    let (scratch, mut daemon) = start(&format!("{first}{second}"));
    for name in ["first", "second"] {
        daemon.ask(["swap", &format!("{name}.aggregate"), "--shadow", "--set", "marker=1"]).succeeded();
    }
    send(&mut daemon, &[("a", 1, 1.0)]);
    write_steps(&scratch, &format!("{}{first}{second}allowed_lateness = '1s'\n", filter("large", 2)));
    let warnings = report(&daemon, &["apply"], &[])["warnings"].to_string();
    assert!(warnings.contains("shadow of `second`") && !warnings.contains("`first`"), "{warnings}");
    send(&mut daemon, &[("a", 2, 2.0), ("a", 11, 4.0)]);
    let status =
        daemon.wait_for_status("the comparison", |it| operator_in(it, "first")["shadow"]["equal"] == 1);
    assert_eq!(step_in(&status, "first")["rows_in"], 3);
    daemon.ask(["promote", "first"]).succeeded();
    assert_ne!(daemon.ask(["promote", "second"]).code, Some(0));
    daemon.finish().succeeded();
    assert_eq!(windows(&scratch, "out/first.jsonl", "marker"), "a@0=null a@10=1");
}

#[test]
fn a_prefix_renames_the_columns_of_open_windows_together_with_the_step_that_reads_them() {
    let steps = |prefix: &str| {
        let sums = step("sums", TUMBLING, &STATS.replace(" }", &format!(", prefix = '{prefix}' }}")));
        sums + &filter("large", 3).replace("'value'", &format!("'{prefix}sum_value'")) + "input = 'sums'\n"
    };
    let (scratch, mut daemon) = start(&steps("old_"));
    send(&mut daemon, &[("a", 1, 1.0), ("b", 1, 1.0)]);
    write_steps(&scratch, &steps("new_"));
    assert_eq!(apply(&daemon, &[]), ["change operator sums.stats: kept", "change operator large.filter"]);
    daemon.feed(events(&[("a", 2, 2.0)])).finish().succeeded();
    assert_eq!(windows(&scratch, "out/large.jsonl", "new_sum_value"), "a@0=3");
}

#[test]
fn a_name_goes_from_one_kind_of_step_to_another() {
    let process =
        format!("[steps.it]\nkey = ['key']\nprocess = {}\n", guest(mullion_test_guests::process(), ""));
    let scratch = folder(&filter("it", 0));
    let mut daemon = resume(&scratch);
    send(&mut daemon, &[("a", 1, 1.0)]);
    write_steps(&scratch, &process);
    assert_eq!(apply(&daemon, &[]), ["change step it: starts-empty"]);
    send(&mut daemon, &[("a", 2, 2.0), ("a", 3, 4.0)]);
    write_steps(&scratch, &step("it", TUMBLING, STATS));
    daemon.ask(["apply"]).exited(1, &["another kind of step", "--drop-step it"]);
    apply(&daemon, &["--drop-step", "it"]);
    drop(daemon.end_with(Signal::KILL));
    resume(&scratch).feed(events(&[("a", 4, 8.0)])).finish().succeeded();
    assert_eq!(column(&scratch, "out/it.jsonl", "count"), json!([null, 1, 2, 1]));
    assert_eq!(column(&scratch, "out/it.jsonl", "sum_value"), json!([null, null, null, 8.0]));
}
