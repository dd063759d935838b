//! Where rows, logs and the summary go.

use std::fs::{self, File};
use std::process::Command;

use mullion_harness::{assert_windows, json_lines};
use serde_json::json;

use crate::{EXPECTED, edit, file_sink, sums};

#[test]
fn with_no_sinks_the_last_steps_go_to_stdout_and_the_summary_to_stderr() {
    let scratch =
        sums("input = \"kept\"\n[steps.kept]\ntransform = { use = \"filter\", field = \"value\", min = 0 }");
    let ended = scratch.mullion(["run", "p.toml"]).run();
    ended.exited(
        0,
        &[
            "test finished in",
            "events/s",
            "5 events read",
            "5 rows from kept",
            "3 rows from sums",
            "1 late",
            "0 dead",
        ],
    );
    assert_windows(&ended.rows(), "sum_value", &EXPECTED);
}

#[test]
fn output_replaces_the_sinks_with_a_file_for_each_stream() {
    let scratch = sums(&file_sink("sums", "${UNSET}"));
    scratch.mullion(["run", "p.toml"]).run().exited(2, &["UNSET is not set"]);
    // The second run replaces the first one's files.
    for _ in 0..2 {
        assert_eq!(scratch.mullion(["run", "p.toml", "--output", "new/out"]).run().succeeded().stdout, "");
        assert_eq!(scratch.rows("new/out/sums.jsonl").len(), EXPECTED.len());
    }
    assert_windows(&scratch.rows("new/out/sums.jsonl"), "sum_value", &EXPECTED);
    let late = json!({ "key": "b", "ts": "1970-01-01T00:00:04.000Z", "value": 16.0 });
    assert_eq!(scratch.rows("new/out/sums.late.jsonl"), [late]);
    assert_eq!(scratch.read("new/out/dead-letters.jsonl"), "");
}

#[test]
fn paths_in_a_file_are_relative_to_it_and_flags_to_the_working_folder() {
    let scratch = sums("");
    scratch
        .write("sub/child.toml", format!("extends = \"../p.toml\"\n{}", file_sink("sums", "${NAME}.jsonl")));
    scratch.mullion(["run", "sub/child.toml"]).env("NAME", "rows").run().succeeded();
    assert_windows(&scratch.rows("sub/rows.jsonl"), "sum_value", &EXPECTED);
    scratch.mullion(["run", "sub/child.toml", "--input", "in.jsonl", "--output", "out"]).run().succeeded();
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum_value", &EXPECTED);
}

#[test]
fn json_logs_hold_the_zone_rules_and_the_summary() {
    let ended = sums("").mullion(["run", "p.toml", "--log-format", "json"]).run();
    let entries = json_lines(&ended.succeeded().stderr);
    let entry = |message: &str| entries.iter().find(|entry| entry["message"] == message).unwrap();
    assert!(entry("running")["zone_rules"].as_str().unwrap().starts_with("20"));
    assert!(entry("step")["step"] == "sums" && entry("step")["rows"] == 3);
    assert!(entry("finished")["read"] == 5 && entry("finished")["late"] == 1);
}

#[test]
fn the_log_level_hides_what_is_below_it() {
    let scratch = sums("");
    for (level, shown) in [("info", true), ("error", false)] {
        let ended = scratch.mullion(["run", "p.toml"]).env("MULLION_LOG", level).run();
        assert_eq!(ended.exited(0, &["5 events read"]).stderr.contains("running"), shown);
    }
}

#[test]
fn a_closed_stdout_ends_a_command_quietly() {
    let scratch = sums("");
    for args in [&["run", "p.toml"][..], &["check", "p.toml"], &["generate", "shop", "--rate", "1000"]] {
        let (_, closed) = std::io::pipe().unwrap();
        let ended = scratch.mullion(args).env("MULLION_LOG", "error").stdout(closed).run();
        assert!(!ended.succeeded().stderr.to_lowercase().contains("error"), "{}", ended.stderr);
    }
}

#[test]
fn a_sink_whose_pipe_loses_its_reader_exits_1() {
    let scratch = sums(&file_sink("sums", "pipe"));
    let shell = |script: &str| {
        let status =
            Command::new("timeout").args(["180", "sh", "-c", script]).current_dir(scratch.path("")).status();
        assert!(status.unwrap().success(), "{script}");
    };
    shell("mkfifo pipe");
    let mut running = scratch.mullion(["run", "p.toml", "--input", "-"]).spawn();
    shell(": <pipe");
    running.feed(scratch.read("in.jsonl")).finish().exited(1, &["Broken pipe"]);
}

#[test]
fn a_full_disk_exits_1() {
    let scratch = sums("");
    for args in [["run", "p.toml"], ["generate", "shop"]] {
        scratch.mullion(args).stdout(File::create("/dev/full").unwrap()).run().exited(1, &["No space left"]);
    }
}

#[test]
fn a_run_never_overwrites_what_it_reads() {
    let scratch = sums(&file_sink("sums", "${TO}"));
    edit(&scratch, "\"stats\"", "\"stats.wasm\"");
    scratch.write("stats.wasm", mullion_sandbox::built_in("stats").unwrap());
    let input = scratch.read("in.jsonl");
    scratch.write("out/sums.jsonl", &input);
    std::os::unix::fs::symlink("in.jsonl", scratch.path("soft")).unwrap();
    fs::hard_link(scratch.path("in.jsonl"), scratch.path("hard")).unwrap();

    let run = || scratch.mullion(["run", "p.toml"]);
    let open = || File::options().read(true).append(true).open(scratch.path("in.jsonl")).unwrap();
    let targets = ["in.jsonl", "out/../in.jsonl", "new/../in.jsonl", "soft", "hard", "p.toml", "stats.wasm"];
    let others = [
        run().args(["--input", "out/sums.jsonl", "--output", "out"]),
        run().args(["--input", "out", "--output", "out"]),
        run().args(["--input", "-"]).env("TO", "in.jsonl").stdin(open()),
    ];
    for call in targets.map(|target| run().env("TO", target)).into_iter().chain(others) {
        call.run().exited(2, &["help: "]);
    }
    edit(&scratch, &file_sink("sums", "${TO}"), "");
    run().stdout(open()).run().exited(2, &["standard output"]);
    assert_eq!([scratch.read("in.jsonl"), scratch.read("out/sums.jsonl")], [input.clone(), input]);
}

#[test]
fn compiled_operators_are_cached_where_that_is_possible() {
    let scratch = sums("");
    scratch.mullion(["check", "p.toml"]).env("XDG_CACHE_HOME", "").run().succeeded();
    assert_ne!(fs::read_dir(scratch.path(".cache/mullion/compiled")).unwrap().count(), 0);
    scratch.mullion(["check", "p.toml"]).env("XDG_CACHE_HOME", scratch.path("in.jsonl")).run().succeeded();
}
