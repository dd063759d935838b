//! The three tables of examples/health, against DuckDB's own GROUP BY of the samples.

use std::fs;

use mullion_harness::{Signal, in_repository, wait_until};
use serde_json::{Value, json};

use crate::health_tables::{HOUR, START, TABLES, assert_tables, health_lake, sample, samples_at, title};
use crate::rig::{Lake, STATE, peer};

const FOREVER: i64 = 1 << 45;

/// The example's pipeline on standard input, stopped and resumed between stretches of samples.
struct Health {
    lake: Lake,
    sent: String,
    /// The hour of the latest sample.
    hour: i64,
}

impl Health {
    fn new() -> Self {
        let lake = health_lake();
        fs::copy(in_repository("examples/health/zones.csv"), lake.scratch.path("zones.csv")).unwrap();
        let health = Self { lake, sent: String::new(), hour: -4 };
        health.give_each_sink("");
        health
    }

    fn give_each_sink(&self, settings: &str) {
        let example = fs::read_to_string(in_repository("examples/health/pipeline.toml")).unwrap();
        let kind = "type = \"iceberg\"";
        self.lake.scratch.write("pipeline.toml", example.replace(kind, &format!("{kind}\n{settings}")));
    }

    /// Every user's samples, each four hours up to this one.
    fn until(&mut self, last: i64) -> String {
        let mut samples = String::new();
        while self.hour < last {
            self.hour += 4;
            samples += &samples_at(self.hour);
        }
        samples
    }

    /// Starts a run, and returns it when it has handled these samples.
    fn start(&mut self, samples: &str) -> mullion_harness::Daemon {
        let mut run = self.lake.live().args(STATE).daemon();
        let before = run.status()["records_processed"].as_u64().unwrap();
        run.feed(samples);
        run.wait_for_records(before + samples.lines().count() as u64);
        self.sent += samples;
        run
    }

    fn send(&mut self, samples: &str) {
        self.start(samples).end_with(Signal::TERM).succeeded();
    }

    fn on(&mut self, table: &str) -> &Lake {
        self.lake.table = title(table);
        &self.lake
    }

    #[track_caller]
    fn assert_closed_periods(&mut self) {
        assert_tables(&mut self.lake, &self.sent, START + self.hour * HOUR - HOUR / 6);
    }

    fn updated_at(&mut self, user: &str) -> i64 {
        let condition =
            format!("user_id = '{user}' AND data_type = 'steps' AND aggregation_date = '2025-10-31'");
        self.on("daily").read(json!({ "where": condition }))[0]["updated_at"].as_i64().unwrap()
    }
}

#[test]
fn the_tables_are_right_after_late_samples_kills_compaction_and_a_rewrite() {
    let mut health = Health::new();
    // Up to 1 November, 08:00 UTC: October has ended for all, and is still kept.
    let samples = health.until(80);
    health.send(&samples);
    health.assert_closed_periods();

    let before = ["user-kr-001", "user-uk-001"].map(|user| health.updated_at(user));
    health.send(&sample("user-kr-001", "steps", 61, 7.0));
    health.assert_closed_periods();
    assert!(health.updated_at("user-kr-001") > before[0] && health.updated_at("user-uk-001") == before[1]);
    assert_eq!(
        ["daily", "monthly"].map(|table| health.on(table).describe()["position_deletes"].take()),
        [1, 1]
    );

    // A kill just before the commits, when all their files are written. Then the state of a kill just after them.
    let samples = sample("user-us-001", "steps", 62, 9.0) + &health.until(128);
    let mut run = health.start(&samples);
    let versions = |lake: &Lake| lake.files("metadata").iter().filter(|file| file.ends_with(".json")).count();
    let before = versions(health.on("daily"));
    health.lake.lock_catalog(true);
    run.signal(Signal::TERM);
    wait_until("a commit to be ready", || versions(&health.lake) > before);
    let _ = run.end_with(Signal::KILL);
    health.lake.lock_catalog(false);
    health.lake.scratch.copy_folder("state", "at-the-kill");
    health.send("");
    health.assert_closed_periods();
    health.lake.scratch.copy_folder("at-the-kill", "state");

    // It is Monday 3 November, 08:00 UTC. These are late for Sunday and for the week.
    health.give_each_sink("upkeep = { compact_at = 2, keep_snapshots = 2 }");
    health.send(&sample("user-uk-001", "heartRate", 109, 99.0));
    health.assert_closed_periods();
    for table in ["daily", "weekly"] {
        assert_eq!(health.on(table).describe()["operations"], json!(["overwrite", "replace"]));
    }

    TABLES.iter().for_each(|(table, ..)| drop(health.on(table).call("rewrite", json!({}))));
    let samples = sample("user-kr-001", "heartRate", 110, 44.0) + &health.until(140);
    health.start(&samples).finish().succeeded();
    assert_tables(&mut health.lake, &health.sent, FOREVER);
}

#[test]
fn the_example_makes_the_tables_of_its_use_case_and_its_queries_run() {
    let mut lake = health_lake();
    let pipeline = in_repository("examples/health/side-by-side.toml");
    lake.mullion(&["run", pipeline.to_str().unwrap()])
        .env("WAREHOUSE", lake.scratch.path("warehouse"))
        .run()
        .succeeded();

    let expected = [
        ("daily", "aggregation_date", "aggregation_date:date first_value:double last_value:double"),
        (
            "weekly",
            "year week_of_year",
            "year:int week_of_year:int week_start_date:date daily_avg_of_avg:double",
        ),
        (
            "monthly",
            "year month",
            "year:int month:int days_in_month:int month_end_date:date daily_avg_of_avg:double",
        ),
    ];
    let shared =
        "window_start:timestamptz updated_at:timestamptz stddev_value:double count:long record_count:long";
    for (table, period, own_columns) in expected {
        lake.table = title(table);
        let described = lake.describe();
        let mut key: Vec<&str> = period.split(' ').chain(["data_type"]).collect();
        assert_eq!(
            described["partitioning"],
            key.iter().map(|name| format!("identity({name})")).collect::<Value>()
        );
        key.push("user_id");
        key.sort_unstable();
        assert_eq!(described["primary_key"], json!(key));
        for (name, data_type) in
            own_columns.split(' ').chain(shared.split(' ')).filter_map(|pair| pair.split_once(':'))
        {
            assert_eq!(described["columns"][name], data_type, "{table}.{name}");
        }
    }

    let tables = ["daily", "weekly", "monthly", "daily_utc"].map(title);
    let queries: Vec<_> = in_repository("examples/health/queries").read_dir().unwrap().collect();
    assert!(queries.len() >= 4);
    for path in queries.into_iter().map(|query| query.unwrap().path()) {
        let sql = fs::read_to_string(&path).unwrap();
        let rows = peer("query", json!({ "lake": lake.catalog, "sql": sql, "tables": tables }));
        let is_whole = |row: &Value| row.as_object().unwrap().values().all(|value| !value.is_null());
        assert!(rows.as_array().unwrap().iter().any(is_whole), "{} gives {rows}", path.display());
    }
}
