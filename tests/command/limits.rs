//! Each default limit from both sides, through the whole process. The sandbox's own tests have a guest's memory and
//! time, and those of the formats have nesting.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use mullion_harness::{Running, SOURCE, SUMS, Scratch, Signal, assert_windows, events, wait_until};
use serde_json::Value;

const RECORD_BYTES: usize = 16 << 20;
const ACCUMULATOR_BYTES: usize = 16 << 20;
const COMPONENT_BYTES: usize = 128 << 20;
const HUGE_BYTES: usize = 2 << 30;

const RUN: [&str; 4] = ["run", "p.toml", "--output", "out"];
const FROM_STDIN: [&str; 4] = ["--input", "-", "--state", "state"];

const AVRO_SCHEMA: &str = r#"{"type": "record", "name": "R", "fields": [
    {"name": "key", "type": "string"}, {"name": "ts", "type": "long"}, {"name": "value", "type": "long"}]}"#;
const AVRO_MARKER: &[u8] = b"0123456789abcdef";

fn with_steps(steps: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("p.toml", [SOURCE, steps].concat());
    scratch
}

/// Checks the step of each dead letter, and a part of its reason.
#[track_caller]
fn assert_dead(scratch: &Scratch, expected: &[(&str, &str)]) {
    let letters = scratch.rows("out/dead-letters.jsonl");
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let found = Vec::from_iter(letters.iter().map(|letter| (text(&letter["step"]), text(&letter["reason"]))));
    let agree =
        found.iter().zip(expected).all(|(found, (step, part))| found.0 == *step && found.1.contains(part));
    assert!(agree && found.len() == expected.len(), "{found:#?}");
}

fn leb128(mut number: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
    bytes
}

/// Avro writes a length as twice its value.
fn avro_sized(bytes: &[u8]) -> Vec<u8> {
    [&leb128(2 * bytes.len()), bytes].concat()
}

fn avro_header() -> Vec<u8> {
    let schema = [avro_sized(b"avro.schema"), avro_sized(AVRO_SCHEMA.as_bytes())].concat();
    [b"Obj\x01\x02", &schema[..], b"\0", AVRO_MARKER].concat()
}

/// A block of one record, with the time 0 and the value 1.
fn avro_block(key: &str) -> Vec<u8> {
    let record = [&avro_sized(key.as_bytes())[..], b"\x00\x02"].concat();
    [b"\x02", &avro_sized(&record)[..], AVRO_MARKER].concat()
}

/// A stream of zstd frames that each repeat one byte, which is quicker to make than to compress.
fn zstd_of_repeated(byte: u8, length: usize) -> Vec<u8> {
    const FRAME_BYTES: usize = 128 << 10;
    // The magic number, a window of 128 KiB, and the head of a last block that is a run of as many bytes.
    let head = b"\x28\xb5\x2f\xfd\x00\x38\x03\x00\x10";
    [&head[..], &[byte]].concat().repeat(length / FRAME_BYTES)
}

/// A zstd frame that holds a short text as it is.
fn zstd_of_text(text: &[u8]) -> Vec<u8> {
    [b"\x28\xb5\x2f\xfd\x00\x38", &(text.len() << 3 | 1).to_le_bytes()[..3], text].concat()
}

#[test]
fn a_record_of_16_mib_passes_operators_and_a_checkpoint_and_one_byte_more_does_not() {
    let json = |key: &str| format!("{{\"key\":\"{key}\",\"ts\":0,\"value\":1}}\n").into_bytes();
    let csv = |key: &str| format!("{key},0,1\n").into_bytes();
    type Encode = fn(&str) -> Vec<u8>;
    // The number is that of a record's bytes besides its key.
    let formats: [(_, _, Encode, _); 4] = [
        ("in.jsonl", Vec::new(), json, 27),
        ("-", Vec::new(), json, 27),
        ("in.csv", b"key,ts,value\n".into(), csv, 4),
        ("in.avro", avro_header(), avro_block, 6),
    ];
    for (input, header, record, overhead) in formats {
        let read_key = "[steps.read]\ntransform = { use = 'filter', field = 'key', min = 'a' }\n";
        let scratch = with_steps(&format!("{read_key}{SUMS}input = 'read'\n"));
        let largest = "k".repeat(RECORD_BYTES - overhead);
        let content = [header, record(&largest), record(&format!("{largest}k")), record("z")].concat();
        if input == "-" {
            let mut daemon = scratch.mullion(RUN).args(FROM_STDIN).daemon();
            daemon.feed(content);
            daemon.wait_for_records(3);
            daemon.end_with(Signal::TERM).succeeded();
        } else {
            scratch.write(input, content);
        }
        scratch.mullion(RUN).args(["--input", input, "--state", "state"]).run().succeeded();

        let rows = scratch.rows("out/sums.jsonl");
        let has_row = |key: &str| rows.iter().any(|row| row["key"] == key && row["count"] == 1);
        assert!(rows.len() == 2 && has_row(&largest) && has_row("z"), "{input}");
        assert_dead(&scratch, &[("source", "limit of 16 MiB")]);
    }
}

/// The most memory that it has had so far, unless it has ended.
fn peak_bytes(run: &Running) -> Option<usize> {
    let status = fs::read_to_string(format!("/proc/{}/status", run.id())).ok()?;
    let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(kib.trim_end_matches("kB").trim().parse::<usize>().ok()? << 10)
}

#[track_caller]
fn assert_only_the_huge_record_is_lost(scratch: &Scratch, peak: Option<usize>, reason: &str) {
    assert!(peak.is_some_and(|peak| peak < HUGE_BYTES / 5), "it took {peak:?} bytes of memory");
    assert_dead(scratch, &[("source", reason)]);
    assert_eq!(Vec::from_iter(scratch.rows("out/source.jsonl").iter().map(|row| &row["key"])), ["z"]);
}

#[test]
#[cfg(target_os = "linux")]
fn a_record_of_2_gib_in_a_file_takes_little_memory() {
    let json = format!("\"}}\n{}", events(&[("z", 0, 1.0)])).into_bytes();
    let block_head = [&avro_header()[..], b"\x02", &leb128(2 * HUGE_BYTES)].concat();
    let packed = [zstd_of_repeated(b'k', HUGE_BYTES), zstd_of_text(&json)].concat();
    let last_block = [AVRO_MARKER, &avro_block("z")].concat();
    // A hole in a file reads as zeros, and takes no room.
    type Bytes<'a> = &'a [u8];
    let cases: [(_, Bytes, _, Bytes, _); 5] = [
        ("in.jsonl", b"{\"key\":\"", HUGE_BYTES, &json, "16 MiB"),
        ("in.json", b"[{\"key\":\"", HUGE_BYTES, br#""},{"key":"z","ts":0,"value":1}]"#, "16 MiB"),
        ("in.csv", b"key,ts,value\n\"", HUGE_BYTES, b"\",0,1\nz,0,1\n", "16 MiB"),
        ("in.avro", &block_head, HUGE_BYTES, &last_block, "64 MiB"),
        ("in.jsonl.zst", &packed, 0, b"", "16 MiB"),
    ];
    for (input, before, hole, after, reason) in cases {
        let scratch = with_steps("");
        let file = File::options().write(true).open(scratch.write(input, before)).unwrap();
        file.write_all_at(after, (before.len() + hole) as u64).unwrap();
        let (mut run, mut peak) = (scratch.mullion(RUN).args(["--input", input]).spawn(), None);
        wait_until("the run's end", || {
            peak = peak.max(peak_bytes(&run));
            run.has_ended()
        });
        run.wait().succeeded();
        assert_only_the_huge_record_is_lost(&scratch, peak, reason);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_line_of_2_gib_on_standard_input_takes_little_memory() {
    let scratch = with_steps("");
    let mut daemon = scratch.mullion(RUN).args(["--input", "-"]).daemon();
    let mebibyte = vec![b'k'; 1 << 20];
    for _ in 0..HUGE_BYTES >> 20 {
        daemon.feed(&mebibyte);
    }
    daemon.feed(format!("\n{}", events(&[("z", 0, 1.0)])));
    daemon.wait_for_records(2);
    let peak = peak_bytes(&daemon);
    daemon.finish().succeeded();
    assert_only_the_huge_record_is_lost(&scratch, peak, "16 MiB");
}

#[test]
fn state_of_16_mib_outlives_a_restart_and_one_byte_more_is_a_dead_letter() {
    let (aggregate, process) = (mullion_test_guests::aggregate(), mullion_test_guests::process());
    // An accumulator has 32 bytes of its own. A key's value has 17, and its one entry 24 besides the entry's value.
    let steps = |name: &str, bytes: usize| {
        let (padding, entry_bytes) = (bytes - 32, bytes - 41);
        let rest = "key = ['key']\nlimits = { call = '2m' }\n";
        let total = format!("aggregate = {{ use = {aggregate:?}, padding = {padding} }}\n{rest}");
        format!(
            "[steps.{name}_fixed]\nwindow = {{ use = 'tumbling', size = '10s' }}\n{total}\
             [steps.{name}_session]\nwindow = {{ use = 'session', gap = '10s' }}\n{total}\
             [steps.{name}_process]\nprocess = {{ use = {process:?}, entry_bytes = {entry_bytes} }}\n{rest}"
        )
    };
    let scratch = with_steps(&(steps("at", ACCUMULATOR_BYTES) + &steps("past", ACCUMULATOR_BYTES + 1)));
    let mut daemon = scratch.mullion(RUN).args(FROM_STDIN).daemon();
    daemon.feed(events(&[("a", 0, 1.0), ("b", 0, 4.0)]));
    daemon.wait_for_records(2);
    daemon.end_with(Signal::TERM).succeeded();
    assert_eq!(scratch.rows("out/at_process.jsonl").len(), 2);
    let letters = scratch.rows("out/dead-letters.jsonl");
    for step in ["past_fixed", "past_session", "past_process"] {
        let is_its = |it: &&Value| it["step"] == step && it["reason"].to_string().contains("16 MiB");
        assert_eq!(letters.iter().filter(is_its).count(), 2, "{step} in {letters:#?}");
    }
    assert_eq!(letters.len(), 6);

    scratch.mullion(RUN).args(FROM_STDIN).spawn().feed(events(&[("a", 1, 2.0)])).finish().succeeded();
    for step in ["at_fixed", "at_session"] {
        assert_windows(&scratch.rows(format!("out/{step}.jsonl")), "sum", &[("a", 0, 3.0), ("b", 0, 4.0)]);
    }
}

#[test]
fn a_record_may_be_in_10_000_windows_and_no_more() {
    // Sliding windows are made of slices, and count windows are not.
    let windows: [fn(usize) -> String; 2] = [
        |size| format!("{{ use = 'sliding', size = '{size}s', slide = '1s' }}"),
        |size| format!("{{ use = 'count', size = {size}, slide = 1 }}"),
    ];
    for window in windows {
        let step = |name: &str, size| {
            format!("[steps.{name}]\nwindow = {}\naggregate = {{ use = 'stats' }}\n", window(size))
        };
        let refused = with_steps(&step("past", 10_001)).mullion(RUN).args(["--input", "-"]).run();
        refused.exited(2, &["10001 windows", "limits.windows"]);

        // This operator reads a column, so only a real record shows how many windows it gives.
        let past = format!(
            "[steps.past]\nwindow = {{ use = {:?}, size = 10001, slide = 1 }}\naggregate = {{ use = 'stats' }}\n",
            mullion_test_guests::window()
        );
        let scratch = with_steps(&(step("at", 10_000) + &past));
        scratch.write("in.jsonl", events(&[("a", 0, 1.0)]));
        scratch.mullion(RUN).run().succeeded();
        let rows = scratch.rows("out/at.jsonl");
        assert!(rows.len() == 10_000 && rows.iter().all(|row| row["count"] == 1), "{} rows", rows.len());
        assert_eq!(scratch.read("out/past.jsonl"), "");
        assert_dead(&scratch, &[("past", "more than 10000 windows")]);
    }
}

/// `stats`, with a custom section of zeros that brings it to this size.
fn write_stats_of_size(scratch: &Scratch, name: &str, size: usize) {
    let stats = mullion_sandbox::built_in("stats").expect("it is a built-in");
    // The section's id takes one byte, and its length four.
    let path = scratch.write(name, [stats, &[0], &leb128(size - stats.len() - 5)].concat());
    File::options().write(true).open(path).and_then(|file| file.set_len(size as u64)).expect("it can grow");
}

#[test]
fn a_component_of_128_mib_is_swapped_in_and_kept_and_one_byte_more_is_refused() {
    let scratch = with_steps(SUMS);
    write_stats_of_size(&scratch, "at.wasm", COMPONENT_BYTES);
    write_stats_of_size(&scratch, "past.wasm", COMPONENT_BYTES + 1);
    let mut daemon = scratch.mullion(RUN).args(FROM_STDIN).daemon();
    daemon.feed(events(&[("a", 0, 1.0)]));
    daemon.wait_for_records(1);
    daemon.ask(["swap", "sums", "past.wasm"]).exited(2, &["128 MiB"]);
    daemon.ask(["swap", "sums", "at.wasm"]).succeeded();
    daemon.end_with(Signal::TERM).succeeded();

    scratch.mullion(RUN).args(FROM_STDIN).spawn().feed(events(&[("a", 1, 2.0)])).finish().succeeded();
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum_value", &[("a", 0, 3.0)]);
    crate::edit(&scratch, "\"stats\"", "\"past.wasm\"");
    scratch.mullion(RUN).args(["--input", "-"]).run().exited(2, &["128 MiB"]);
}
