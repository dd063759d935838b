//! The shop example, from a topic with no key to Kafka and Redis, against a single run that nothing disturbs.

use std::collections::BTreeMap;
use std::fmt::Write;

use mullion_harness::{Table, assert_same_table, final_table, in_repository, same};
use serde_json::{Value, json};

use crate::faults::{send_during_faults, send_to_all};
use crate::services::Hashes;
use crate::team::{CLUSTER, Team};

const STEPS: [&str; 2] = ["user_features", "session_features"];

#[test]
fn every_row_comes_once_through_kills_freezes_and_a_swap() {
    let (mut team, redis, example) =
        (Team::new(3), Hashes::shared(), in_repository("examples/shop/pipeline.toml"));
    let events = team.scratch.mullion(["generate", "shop", "--count", "4000"]).run().stdout;
    team.scratch.write("events.jsonl", &events);
    let alone = team.scratch.mullion(["run", "--input", "events.jsonl", "--output", "alone"]);
    alone.args([&example]).run().succeeded();
    let expected =
        STEPS.map(|step| final_table(&team.scratch.rows(format!("alone/{step}.jsonl")), &["user_id"]));

    let (name, outputs) = (team.name.clone(), STEPS.map(|_| team.input.cluster.topic(2)));
    let mut text =
        format!("name = '{name}'\nextends = {example:?}\n{CLUSTER}[source]\n{}\n", team.input.settings());
    text += "[source.watermark]\nfield = 'event_time'\ndelay = '10s'\nidle = 'off'\n";
    for (step, output) in STEPS.iter().zip(&outputs) {
        writeln!(text, "[sinks.{step}]\ninput = '{step}'\n{}", output.settings()).unwrap();
        writeln!(text, "[sinks.{step}_now]\ninput = '{step}'\ntype = 'redis'\nurl = '{}'", redis.url)
            .unwrap();
        writeln!(text, "key = '{name}:{step}:{{user_id}}'").unwrap();
    }
    team.scratch.write("pipeline.toml", text);

    send_during_faults(
        &mut team,
        &Vec::from_iter(events.lines()),
        &["swap", "user_features", "shop-user-features-v2"],
    );
    let closing =
        json!({ "event_time": "2024-01-02T12:00:00", "event_type": "view", "user_id": "0", "price": 1 });
    send_to_all(&team, &closing.to_string());
    outputs.iter().zip(&expected).for_each(|(output, expected)| team.wait_for_rows(output, expected.len()));
    team.stop();

    for ((step, output), expected) in STEPS.iter().zip(&outputs).zip(&expected) {
        let rows = output.rows();
        assert_same_table(&final_table(&rows, &["user_id"]), expected);
        assert_eq!(rows.len(), expected.len(), "some rows of {step} come twice");
        assert_newest(&redis.all(&format!("{name}:{step}:")), expected);
    }
    assert_swapped(&final_table(&outputs[0].rows(), &["user_id"]));
}

fn assert_newest(hashes: &BTreeMap<String, BTreeMap<String, String>>, windows: &Table) {
    let newest =
        BTreeMap::from_iter(windows.iter().map(|((key, start, end), row)| (&key[0], (start, end, row))));
    assert!(hashes.keys().eq(newest.keys().copied()), "{} hashes of {} users", hashes.len(), newest.len());
    for (hash, (start, end, row)) in hashes.values().zip(newest.values()) {
        assert_eq!([&hash["window_start"], &hash["window_end"]], [&start.to_string(), &end.to_string()]);
        for (column, value) in row.as_object().unwrap().iter().filter(|(_, value)| value.is_number()) {
            assert!(same(&hash[column].parse().unwrap(), value), "{column} is not {value} in {hash:?}");
        }
    }
}

/// The events span two hours. A window that ends after them has the new column, and one from the first ten
/// minutes has not.
fn assert_swapped(windows: &Table) {
    let last = windows.keys().map(|(_, _, end)| *end).max().unwrap();
    let first = windows.keys().map(|(_, _, end)| *end).min().unwrap();
    for ((_, _, end), row) in windows {
        let count = |column: &str| row[column].as_f64().unwrap();
        let views = count("view_count_1h");
        let rate = Value::from(if views == 0.0 { 0.0 } else { count("purchase_count_1h") / views });
        match row.get("conversion_rate_1h") {
            Some(got) => assert!(same(got, &rate) && *end > first, "{row}"),
            None => assert!(*end < last - 50 * 60_000, "{row} is from before the swap"),
        }
    }
}
