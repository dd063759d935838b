//! The shop example as it is shipped, from Kafka to Redis.

use std::collections::BTreeMap;

use mullion_harness::{Scratch, Signal, in_repository, millis};
use serde_json::{Value, json};

use crate::rig::{Hashes, Instance};

const MINUTE: i64 = 60_000;

#[test]
fn every_hash_and_ttl_is_right() {
    let (instance, scratch) = (Instance::up(&[]), Scratch::new());
    let (topic, redis) =
        (instance.cluster().named("ecommerce-events", 4), Hashes { url: instance.redis_url() });
    let brokers = &topic.cluster.brokers;
    scratch
        .mullion(["generate", "shop", "--count", "20000", "--brokers", brokers, "--topic", &topic.name])
        .run()
        .succeeded();
    let messages = topic.committed();
    assert_eq!(messages.len(), 20_000);
    assert!((0..4).all(|partition| messages.iter().any(|message| message.partition == partition)));

    let sender = topic.producer(&[]);
    let next_day =
        json!({ "event_time": "2024-01-02T12:00:00", "event_type": "view", "user_id": "0", "price": 1 });
    (0..4)
        .fold(&sender, |sender, partition| {
            sender.message(partition, Some(next_day.to_string().as_bytes()), None)
        })
        .flush();
    let run = scratch.mullion(["run"]).args([in_repository("examples/shop/kafka.toml")]);
    let mut running = run.env("KAFKA_BROKERS", brokers).env("REDIS_URL", &redis.url).spawn();
    let observer = topic.observer("mullion-shop");
    running.wait_until("the lag to reach zero", |_| observer.lag() == Some(0));
    running.end_with(Signal::TERM).succeeded();
    assert!(scratch.path(".mullion/shop").is_dir());

    let (hashes, expected) = (redis.all(""), features(messages.iter().map(|message| &message.row)));
    assert!(hashes.keys().eq(expected.keys()), "{} hashes, and {} expected", hashes.len(), expected.len());
    for ((key, hash), (fields, ttl)) in hashes.iter().zip(expected.values()) {
        let fields = fields.as_object().unwrap();
        assert_eq!(hash.len(), fields.len(), "{key}: {hash:?}");
        for (name, value) in fields {
            let is_right = match value.as_f64() {
                Some(number) if value.is_f64() => (hash[name].parse::<f64>().unwrap() - number).abs() < 1e-9,
                _ => hash[name] == value.to_string().trim_matches('"'),
            };
            assert!(is_right, "{key}: {name} is not {value} in {hash:?}");
        }
        let left: i64 = redis.call(&["PTTL", key]);
        assert!((ttl - 10 * MINUTE..=*ttl).contains(&left), "{key} expires in {left} ms");
    }
}

/// The fields and the TTL of each hash.
fn features<'a>(events: impl Iterator<Item = &'a Value>) -> BTreeMap<String, (Value, i64)> {
    let mut users = BTreeMap::<_, Vec<_>>::new();
    for event in events {
        users
            .entry(event["user_id"].as_str().unwrap())
            .or_default()
            .push((millis(&event["event_time"]), event));
    }
    let mut hashes = BTreeMap::new();
    for (user, mut events) in users {
        events.sort_by_key(|(time, _)| *time);
        let start = events[events.len() - 1].0 / (10 * MINUTE) * 10 * MINUTE;
        let prices = |kind: &str| -> Vec<f64> {
            let matching =
                events.iter().filter(|(time, event)| *time >= start && event["event_type"] == kind);
            matching.map(|(_, event)| event["price"].as_f64().unwrap()).collect()
        };
        let views = prices("view");
        let fields = json!({
            "user_id": user, "window_start": start, "window_end": start + 60 * MINUTE,
            "view_count_1h": views.len(), "cart_count_1h": prices("cart").len(),
            "purchase_count_1h": prices("purchase").len(),
            "avg_viewed_price_1h": views.iter().sum::<f64>() / views.len().max(1) as f64,
        });
        hashes.insert(format!("user_features:{user}"), (fields, 120 * MINUTE));

        for visit in events.chunk_by(|a, b| b.0 - a.0 <= 10 * MINUTE) {
            let (first, last) = (visit[0].0, visit[visit.len() - 1].0);
            let fields = json!({
                "user_id": user, "window_start": first, "window_end": last + 10 * MINUTE,
                "event_count": visit.len(), "duration_seconds": (last - first) as f64 / 1000.0,
            });
            hashes.insert(format!("session_features:{user}:{first}"), (fields, 60 * MINUTE));
        }
    }
    hashes
}
