//! A key's rows, timers and expiry come as if the watermark moved after every record, however the work is split.

use std::collections::BTreeMap;

use mullion_harness::{Scratch, final_table};

use crate::model::{Guest, REPORT, late};
use crate::rig::{Record, SPLITS, assert_rows, by_key, folder, run, stream};

/// Timers ahead, timers behind the watermark, timers that set timers, and `ttl`, each with and without order.
pub fn guests() -> Vec<(String, Guest)> {
    let plain = [
        Guest { timer: 15, ..Guest::default() },
        Guest { timer: -40, ..Guest::default() },
        Guest { timer: 0, ttl: Some(25), ..Guest::default() },
        Guest { timer: 5, repeat: Some(12), ttl: Some(10), ..Guest::default() },
    ];
    let all = plain.into_iter().flat_map(|guest| [guest, Guest { ordered: true, ..guest }]);
    all.zip(0..).map(|(guest, number)| (format!("guest{number}"), guest)).collect()
}

pub fn sorted(mut records: Vec<Record>) -> Vec<Record> {
    records.sort_by(|one, other| (&one.0, one.1, one.2).partial_cmp(&(&other.0, other.1, other.2)).unwrap());
    records
}

pub fn records_in(scratch: &Scratch, stream: &str) -> Vec<Record> {
    scratch.rows(format!("out/{stream}.jsonl")).iter().map(Record::of).collect()
}

#[test]
fn every_split_gives_the_rows_of_one_record_at_a_time() {
    let records = stream(1, 1500, 12);
    let scratch =
        folder(&String::from_iter(guests().iter().map(|(name, guest)| guest.step(name, ""))), &records);
    for split in SPLITS {
        run(&scratch, split).succeeded();
        for (name, guest) in guests() {
            assert_rows(
                &by_key(&scratch, &name, REPORT),
                &guest.reports(&records, |_| false),
                (split, guest),
            );
            let expected = if guest.ordered { sorted(late(&records)) } else { Vec::new() };
            assert_eq!(
                sorted(records_in(&scratch, &format!("{name}.late"))),
                expected,
                "{split:?} {guest:?}"
            );
        }
    }
}

#[test]
fn rows_of_timers_and_held_rows_are_never_late_for_a_later_window() {
    let (records, guest) = (stream(2, 1500, 40), Guest { timer: 15, ordered: true, ..Guest::default() });
    let window = "[steps.counted]\ninput = \"first\"\nwindow = { use = \"tumbling\", size = \"3ms\" }\naggregate = { use = \"stats\" }";
    let scratch = folder(&(guest.step("first", "") + window), &records);
    let mut expected = BTreeMap::new();
    for (_, [.., time, _]) in guest.reports(&records, |_| false) {
        *expected.entry(time - time % 3).or_default() += 1;
    }
    for split in SPLITS {
        run(&scratch, split).succeeded();
        let rows = scratch.rows("out/counted.jsonl");
        let counts = final_table(&rows, &[])
            .into_iter()
            .map(|((_, start, _), row)| (start, row["count"].as_i64().unwrap()));
        assert_rows(&Vec::from_iter(counts), &Vec::from_iter(expected.clone()), split);
        assert_eq!((rows.len(), scratch.read("out/counted.late.jsonl")), (expected.len(), String::new()));
    }
}

#[test]
fn rows_come_out_in_one_order_across_keys() {
    let scratch = folder(&Guest { timer: 15, ..Guest::default() }.step("first", ""), &stream(3, 1500, 40));
    let outputs = SPLITS.map(|split| {
        run(&scratch, split).succeeded();
        scratch.rows("out/first.jsonl")
    });
    SPLITS.iter().zip(&outputs).for_each(|(split, rows)| assert_rows(rows, &outputs[0], split));
}

#[test]
fn state_that_does_not_fit_in_memory_gives_the_same_rows() {
    let (records, guest) = (stream(4, 6000, 1500), Guest { timer: 4000, ordered: true, ..Guest::default() });
    // Some 10 MiB are alive at once.
    let scratch = folder(&guest.step("first", ", entry_bytes = 10000"), &records);
    let args = [
        "run",
        "pipeline.toml",
        "--output",
        "out",
        "--memory",
        "4MiB",
        "--batch-size",
        "200",
        "--workers",
        "2",
    ];
    scratch.mullion(args).run().succeeded();
    assert_rows(&by_key(&scratch, "first", REPORT), &guest.reports(&records, |_| false), guest);
}
