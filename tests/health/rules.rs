//! The example's rules for samples and for finished rows.

use mullion_harness::Scratch;
use serde_json::{Value, json};

use crate::{HOUR, SEOUL_DAY, columns, lines, reasons, run_example, run_over, sample, table};

#[test]
fn each_type_has_its_inclusive_bounds_and_outliers_are_still_aggregated() {
    // The valid range, and the range that is no outlier.
    let rules = [
        ("bloodPressureDiastolic", [40.0, 130.0], [40.0, 120.0]),
        ("bloodPressureSystolic", [70.0, 200.0], [70.0, 180.0]),
        ("heartRate", [30.0, 250.0], [40.0, 200.0]),
        ("sleepAnalysis", [0.0, 24.0], [2.0, 16.0]),
        ("steps", [0.0, 100_000.0], [0.0, 100_000.0]),
    ];
    let (mut samples, mut kept, mut broken) = (Vec::new(), Vec::new(), Vec::new());
    for (data_type, [min, max], [low, high]) in rules {
        for value in [min, max, low, high].into_iter().flat_map(|bound| [bound - 0.5, bound, bound + 0.5]) {
            samples.push(sample("a", data_type, value, SEOUL_DAY));
            if (min..=max).contains(&value) {
                kept.push(json!([data_type, value, !(low..=high).contains(&value)]));
            } else {
                broken.push(format!("rule {data_type}.{}", if value < min { "min" } else { "max" }));
            }
        }
    }
    samples.push(sample("a", "withNoRule", -1e9, SEOUL_DAY));
    kept.push(json!(["withNoRule", -1e9, false]));

    let scratch = run_over(&samples);
    assert_eq!(
        columns(&scratch.rows("out/validated.jsonl"), &["data_type", "value", "is_outlier"]),
        json!(kept)
    );
    assert_eq!(
        reasons(&scratch).iter().map(|reason| reason.split(':').next().unwrap()).collect::<Vec<_>>(),
        broken
    );
    let counted: u64 = table(&scratch, "daily").iter().map(|row| row["count"].as_u64().unwrap()).sum();
    assert_eq!(counted, kept.len() as u64);
}

fn counters<'a>(status: &'a Value, step: &str) -> &'a Value {
    let step = status["steps"].as_array().unwrap().iter().find(|known| known["name"] == step).unwrap();
    &step["operators"][0]["counters"]
}

#[test]
fn a_finished_row_that_fails_is_flagged_and_counted_and_not_dropped() {
    let halves = [
        ("a", "sleepAnalysis", 13.0),
        ("a", "steps", 25_000.0),
        ("b", "steps", 25_001.0),
        ("c", "steps", 50_001.0),
    ];
    let day = lines(&halves.map(|(user, data_type, half)| sample(user, data_type, half, SEOUL_DAY)));
    let scratch = Scratch::new();
    let mut daemon = run_example(&scratch, "-").daemon();
    daemon.feed(day.repeat(2) + &lines(&[sample("z", "heartRate", 201.0, SEOUL_DAY + 24 * HOUR)]));
    let of_days = json!({"invalid_aggregations": 2, "outlier_aggregations": 2, "valid_aggregations": 2});
    let status =
        daemon.wait_for_status("the days' counts", |status| *counters(status, "daily_checked") == of_days);
    assert_eq!(*counters(&status, "validated"), json!({"outlier_records": 1, "valid_records": 9}));
    daemon.finish().succeeded();

    let expected = json!([
        [false, false, "rule sleepAnalysis.max: sum_value is 26, above the maximum of 24"],
        [true, false, null],
        [true, true, null],
        [false, true, "rule steps.max: sum_value is 100002, above the maximum of 100000"],
        [true, false, null],
    ]);
    assert_eq!(
        columns(&table(&scratch, "daily_checked"), &["is_valid", "is_outlier", "broken_rule"]),
        expected
    );
}

#[test]
fn a_threshold_changes_with_one_swap() {
    let rates = lines(&[29.0, 230.0].map(|rate| sample("a", "heartRate", rate, SEOUL_DAY)));
    let scratch = Scratch::new();
    let mut daemon = run_example(&scratch, "-").daemon();
    daemon.feed(&rates);
    daemon.wait_for_records(2);
    daemon.ask(["swap", "validated", "validate", "--set", "rules.heartRate.max=220"]).succeeded();
    daemon.feed(&rates).finish().succeeded();
    let too_low = "rule heartRate.min: value is 29, below the minimum of 30";
    assert_eq!(
        reasons(&scratch),
        [too_low, too_low, "rule heartRate.max: value is 230, above the maximum of 220"]
    );
}
