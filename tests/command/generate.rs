//! `mullion generate`.

use std::collections::BTreeSet;

use mullion_harness::{Scratch, millis};
use mullion_model::Timestamp;
use serde_json::Value;

fn generate(args: &[&str]) -> Vec<Value> {
    Scratch::new().mullion(["generate", "shop"]).args(args).run().succeeded().rows()
}

fn times(events: &[Value]) -> Vec<i64> {
    events.iter().map(|event| millis(&event["event_time"])).collect()
}

#[test]
fn the_seed_decides_the_events() {
    let events = generate(&[]);
    assert_eq!(events, generate(&[]));
    assert_ne!(events, generate(&["--seed", "2"]));
    let types: BTreeSet<_> = events.iter().map(|event| event["event_type"].as_str().unwrap()).collect();
    assert_eq!(types, BTreeSet::from(["cart", "purchase", "view"]));
}

#[test]
fn few_events_or_many_lie_in_the_past_outlast_a_window_and_are_never_late() {
    for count in [5, 50_000] {
        let times = times(&generate(&["--count", &count.to_string()]));
        assert_eq!(times.len(), count);
        let mut latest = i64::MIN;
        for time in &times {
            latest = latest.max(*time);
            assert!(latest - time < 10_000);
        }
        assert!(latest < Timestamp::now().0 && latest - times[0] > 70 * 60_000);
    }
    assert!(generate(&["--count", "0"]).is_empty());
}

#[test]
fn with_a_rate_they_follow_the_clock() {
    let before = Timestamp::now().0;
    let times = times(&generate(&["--count", "11", "--rate", "50"]));
    let after = Timestamp::now().0;
    assert!(times.len() == 11 && after - before >= 200);
    assert!(times.iter().all(|time| (before - 10_000..=after).contains(time)), "{times:?}");
}

#[test]
fn with_a_rate_each_is_written_when_it_is_due() {
    let scratch = Scratch::new();
    let mut run = scratch.mullion(["generate", "shop", "--rate", "1"]).spawn();
    run.wait_until("the first event", |run| run.stdout().ends_with('\n'));
}
