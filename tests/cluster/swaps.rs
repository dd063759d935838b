//! Swaps and queries that are sent to one member, and concern the others.

use std::collections::BTreeSet;

use mullion_harness::{Signal, millis};
use serde_json::{Value, json};

use crate::services::events::{Event, tumbling};
use crate::windows::{finish, marked_windows};

pub const KEYS: usize = 12;

/// An event of each key at this second. Its value is the key's number.
pub fn round(second: i64) -> Vec<Event> {
    (0..KEYS as i64).map(|key| Event::new(&format!("k{key}"), second * 1000, key)).collect()
}

/// The markers that occur, each with its window's start in seconds.
fn markers(rows: &[Value]) -> Vec<(i64, i64)> {
    let pairs =
        rows.iter().map(|row| (millis(&row["window_start"]) / 1000, row["m_marker"].as_i64().unwrap()));
    Vec::from_iter(BTreeSet::from_iter(pairs))
}

#[test]
fn a_shadow_its_promotion_a_rollback_and_a_query_work_through_any_member() {
    let (mut team, output) = marked_windows(1);
    team.start(&["a", "b"]);
    team.settle();
    team.input.spread(&round(5));
    team.member("a").wait_for_status("the open windows", |status| status["steps"][0]["rows_in"] == KEYS);
    team.member("a").ask(["swap", "windows.marked", "--set", "marker=2", "--shadow"]).succeeded();

    let mut holders = BTreeSet::new();
    for key in 0..KEYS {
        let got = team.member("b").ask(["state", "get", "windows", &format!("k{key}")]);
        let rows = got.succeeded().rows();
        let seen = Vec::from_iter(rows.iter().map(|row| json!([row["sum_value"], row["m_marker"]])));
        assert_eq!(seen, [json!([key as f64, 1]), json!([key as f64, 2])]);
        let holder = got.stderr.split_whitespace().find(|word| word.starts_with("member="));
        holders.insert(holder.expect("the command names the member").to_owned());
    }
    assert_eq!(holders.len(), 2, "the keys are held by {holders:?}");

    team.input.spread(&round(15));
    team.wait_for_rows(&output, KEYS);
    let seen = team.member("b").wait_for_status("the whole shadow's rows", |status| {
        status["steps"][0]["operators"][2]["shadow"]["different"] == KEYS
    });
    // Both members are asked at once to promote what one of them has shown. The one that loses must not try again.
    let expect = ["--expect", seen["steps"][0]["revision"].as_str().unwrap()];
    let racers =
        ["a", "b"].map(|it| team.member(it).command(["promote", "windows.marked"]).args(expect).spawn());
    let mut ends = racers.map(|mut racer| racer.finish());
    ends.sort_by_key(|ended| ended.code);
    ends[0].succeeded();
    ends[1].exited(1, &["is not as this request expects"]);
    team.member("a")
        .command(["rollback", "windows.marked"])
        .args(expect)
        .run()
        .exited(1, &["it has no shadow"]);
    team.input.spread(&round(25));
    team.wait_for_rows(&output, 2 * KEYS);
    team.member("a").ask(["rollback", "windows.marked"]).succeeded();

    let rows = finish(&mut team, &output, &tumbling(&[5, 15, 25].map(round).concat()));
    assert_eq!(markers(&rows), [(0, 1), (10, 2), (20, 1)]);
}

#[test]
fn a_refused_swap_changes_no_member() {
    let (mut team, output) = marked_windows(1);
    team.start(&["a", "b"]);
    team.settle();
    team.input.spread(&round(5));
    team.member("a").wait_for_status("the open windows", |status| status["steps"][0]["rows_in"] == KEYS);
    let swap = ["swap", "windows.marked", "--set", "marker=2", "--set", "state_version=2"];
    team.member("a").ask(swap).exited(1, &["no migration"]);

    // The migration fails on one key alone, and so in one task.
    let poisoned = ["migrates_from=[1]", "mischief=panic", "call=migrate", "poison=7"];
    let command = poisoned.iter().fold(team.member("b").command(swap), |call, set| call.args(["--set", set]));
    command.run().exited(1, &["poisoned"]);
    assert_eq!(markers(&finish(&mut team, &output, &tumbling(&round(5)))), [(0, 1)]);
}

#[test]
fn a_component_above_the_size_of_a_message_reaches_a_member_that_joins_later() {
    let (mut team, output) = marked_windows(1);
    // A custom section of 2 MiB that cannot be compressed.
    let mut padding = vec![0; (2 << 20) - 2];
    fastrand::fill(&mut padding);
    let guest = std::fs::read(mullion_test_guests::aggregate()).unwrap();
    let large =
        team.scratch.write("large.wasm", [&guest, &b"\x00\x80\x80\x80\x01\x01p"[..], &padding].concat());

    team.start(&["a"]);
    team.settle();
    team.input.spread(&round(5));
    team.member("a").ask(["swap", "windows.marked", "large.wasm", "--set", "marker=2"]).succeeded();
    std::fs::remove_file(large).unwrap();
    _ = team.end("a", Signal::KILL);

    team.start(&["b"]);
    team.input.spread(&round(6));
    let rows = finish(&mut team, &output, &tumbling(&[5, 6].map(round).concat()));
    assert_eq!(markers(&rows), [(0, 2)]);
    assert!(rows.iter().all(|row| row["m_count"] == 2));
}
