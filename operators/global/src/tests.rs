use mullion_sdk::testing::{Harness, Rows};

use super::*;

#[test]
fn the_first_and_last_valid_times_share_the_one_window() {
    let time = |text: &str| text.parse::<Timestamp>().unwrap().0;
    let (first, last) = (time("0001-01-01T00:00:00Z"), time("9999-12-31T23:59:59.999Z"));
    let mut global = Harness::<Global>::new::<()>("{}").unwrap();
    let assignment = global.assign(&Rows::at([first, last])).unwrap();
    assert_eq!([assignment.bounds(0), assignment.bounds(1)], [[(first, last)]; 2]);
    assert!(global.capability("endless").is_some());
}
