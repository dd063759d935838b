use mullion_sdk::testing::{Harness, Rows};

use super::*;

#[derive(Row)]
struct Sample {
    value: Option<f64>,
}

#[derive(Row, Debug, Default, PartialEq)]
struct Found {
    p0: Option<f64>,
    p37_5: Option<f64>,
    p50: Option<f64>,
    p100: Option<f64>,
}

fn of(parts: &[&[Option<f64>]]) -> Found {
    let settings = r#"{"field": "value", "at": [0, 37.5, 50, 100]}"#;
    let mut percentiles = Harness::<Percentiles>::new::<Sample>(settings).unwrap();
    assert!(percentiles.capability("whole-window").is_some());
    let add =
        |part: &&[Option<f64>]| percentiles.add(&[], &Rows::new(part.iter().map(|&value| Sample { value })));
    let appended = parts.iter().map(add).collect::<Result<Vec<_>, _>>().unwrap().concat();
    percentiles.finish(&[&appended]).unwrap().to_vec().remove(0)
}

#[test]
fn appended_parts_are_interpolated_between_the_nearest_ranks() {
    // Of 10, 20, 30 and 50, the ranks are 0, 1.125, 1.5 and 3.
    let found = of(&[&[Some(50.0), None, Some(10.0)], &[Some(30.0), Some(f64::NAN), Some(20.0)]]);
    assert_eq!(found, Found { p0: Some(10.0), p37_5: Some(21.25), p50: Some(25.0), p100: Some(50.0) });
}

#[test]
fn no_values_give_nulls_and_extreme_ones_do_not_overflow() {
    assert_eq!(of(&[&[None]]), Found::default());
    assert_eq!(of(&[&[Some(f64::MIN), Some(f64::MAX)]]).p50, Some(0.0));
}

#[test]
fn percentiles_must_be_from_0_to_100() {
    for at in ["[]", "[-1]", "[100.5]"] {
        let error =
            Harness::<Percentiles>::new::<Sample>(&format!(r#"{{"field": "value", "at": {at}}}"#)).err();
        assert_eq!(error.unwrap().setting(), Some("at"));
    }
}
