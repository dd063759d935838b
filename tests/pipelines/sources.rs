//! Stdin, folders and CSV.

use mullion_harness::{SOURCE, SUMS, Scratch, assert_windows, events};

fn sums() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("p.toml", [SOURCE, SUMS].concat());
    scratch
}

#[test]
fn stdin_is_handled_as_it_arrives() {
    let scratch = sums();
    let mut run = scratch.mullion(["run", "p.toml", "--input", "-", "--checkpoint-every", "1d"]).spawn();
    let last = events(&[("a", 20, 4.0)]);
    let (head, tail) = last.trim_end().split_at(9);
    run.feed(events(&[("a", 1, 1.0), ("a", 10, 2.0)]) + head);
    run.wait_until("the first window", |run| run.stdout().ends_with('\n'));
    assert_eq!(run.stdout().lines().count(), 1);
    let ended = run.feed(tail).finish();
    assert_windows(&ended.succeeded().rows(), "sum_value", &[("a", 0, 1.0), ("a", 10, 2.0), ("a", 20, 4.0)]);
}

#[test]
fn each_file_of_a_folder_keeps_its_own_time() {
    let scratch = sums();
    let seconds =
        |range: std::ops::Range<i64>| events(&range.map(|second| ("a", second, 1.0)).collect::<Vec<_>>());
    scratch.write("in/ahead.jsonl", seconds(86_400..86_420));
    scratch.write("in/behind.jsonl", seconds(0..20));
    scratch.write("in/between.jsonl", seconds(15..20) + &seconds(86_400..86_401));
    scratch.write("in/empty.jsonl", "");
    for batch_size in ["1", "1000"] {
        let ended = scratch.mullion(["run", "p.toml", "--input", "in", "--batch-size", batch_size]).run();
        let expected = [("a", 0, 10.0), ("a", 10, 15.0), ("a", 86_400, 11.0), ("a", 86_410, 10.0)];
        assert_windows(&ended.exited(0, &[" 0 late"]).rows(), "count", &expected);
    }
}

#[test]
fn input_takes_its_format_from_its_extension() {
    let scratch = sums();
    scratch.write(
        "p.toml",
        scratch.read("p.toml").replace("type = \"file\"", "type = \"file\"\nformat = \"json\""),
    );
    let rows = [
        "\u{feff}value,other,key,ts",
        "1.5,\"x,y\",a,1970-01-01 00:00:01 UTC",
        "2,,a,1970-01-01T09:00:02+09:00",
        "4,,a",
    ];
    scratch.write("in.csv", rows.join("\r\n"));
    scratch.mullion(["run", "p.toml", "--input", "in.csv", "--output", "out"]).run().succeeded();
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum_value", &[("a", 0, 3.5)]);
    let letters = scratch.rows("out/dead-letters.jsonl");
    assert!(letters.len() == 1 && letters[0]["line"] == 4, "{letters:?}");
}

#[test]
fn with_advance_when_idle_the_last_window_closes_while_the_input_is_silent() {
    let scratch = sums();
    scratch.write("p.toml", [SOURCE, "idle = \"10ms\"\nadvance_when_idle = true", SUMS].concat());
    let mut run = scratch.mullion(["run", "p.toml", "--input", "-"]).spawn();
    run.feed(events(&[("a", 9, 1.0)])).wait_until("the window", |run| run.stdout().ends_with('\n'));
    assert_windows(&run.finish().succeeded().rows(), "sum_value", &[("a", 0, 1.0)]);
}
