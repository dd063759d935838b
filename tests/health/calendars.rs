//! Each user's own days, weeks and months.

use std::fmt::Write;

use mullion_harness::{Scratch, json_lines, millis, same};
use serde_json::{Value, json};

use crate::{
    HOUR, SEOUL_DAY, columns, example, in_zone, python, reasons, run_example, run_over, sample, table,
};

fn bounds(row: &Value) -> (i64, i64) {
    (millis(&row["window_start"]), millis(&row["window_end"]))
}

/// Runs the example over `in.jsonl`, once `reference.py` has had these arguments.
fn assert_equal_to_duckdb(scratch: &Scratch, reference_args: &[&str]) {
    let reference = json_lines(&python::run("reference.py", &scratch.path(""), reference_args, None));
    run_example(scratch, "in.jsonl").run().succeeded();
    for (step, date) in
        [("daily", "aggregation_date"), ("weekly", "week_start_date"), ("monthly", "month_start_date")]
    {
        let mut expected: Vec<_> = reference.iter().filter(|row| row["step"] == step).cloned().collect();
        let mut got = table(scratch, &format!("{step}_checked"));
        for rows in [&mut expected, &mut got] {
            rows.sort_by_cached_key(|row| {
                ["user_id", "data_type", date].map(|column| row[column].to_string())
            });
        }
        assert!(
            got.len() == expected.len() && got.len() > 50,
            "{step}: {} and {}",
            got.len(),
            expected.len()
        );
        for (got, expected) in got.iter().zip(&expected) {
            for (column, value) in
                expected.as_object().unwrap().iter().filter(|(column, _)| *column != "step")
            {
                assert!(same(&got[column], value), "{column} is not {value} in {got}");
            }
        }
        println!("{} {step} rows are equal to DuckDB's", got.len());
    }
}

/// `HOURLY_STEPS_CSV` names Fitbit's public table of hourly steps, which is then compared too.
#[test]
fn the_tables_are_equal_to_duckdb_s_group_by() {
    let scratch = Scratch::new();
    scratch.write(
        "in.jsonl",
        &scratch.mullion(["generate", "health", "--count", "20000"]).run().succeeded().stdout,
    );
    assert_equal_to_duckdb(&scratch, &["samples", "in.jsonl", &example("zones.csv")]);
    if let Ok(path) = std::env::var("HOURLY_STEPS_CSV") {
        assert_equal_to_duckdb(&Scratch::new(), &["hourly-steps", &path, "in.jsonl"]);
    }
}

#[test]
fn the_example_s_sample_is_what_generate_prints() {
    let generated = Scratch::new().mullion(["generate", "health", "--count", "600"]).run();
    assert!(generated.succeeded().stdout == std::fs::read_to_string(example("samples.jsonl")).unwrap());
}

#[test]
fn seoul_s_day_and_month_have_their_bounds_and_a_week_has_its_iso_year() {
    let (february, march, december_30) = (1_706_713_200_000, 1_709_218_800_000, 1_735_516_800_000);
    let times = [february, march - 1, december_30, SEOUL_DAY, SEOUL_DAY + 24 * HOUR - 1];
    let scratch = run_over(&times.map(|time| sample("user-kr-001", "steps", 1.0, time)));

    let day = &table(&scratch, "daily")[3];
    assert_eq!(bounds(day), (1_763_305_200_000, 1_763_391_600_000));
    assert_eq!((&day["aggregation_date"], &day["count"]), (&json!("2025-11-17"), &json!(2)));
    let months = table(&scratch, "monthly");
    assert_eq!(bounds(&months[0]), (february, march));
    assert_eq!(columns(&months, &["year", "month", "days_in_month", "count"])[0], json!([2024, 2, 29, 2]));
    let weeks =
        columns(&table(&scratch, "weekly"), &["week_start_date", "week_end_date", "year", "week_of_year"]);
    assert_eq!(weeks[2], json!(["2024-12-30", "2025-01-05", 2025, 1]));
}

#[test]
fn the_zone_is_the_sample_s_own_or_else_its_user_s_or_else_utc() {
    let at_noon = |user| sample(user, "steps", 1.0, SEOUL_DAY + 21 * HOUR);
    let scratch = run_over(&[
        at_noon("user-123"),
        in_zone("Asia/Kolkata", at_noon("user-kr-001")),
        at_noon("user-us-001"),
        in_zone("Asia/Soul", at_noon("user-us-001")),
    ]);
    let starts =
        json!([["2025-11-17T00:00:00.000Z"], ["2025-11-16T18:30:00.000Z"], ["2025-11-17T05:00:00.000Z"]]);
    assert_eq!(columns(&table(&scratch, "daily"), &["window_start"]), starts);
    let [reason] = &reasons(&scratch)[..] else { panic!("one sample has no zone") };
    assert!(reason.contains(r#"unknown time zone "Asia/Soul""#) && reason.contains("Asia/Seoul"), "{reason}");
}

#[test]
fn a_traveller_who_lives_one_date_twice_has_one_row_for_it() {
    let steps =
        |zone, value, hours| in_zone(zone, sample("traveller", "steps", value, SEOUL_DAY + hours * HOUR));
    let scratch = Scratch::new();
    let mut run = run_example(&scratch, "-").spawn();
    // Another user takes the watermark past the end of Seoul's day and its lateness.
    run.feed(crate::lines(&[
        steps("Asia/Seoul", 1.0, 9),
        sample("other", "steps", 0.0, SEOUL_DAY + 27 * HOUR),
    ]));
    run.wait_until("Seoul's day", |_| !scratch.rows_so_far("out/daily_checked.jsonl").is_empty());
    run.feed(crate::lines(&[steps("America/Los_Angeles", 2.0, 28), steps("America/Los_Angeles", 4.0, 40)]));
    run.finish().succeeded();

    let days = table(&scratch, "daily_checked");
    let expected = json!([["other", "2025-11-17", 0.0], ["traveller", "2025-11-17", 7.0]]);
    assert_eq!(columns(&days, &["user_id", "aggregation_date", "sum_value"]), expected);
    assert_eq!(bounds(&days[1]), (SEOUL_DAY, SEOUL_DAY + 41 * HOUR));
    assert_eq!(scratch.read("out/daily.late.jsonl"), "");
    assert!(same(&table(&scratch, "weekly")[1]["daily_avg_of_avg"], &json!(7.0 / 3.0)));
}

#[test]
fn a_late_sample_replaces_its_row_until_the_date_has_ended_everywhere_and_an_hour_more() {
    // The date ends at UTC−12 45 hours after it began in Seoul, and the watermark is ten minutes behind.
    let expiry = SEOUL_DAY + 46 * HOUR + 600_000;
    let late = |value| sample("user-kr-001", "steps", value, SEOUL_DAY);
    let other = |time| sample("z", "steps", 0.0, time);
    let scratch = run_over(&[late(1.0), other(expiry - 1), late(2.0), other(expiry), late(4.0)]);
    assert_eq!(table(&scratch, "daily")[0]["sum_value"], 3.0);
    assert_eq!(columns(&scratch.rows("out/daily.late.jsonl"), &["value"]), json!([[4.0]]));
}

/// A folder with a copy of the example, and this for its `zones.csv`.
fn with_zones(zones: impl AsRef<[u8]>, pipeline: impl Fn(String) -> Vec<u8>, user: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("pipeline.toml", pipeline(std::fs::read_to_string(example("pipeline.toml")).unwrap()));
    scratch.write("zones.csv", zones);
    scratch.write("samples.jsonl", crate::lines(&[sample(user, "steps", 1.0, SEOUL_DAY)]));
    scratch
}

const RUN: [&str; 4] = ["run", "pipeline.toml", "--output", "out"];

#[test]
fn a_million_users_fit_a_guest_s_memory() {
    let user = |number: u32| format!("{number:08x}-0000-4000-8000-000000000000");
    let mut zones = String::from("user_id,timezone\r\n");
    (1..1_000_000).for_each(|number| write!(zones, "{},America/New_York\r\n", user(number)).unwrap());
    let scratch = with_zones(zones + &user(0) + ",Asia/Seoul", String::into_bytes, &user(0));
    scratch.mullion(RUN).args(["--workers", "1"]).run().succeeded();
    assert_eq!(bounds(&table(&scratch, "daily")[0]).0, SEOUL_DAY);
}

#[test]
fn the_pipeline_file_and_the_table_may_be_saved_on_windows() {
    let utf16 = |text: String| -> Vec<u8> {
        format!("\u{feff}{}", text.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect()
    };
    let scratch = with_zones(utf16("User ID\tTimezone\nrené\tAsia/Seoul\n".into()), utf16, "rené");
    scratch.mullion(RUN).run().succeeded();
    assert_eq!(bounds(&table(&scratch, "daily")[0]).0, SEOUL_DAY);

    scratch.write("zones.csv", b"user_id;timezone\r\nren\xe9;Asia/Seoul\r\n");
    scratch.mullion(RUN).run().exited(2, &["zones.csv", "line 2; save it as UTF-8"]);
}
