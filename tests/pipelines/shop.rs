//! The shop example, against features that plain loops compute from the same events.

use std::collections::BTreeMap;
use std::fs;

use mullion_harness::{Scratch, assert_same_table, final_table, in_repository, json_lines, millis};
use serde_json::{Value, json};

const TEN_MINUTES: i64 = 600_000;
const HOUR: i64 = 3_600_000;

fn time(event: &Value) -> i64 {
    millis(&event["event_time"])
}

fn user_features(events: &[Value]) -> Vec<Value> {
    let mut windows: BTreeMap<(&str, i64), Vec<&Value>> = BTreeMap::new();
    for event in events {
        for back in 0..HOUR / TEN_MINUTES {
            let start = (time(event) / TEN_MINUTES - back) * TEN_MINUTES;
            windows.entry((event["user_id"].as_str().unwrap(), start)).or_default().push(event);
        }
    }
    let row = |((user, start), events): ((&str, i64), Vec<&Value>)| {
        let of_type = |kind: &'static str| events.iter().filter(move |event| event["event_type"] == kind);
        let viewed: f64 = of_type("view").map(|event| event["price"].as_f64().unwrap()).sum();
        json!({
            "user_id": user, "window_start": start, "window_end": start + HOUR,
            "view_count_1h": of_type("view").count(),
            "cart_count_1h": of_type("cart").count(),
            "purchase_count_1h": of_type("purchase").count(),
            "avg_viewed_price_1h": viewed / of_type("view").count().max(1) as f64,
        })
    };
    windows.into_iter().map(row).collect()
}

fn session_features(events: &[Value]) -> Vec<Value> {
    let mut events: Vec<_> =
        events.iter().map(|event| (event["user_id"].as_str().unwrap(), time(event))).collect();
    events.sort();
    let row = |session: &[(&str, i64)]| {
        let ((user, first), (_, last)) = (session[0], session[session.len() - 1]);
        json!({
            "user_id": user, "window_start": first, "window_end": last + TEN_MINUTES,
            "event_count": session.len(), "duration_seconds": (last - first) as f64 / 1000.0,
        })
    };
    events.chunk_by(|a, b| a.0 == b.0 && b.1 - a.1 <= TEN_MINUTES).map(row).collect()
}

fn assert_features(users: &[Value], sessions: &[Value], events: &[Value]) {
    for (got, expected) in [(users, user_features(events)), (sessions, session_features(events))] {
        assert!(
            got.len() == expected.len() && !got.is_empty(),
            "{} rows for {} windows",
            got.len(),
            expected.len()
        );
        assert_same_table(&final_table(got, &["user_id"]), &final_table(&expected, &["user_id"]));
    }
}

#[test]
fn the_sample_s_features_are_printed() {
    let ended = Scratch::new().mullion(["run"]).args([in_repository("examples/shop/pipeline.toml")]).run();
    let (sessions, users): (Vec<_>, Vec<_>) =
        ended.succeeded().rows().into_iter().partition(|row| row.get("event_count").is_some());
    let sample = fs::read_to_string(in_repository("examples/shop/events.jsonl")).unwrap();
    assert_features(&users, &sessions, &json_lines(&sample));
}

#[test]
fn the_kafka_pipeline_gives_the_features_of_a_generated_file() {
    let scratch = Scratch::new();
    let generated = scratch.mullion(["generate", "shop", "--count", "30000"]).run();
    scratch.write("events.jsonl", &generated.succeeded().stdout);
    let call = scratch.mullion(["run", "--input", "events.jsonl", "--output", "out"]);
    call.args([in_repository("examples/shop/kafka.toml")]).run().exited(0, &[" 0 late", " 0 dead"]);
    let (users, sessions) =
        (scratch.rows("out/user_features.jsonl"), scratch.rows("out/session_features.jsonl"));
    assert_features(&users, &sessions, &generated.rows());
    assert!(!scratch.path(".mullion").exists());
}
