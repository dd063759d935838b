//! The two worked examples of docs/swapping.md.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use mullion_harness::{Scratch, assert_same_table, final_table, in_repository, json_lines, millis};
use serde_json::{Value, json};

use crate::rig::report;

const TEN_MINUTES: i64 = 600_000;
const HOUR: i64 = 3_600_000;
const DAY: i64 = 24 * HOUR;

/// The user features of version 2, by plain loops.
fn user_features(events: &[Value]) -> Vec<Value> {
    let mut windows: BTreeMap<(&str, i64), Vec<&Value>> = BTreeMap::new();
    for event in events {
        let (user, latest) = (event["user_id"].as_str().unwrap(), millis(&event["event_time"]) / TEN_MINUTES);
        (latest - 5..=latest)
            .for_each(|start| windows.entry((user, start * TEN_MINUTES)).or_default().push(event));
    }
    let row = |((user, start), events): ((&str, i64), Vec<&Value>)| {
        let prices = |kind: &str| {
            Vec::from_iter(
                events.iter().filter(|it| it["event_type"] == kind).map(|it| it["price"].as_f64().unwrap()),
            )
        };
        let (views, carts, purchases) = (prices("view"), prices("cart").len(), prices("purchase").len());
        let per_view = |total: f64| if views.is_empty() { 0.0 } else { total / views.len() as f64 };
        json!({
            "user_id": user, "window_start": start, "window_end": start + HOUR,
            "view_count_1h": views.len(), "cart_count_1h": carts, "purchase_count_1h": purchases,
            "avg_viewed_price_1h": per_view(views.iter().sum()), "conversion_rate_1h": per_view(purchases as f64),
        })
    };
    windows.into_iter().map(row).collect()
}

#[test]
fn the_shop_gains_a_conversion_rate_that_counts_events_from_before_the_swap_and_loses_it_again() {
    let scratch = Scratch::new();
    let generated = scratch.mullion(["generate", "shop", "--count", "3000"]).run();
    let (lines, events) =
        (Vec::from_iter(generated.stdout.split_inclusive('\n')), generated.succeeded().rows());
    let run = scratch.mullion(["run", "--input", "-", "--output", "out"]);
    let mut daemon = run.args([in_repository("examples/shop/pipeline.toml")]).daemon();
    daemon.feed(lines[..1000].concat());
    daemon.wait_for_records(1000);
    let swapped = report(&daemon, &["swap", "user_features", "shop-user-features-v2"], &[]);
    assert_eq!(
        [&swapped["state"], &swapped["added_columns"]],
        [&json!("migrated"), &json!(["conversion_rate_1h"])]
    );
    daemon.feed(lines[1000..2000].concat());
    daemon.wait_for_records(2000);
    assert_eq!(report(&daemon, &["rollback", "user_features"], &[])["state"], "migrated");
    daemon.feed(lines[2000..].concat()).finish().succeeded();

    let watermark =
        |read: usize| events[..read].iter().map(|it| millis(&it["event_time"])).max().unwrap() - 10_000;
    let under_v2 = watermark(1000) + 1..=watermark(2000);
    let mut expected = user_features(&events);
    for row in expected.iter_mut().filter(|row| !under_v2.contains(&millis(&row["window_end"]))) {
        row.as_object_mut().unwrap().remove("conversion_rate_1h");
    }
    let rows = scratch.rows("out/user_features.jsonl");
    let rated = |rows: &[Value]| rows.iter().filter(|row| row.get("conversion_rate_1h").is_some()).count();
    assert!(rated(&expected) > 100);
    assert_eq!((rows.len(), rated(&rows)), (expected.len(), rated(&expected)));
    assert_same_table(&final_table(&rows, &["user_id"]), &final_table(&expected, &["user_id"]));
}

#[test]
fn both_kinds_of_day_run_side_by_side_and_a_query_lists_where_they_differ() {
    let scratch = Scratch::new();
    let run = scratch.mullion(["run", "--output", "out"]);
    run.args([in_repository("examples/calendar-days/both.toml")]).run().succeeded();
    let script = "import duckdb, json, sys\n\
                  offline = {'autoinstall_known_extensions': False}\n\
                  rows = duckdb.connect(config=offline).sql(open(sys.argv[1]).read()).fetchall()\n\
                  print(json.dumps(rows, default=str))";
    let mut python = Command::new(in_repository("scripts/python"));
    python.args(["-c", script]).arg(in_repository("examples/calendar-days/compare.sql"));
    let output = python.current_dir(scratch.path("")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    // Seoul's day begins at 15:00 UTC, so it takes the sample of 20:00 from the day before.
    let seoul = |date: &str, utc: f64, local: f64| json!(["user-kr-001", date, utc, local]);
    assert_eq!(
        serde_json::from_slice::<Value>(&output.stdout).unwrap(),
        json!([
            seoul("2025-11-17", (62.0 + 70.0 + 66.0 + 58.0) / 4.0, (62.0 + 70.0 + 66.0) / 3.0),
            seoul("2025-11-18", (64.0 + 72.0 + 68.0 + 90.0) / 4.0, (58.0 + 64.0 + 72.0 + 68.0) / 4.0),
            seoul("2025-11-20", (62.0 + 70.0 + 66.0 + 58.0) / 4.0, (90.0 + 62.0 + 70.0 + 66.0) / 4.0),
        ])
    );
}

#[test]
fn utc_days_are_shadowed_by_calendar_days_and_then_give_way_to_them() {
    let scratch = Scratch::new();
    let samples = fs::read_to_string(in_repository("examples/calendar-days/samples.jsonl")).unwrap();
    let lines = Vec::from_iter(samples.split_inclusive('\n'));
    let run = scratch.mullion(["run", "--input", "-", "--output", "out"]);
    let mut daemon = run.args([in_repository("examples/calendar-days/pipeline.toml")]).daemon();
    let calendar =
        ["swap", "daily", "calendar", "--set", "unit=day", "--set", "zone_field=timezone", "--shadow"];
    daemon.ask(calendar).succeeded();
    // Up to 02:00 UTC on the 19th.
    daemon.feed(lines[..18].concat());
    let tally = |status: &Value| {
        let shadow = &status["steps"][0]["operators"][0]["shadow"];
        ["equal", "different", "only_live", "only_shadow"].map(|count| shadow[count].as_u64().unwrap())
    };
    // London's two days are UTC's, and Seoul's have other bounds.
    let status = daemon.wait_for_status("two days' rows", |status| tally(status).iter().sum::<u64>() >= 6);
    assert_eq!(tally(&status), [2, 0, 2, 2]);
    daemon.ask(["promote", "daily"]).succeeded();
    daemon.feed(lines[18..].concat()).finish().succeeded();

    let first = millis(&json_lines(lines[0])[0]["start_date"]) / DAY * DAY;
    let table = final_table(&scratch.rows("out/daily.jsonl"), &["user_id"]);
    let days = |user: &str| {
        let rows = table.iter().filter(|((key, ..), _)| key[0] == user);
        let day = |((_, start, end), row): (&(_, i64, i64), &Value)| {
            json!([
                (start - first) / HOUR,
                (end - first) / HOUR,
                row["count"],
                row["aggregation_date"],
                row["_partial"]
            ])
        };
        Value::from_iter(rows.map(day))
    };
    assert_eq!(
        days("user-uk-001"),
        json!([
            [0, 24, 4, null, null],
            [24, 48, 4, null, null],
            [48, 72, 4, "2025-11-19", null],
            [72, 96, 4, "2025-11-20", null]
        ])
    );
    assert_eq!(
        days("user-kr-001"),
        json!([
            [0, 24, 4, null, null],
            [24, 48, 4, null, null],
            [39, 72, 3, "2025-11-19", true],
            [63, 87, 4, "2025-11-20", null],
            [87, 111, 1, "2025-11-21", null],
        ])
    );
}
