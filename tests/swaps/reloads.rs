//! An entry of the pipeline file that has changed is a swap, on SIGHUP and at a start.

use mullion_harness::{Daemon, SOURCE, SUMS, Signal, assert_windows};

use crate::rig::{
    TUMBLING, V2, built_in, causes, folder, operator_in, rebuilt, resume, send, start, step, total,
    write_steps,
};

const V2_ENTRY: &str = "state_version = 2, migrates_from = [1], migrates_back_to = [1]";

/// Sends SIGHUP, and returns what that logs.
#[track_caller]
fn reload(daemon: &mut Daemon) -> String {
    daemon.status();
    let before = daemon.stderr().len();
    daemon.signal(Signal::HUP);
    daemon.wait_until("the reload", |running| {
        ["read the pipeline file again", "runs on unchanged"]
            .iter()
            .any(|end| running.stderr()[before..].contains(end))
    });
    daemon.stderr()[before..].to_owned()
}

fn sums(settings: &str) -> String {
    step("sums", TUMBLING, &total(settings))
}

#[test]
fn a_changed_entry_is_swapped_on_sighup_and_at_a_start_and_an_unchanged_one_never() {
    let scratch = folder(&sums(""));
    let mut daemon = resume(&scratch);
    send(&mut daemon, &[("a", 1, 1.0)]);
    write_steps(&scratch, &format!("# Every line moves down.\n{}", sums(V2_ENTRY)));
    assert!(!reload(&mut daemon).contains("mullion apply"));
    daemon.ask(["swap", "sums.aggregate", "--set", "marker=1"]).succeeded();
    reload(&mut daemon);
    assert_eq!(causes(&daemon, "sums"), ["start", "file", "swap"]);
    send(&mut daemon, &[("a", 2, 2.0)]);
    daemon.end_with(Signal::TERM).succeeded();

    write_steps(&scratch, &sums("state_version = 3, migrates_from = [2]"));
    let mut daemon = resume(&scratch);
    assert_eq!(causes(&daemon, "sums"), ["start", "file", "swap", "file"]);
    daemon.finish().succeeded();
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum", &[("a", 0, 3.0)]);
}

#[test]
fn a_changed_component_or_file_setting_is_a_change() {
    let kept = "[steps.kept]\ntransform = { use = \"own.wasm\", field = \"key\", equals = { file = \"key.txt\" } }\n";
    let scratch = folder(kept);
    scratch.write("own.wasm", built_in("filter"));
    scratch.write("key.txt", "a");
    let mut daemon = resume(&scratch);
    send(&mut daemon, &[("a", 1, 1.0), ("b", 1, 2.0)]);
    for (name, bytes) in [("own.wasm", rebuilt(&built_in("filter"))), ("key.txt", b"b".to_vec())] {
        scratch.write(name, bytes);
        reload(&mut daemon);
    }
    assert_eq!(causes(&daemon, "kept"), ["start", "file", "file"]);
    scratch.write("own.wasm", &built_in("filter")[..1000]);
    assert!(reload(&mut daemon).contains("truncated"));
    send(&mut daemon, &[("a", 1, 3.0), ("b", 1, 4.0)]);
    daemon.finish().succeeded();
    assert!(scratch.rows("out/kept.jsonl").iter().map(|row| &row["value"]).eq(&[1.0, 4.0]));
}

#[test]
fn a_refused_entry_keeps_the_running_version_and_shows_in_status_until_it_is_mended() {
    let scratch = folder(&sums(""));
    let mut daemon = resume(&scratch);
    send(&mut daemon, &[("a", 1, 1.0)]);
    let refusal = |daemon: &Daemon| operator_in(&daemon.status(), "sums")["refusal"].to_string();
    write_steps(&scratch, &sums("state_version = 2"));
    reload(&mut daemon);
    assert!(refusal(&daemon).contains("no migration"));
    daemon.end_with(Signal::TERM).succeeded();

    let mut daemon = resume(&scratch);
    assert!(refusal(&daemon).contains("no migration"));
    scratch.write("pipeline.toml", "name = ");
    assert!(reload(&mut daemon).contains("not valid TOML"));
    write_steps(&scratch, &sums(V2_ENTRY));
    reload(&mut daemon);
    assert_eq!(refusal(&daemon), "null");
    assert_eq!(causes(&daemon, "sums"), ["start", "file"]);
    daemon.finish().succeeded();
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum", &[("a", 0, 1.0)]);
}

#[test]
fn the_file_does_not_bring_in_what_was_only_tried_or_was_rolled_back() {
    for mode in [Some("--dry-run"), Some("--shadow"), None] {
        let (scratch, mut daemon) = start(&sums(""));
        daemon.command(["swap", "sums"]).args(V2).args(mode).run().succeeded();
        if mode.is_none() {
            daemon.ask(["rollback", "sums"]).succeeded();
        }
        // The order of settings is no part of an entry.
        write_steps(&scratch, &sums("migrates_from = [1], migrates_back_to = [1], state_version = 2"));
        assert!(reload(&mut daemon).contains("stays out"), "{mode:?}");
        assert_eq!(operator_in(&daemon.status(), "sums")["state"]["version"], 1);
    }
}

#[test]
fn sighup_names_each_change_that_it_cannot_apply_and_applies_the_rest() {
    let (scratch, mut daemon) = start(&format!("{SUMS}{}", SUMS.replace("sums", "gone")));
    let changed = SUMS.replace("10s", "20s").replace("\"value\"", "\"value\", prefix = \"p_\"");
    // This run has --output, so a sink of the file is no part of it.
    let sink = "[sinks.all]\ninput = \"sums\"\ntype = \"stdout\"\n";
    let new = SUMS.replace("sums", "new");
    scratch.write(
        "pipeline.toml",
        format!("{SOURCE}delay = \"1s\"\n{changed}allowed_lateness = \"1s\"\n{new}{sink}"),
    );
    let log = reload(&mut daemon);
    let named = log
        .lines()
        .filter(|line| line.contains("` changed. SIGHUP swaps only operators; run `mullion apply`"))
        .map(|line| line.split('`').nth(1).unwrap());
    assert_eq!(
        Vec::from_iter(named),
        [
            "source.watermark",
            "steps.gone",
            "steps.new",
            "steps.sums.aggregate",
            "steps.sums.allowed_lateness"
        ]
    );
    send(&mut daemon, &[("a", 15, 1.0)]);
    daemon.finish().succeeded();
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum_value", &[("a", 0, 1.0)]);
}
