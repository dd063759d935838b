//! What a swap and a rollback do with the state.

use mullion_harness::{SUMS, Signal, assert_windows, events, millis};
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::rig::{
    RUN, SESSION, TUMBLING, V2, built_in, causes, folder, operator_in, rebuilt, report, resume, send, start,
    step, total, write_steps,
};

#[test]
fn the_same_state_is_taken_over_and_the_history_has_each_digest_and_time() {
    let (scratch, mut daemon) = start(SUMS);
    let components = [built_in("stats"), rebuilt(&built_in("stats"))];
    let digests = components.each_ref().map(|bytes| format!("{:x}", Sha256::digest(bytes)));
    scratch.write("again.wasm", &components[1]);
    send(&mut daemon, &[("a", 1, 1.0)]);
    let swapped = report(&daemon, &["swap", "sums", "again.wasm"], &[]);
    assert_eq!(
        [&swapped["target"], &swapped["state"], &swapped["sha256"]],
        ["sums.stats", "taken-over", &digests[1]]
    );

    let status = send(&mut daemon, &[("a", 2, 2.0)]);
    let pause = swapped["pause_seconds"].as_f64();
    assert!(Some(0.0) < pause && pause <= status["longest_standstill_seconds"].as_f64());
    let history = operator_in(&status, "sums")["history"].as_array().unwrap();
    assert!(history.iter().map(|version| version["sha256"].as_str().unwrap()).eq(&digests));
    assert!(history.is_sorted_by_key(|version| millis(&version["time"])));
    daemon.finish().succeeded();
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum_value", &[("a", 0, 3.0)]);
}

#[test]
fn state_is_migrated_there_and_back_from_memory_and_from_disk() {
    for (window, start) in [(TUMBLING, 0), (SESSION, 1)] {
        let scratch = folder(&step("sums", window, &total("")));
        let mut daemon = resume(&scratch);
        send(&mut daemon, &[("a", 1, 1.0), ("idle", 1, 7.0)]);
        let swapped = report(&daemon, &["swap", "sums", "--set", "marker=2"], &V2);
        assert_eq!([&swapped["state"], &swapped["added_columns"]], [&json!("migrated"), &json!(["marker"])]);
        assert_eq!(swapped["warnings"], json!([]));
        send(&mut daemon, &[("a", 2, 2.0)]);
        daemon.end_with(Signal::TERM).succeeded();

        let mut daemon = resume(&scratch);
        send(&mut daemon, &[("a", 3, 4.0)]);
        let back = report(&daemon, &["rollback", "sums"], &[]);
        assert_eq!(
            [&back["state"], &back["warnings"]],
            [&json!("migrated"), &json!(["the int column `marker` goes away"])]
        );
        send(&mut daemon, &[("a", 4, 8.0)]);
        assert_eq!(causes(&daemon, "sums"), ["start", "swap", "rollback"]);
        daemon.finish().succeeded();
        assert_windows(&scratch.rows("out/sums.jsonl"), "sum", &[("a", start, 15.0), ("idle", start, 7.0)]);
    }
}

#[test]
fn a_chain_of_versions_that_each_read_only_the_last_loses_nothing() {
    for (window, first) in [(TUMBLING, 0), (SESSION, 1)] {
        let (scratch, mut daemon) = start(&step("sums", window, &total("")));
        let keys: Vec<String> = (1000..4000).map(|key| key.to_string()).collect();
        send(&mut daemon, &Vec::from_iter(keys.iter().map(|key| (key.as_str(), 1, 1.0))));
        for version in 2..6 {
            let (to, from) = (format!("state_version={version}"), format!("migrates_from=[{}]", version - 1));
            daemon.feed(events(&[("1000", 1, 1.0)]));
            daemon.ask(["swap", "sums", "--set", &to, "--set", &from]).succeeded();
        }
        daemon.finish().succeeded();
        let mut sums = Vec::from_iter(keys.iter().map(|key| (key.as_str(), first, 1.0)));
        sums[0].2 = 5.0;
        assert_windows(&scratch.rows("out/sums.jsonl"), "sum", &sums);
    }
}

#[test]
fn a_swap_with_no_way_back_warns_and_its_rollback_is_refused() {
    let (_scratch, mut daemon) = start(&step("sums", TUMBLING, &total("")));
    daemon.ask(["rollback", "sums"]).exited(1, &["no earlier version"]);
    send(&mut daemon, &[("a", 1, 1.0)]);
    daemon.command(["swap", "sums"]).args(&V2[..4]).run().exited(0, &["warning: there is no way back"]);
    daemon.ask(["rollback", "sums"]).exited(1, &["no `migrate_back`"]);
    assert_eq!(causes(&daemon, "sums"), ["start", "swap"]);
}

#[test]
fn a_dry_run_says_what_would_happen_and_changes_nothing() {
    let (scratch, mut daemon) = start(&step("sums", TUMBLING, &total("")));
    send(&mut daemon, &[("a", 1, 1.0)]);
    let ended = daemon.command(["swap", "sums", "--dry-run", "--set", "marker=2"]).args(V2).run();
    for text in ["sums.aggregate would take test-aggregate 1", "migrated", "marker"] {
        assert!(ended.succeeded().stdout.contains(text), "{ended:?}");
    }
    assert_eq!(causes(&daemon, "sums"), ["start"]);
    daemon.finish().succeeded();
    let [row] = &scratch.rows("out/sums.jsonl")[..] else { panic!("not one row") };
    assert_eq!((&row["sum"], row.get("marker")), (&json!(1.0), None));
}

#[test]
fn reset_state_empties_one_aggregate_and_leaves_its_neighbour() {
    for (window, start) in [(TUMBLING, 0), (SESSION, 1)] {
        let both = format!(r#"[{{ use = "stats", field = "value", prefix = "s_" }}, {}]"#, total(""));
        let scratch = folder(&step("sums", window, &both));
        let mut daemon = resume(&scratch);
        send(&mut daemon, &[("a", 1, 1.0)]);
        daemon.ask(["swap", "sums", "stats"]).exited(1, &["sums.stats or sums.aggregate"]);
        let reset = ["swap", "sums.aggregate", "--set", "state_name=other", "--reset-state"];
        assert_eq!(report(&daemon, &reset, &[])["state"], "reset");
        send(&mut daemon, &[("a", 2, 2.0)]);
        daemon.end_with(Signal::TERM).succeeded();
        resume(&scratch).finish().succeeded();
        assert_windows(&scratch.rows("out/sums.jsonl"), "sum", &[("a", start, 2.0)]);
        assert_windows(&scratch.rows("out/sums.jsonl"), "s_sum_value", &[("a", start, 3.0)]);
    }
}

#[test]
fn after_reset_state_a_window_with_nothing_left_has_no_row() {
    for (window, first) in [(TUMBLING, 0), (SESSION, 2)] {
        let (scratch, mut daemon) = start(&step("sums", window, &total("")));
        send(&mut daemon, &[("a", 1, 1.0)]);
        daemon
            .ask(["swap", "sums", "stats", "--set", "field=value", "--reset-state"])
            .exited(0, &["no way back"]);
        daemon
            .ask(["swap", "sums", "tumbling", "--set", "size=1s", "--reset-state"])
            .exited(1, &["no state to reset"]);
        send(&mut daemon, &[("b", 2, 2.0)]);
        daemon.finish().succeeded();
        assert_windows(&scratch.rows("out/sums.jsonl"), "sum_value", &[("b", first, 2.0)]);
    }
}

#[test]
fn state_get_finishes_a_keys_open_windows_and_leaves_them_open() {
    let sliding = r#"{ use = "sliding", size = "20s", slide = "10s" }"#;
    let (scratch, mut daemon) = start(&step("sums", sliding, &total("")));
    let odd = "a b&key=c/ü%";
    send(&mut daemon, &[(odd, 1, 1.0), ("-1", 2, 5.0), (odd, 11, 2.0)]);
    let get = |key: &str| daemon.ask(["state", "get", "sums", key]).succeeded().rows();
    assert_windows(&get(odd), "sum", &[(odd, 0, 3.0), (odd, 10, 2.0)]);
    assert_windows(&get("-1"), "sum", &[("-1", 0, 5.0)]);
    assert_eq!(get("nobody").len(), 0);
    daemon.ask(["state", "get", "sums"]).exited(1, &["keyed by (key)"]);
    daemon.ask(["state", "get", "sum", "a"]).exited(2, &["did you mean `sums`?"]);
    daemon.finish().succeeded();
    assert_eq!(scratch.rows("out/sums.jsonl").len(), 5);
}

#[test]
fn a_step_with_state_leaves_the_pipeline_only_with_drop_step() {
    let scratch = folder(SUMS);
    let mut daemon = resume(&scratch);
    send(&mut daemon, &[("a", 1, 1.0)]);
    daemon.end_with(Signal::TERM).succeeded();

    write_steps(&scratch, &SUMS.replace("sums", "totals"));
    let run = || scratch.mullion(RUN).args(["--state", "state"]);
    run().run().exited(2, &["step `sums` has left the pipeline", "--drop-step sums"]);
    run().args(["--drop-step", "sums"]).spawn().feed(events(&[("a", 2, 2.0)])).finish().succeeded();
    assert_windows(&scratch.rows("out/totals.jsonl"), "sum_value", &[("a", 0, 2.0)]);
}
