//! Wrong calls, wrong pipeline files and bad records.

use mullion_harness::{assert_windows, events, json_lines};

use crate::{EXPECTED, edit, sums};

#[test]
fn a_bad_record_is_a_dead_letter_with_its_line_and_reason_and_the_run_goes_on() {
    let scratch = sums("");
    let bad = [
        "{\"key\": \"a\", \"ts\": 1",
        "{\"key\": \"a\", \"ts\": \"soon\", \"value\": 1}",
        "{\"key\": \"a\", \"ts\": 1}",
    ];
    scratch.write("in.jsonl", format!("{}\n{}\n{}{}\n", bad[0], bad[1], scratch.read("in.jsonl"), bad[2]));
    scratch.mullion(["run", "p.toml", "--output", "out"]).run().exited(0, &["8 events read", "3 dead"]);

    assert_windows(&scratch.rows("out/sums.jsonl"), "sum_value", &EXPECTED);
    let letters = scratch.rows("out/dead-letters.jsonl");
    assert_eq!(letters.len(), 3);
    for (letter, (line, record, cause)) in
        letters.iter().zip([(1, bad[0], "JSON"), (2, bad[1], "ts"), (8, bad[2], "value")])
    {
        assert!(
            letter["line"] == line && letter["record"] == record && letter["step"] == "source",
            "{letter}"
        );
        assert!(letter["reason"].as_str().unwrap().contains(cause), "{letter}");
    }
}

#[test]
fn a_run_that_can_decode_no_record_exits_1_and_names_the_first_cause() {
    let scratch = sums("");
    scratch.write("in.jsonl", format!("{{\"key\": \"a\", \"ts\": 1}}\n{}", "nonsense\n".repeat(500)));
    for more in [&[][..], &["--output", "out"], &["--state", "state", "--batch-size", "1"]] {
        let ended = scratch.mullion(["run", "p.toml"]).args(more).run();
        let (_, error) =
            ended.exited(1, &["error: no record could be decoded"]).stderr.rsplit_once("error:").unwrap();
        assert!(error.contains("in.jsonl, line 1") && error.contains("value"), "{error}");
    }
    assert_eq!(scratch.rows("out/dead-letters.jsonl").len(), 501);
}

#[test]
fn a_stream_of_which_nothing_can_be_decoded_gets_a_warning() {
    let scratch = sums("");
    let mut run = scratch.mullion(["run", "p.toml", "--input", "-", "--output", "out"]).spawn();
    run.feed("nonsense\n".repeat(100)).wait_for_log("no record has been decoded so far");
}

#[test]
fn an_empty_input_is_no_error() {
    let scratch = sums("");
    scratch.write("in.jsonl", "");
    for input in ["in.jsonl", "-"] {
        assert_eq!(
            scratch.mullion(["run", "p.toml", "--input", input]).run().exited(0, &["0 events read"]).stdout,
            ""
        );
    }
}

#[test]
fn a_wrong_pipeline_exits_2_with_its_line_before_anything_is_written() {
    let calendar = "use = \"calendar\", unit = \"day\", zone = \"Asia/Seol\"";
    let cases: [(&str, &str, &[&str]); 12] = [
        ("in.jsonl", "none.jsonl", &["none.jsonl", "p.toml:5:"]),
        (
            "aggregate =",
            "agregate =",
            &["unknown setting `agregate`", "p.toml:18:1", "did you mean `aggregate`?"],
        ),
        ("size =", "szie =", &["szie", "p.toml:17:", "`size`"]),
        ("\"10s\"", "\"ten\"", &["size", "p.toml:17:"]),
        ("use = \"tumbling\", size = \"10s\"", calendar, &["Asia/Seol", "p.toml:17:", "Asia/Seoul"]),
        ("[\"key\"]", "[\"kye\"]", &["kye", "p.toml:16:", "`key`"]),
        ("field = \"value\"", "field = \"valeu\"", &["valeu", "p.toml:18:", "key, ts, value"]),
        ("\"tumbling\"", "\"tumbeling\"", &["tumbeling", "p.toml:17:", "`tumbling`"]),
        ("\"tumbling\"", "\"percentiles\"", &["aggregate", "window", "p.toml:17:"]),
        ("\"stats\"", "\"none.wasm\"", &["none.wasm", "p.toml:18:"]),
        ("\"stats\"", "\"text.wasm\"", &["component", "p.toml:18:"]),
        ("\"stats\"", "\"module.wasm\"", &["component", "p.toml:18:"]),
    ];
    for (old, new, texts) in cases {
        let scratch = sums("");
        scratch.write("text.wasm", "plain text");
        scratch.write("module.wasm", b"\0asm\x01\0\0\0");
        edit(&scratch, old, new);
        scratch.mullion(["check", "p.toml"]).run().exited(2, texts).exited(2, &["help: "]);
        scratch.mullion(["run", "p.toml", "--output", "out"]).run().exited(2, texts);
        assert!(!scratch.path("out").exists());
    }
}

#[test]
fn a_wrong_call_exits_2_and_names_the_flag() {
    let scratch = sums("");
    let cases: [(&[&str], &str); 12] = [
        (&[], "Usage"),
        (&["run", "none.toml"], "none.toml"),
        (&["run", "."], "cannot read the pipeline file"),
        (&["run", "p.toml", "--input", "none.csv"], "none.csv"),
        (&["run", "p.toml", "--workers", "0"], "--workers"),
        (&["run", "p.toml", "--workers", "257"], "--workers"),
        (&["run", "p.toml", "--batch-size", "0"], "--batch-size"),
        (&["run", "p.toml", "--memory", "much"], "256MiB"),
        (&["run", "p.toml", "--checkpoint-every", "0s"], "above zero"),
        (&["run", "p.toml", "--drop-step", "old"], "--state"),
        (&["generate", "shop", "--rate", "0"], "--rate"),
        (&["generate", "shop", "--topic", "events"], "--brokers"),
    ];
    for (args, text) in cases {
        assert_eq!(scratch.mullion(args).run().exited(2, &[text]).stdout, "");
    }
    scratch
        .mullion(["run", "p.toml"])
        .env("MULLION_LOG", "degub")
        .run()
        .exited(2, &["did you mean `debug`?"]);
}

#[test]
fn a_record_cannot_send_control_characters_to_the_terminal() {
    let scratch = sums("");
    let hostile = "{\"key\": \"a\", \"ts\": \"\\u001b[2J\\r\\u009b\", \"value\": 1}\n\u{1b}[2J\n";
    for (input, code) in
        [(hostile.to_owned(), 1), (hostile.to_owned() + &events(&[("a", 11, 1.0), ("\u{1b}[2J", 1, 1.0)]), 0)]
    {
        scratch.write("in.jsonl", input);
        let ended = scratch.mullion(["run", "p.toml"]).run();
        assert!(
            !ended.exited(code, &["2 dead"]).stderr.contains(['\u{1b}', '\r', '\u{9b}']),
            "{:?}",
            ended.stderr
        );
    }
}

#[test]
fn with_json_logs_an_error_is_json_too() {
    let ended = sums("").mullion(["run", "none.toml", "--log-format", "json"]).run();
    let entries = json_lines(&ended.exited(2, &["none.toml"]).stderr);
    assert!(entries.len() == 1 && entries[0]["level"] == "ERROR", "{entries:?}");
}
