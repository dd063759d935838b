//! The command line with several sources.

use mullion_harness::{SOURCE, Scratch, events};
use serde_json::Value;

const PIPELINE: &str = "name = 'p'
[sources.orders]
type = 'file'
path = 'orders.csv'
fields = { id = 'int' }
[sources.refunds]
type = 'file'
path = 'refunds.csv'
fields = { id = 'int', why = { type = 'string', optional = true } }
[steps.all]
input = ['orders', 'refunds']
";

fn folder() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("p.toml", PIPELINE);
    scratch.write("orders.csv", "id\n1\n2\n");
    scratch.write("refunds.csv", "id,why\n3,broken\n");
    scratch
}

/// Each row's input and id, in order.
fn ids(rows: &[Value]) -> Vec<String> {
    let mut ids =
        Vec::from_iter(rows.iter().map(|row| format!("{} {}", row["_input"].as_str().unwrap(), row["id"])));
    ids.sort();
    ids
}

#[test]
fn check_lists_each_source_and_the_columns_of_a_union() {
    let expected = "orders (source)\n  id  int\n\nrefunds (source)\n  id   int\n  why  string\n\n\
                    all (from orders and refunds)\n  id      int\n  why     string\n  _input  string\n\n\
                    pipeline \"p\" is valid\n";
    let scratch = folder();
    assert_eq!(scratch.mullion(["check", "p.toml"]).run().succeeded().stdout, expected);
    scratch.write("p.toml", PIPELINE.replace("refunds.csv", "gone.csv"));
    scratch.mullion(["check", "p.toml"]).run().exited(2, &["gone.csv does not exist", "p.toml:8:"]);
}

#[test]
fn the_summary_counts_each_source() {
    let ended = folder().mullion(["run", "p.toml"]).run();
    ended.exited(0, &["3 events read\n", "2 from orders\n", "1 from refunds\n", "3 rows from all\n"]);
    assert_eq!(ids(&ended.rows()), ["orders 1", "orders 2", "refunds 3"]);
}

#[test]
fn each_input_flag_replaces_one_source() {
    let scratch = folder();
    scratch.write("day=1/more.jsonl", "{\"id\": 4}");
    let ended = scratch.mullion(["run", "p.toml", "--input", "refunds=day=1"]).run();
    assert_eq!(ids(&ended.succeeded().rows()), ["orders 1", "orders 2", "refunds 4"]);
    let mut run = scratch.mullion(["run", "p.toml", "--input", "refunds=-", "--input=orders=day=1"]).spawn();
    assert_eq!(ids(&run.feed("{\"id\": 5}").finish().succeeded().rows()), ["orders 4", "refunds 5"]);
    scratch
        .mullion(["run", "p.toml", "--input", "day=1"])
        .run()
        .exited(2, &["names none", "`orders`, `refunds`"]);
}

#[test]
fn a_path_that_starts_like_the_name_of_the_only_source_is_read_whole() {
    let scratch = Scratch::new();
    scratch.write("p.toml", SOURCE);
    scratch.write("web", events(&[("plain", 1, 1.0)]));
    let key = || {
        scratch.mullion(["run", "p.toml", "--input", "source=web"]).run().succeeded().rows()[0]["key"].clone()
    };
    assert_eq!(key(), "plain");
    scratch.write("source=web/0.jsonl", events(&[("whole", 1, 1.0)]));
    assert_eq!(key(), "whole");
}

#[test]
fn two_sources_cannot_share_standard_input_under_any_name() {
    for other in ["refunds=-", "refunds=/dev/stdin"] {
        let ended = folder().mullion(["run", "p.toml", "--input", "orders=-", "--input", other]).run();
        ended.exited(2, &["`orders` and `refunds` cannot both read"]);
    }
}

#[test]
fn no_source_s_file_is_overwritten() {
    let scratch = folder();
    scratch.write("out/all.jsonl", "{\"id\": 4}\n");
    let call = ["run", "p.toml", "--input", "refunds=out/all.jsonl", "--output", "out"];
    scratch.mullion(call).run().exited(2, &["would overwrite"]);
    assert_eq!(scratch.read("out/all.jsonl"), "{\"id\": 4}\n");
}

#[test]
fn a_source_that_no_step_reads_is_printed_or_written_by_its_name() {
    let scratch = folder();
    scratch.write("p.toml", PIPELINE.replace("'orders', 'refunds'", "'orders'"));
    assert_eq!(scratch.mullion(["run", "p.toml"]).run().succeeded().rows().len(), 3);
    scratch.mullion(["run", "p.toml", "--output", "out"]).run().succeeded();
    assert_eq!(scratch.read("out/refunds.jsonl"), "{\"id\":3,\"why\":\"broken\"}\n");
    assert!(!scratch.path("out/orders.jsonl").exists());
}

#[test]
fn a_source_with_no_good_record_fails_the_run_and_its_dead_letters_name_it() {
    let scratch = folder();
    scratch.write("refunds.csv", "id,why\nthree,broken\n");
    let ended = scratch.mullion(["run", "p.toml", "--output", "out"]).run();
    ended.exited(1, &["no record could be decoded in [sources.refunds]", "[sources.refunds.fields]"]);
    assert_eq!(ids(&scratch.rows("out/all.jsonl")), ["orders 1", "orders 2"]);
    let letters = scratch.rows("out/dead-letters.jsonl");
    assert!(letters.len() == 1 && letters[0]["step"] == "refunds" && letters[0]["line"] == 2, "{letters:?}");
}

#[test]
fn test_gives_an_operator_the_columns_of_its_step_s_union() {
    let scratch = folder();
    scratch.write(
        "p.toml",
        format!("{PIPELINE}transform = {{ use = 'filter', field = '_input', equals = 'refunds' }}"),
    );
    let ended = scratch.mullion(["test", "filter", "--pipeline", "p.toml", "--cases", "5"]).run();
    assert!(ended.succeeded().stdout.contains("step \"all\""), "{}", ended.stdout);
}

#[test]
fn drop_step_lets_a_source_read_another_file_and_keeps_positions_that_fit() {
    let scratch = folder();
    let run = |dropped: &[&str]| {
        let flags = dropped.iter().flat_map(|source| ["--drop-step", source]);
        scratch.mullion(["run", "p.toml", "--state", "state"].into_iter().chain(flags)).run()
    };
    assert_eq!(ids(&run(&[]).succeeded().rows()), ["orders 1", "orders 2", "refunds 3"]);
    scratch.write("p.toml", PIPELINE.replace("orders.csv", "more.csv"));
    scratch.write("more.csv", "id\n4\n");
    run(&[]).exited(1, &["orders.csv", "is missing from the input"]);
    assert_eq!(ids(&run(&["orders", "refunds"]).succeeded().rows()), ["orders 4"]);
    assert_eq!(ids(&run(&["orders"]).succeeded().rows()), [""; 0]);
}
