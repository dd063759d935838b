//! Iceberg sinks that `apply` changes, while they work and while their catalog is locked.

use mullion_harness::{Daemon, SOURCE, Signal, events};
use serde_json::{Value, json};

use crate::rig::{EVERY, Lake, STATE, commit};

const SELDOM: &str = "commit_every = '1h'";

fn keys(lake: &Lake) -> Value {
    lake.columns(&["key"])
}

fn feed(daemon: &mut Daemon, key: &str) {
    let so_far = daemon.status()["records_processed"].as_u64().unwrap();
    daemon.feed(events(&[(key, 0, 1.0)]));
    daemon.wait_for_records(so_far + 1);
}

#[track_caller]
fn wait_for_stall(daemon: &mut Daemon) {
    daemon.wait_for_status("a stall", |status| status["sinks"][0]["trouble"].is_string());
    daemon.ask(["plan"]).succeeded();
}

/// Points the pipeline of one lake at the table of another.
fn point_at(lake: &Lake, other: &mut Lake, settings: &str) {
    other.settings = format!("warehouse = '{}'", other.scratch.path("warehouse").display());
    lake.scratch.write("pipeline.toml", format!("{SOURCE}{}", other.sink("source", settings)));
}

#[test]
fn a_sink_that_works_commits_its_staged_rows_before_it_is_changed_or_removed() {
    let (lake, mut other) = (Lake::with(SELDOM), Lake::new());
    let mut daemon = lake.live().args(STATE).daemon();
    feed(&mut daemon, "a");
    lake.pipeline("", "source", "commit_every = '2h'");
    daemon.ask(["apply"]).succeeded();
    feed(&mut daemon, "b");

    point_at(&lake, &mut other, SELDOM);
    daemon.ask(["plan"]).succeeded();
    daemon.ask(["apply"]).succeeded();
    assert_eq!(keys(&lake), json!([["a"], ["b"]]));
    lake.assert_tidy();

    feed(&mut daemon, "c");
    lake.scratch.write("pipeline.toml", format!("{SOURCE}[sinks.rest]\ninput = 'source'\ntype = 'stdout'"));
    daemon.ask(["apply"]).succeeded();
    _ = daemon.end_with(Signal::KILL);
    assert_eq!(keys(&other), json!([["c"]]));
    other.assert_tidy();
}

#[test]
fn a_refused_change_creates_nothing() {
    let (lake, mut misfit) = (Lake::with(EVERY), Lake::new());
    misfit.adopt(json!([{ "name": "owner", "type": "string", "required": true }]), json!({}));
    let mut daemon = lake.live().daemon();
    commit(&mut daemon, &[("a", 0, 1.0)]);

    point_at(&lake, &mut misfit, EVERY);
    let fresh = "[sinks.fresh]\ninput = 'source'\ntype = 'iceberg'\ntable = 'db.new'\nwarehouse = 'fresh'\n";
    let text = lake.scratch.read("pipeline.toml").replace("[sinks.lake]", &format!("{fresh}[sinks.lake]"));
    lake.scratch.write("pipeline.toml", text);
    daemon.ask(["apply"]).exited(1, &["`owner` is required"]);
    assert!(!lake.scratch.path("fresh").exists());
    assert!(misfit.files("metadata").iter().all(|file| !file.ends_with("version-hint.text")));

    commit(&mut daemon, &[("b", 0, 1.0)]);
    daemon.finish().succeeded();
    assert_eq!(keys(&lake), json!([["a"], ["b"]]));
}

#[test]
fn a_stalled_sink_hands_the_rows_that_its_table_lacks_to_another_table() {
    let (lake, mut other) = (Lake::with(EVERY), Lake::new());
    let mut daemon = lake.live().args(STATE).daemon();
    commit(&mut daemon, &[("a", 0, 1.0)]);
    lake.lock_catalog(true);
    feed(&mut daemon, "b");
    wait_for_stall(&mut daemon);
    feed(&mut daemon, "c");

    point_at(&lake, &mut other, EVERY);
    daemon.ask(["apply"]).succeeded();
    feed(&mut daemon, "d");
    daemon.finish().succeeded();
    lake.lock_catalog(false);
    assert_eq!((keys(&lake), keys(&other)), (json!([["a"]]), json!([["b"], ["c"], ["d"]])));
}

#[test]
fn rows_that_an_earlier_run_staged_go_to_the_same_table_at_another_address_and_to_no_other() {
    let (mut lake, mut other) = (Lake::with(SELDOM), Lake::new());
    lake.crash_with_waiting(events(&[("a", 0, 1.0), ("b", 0, 1.0)]));
    let moved = lake.scratch.path("warehouse/moved.db");
    std::fs::copy(lake.scratch.path("warehouse/catalog.db"), &moved).unwrap();
    lake.lock_catalog(true);
    let mut daemon = lake.live().args(STATE).daemon();
    wait_for_stall(&mut daemon);
    assert_eq!(daemon.status()["sinks"][0]["undelivered"], 2);

    point_at(&lake, &mut other, EVERY);
    daemon.ask(["apply"]).exited(1, &["--drop-sink lake"]);
    lake.pipeline("", "source", &format!("{EVERY}\ncatalog = 'warehouse/moved.db'"));
    daemon.ask(["apply"]).succeeded();
    feed(&mut daemon, "c");
    daemon.finish().succeeded();

    lake.lock_catalog(false);
    lake.catalog["uri"] = json!(format!("sqlite:///{}", moved.display()));
    assert_eq!(keys(&lake), json!([["a"], ["b"], ["c"]]));
}
