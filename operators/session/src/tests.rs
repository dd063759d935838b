use mullion_sdk::testing::{Harness, Rows};

use super::*;

#[derive(Row)]
struct Click {
    patience: Option<i64>,
}

fn session(settings: &str) -> Result<Harness<Session>> {
    Harness::new::<Click>(settings)
}

fn clicks<const N: usize>(gaps: [Option<i64>; N]) -> Rows {
    Rows::timed(gaps.map(|patience| (100, Click { patience })))
}

#[test]
fn each_row_opens_a_merging_window_as_long_as_the_gap() {
    let mut session = session(r#"{"gap": "10m"}"#).unwrap();
    assert!(session.capability("merging").is_some());
    let windows = session.assign(&Rows::at([-5, 253_402_300_799_999])).unwrap();
    assert_eq!(windows.bounds(0), [(-5, 599_995)]);
    assert_eq!(windows.bounds(1), [(253_402_300_799_999, 253_402_301_399_999)]);
}

#[test]
fn a_column_can_give_each_row_its_gap() {
    let windows =
        session(r#"{"gap_field": "patience"}"#).unwrap().assign(&clicks([Some(1), Some(2000)])).unwrap();
    assert_eq!([windows.bounds(0), windows.bounds(1)], [[(100, 101)], [(100, 2100)]]);
}

#[test]
fn a_null_non_positive_or_endless_gap_is_rejected() {
    let rows = clicks([None, Some(5), Some(0), Some(-1), Some(i64::MAX)]);
    let rejections = session(r#"{"gap_field": "patience"}"#).unwrap().assign(&rows).unwrap_err();
    assert_eq!(rejections.iter().map(|rejection| rejection.row).collect::<Vec<_>>(), [0, 2, 3, 4]);
    assert!(rejections[0].reason.starts_with("the gap in column \"patience\" is null"));
    assert!(rejections[2].reason.starts_with("the gap in column \"patience\" is -1"));
}

#[test]
fn it_needs_exactly_one_sound_gap() {
    let cases = [
        ("{}", None),
        (r#"{"gap": "0s"}"#, Some("gap")),
        (r#"{"gap_field": "missing"}"#, Some("gap_field")),
        (r#"{"gap": "1s", "gap_field": "patience"}"#, Some("gap_field")),
    ];
    for (settings, blamed) in cases {
        assert_eq!(session(settings).err().unwrap().setting(), blamed);
    }
}
