//! Pipelines that read several topics, and `mullion apply` on their sources.

use std::net::TcpListener;
use std::thread::sleep;
use std::time::Duration;

use mullion_harness::{Daemon, Mullion, Scratch, Signal, wait_until};
use serde_json::{Value, json};

use crate::rig::events::{Event, assert_each_once, ticks, tumbling};
use crate::rig::reader::listing;
use crate::rig::{Cluster, Instance, Topic, unique};

const DAY: i64 = 86_400_000;
/// Several times the `idle` of these tests.
const LONG_AFTER_IDLE: Duration = Duration::from_secs(2);

/// A folder with a pipeline that is made of parts.
struct Graph {
    scratch: Scratch,
    name: String,
}

impl Graph {
    fn new(parts: &[&str]) -> Self {
        let graph = Self { scratch: Scratch::new(), name: unique("graph") };
        graph.write(parts);
        graph
    }

    fn write(&self, parts: &[&str]) {
        self.scratch.write("pipeline.toml", format!("name = '{}'\n{}", self.name, parts.concat()));
    }

    fn command(&self) -> Mullion {
        let flags = ["--checkpoint-every", "100ms", "--batch-size", "100", "--workers", "2"];
        self.scratch.mullion(["run", "pipeline.toml", "--state", "state"]).args(flags)
    }

    fn rows(&self, file: &str) -> Vec<Value> {
        self.scratch.rows_so_far(format!("{file}.jsonl"))
    }

    #[track_caller]
    fn await_rows(&self, daemon: &mut Daemon, file: &str, count: usize) -> Vec<Value> {
        daemon.wait_until(&format!("{count} rows of {file}"), |_| self.rows(file).len() >= count);
        self.rows(file)
    }
}

fn source(name: &str, topics: &[&Topic], idle: &str, more: &str) -> String {
    format!(
        "[sources.{name}]\n{}\nwatermark = {{ field = 'ts', delay = '1s', idle = '{idle}' }}\n\
         fields.key = 'string'\nfields.ts = 'timestamp'\nfields.value = 'float'\n{more}\n",
        listing(topics)
    )
}

fn file(name: &str, input: &str) -> String {
    format!("[sinks.{name}]\ninput = '{input}'\ntype = 'file'\npath = '{name}.jsonl'\n")
}

/// Windows of 10 s, whose rows go to the file of the step's name.
fn windows(step: &str, inputs: &[&str]) -> String {
    format!(
        "[steps.{step}]\ninput = {inputs:?}\nkey = ['key']\nwindow = {{ use = 'tumbling', size = '10s' }}\n\
         aggregate = {{ use = 'stats', field = 'value' }}\n{}{}",
        file(step, step),
        file(&format!("{step}_late"), &format!("{step}.late"))
    )
}

#[test]
fn a_topic_that_is_forty_days_behind_makes_nothing_late_and_piles_nothing_up() {
    // Each event has a window to itself, but those of the last day meet the other topic's.
    let every = |step: i64, from: i64| (from..41 * DAY).step_by(step as usize);
    let old = Vec::from_iter(every(DAY / 144, 0).map(|ts| Event::new("a", ts, 1)));
    let new = Vec::from_iter(every(DAY / 5760, 40 * DAY).map(|ts| Event::new("a", ts, 2)));
    let (first_half, second_half) = old.split_at(old.len() / 2);
    for is_one_source in [false, true] {
        let (behind, ahead) = (Cluster::shared().topic(1), Cluster::shared().topic(2));
        ahead.spread(&new);
        behind.send(0, first_half);
        // The open transaction holds the run in the middle of the backlog.
        let properties = [("transactional.id", &*unique("sender")), ("transaction.timeout.ms", "600000")];
        let sender = behind.producer(&properties).init();
        sender.begin().events(0, second_half).flush();
        let reading = |name, topics: &[&Topic]| source(name, topics, "200ms", "end = 'latest'");
        let graph = if is_one_source {
            Graph::new(&[&reading("both", &[&ahead, &behind]), &windows("sums", &["both"])])
        } else {
            let sources = reading("ahead", &[&ahead]) + &reading("behind", &[&behind]);
            Graph::new(&[&sources, &windows("sums", &["ahead", "behind"])])
        };

        let mut daemon = graph.command().daemon();
        graph.await_rows(&mut daemon, "sums", first_half.len() - 1);
        sleep(LONG_AFTER_IDLE);
        let open = daemon.status()["steps"][0]["accumulators"].as_u64().unwrap();
        assert!((1..new.len() as u64 / 5).contains(&open), "{open} accumulators");
        assert_eq!(graph.rows("sums").len(), first_half.len() - 1);

        // A restart keeps the ends, and what was read of the topic that is ahead.
        _ = daemon.end_with(Signal::KILL);
        sender.commit();
        ahead.spread(&[Event::new("past the end", 50 * DAY, 0)]);
        graph.command().run().succeeded();
        assert_eq!(graph.rows("sums_late").len(), 0);
        assert_each_once(&graph.rows("sums"), &tumbling(&[&old[..], &new].concat()));
    }
}

#[test]
fn a_silent_source_holds_a_union_only_until_it_is_idle_and_again_once_it_speaks() {
    let (busy, silent) = (Cluster::shared().topic(1), Cluster::shared().topic(1));
    let (first, union) = (source("busy", &[&busy], "off", ""), windows("sums", &["busy", "silent"]));
    let graph = Graph::new(&[&first, &source("silent", &[&silent], "off", ""), &union]);
    busy.send(0, &ticks(0..25));
    let mut daemon = graph.command().daemon();
    daemon.wait_for_records(25);
    sleep(LONG_AFTER_IDLE);
    assert_eq!(graph.rows("sums").len(), 0);

    graph.write(&[&first, &source("silent", &[&silent], "500ms", ""), &union]);
    daemon.ask(["apply"]).succeeded();
    assert_each_once(&graph.await_rows(&mut daemon, "sums", 2), &tumbling(&ticks(0..20)));

    graph.write(&[&first, &source("silent", &[&silent], "1h", ""), &union]);
    daemon.ask(["apply"]).succeeded();
    silent.send(0, &ticks(25..26));
    daemon.wait_for_records(26);
    busy.send(0, &ticks(26..60));
    daemon.wait_for_records(60);
    silent.send(0, &[Event::new("b", 29_000, 1), Event::new("b", 35_000, 1)]);
    let expected = [ticks(0..30), vec![Event::new("b", 29_000, 1)]].concat();
    assert_each_once(&graph.await_rows(&mut daemon, "sums", 4), &tumbling(&expected));
    assert_eq!(graph.rows("sums_late").len(), 0);
}

#[test]
fn while_one_source_s_broker_is_down_an_independent_source_goes_on_and_a_union_waits() {
    let instance = Instance::up(&["kafka"]);
    let (near, far, apart) =
        (Cluster::shared().topic(1), instance.cluster().topic(1), Cluster::shared().topic(1));
    let graph = Graph::new(&[
        &source("near", &[&near], "off", ""),
        &source("far", &[&far], "500ms", ""),
        &source("apart", &[&apart], "off", ""),
        &windows("both", &["near", "far"]),
        &windows("alone", &["apart"]),
    ]);
    far.send(0, &ticks(0..1));
    let mut daemon = graph.command().daemon();
    daemon.wait_for_records(1);
    instance.freeze("kafka", true);
    let is_far = |source: &Value| source["name"] == "far";
    let status = daemon.wait_for_status("the outage", |status| {
        status["sources"]
            .as_array()
            .unwrap()
            .iter()
            .any(|source| is_far(source) && source["trouble"].is_string())
    });
    assert!(
        status["sources"]
            .as_array()
            .unwrap()
            .iter()
            .all(|source| is_far(source) || source["trouble"].is_null())
    );

    near.send(0, &ticks(1..25));
    apart.send(0, &ticks(0..25));
    assert_each_once(&graph.await_rows(&mut daemon, "alone", 2), &tumbling(&ticks(0..20)));
    let observer = apart.observer(&format!("mullion-{}.apart", graph.name));
    wait_until("a checkpoint during the outage", || observer.lag() == Some(0));
    sleep(LONG_AFTER_IDLE);
    assert_eq!(graph.rows("both").len(), 0);

    instance.freeze("kafka", false);
    far.send(0, &ticks(25..26));
    assert_each_once(&graph.await_rows(&mut daemon, "both", 2), &tumbling(&ticks(0..20)));
}

#[test]
fn apply_adds_and_removes_a_topic_a_field_and_a_source_and_reads_each_message_once() {
    let [eu, us, refunds] = [(); 3].map(|()| Cluster::shared().topic(1));
    let records = file("records", "auths");
    let graph = Graph::new(&[&source("auths", &[&eu], "off", ""), &records]);
    let send = |topic: &Topic, value: i64| {
        let record = json!({"key": "a", "ts": value, "value": value, "tag": "t"}).to_string();
        topic.producer(&[]).message(0, Some(record.as_bytes()), None).flush();
    };
    let mut daemon = graph.command().daemon();
    let mut change = |parts: &[&str], sent: &[(&Topic, i64)], count: usize| {
        graph.write(parts);
        daemon.ask(["apply"]).succeeded();
        sent.iter().for_each(|&(topic, value)| send(topic, value));
        graph.await_rows(&mut daemon, "records", count);
    };
    change(&[&source("auths", &[&eu], "off", ""), &records], &[(&eu, 1), (&us, 2), (&refunds, 9)], 1);
    change(&[&source("auths", &[&eu, &us], "off", ""), &records], &[], 2);
    let tagged = source("auths", &[&eu, &us], "off", "fields.tag = 'string'");
    change(&[&tagged, &records], &[(&eu, 3)], 3);
    let second = source("refunds", &[&refunds], "off", "") + &file("refunds", "refunds");
    change(&[&tagged, &records, &second], &[(&us, 4)], 4);
    wait_until("the new source's row", || graph.rows("refunds").len() == 1);
    let last = source("auths", &[&us], "off", "");
    change(&[&last, &records], &[(&eu, 90), (&refunds, 91), (&us, 5)], 5);

    // Each change is in a checkpoint, and the file is what ran.
    _ = daemon.end_with(Signal::KILL);
    let mut daemon = graph.command().daemon();
    send(&us, 6);
    daemon
        .wait_until("the last row", |_| graph.rows("records").last().is_some_and(|row| row["value"] == 6.0));
    let rows = Value::from_iter(graph.rows("records").iter().map(|row| json!([row["value"], row["tag"]])));
    assert_eq!(rows, json!([[1.0, null], [2.0, null], [3.0, "t"], [4.0, "t"], [5.0, null], [6.0, null]]));
    assert_eq!(graph.rows("refunds").len(), 1);
}

#[test]
fn apply_refuses_a_source_that_cannot_be_reached_or_has_none_of_its_topics() {
    let (topic, other) = (Cluster::shared().topic(1), Cluster::shared().topic(1));
    let (running, records) = (source("events", &[&topic], "off", ""), file("records", "events"));
    let graph = Graph::new(&[&running, &records]);
    let mut daemon = graph.command().daemon();
    topic.send(0, &ticks(0..1));
    daemon.wait_for_records(1);

    // It takes connections, and answers nothing.
    let deaf = TcpListener::bind("127.0.0.1:0").unwrap();
    let brokers = deaf.local_addr().unwrap().to_string();
    let unreachable = Cluster { brokers: brokers.clone(), properties: Vec::new() }.named("events", 1);
    graph.write(&[&running, &records, &source("more", &[&unreachable], "off", ""), &file("more", "more")]);
    let mut apply = daemon.command(["apply"]).spawn();
    topic.send(0, &ticks(1..2));
    graph.await_rows(&mut daemon, "records", 2);
    apply.wait().exited(1, &[&brokers]);
    assert_eq!(daemon.status()["sources"].as_array().unwrap().len(), 1);

    graph.write(&[&source("events", &[&other], "off", ""), &records]);
    other.send(0, &ticks(9..10));
    daemon.ask(["apply"]).exited(1, &["--drop-step events"]);
    topic.send(0, &ticks(2..3));
    graph.await_rows(&mut daemon, "records", 3);
    daemon.ask(["apply", "--drop-step", "events"]).succeeded();
    let values =
        Value::from_iter(graph.await_rows(&mut daemon, "records", 4).iter().map(|row| row["value"].clone()));
    assert_eq!(values, json!([0.0, 1.0, 2.0, 9.0]));
}
