use mullion_sdk::testing::{Harness, Rows};

use super::*;

#[derive(Default, Row)]
struct Order {
    id: Option<i64>,
    price: Option<f64>,
    paid: Option<bool>,
    at: Option<Timestamp>,
    day: Option<Date>,
    kind: Option<String>,
    raw: Option<Vec<u8>>,
}

/// Beyond this, a float cannot tell one id from the next.
const LARGE: i64 = 1 << 53;

/// The rows that pass, of three orders and a fourth that is all null.
fn kept(field: &str, test: &str) -> Result<Vec<u32>> {
    let order = |n: i32, price, kind: &str| Order {
        id: Some(LARGE + i64::from(n)),
        price: Some(price),
        paid: Some(n == 1),
        at: Some(Timestamp(i64::from(n) * 1000)),
        day: Some(Date(n)),
        kind: Some(kind.into()),
        raw: None,
    };
    let rows =
        [order(0, 0.1, "view"), order(1, 20.0, "cart"), order(2, f64::NAN, "purchase"), Order::default()];
    let mut filter = Harness::<Filter>::new::<Order>(&format!(r#"{{"field": "{field}"{test}}}"#))?;
    let out = filter.apply(&Rows::new(rows));
    assert_eq!(out.rejections, []);
    Ok(out.parents)
}

#[test]
fn equals_compares_as_the_columns_type() {
    assert_eq!(kept("id", r#", "equals": 9007199254740993"#).unwrap(), [1]);
    assert_eq!(kept("price", r#", "equals": 0.1"#).unwrap(), [0]);
    assert_eq!(kept("price", r#", "equals": 20"#).unwrap(), [1]);
    assert_eq!(kept("paid", r#", "equals": false"#).unwrap(), [0, 2]);
    assert_eq!(kept("at", r#", "equals": "1970-01-01T00:00:02Z""#).unwrap(), [2]);
    assert_eq!(kept("day", r#", "equals": "1970-01-01""#).unwrap(), [0]);
    assert_eq!(kept("kind", r#", "equals": "cart""#).unwrap(), [1]);
    assert!(kept("kind", r#", "equals": """#).unwrap().is_empty());
}

#[test]
fn one_of_takes_values_in_any_order() {
    assert_eq!(kept("kind", r#", "one_of": ["view", "zoo", "art", "purchase", "view"]"#).unwrap(), [0, 2]);
    assert_eq!(kept("price", r#", "one_of": [20, 3, 0.1]"#).unwrap(), [0, 1]);
}

#[test]
fn bounds_are_inclusive_and_neither_null_nor_nan_is_within_any() {
    assert_eq!(kept("price", r#", "min": 0.1"#).unwrap(), [0, 1]);
    assert_eq!(kept("price", r#", "max": 19.9"#).unwrap(), [0]);
    assert_eq!(kept("at", r#", "min": 1000, "max": 1000"#).unwrap(), [1]);
    assert_eq!(kept("kind", r#", "min": "d", "max": "view""#).unwrap(), [0, 2]);
}

#[test]
fn a_test_that_makes_no_sense_is_blamed_on_its_setting() {
    let cases = [
        ("id", "", None),
        ("missing", r#", "equals": 1"#, Some("field")),
        ("raw", r#", "equals": 1"#, Some("field")),
        ("id", r#", "equals": "1""#, Some("equals")),
        ("id", r#", "min": 1.5"#, Some("min")),
        ("id", r#", "one_of": []"#, Some("one_of")),
        ("id", r#", "one_of": [1, true]"#, Some("one_of")),
        ("id", r#", "min": 2, "max": 1"#, Some("max")),
        ("id", r#", "equals": 1, "max": 1"#, Some("equals")),
    ];
    for (field, test, blamed) in cases {
        assert_eq!(kept(field, test).unwrap_err().setting(), blamed, "{field}{test}");
    }
}
