//! Processing time, on a clock that the test sets.

use mullion_harness::{Scratch, wait_until};

use crate::clocked::Clocked;
use crate::rig::{by_key, folder, guest_step, record};

const HOUR: i64 = 3_600_000;

fn wait_for_rows(scratch: &Scratch, step: &str, rows: usize) {
    wait_until("rows that only the clock brings", || {
        scratch.rows_so_far(format!("out/{step}.jsonl")).len() >= rows
    });
}

#[test]
fn a_timer_fires_when_the_clock_reaches_it_even_after_a_restart() {
    let later = "[steps.later]\ninput = \"tally\"\nwindow = { use = \"tumbling\", size = \"1ms\" }\naggregate = { use = \"stats\" }";
    let scratch = folder(&(guest_step("tally", "timer = 100, by_clock = true") + later), &[]);
    let engine = Clocked::start(&scratch, 2, HOUR);
    engine.send(&[record("a", 1000, 1.0), record("cancelled", 1000, 1.0), record("cancelled", 1000, -1.0)]);
    engine.set_clock(HOUR + 99);
    engine.send(&[record("a", 5000, 1.0), record("b", 5000, 1.0)]);
    engine.set_clock(HOUR + 100);
    wait_for_rows(&scratch, "tally", 6);
    engine.stop();

    let engine = Clocked::start(&scratch, 3, HOUR + 199);
    wait_for_rows(&scratch, "tally", 8);
    engine.send(&[record("b", 9000, 1.0)]);
    engine.finish();

    let expected = [
        ("a", [0, 1, 1000]),
        ("a", [0, 2, 5000]),
        ("a", [1, 2, HOUR + 100]),
        ("a", [1, 2, HOUR + 199]),
        ("b", [0, 1, 5000]),
        ("b", [1, 1, HOUR + 199]),
        ("b", [0, 2, 9000]),
        ("b", [1, 2, HOUR + 299]),
        ("cancelled", [0, 1, 1000]),
        ("cancelled", [0, 2, 1000]),
    ];
    assert_eq!(
        by_key(&scratch, "tally", ["fired", "count", "time"]),
        expected.map(|(key, row)| (key.to_owned(), row))
    );
    let counted: i64 = scratch.rows("out/later.jsonl").iter().map(|row| row["count"].as_i64().unwrap()).sum();
    assert_eq!(counted, 10, "a row of a timer was late");
}

#[test]
fn a_step_in_processing_time_finds_a_silence_with_no_further_record() {
    let step = "[steps.silent]\nkey = [\"key\"]\ntime = \"processing\"\nprocess = { use = \"inactivity\", after = \"1s\" }";
    let scratch = folder(step, &[]);
    let engine = Clocked::start(&scratch, 2, HOUR);
    engine.send(&[record("a", 5000, 1.0)]);
    engine.set_clock(HOUR + 1000);
    engine.send(&[record("a", 1, 1.0)]);
    engine.set_clock(HOUR + 2001);
    wait_for_rows(&scratch, "silent", 1);
    engine.stop();
    assert_eq!(by_key(&scratch, "silent", ["last_time", "count"]), [("a".to_owned(), [HOUR + 1000, 2])]);
}
