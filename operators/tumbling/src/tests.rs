use mullion_sdk::testing::{Harness, Rows};

use super::*;

fn windows<const N: usize>(settings: &str, times: [i64; N]) -> [(i64, i64); N] {
    let windows = Harness::<Tumbling>::new::<()>(settings).unwrap().assign(&Rows::at(times)).unwrap();
    std::array::from_fn(|row| windows.bounds(row)[0])
}

#[test]
fn windows_are_half_open_on_both_sides_of_the_epoch() {
    assert_eq!(
        windows(r#"{"size": "10s"}"#, [0, 9_999, 10_000, -1, -10_000, -10_001]),
        [(0, 10_000), (0, 10_000), (10_000, 20_000), (-10_000, 0), (-10_000, 0), (-20_000, -10_000)]
    );
}

#[test]
fn an_offset_may_be_negative_or_longer_than_the_size() {
    for offset in ["7ms", "-3ms", "27ms"] {
        let settings = format!(r#"{{"size": "10ms", "offset": "{offset}"}}"#);
        assert_eq!(windows(&settings, [6, 7, -4]), [(-3, 7), (7, 17), (-13, -3)]);
    }
}

#[test]
fn the_longest_size_holds_the_years_1_and_9999() {
    let longest = 315_569_520_000_000;
    assert_eq!(
        windows(r#"{"size": "3652425d", "offset": "-3652425d"}"#, [-62_135_596_800_000, 253_402_300_799_999]),
        [(-longest, 0), (0, longest)]
    );
}

#[test]
fn a_batch_lists_each_window_once() {
    let mut tumbling = Harness::<Tumbling>::new::<()>(r#"{"size": "1s"}"#).unwrap();
    let windows = tumbling.assign(&Rows::at((0..5000).map(|row| row * 617 % 3000))).unwrap();
    assert_eq!(windows.listed().len(), 3);
}

#[test]
fn the_size_must_be_positive() {
    for settings in ["{}", r#"{"size": "0s"}"#, r#"{"size": "-1s"}"#] {
        assert_eq!(Harness::<Tumbling>::new::<()>(settings).err().unwrap().setting(), Some("size"));
    }
}
