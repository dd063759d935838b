//! Real catalog servers: Apache Iceberg's reference for the REST API, and PostgreSQL.

use mullion_harness::Signal;
use serde_json::json;

use crate::rig::{LATEST, Lake, STATE, commit, peer};

/// Takes a table through every kind of commit that the sink makes.
fn assert_a_table_s_life(lake: &Lake) {
    let settings = format!(
        "{LATEST}\npartition_by = 'bucket(2, key)'\nupkeep = {{ keep_snapshots = 2, compact_at = 3 }}"
    );
    lake.pipeline("", "source", &format!("{settings}\nomit = 'ts'"));
    let mut run = lake.live().args(STATE).spawn();
    commit(&mut run, &[("a", 0, 1.0), ("b", 0, 2.0), ("한 글", 0, 3.0)]);
    lake.call("rewrite", json!({}));
    for value in [10.0, 20.0, 30.0, 40.0] {
        commit(&mut run, &[("a", 0, value)]);
    }
    let _ = run.end_with(Signal::KILL);
    assert_eq!(lake.columns(&["key", "value"]), json!([["a", 40.0], ["b", 2.0], ["한 글", 3.0]]));

    lake.pipeline("", "source", &settings);
    let mut run = lake.live().args(STATE).spawn();
    run.wait_for_log("checkpoint complete");
    commit(&mut run, &[("b", 7, 50.0)]);
    run.finish().succeeded();
    let rows = json!([["a", 40.0, null], ["b", 50.0, 7000], ["한 글", 3.0, null]]);
    assert_eq!(lake.columns(&["key", "value", "ts"]), rows);
    assert_eq!(lake.describe()["operations"].as_array().map(Vec::len), Some(2));
}

#[test]
fn the_reference_rest_catalog() {
    let mut lake = Lake::new();
    let url = peer("start_reference_catalog", json!({ "warehouse": lake.scratch.path("warehouse") }));
    (lake.catalog["uri"], lake.settings) = (url.clone(), format!("catalog = {url}"));
    lake.table = "health.eu.rows".into();
    assert_a_table_s_life(&lake);
}

#[test]
fn postgresql() {
    let mut lake = Lake::new();
    let url = peer("start_postgres", json!({}));
    lake.catalog["uri"] = json!(url.as_str().unwrap().replace("postgresql:", "postgresql+psycopg2:"));
    lake.settings += &format!("\ncatalog = {url}");
    assert_a_table_s_life(&lake);
}
