//! Lists of topics, the groups of several sources, and a source whose fields change.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Wake;

use mullion_harness::wait_until;
use serde_json::json;

use crate::rig::events::{Event, ticks};
use crate::rig::reader::{Reader, listing, pipeline};
use crate::rig::{Cluster, Topic, unique};

fn partitions(topics: &[&Topic]) -> Vec<String> {
    let of = |topic: &&Topic| Vec::from_iter((0..topic.partitions).map(|n| format!("{}/{n}", topic.name)));
    let mut names = Vec::from_iter(topics.iter().flat_map(of));
    names.sort();
    names
}

#[test]
fn a_topic_that_joins_begins_at_start_and_one_that_leaves_is_forgotten() {
    let (eu, mut us) = (Cluster::shared().topic(1), Cluster::shared().topic(1));
    let first = Reader::new(&[&eu], "start = 'latest'").open(None).positions;
    eu.send(0, &ticks(0..2));
    us.send(0, &ticks(90..92));

    let mut both = Reader::new(&[&us, &eu], "start = 'latest'").open(Some(&first));
    us.send(0, &ticks(2..4));
    us.add_partition();
    us.send(1, &ticks(4..6));
    assert_eq!(both.read_rows(6).values(), [0, 1, 2, 3, 4, 5]);
    assert_eq!(Vec::from_iter(both.positions.keys().cloned()), partitions(&[&eu, &us]));

    us.send(1, &ticks(6..7));
    let mut rest = Reader::new(&[&us], "").open(Some(&both.positions));
    assert_eq!(Vec::from_iter(rest.positions.keys().cloned()), partitions(&[&us]));
    assert_eq!(rest.read_rows(1).values(), [6]);
}

#[test]
fn a_list_with_none_of_the_stored_topics_goes_on_by_time_or_not_at_all() {
    let [eu, us, copy] = [(); 3].map(|()| Cluster::shared().topic(1));
    for (topic, seconds) in [(&eu, 1..3), (&us, 3..5), (&copy, 1..7)] {
        let sender = topic.producer(&[]);
        for Event { ts, value, .. } in ticks(seconds) {
            sender.message(0, Some(json!({ "value": value }).to_string().as_bytes()), Some(ts));
        }
        sender.flush();
    }
    let stored = Reader::new(&[&eu, &us], "").open(None).read_rows(4).positions.clone();
    let refusal = Reader::new(&[&copy], "").refusal(&stored);
    assert!(
        refusal.contains("the state was made by reading") && refusal.contains("--accept-gap"),
        "{refusal}"
    );

    let mut reader = Reader::new(&[&copy], "");
    reader.source.accept_gaps(&BTreeMap::new());
    assert_eq!(reader.open(Some(&stored)).read_rows(2).values(), [5, 6]);
}

#[test]
fn each_source_commits_all_its_topics_to_a_group_of_its_own() {
    let (eu, us, name) = (Cluster::shared().topic(1), Cluster::shared().topic(1), unique("groups"));
    let named = |source| pipeline(&name, source, &listing(&[&eu, &us]), "value = 'int'");
    let assert_lags = |suffix: &str, lag| {
        for topic in [&eu, &us] {
            let observer = topic.observer(&format!("mullion-{name}{suffix}"));
            wait_until("the group's lag", || observer.lag() == Some(lag));
        }
    };
    eu.send(0, &ticks(0..3));
    us.send(0, &ticks(0..3));
    let [mut ahead, mut behind] = ["source", "behind"].map(|source| Reader::of(&named(source)).open(None));
    ahead.read_rows(6);
    ahead.source.checkpointed(&ahead.positions);
    assert_lags("", 0);
    behind.source.checkpointed(&behind.positions);
    assert_lags(".behind", 3);
    assert_lags("", 0);

    // A successor opens while its predecessor still runs, and is then renamed.
    let mut successor = Reader::of(&named("behind")).open(Some(&behind.positions));
    successor.source.reconfigure(&named("renamed").sources[0]).unwrap();
    successor.read_rows(6);
    successor.source.checkpointed(&successor.positions);
    assert_lags(".renamed", 0);
    assert_lags(".behind", 3);
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn new_fields_apply_from_the_next_message_on() {
    for (format, messages) in [("json", [r#"{"a":1,"b":2}"#, r#"{"a":3,"b":4}"#]), ("csv", ["1", "3,4"])] {
        let topic = Cluster::shared().topic(1);
        let sender = topic.producer(&[]);
        messages.iter().fold(&sender, |sender, text| sender.message(0, Some(text.as_bytes()), None)).flush();
        let settings = format!("{}\nformat = '{format}'", listing(&[&topic]));
        let with = |fields| pipeline("fields", "events", &settings, fields);
        let (mut reader, woken) = (Reader::of(&with("a = 'int'")), Arc::new(Woken::default()));
        reader.source.wake_with(woken.clone().into());
        let mut reader = reader.open(None);
        reader.read_rows(1);
        wait_until("the source to wake its reader", || woken.0.load(Ordering::Relaxed));

        reader.source.reconfigure(&with("a = 'string', b = 'int'").sources[0]).unwrap();
        assert_eq!(reader.read_rows(2).rows, [json!({"a": 1}), json!({"a": "3", "b": 4})]);
    }
}
