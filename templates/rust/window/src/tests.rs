use mullion_sdk::testing::{Harness, Rows};

use super::*;

const HOUR: i64 = 3_600_000;

#[test]
fn only_rows_within_opening_hours_have_a_window() {
    let mut hours = Harness::<OpeningHours>::new::<()>(r#"{ "opens": "9h", "closes": "17h" }"#).unwrap();
    let windows = hours.assign(&Rows::at([9 * HOUR, 17 * HOUR])).unwrap();

    assert_eq!(windows.bounds(0), [(9 * HOUR, 17 * HOUR)]);
    assert_eq!(windows.bounds(1), []);
}
