//! What cannot be swapped in is refused with the reason, and the stream does not notice.

use mullion_harness::{SUMS, assert_windows};

use crate::rig::{TUMBLING, built_in, causes, send, start, step, total};

/// Checks that each swap fails with its exit code and texts, between two records of one window.
#[track_caller]
fn assert_refused(steps: &str, files: &[(&str, &[u8])], swaps: &[(&str, i32, &[&str])]) {
    let (scratch, mut daemon) = start(steps);
    files.iter().for_each(|(name, bytes)| drop(scratch.write(name, bytes)));
    send(&mut daemon, &[("a", 1, 1.0)]);
    for (swap, code, texts) in swaps {
        for mode in [None, Some("--dry-run"), Some("--shadow")] {
            let ended = daemon.command(["swap"]).args(swap.split(' ')).args(mode).run();
            assert_eq!(ended.exited(*code, texts).stdout, "");
        }
    }
    let status = send(&mut daemon, &[("a", 2, 2.0)]);
    assert_eq!(causes(&daemon, "sums"), ["start"]);
    assert_eq!(status["dead_letters"], 0);
    daemon.finish().succeeded();
    assert_windows(&scratch.rows("out/sums.jsonl"), "count", &[("a", 0, 2.0)]);
}

#[test]
fn settings_that_put_a_record_in_too_many_windows() {
    let steps = step("sums", "{ use = 'sliding', size = '10s', slide = '10s' }", "{ use = 'stats' }");
    assert_refused(&steps, &[], &[("sums sliding --set size=30d --set slide=1m", 1, &["limits.windows"])]);
}

#[test]
fn a_file_that_is_no_operator() {
    let stats = built_in("stats");
    let mut newer = stats.clone();
    for at in 0..newer.len() {
        if newer[at..].starts_with(b"@1.0.0") {
            newer[at + 3] = b'1';
        }
    }
    let files: [(&str, &[u8]); 6] = [
        ("core.wasm", b"\0asm\x01\0\0\0"),
        ("cut.wasm", &stats[..stats.len() / 2]),
        ("empty.wasm", b""),
        ("bare.wasm", b"\0asm\x0d\0\x01\0"),
        ("native.wasm", b"\x7fELF\x02\x01\x01\xc8\0\0\0\0\0\0\0\0"),
        ("newer.wasm", &newer),
    ];
    assert_refused(
        SUMS,
        &files,
        &[
            ("sums core.wasm", 1, &["a core WebAssembly module", "help: wrap it"]),
            ("sums cut.wasm", 1, &["truncated"]),
            ("sums empty.wasm", 1, &["an empty file"]),
            ("sums bare.wasm", 1, &["not an operator"]),
            ("sums native.wasm", 1, &["precompiled machine code"]),
            ("sums newer.wasm", 1, &["built for version 1.1.0 of the operator interface"]),
            ("sums missing.wasm", 2, &["cannot read the operator missing.wasm"]),
        ],
    );
}

#[test]
fn the_wrong_kind_name_or_setting() {
    assert_refused(
        SUMS,
        &[],
        &[
            ("sums filter", 1, &["of the kind transform", "window or aggregate"]),
            ("sums.stats tumbling", 1, &["of the kind window", "takes the kind aggregate"]),
            ("sums stat", 1, &["no built-in operator `stat`", "did you mean `stats`?"]),
            ("sum stats", 2, &["no step `sum`", "did you mean `sums`?"]),
            ("sums/../x?y stats", 2, &["no step `sums/`"]),
            ("sums.stat stats", 2, &["no entry `stat`"]),
            ("sums stats --set feild=value", 1, &["no setting `feild`", "did you mean `field`?"]),
            ("sums stats --set field=missing", 1, &["missing"]),
            ("sums stats --set field", 2, &["is not KEY=VALUE"]),
            ("sums tumbling --set size=soon", 1, &["size"]),
            ("sums sliding", 1, &["needs the setting `size`"]),
            ("sums --set colour=red", 1, &["sums.tumbling or sums.stats"]),
        ],
    );
}

#[test]
fn dropping_a_column_that_a_later_step_needs() {
    let reader =
        "[steps.marked]\ninput = \"sums\"\ntransform = { use = \"filter\", field = \"marker\", min = 0 }\n";
    let steps = step("sums", TUMBLING, &total("marker = 1")) + reader;
    assert_refused(&steps, &[], &[("sums.aggregate --unset marker", 1, &["step `marked`", "marker"])]);
}

#[test]
fn state_that_would_be_misread() {
    assert_refused(
        &step("sums", TUMBLING, &total("")),
        &[],
        &[
            ("sums --set state_fingerprint=7", 1, &["changed shape without a new version", "--reset-state"]),
            ("sums --set state_version=2", 1, &["version 2", "no migration", "drop 1 open accumulator"]),
            ("sums --set state_version=3 --set migrates_from=[2]", 1, &["no migration"]),
            (
                "sums --set state_version=2 --set migrates_from=[1] --set state_fingerprint=7",
                1,
                &["another layout"],
            ),
            ("sums --set state_name=other", 1, &[r#"its state is "other" version 1"#]),
            ("sums stats --set field=value", 1, &[r#""stats(value)""#, r#""total""#]),
        ],
    );
}

#[test]
#[cfg(feature = "redis")]
fn dropping_a_column_that_a_sink_needs_even_while_that_sink_is_stalled() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("redis://{}", silent.local_addr().unwrap());
    let sink =
        format!("[sinks.hashes]\ninput = \"sums\"\ntype = \"redis\"\nurl = {url:?}\nkey = \"{{marker}}\"\n");
    let scratch = crate::rig::folder(&(step("sums", TUMBLING, &total("marker = 1")) + &sink));
    let daemon = scratch.mullion(["run", "pipeline.toml", "--input", "-"]).daemon();
    let refused = daemon.ask(["swap", "sums.aggregate", "--unset", "marker"]);
    refused.exited(1, &["sink `hashes` needs the int column `marker`"]);
    let fitting = daemon.ask(["swap", "sums.aggregate", "--set", "marker=2"]);
    fitting.exited(0, &["sink `hashes` is stalled, so no checkpoint holds this yet"]);
}
