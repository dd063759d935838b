use mullion_sdk::testing::{Harness, Rows};

use super::*;

#[derive(Row)]
struct Sample<'a> {
    value: Option<f64>,
    timezone: Option<&'a str>,
}

/// Samples at whole hours of UTC since the epoch.
fn samples(zone: Option<&str>, values: &[(i64, Option<f64>)]) -> Rows {
    Rows::timed(values.iter().map(|&(hour, value)| (hour * 3_600_000, Sample { value, timezone: zone })))
}

fn average(settings: &str, parts: &[Rows]) -> Option<f64> {
    let mut operator = Harness::<DailyAverage>::new::<Sample>(settings).unwrap();
    let parts: Vec<_> = parts.iter().map(|rows| operator.add(&[], rows).unwrap()).collect();
    let row = operator.finish(&parts.iter().map(Vec::as_slice).collect::<Vec<_>>()).unwrap();
    row.to_vec::<Average>()[0].daily_avg_of_avg
}

const OWN_ZONE: &str = r#"{"field": "value", "zone_field": "timezone"}"#;
/// In Seoul the second day begins at hour 15.
const VALUES: [(i64, Option<f64>); 5] =
    [(1, Some(10.0)), (14, Some(20.0)), (15, Some(60.0)), (25, Some(90.0)), (99, None)];

#[test]
fn each_local_day_weighs_the_same() {
    assert_eq!(average(OWN_ZONE, &[samples(None, &VALUES)]), Some((30.0 + 90.0) / 2.0));
    assert_eq!(average(OWN_ZONE, &[samples(Some("Asia/Seoul"), &VALUES)]), Some((15.0 + 75.0) / 2.0));
    let fixed = r#"{"field": "value", "zone": "Asia/Seoul"}"#;
    assert_eq!(average(fixed, &[samples(Some("UTC"), &VALUES)]), Some(45.0));
}

#[test]
fn a_day_that_is_split_over_parts_or_zones_is_still_one_day() {
    let parts = VALUES.map(|value| samples(None, &[value]));
    assert_eq!(average(OWN_ZONE, &parts), Some(60.0));
    let seoul = samples(Some("Asia/Seoul"), &[(1, Some(1.0)), (2, Some(2.0))]);
    let los_angeles = samples(Some("America/Los_Angeles"), &[(30, Some(6.0))]);
    assert_eq!(average(OWN_ZONE, &[seoul, los_angeles]), Some(3.0));
}

#[test]
fn no_values_have_no_average() {
    assert_eq!(average(OWN_ZONE, &[samples(None, &[(0, None)])]), None);
}
