//! The health example, from Kafka to its three Iceberg tables.

use mullion_harness::{in_repository, millis};
use serde_json::{Value, json};

use crate::faults::{send_during_faults, send_to_all};
use crate::iceberg::health_tables::{
    HOUR, START, TABLES, assert_tables, health_lake, sample, samples_at, title,
};
use crate::iceberg::rig::peer;
use crate::team::{CLUSTER, Team};

/// Months after the samples.
const CLOSING_HOUR: i64 = 3000;

#[test]
fn the_tables_are_right_through_kills_freezes_and_a_swap() {
    let (mut team, mut lake) = (Team::new(3), health_lake());
    std::fs::copy(in_repository("examples/health/zones.csv"), lake.scratch.path("zones.csv")).unwrap();
    let example = std::fs::read_to_string(in_repository("examples/health/pipeline.toml")).unwrap();
    let example = example.replace("type = \"iceberg\"", "type = \"iceberg\"\ncommit_every = '0s'");
    let (name, example) = (&team.name, lake.scratch.write("example.toml", example));
    let source = team.input.settings();
    let watermark = "[source.watermark]\nfield = 'start_date'\ndelay = '10m'\nidle = 'off'";
    let text = format!("name = '{name}'\nextends = {example:?}\n{CLUSTER}[source]\n{source}\n{watermark}");
    team.scratch.write("pipeline.toml", text);

    let samples: String = (0..360).step_by(2).map(samples_at).collect();
    let swap = ["swap", "daily_checked", "--set", "rules.steps.outlier_above=40000"];
    send_during_faults(&mut team, &Vec::from_iter(samples.lines()), &swap);
    send_to_all(&team, sample("closing", "steps", CLOSING_HOUR, 1.0).trim());

    // Each of four users and two kinds of sample has a row for the period of the last sample.
    let last = START + 358 * HOUR;
    for (table, ..) in TABLES {
        let sql = format!("SELECT window_end FROM {}", title(table));
        team.wait_until(&format!("the last rows of {table}"), |_| {
            let rows = peer("query", json!({ "lake": lake.catalog, "sql": sql, "tables": [title(table)] }));
            let is_last = |row: &&Value| millis(&row["window_end"]) >= last;
            rows.as_array().unwrap().iter().filter(is_last).count() >= 8
        });
    }
    team.stop();
    assert_tables(&mut lake, &samples, START + CLOSING_HOUR * HOUR);
}
