//! A process operator that misbehaves costs only the row or timer that is to blame.

use mullion_harness::Scratch;
use serde_json::Value;

use crate::model::{Guest, REPORT};
use crate::rig::{
    Record, SPLITS, assert_rows, by_key, folder, guest_step, lines, record, resume, run, stream,
};

const POISON: f64 = 666.0;

/// The reason and the record of each of a step's dead letters.
fn letters(scratch: &Scratch, step: &str) -> Vec<(String, Value)> {
    let letter = |row: Value| {
        (
            row["reason"].as_str().unwrap().to_owned(),
            serde_json::from_str(row["record"].as_str().unwrap()).unwrap(),
        )
    };
    scratch.rows("out/dead-letters.jsonl").into_iter().filter(|row| row["step"] == step).map(letter).collect()
}

#[test]
fn a_fault_or_rejection_leaves_no_trace_in_value_map_or_timers() {
    let mut records = stream(9, 600, 6);
    for index in [0, 100, 101, 599] {
        let latest = records[..=index].iter().map(|record| record.1).max().unwrap();
        (records[index].1, records[index].2) = (latest, POISON);
    }
    let cases = [
        ("panic", false, "poisoned"),
        ("trap", true, "trapped"),
        ("short", false, "rows in place of"),
        ("garbage", true, "returned the column `fired`"),
        ("error", false, "poisoned"),
    ];
    let guest = |ordered| Guest { timer: 15, ordered, ..Guest::default() };
    let step = |(mischief, ordered, _): (&str, bool, &str)| {
        guest(ordered).step(mischief, &format!(", mischief = {mischief:?}, poison = {POISON}"))
    };
    let scratch = folder(&cases.map(step).concat(), &records);
    for split in [SPLITS[1], SPLITS[3]] {
        run(&scratch, split).succeeded();
        for (mischief, ordered, reason) in cases {
            let expected = guest(ordered).reports(&records, |record| record.2 == POISON);
            assert_rows(&by_key(&scratch, mischief, REPORT), &expected, (mischief, split));
            let letters = letters(&scratch, mischief);
            assert_eq!(letters.len(), 4, "{mischief}");
            assert!(
                letters.iter().all(|letter| letter.0.contains(reason) && letter.1["value"] == POISON),
                "{letters:?}"
            );
        }
    }
}

#[test]
fn a_timer_that_fails_or_never_returns_is_a_dead_letter_with_its_key() {
    let step = |mischief| {
        let settings = format!("timer = 5, call = \"on-timers\", mischief = {mischief:?}, poison = {POISON}");
        guest_step(mischief, &settings) + "limits = { call = \"500ms\" }\n"
    };
    let records =
        [("a", 1000, 1.0), ("b", 1000, POISON), ("c", 1000, 1.0), ("a", 1500, 1.0), ("b", 2000, 700.0)]
            .map(|(key, time, value)| record(key, time, value));
    let scratch = folder(&["error", "loop"].map(step).concat(), &records);
    run(&scratch, SPLITS[3]).succeeded();
    for (step, reason) in [("error", "poisoned"), ("loop", "ran past its 500")] {
        let [(given, key)] = &letters(&scratch, step)[..] else { panic!("{step} has one dead letter") };
        assert!(given.contains("timer for 1970-01-01T00:00:01.005Z") && given.contains(reason), "{given}");
        assert_eq!(key["key"], "b");
        let rows = by_key(&scratch, step, ["fired", "entries"]);
        let of_b = Vec::from_iter(rows.iter().filter(|row| row.0 == "b").map(|row| row.1));
        assert_eq!((rows.len(), of_b), (9, vec![[0, 1], [0, 2], [1, 1]]));
    }
}

#[test]
fn endless_timers_cost_their_key_its_timers_and_the_run_ends() {
    let steps = [("standing", 0), ("marching", 1)]
        .map(|(name, span)| guest_step(name, &format!("timer = 5, repeat = {span}, endless = true")));
    let scratch = folder(
        &steps.concat(),
        &[record("a", 1000, 1.0), record("quiet", 1100, -1.0), record("a", 1100, -1.0)],
    );
    run(&scratch, SPLITS[3]).succeeded();
    for step in ["standing", "marching"] {
        let [(reason, key)] = &letters(&scratch, step)[..] else { panic!("{step} has one dead letter") };
        assert!(reason.contains("set timers without end") && key["key"] == "a", "{reason} {key}");
        let rows = by_key(&scratch, step, ["fired", "count"]);
        assert_eq!(
            rows.iter().filter(|row| row.1[0] == 0).map(|row| row.1[1]).collect::<Vec<_>>(),
            [1, 2, 1]
        );
        assert!((10_000..10_200).contains(&rows.len()), "{} rows", rows.len());
    }
}

#[test]
fn a_key_at_its_limit_loses_its_further_rows_and_pauses_nothing() {
    // A third of the rows are of one key, far more than a hundred of which fail in a row.
    let key = |number: i64| if number % 3 == 0 { "hot".to_owned() } else { number.to_string() };
    let records = Vec::from_iter((0..600).map(|number| Record(key(number), 1000 + number, 1.0)));
    let scratch = folder(
        &(guest_step("growing", "entry_bytes = 1000") + "limits = { accumulator = \"10KiB\" }"),
        &records,
    );
    for split in [SPLITS[0], ["8192", "1"]] {
        run(&scratch, split).succeeded();
        // The value takes 17 bytes and each entry 1,024, so nine fit.
        assert_eq!(scratch.rows("out/growing.jsonl").len(), 400 + 9);
        let letters = letters(&scratch, "growing");
        assert_eq!(letters.len(), 200 - 9);
        assert!(
            letters
                .iter()
                .all(|(reason, row)| reason.contains("state past its 10 KiB limit") && row["key"] == "hot")
        );
    }
}

#[test]
fn a_guest_that_runs_past_its_own_timer_is_held_to_the_order() {
    let (records, guest) = (stream(10, 200, 3), Guest { timer: 15, ..Guest::default() });
    let scratch = folder(&guest.step("heedless", ", heedless = true"), &records);
    run(&scratch, SPLITS[3]).succeeded();
    assert_rows(&by_key(&scratch, "heedless", REPORT), &guest.reports(&records, |_| false), guest);
}

#[test]
fn an_operator_that_keeps_failing_pauses_until_a_swap_and_loses_no_more() {
    for (call, keys) in [("on-rows", 1), ("on-rows", 200), ("on-timers", 200)] {
        let scratch =
            folder(&guest_step("broken", &format!("timer = 5, mischief = \"trap\", call = {call:?}")), &[]);
        let mut daemon = resume(&scratch, &["--workers", "1"]);
        daemon.feed(lines(&Vec::from_iter(
            (0..200).map(|number| record(&(number % keys).to_string(), 1000 + number, 1.0)),
        )));
        daemon.wait_for_status("the pause", |status| status["state"] == "paused");
        daemon.ask(["swap", "broken", "--set", "poison=-1"]).succeeded();
        daemon.finish().succeeded();
        let fired = by_key(&scratch, "broken", ["fired"]);
        let counts = [0, 1].map(|kind| fired.iter().filter(|row| row.1 == [kind]).count());
        let dead = letters(&scratch, "broken").len();
        assert!((50..100).contains(&dead), "{dead} dead letters");
        assert_eq!(
            counts,
            [if call == "on-rows" { 200 - dead } else { 200 }, 200 - dead],
            "{call} on {keys} keys"
        );
    }
}
