use mullion_sdk::testing::{Harness, Rows, Transformed, take_counters};

use super::*;

#[derive(Default, Row)]
struct Sample<'a> {
    kind: Option<&'a str>,
    value: Option<f64>,
    low: Option<f64>,
    high: Option<f64>,
    zone: Option<&'a str>,
}

#[derive(Debug, PartialEq, Row)]
struct Flagged<'a> {
    is_valid: bool,
    broken_rule: Option<&'a str>,
}

const RULES: &str = r#""field": "value", "by": "kind", "rules": {
    "heartRate": {"min": 30, "max": 250, "outlier_below": 40, "outlier_above": 200}, "steps": {"min": 0}}"#;

fn sample(kind: &str, value: f64) -> Sample<'_> {
    Sample { kind: Some(kind), value: Some(value), ..Sample::default() }
}

fn validate<'a>(settings: &str, rows: impl IntoIterator<Item = Sample<'a>>) -> Result<Transformed> {
    Ok(Harness::<Validate>::new::<Sample>(&format!("{{{settings}}}"))?.apply(&Rows::new(rows)))
}

fn reasons(out: &Transformed) -> Vec<&str> {
    out.rejections.iter().map(|rejection| rejection.reason.as_str()).collect()
}

#[test]
fn bounds_are_inclusive_and_a_rejection_names_its_rule() {
    let values = [29.5, 30.0, 40.0, 200.0, 250.0, 250.5, f64::NAN];
    let out = validate(RULES, values.map(|value| sample("heartRate", value))).unwrap();
    assert_eq!(out.parents, [1, 2, 3, 4]);
    let outliers: Vec<_> = out.written.to_vec::<Outlier>().iter().map(|row| row.is_outlier).collect();
    assert_eq!(outliers, [true, false, false, true]);
    let expected = [
        "rule heartRate.min: value is 29.5, below the minimum of 30",
        "rule heartRate.max: value is 250.5, above the maximum of 250",
        "rule heartRate: value is not a number",
    ];
    assert_eq!(reasons(&out), expected);
    let counts = [("invalid_records", 3), ("outlier_records", 2), ("valid_records", 4)];
    assert_eq!(take_counters(), counts.map(|(name, sum)| (name.to_owned(), sum)).into());
}

#[test]
fn a_row_with_no_rule_or_no_value_passes_unless_there_is_a_default() {
    let rows = || {
        let (no_type, no_value) = (Sample { kind: None, ..sample("", -1.0) }, Sample::default());
        [sample("steps", 1e9), sample("mood", -1.0), no_type, Sample { kind: Some("steps"), ..no_value }]
    };
    assert_eq!(validate(RULES, rows()).unwrap().parents, [0, 1, 2, 3]);
    let out = validate(&format!(r#"{RULES}, "default": {{"min": 0, "max": 9}}"#), rows()).unwrap();
    assert_eq!(reasons(&out), ["rule default.min: value is -1, below the minimum of 0"; 2]);
}

#[test]
fn a_flagged_row_goes_on_and_rounding_breaks_no_order() {
    let row = |low, value, high| Sample { low: Some(low), high, ..sample("steps", value) };
    let rows = [
        row(0.1, (0.1 + 0.1 + 0.1) / 3.0, Some(0.1)),
        row(1.0, 3.0, Some(2.0)),
        row(-2.0, -1.0, None),
        row(f64::INFINITY, 1.0, None),
    ];
    let more = r#""ordered": ["low", "value", "high"], "on_invalid": "flag", "count_as": "aggregations""#;
    let out = validate(&format!("{RULES}, {more}"), rows).unwrap();
    let expected = [
        None,
        Some("rule ordered: value is 3, but high is 2"),
        Some("rule steps.min: value is -1, below the minimum of 0"),
        Some("rule ordered: low is inf, but value is 1"),
    ];
    let flagged = expected.map(|broken_rule| Flagged { is_valid: broken_rule.is_none(), broken_rule });
    assert_eq!(out.written.to_vec::<Flagged>(), flagged);
    let counts = take_counters();
    assert_eq!((counts["valid_aggregations"], counts["invalid_aggregations"]), (1, 3));
}

#[test]
fn a_zone_must_exist_or_be_left_out() {
    let zones = [Some("Asia/Seoul"), None, Some(""), Some("Mars/Olympus"), Some("Asia/Seoul")];
    let out = validate(r#""zone_field": "zone""#, zones.map(|zone| Sample { zone, ..Sample::default() }));
    assert_eq!(reasons(&out.unwrap()), [r#"column "zone": unknown time zone "Mars/Olympus""#]);
}

#[test]
fn settings_that_make_no_sense_are_blamed() {
    let cases = [
        ("", None),
        (r#""field": "value""#, Some("field")),
        (r#""field": "kind", "default": {}"#, Some("field")),
        (r#""default": {}"#, Some("default")),
        (r#""field": "value", "rules": {}"#, Some("rules")),
        (r#""field": "value", "by": "kind""#, Some("by")),
        (r#""field": "value", "by": "kind", "rules": {"a": {"min": 2, "max": 1}}"#, Some("rules")),
        (r#""field": "value", "by": "kind", "rules": {"a": {"mni": 2}}"#, Some("rules")),
        (r#""ordered": ["low"]"#, Some("ordered")),
        (r#""zone_field": "zone", "count_as": "a b""#, Some("count_as")),
    ];
    for (settings, blamed) in cases {
        assert_eq!(validate(settings, []).unwrap_err().setting(), blamed, "{settings}");
    }
}
