//! Samples for examples/health, and its three tables as DuckDB's own GROUP BY of them.

use mullion_harness::same;
use serde_json::json;

use super::rig::{Lake, columns, peer};

pub const HOUR: i64 = 3_600_000;
/// 2025-10-29T00:00Z. The days after it have the end of a month, of a week, and of summer time in New York.
pub const START: i64 = 1_761_696_000_000;

/// A table, the unit of its period, and its own columns in terms of a period's first day, `day1`.
pub const TABLES: [(&str, &str, &str); 3] = [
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

pub fn title(table: &str) -> String {
    format!("health_db.health_data_{table}_agg")
}

pub fn health_lake() -> Lake {
    let mut lake = Lake::new();
    lake.catalog["name"] = json!("health_catalog");
    lake
}

pub fn sample(user: &str, data_type: &str, hour: i64, value: f64) -> String {
    let sample =
        json!({ "user_id": user, "data_type": data_type, "value": value, "start_date": START + hour * HOUR });
    format!("{sample}\n")
}

/// Every user's samples of one hour.
pub fn samples_at(hour: i64) -> String {
    let users = (0..).zip(["user-kr-001", "user-us-001", "user-uk-001", "user-with-no-zone"]);
    let both = |(number, user): (i64, &str)| {
        let wave = ((hour * 7 + number * 13) % 41) as f64;
        sample(user, "heartRate", hour, 55.5 + wave) + &sample(user, "steps", hour, 100.0 * wave)
    };
    users.map(both).collect()
}

/// Asserts that each table has a row for each period that these samples have closed, and no other.
#[track_caller]
pub fn assert_tables(lake: &mut Lake, sent: &str, watermark: i64) {
    let (samples, zones) = (lake.scratch.write("sent.jsonl", sent), lake.scratch.path("zones.csv"));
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
        let expected = peer("query", json!({ "lake": lake.catalog, "sql": sql, "tables": [] }));
        lake.table = title(table);
        let (expected, rows) = (expected.as_array().unwrap(), lake.read(json!({})));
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
