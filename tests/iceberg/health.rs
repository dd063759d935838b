//! The three tables of examples/health, against DuckDB's own GROUP BY of the samples.

use std::fs;

use mullion_harness::{Signal, in_repository, same, wait_until};
use serde_json::{Value, json};

use crate::crashes::copy_state;
use crate::rig::{Lake, STATE, columns, peer};

const HOUR: i64 = 3_600_000;
/// 2025-10-29T00:00Z. The days after it have the end of a month, of a week, and of summer time in New York.
const START: i64 = 1_761_696_000_000;
const FOREVER: i64 = 1 << 45;

/// A table, the unit of its period, and its own columns in terms of a period's first day, `day1`.
const TABLES: [(&str, &str, &str); 3] = [
    (
        "daily",
        "day",
        "day1 AS aggregation_date, arg_min(value, start_date) AS first_value, arg_max(value, start_date) AS last_value",
    ),
    (
        "weekly",
        "week",
        "day1 AS week_start_date, day1 + 6 AS week_end_date, isoyear(day1) AS year, week(day1) AS week_of_year, \
         sum(share_of_day) / count(DISTINCT day) AS daily_avg_of_avg",
    ),
    (
        "monthly",
        "month",
        "year(day1) AS year, month(day1) AS month, day1 AS month_start_date, last_day(day1) AS month_end_date, \
         day(last_day(day1)) AS days_in_month, sum(share_of_day) / count(DISTINCT day) AS daily_avg_of_avg",
    ),
];

fn title(table: &str) -> String {
    format!("health_db.health_data_{table}_agg")
}

fn health_lake() -> Lake {
    let mut lake = Lake::new();
    lake.catalog["name"] = json!("health_catalog");
    lake
}

fn sample(user: &str, data_type: &str, hour: i64, value: f64) -> String {
    let sample =
        json!({ "user_id": user, "data_type": data_type, "value": value, "start_date": START + hour * HOUR });
    format!("{sample}\n")
}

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
            for (number, user) in
                (0..).zip(["user-kr-001", "user-us-001", "user-uk-001", "user-with-no-zone"])
            {
                let wave = ((self.hour * 7 + number * 13) % 41) as f64;
                samples += &sample(user, "heartRate", self.hour, 55.5 + wave);
                samples += &sample(user, "steps", self.hour, 100.0 * wave);
            }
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

    /// Asserts that each table has a row for each period that the samples so far have closed, and no other.
    #[track_caller]
    fn assert_tables(&mut self, watermark: i64) {
        let (samples, zones) =
            (self.lake.scratch.write("sent.jsonl", &self.sent), self.lake.scratch.path("zones.csv"));
        for (table, unit, own_columns) in TABLES {
            let sql = format!(
                "WITH zoned AS (
                    SELECT user_id, data_type, value::DOUBLE AS value, start_date, coalesce(timezone, 'UTC') AS zone,
                        timezone(zone, to_timestamp(start_date / 1000))::DATE AS day
                    FROM '{}' LEFT JOIN '{}' USING (user_id)
                ), placed AS (
                    SELECT *, date_trunc('{unit}', day)::DATE AS day1,
                        value / count(*) OVER (PARTITION BY user_id, data_type, day) AS share_of_day
                    FROM zoned
                )
                SELECT user_id, data_type, epoch_ms(timezone(zone, day1::TIMESTAMP)) AS window_start,
                    epoch_ms(timezone(zone, day1 + INTERVAL 1 {unit})) - 1 AS window_end,
                    min(value) AS min_value, max(value) AS max_value, avg(value) AS avg_value, sum(value) AS sum_value,
                    stddev_pop(value) AS stddev_value, count(*) AS count, count(*) AS record_count, {own_columns}
                FROM placed GROUP BY user_id, data_type, zone, day1 HAVING window_end < {watermark}",
                samples.display(),
                zones.display()
            );
            let expected = peer("query", json!({ "lake": self.lake.catalog, "sql": sql, "tables": [] }));
            let (expected, rows) = (expected.as_array().unwrap(), self.on(table).read(json!({})));
            let identity = ["user_id", "data_type", "window_start"];
            assert_eq!(columns(&rows, &identity), columns(expected, &identity), "{table}");
            for expected in expected {
                let row =
                    rows.iter().find(|row| identity.iter().all(|name| row[name] == expected[name])).unwrap();
                for (name, value) in expected.as_object().unwrap() {
                    assert!(same(&row[name], value), "{table}: {name} is not {value} in {row}");
                }
            }
        }
    }

    #[track_caller]
    fn assert_closed_periods(&mut self) {
        self.assert_tables(START + self.hour * HOUR - HOUR / 6);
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
    copy_state(&health.lake, "state", "at-the-kill");
    health.send("");
    health.assert_closed_periods();
    copy_state(&health.lake, "at-the-kill", "state");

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
    health.assert_tables(FOREVER);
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
