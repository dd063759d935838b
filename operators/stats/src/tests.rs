use mullion_sdk::testing::{Harness, Rows};

use super::*;

#[derive(Row)]
struct Reading {
    value: Option<f64>,
}

fn stats() -> Harness<Stats> {
    Harness::new::<Reading>(r#"{"field": "value"}"#).unwrap()
}

/// Adds each part to an accumulator of its own, and merges them.
fn summarise<'a>(parts: impl IntoIterator<Item = &'a [(i64, f64)]>) -> Statistics {
    let mut stats = stats();
    let rows = |part: &[(i64, f64)]| {
        Rows::timed(part.iter().map(|&(time, value)| (time, Reading { value: Some(value) })))
    };
    let parts: Vec<_> = parts.into_iter().map(|part| stats.add(&[], &rows(part)).unwrap()).collect();
    let merged = stats.merge(&parts.iter().map(Vec::as_slice).collect::<Vec<_>>()).unwrap();
    stats.finish(&[&[], &merged, &[]]).unwrap().to_vec().remove(0)
}

#[test]
fn every_split_gives_the_same_statistics() {
    // Two rows tie for first and two for last, and neither pair is at an end.
    let rows = [(5, 4.0), (1, 2.0), (9, 4.0), (1, 4.0), (3, 5.0), (9, 7.0), (2, 9.0), (4, 5.0)];
    for i in 0..=rows.len() {
        for j in i..=rows.len() {
            let found = summarise([&rows[..i], &rows[i..j], &rows[j..]]);
            assert!((found.stddev_value - 2.0).abs() < 1e-14, "{found:?}");
            let expected = Statistics {
                sum_value: 40.0,
                min_value: 2.0,
                max_value: 9.0,
                avg_value: 5.0,
                first_value: 2.0,
                last_value: 7.0,
                ..found
            };
            assert_eq!(found, expected);
        }
    }
}

#[test]
fn the_deviation_is_stable_near_a_billion_in_any_order_and_through_merges() {
    // Python's statistics.pstdev, which computes with exact fractions.
    let expected = 0.028_474_234_670_346_29;
    for direction in [1, -1] {
        let rows: Vec<_> = (0..5000).map(|n| (n * direction, 1e9 + (n * 37 % 101) as f64 / 1024.0)).collect();
        for part in [1, 7, 1000, 5000] {
            let found = summarise(rows.chunks(part)).stddev_value;
            assert!((found / expected - 1.0).abs() < 1e-12, "{found} in parts of {part}");
        }
    }
}

#[test]
fn equal_values_have_no_deviation_however_large() {
    for value in [0.1, 1e9 + 0.1, -1e300] {
        assert_eq!(summarise([(3, value), (2, value), (4, value)].chunks(2)).stddev_value, 0.0);
    }
}

#[test]
fn nulls_are_skipped_and_nothing_but_nulls_gives_nulls() {
    #[derive(Debug, PartialEq, Row)]
    struct Brief {
        count: i64,
        sum_value: Option<f64>,
        first_value: Option<f64>,
    }
    let mut stats = stats();
    let nulls = stats.add(&[], &Rows::new([Reading { value: None }])).unwrap();
    let mixed = stats.add(&nulls, &Rows::new([Some(-3.0), None].map(|value| Reading { value }))).unwrap();
    let finish = |part| stats.finish(&[part]).unwrap().to_vec::<Brief>();
    assert_eq!(finish(&nulls), [Brief { count: 0, sum_value: None, first_value: None }]);
    assert_eq!(finish(&mixed), [Brief { count: 1, sum_value: Some(-3.0), first_value: Some(-3.0) }]);
}

#[test]
fn a_nan_spoils_the_sum_but_not_the_extremes_wherever_it_comes() {
    for rows in [[(0, f64::NAN), (1, 2.0)], [(0, 2.0), (1, f64::NAN)]] {
        let found = summarise(rows.chunks(1));
        assert!(found.sum_value.is_nan() && found.stddev_value.is_nan());
        assert_eq!((found.min_value, found.max_value), (2.0, 2.0));
    }
    assert!(summarise([&[(0, f64::NAN)][..]]).min_value.is_nan());
}

#[test]
fn without_a_field_it_only_counts_rows() {
    let mut stats = Harness::<Stats>::new::<Reading>("{}").unwrap();
    assert_eq!((stats.reads(), stats.writes()), (vec![], vec![("count", DataType::Int)]));
    let part = stats.add(&[], &Rows::at([3, 1, 2])).unwrap();
    assert_eq!(stats.finish(&[&part, &[], &part]).unwrap().to_vec::<Count>()[0].count, 6);
}

#[test]
fn the_state_is_named_after_the_field_and_keeps_its_layout() {
    let mut stats = stats();
    let state = stats.state();
    assert_eq!((&*state.name, state.version, state.fingerprint), ("stats(value)", 1, 0x0758_4547_1AED_CD7C));
    assert_eq!(stats.add(&[], &Rows::new([Reading { value: Some(1.0) }])).unwrap().len(), 80);
}

#[test]
fn the_field_must_be_a_number() {
    #[derive(Row)]
    struct Mixed {
        steps: i64,
        name: String,
    }
    let configure = |field| Harness::<Stats>::new::<Mixed>(&format!(r#"{{"field": "{field}"}}"#));
    assert_eq!(configure("steps").unwrap().reads(), [("steps", DataType::Float)]);
    assert_eq!(configure("name").err().unwrap().setting(), Some("field"));
    assert_eq!(configure("missing").err().unwrap().setting(), Some("field"));
}
