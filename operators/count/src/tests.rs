use mullion_sdk::testing::{Harness, Rows};

use super::*;

fn windows(settings: &str, rows: usize) -> Vec<Vec<(i64, i64)>> {
    let mut count = Harness::<Count>::new::<()>(settings).unwrap();
    assert!(count.capability("ordinals").is_some());
    let assignment = count.assign(&Rows::at(0..rows as i64)).unwrap();
    (0..rows).map(|row| assignment.bounds(row)).collect()
}

#[test]
fn without_a_slide_each_record_is_in_one_window() {
    assert_eq!(windows(r#"{"size": 2}"#, 3), [[(0, 2)], [(0, 2)], [(2, 4)]]);
}

#[test]
fn the_first_sliding_windows_are_short() {
    let expected = [vec![(0, 2)], vec![(0, 2), (1, 4)], vec![(1, 4)], vec![(1, 4), (3, 6)]];
    assert_eq!(windows(r#"{"size": 3, "slide": 2}"#, 4), expected);
}

#[test]
fn a_slide_longer_than_the_size_skips_records() {
    assert_eq!(windows(r#"{"size": 1, "slide": 2}"#, 4), [vec![], vec![(1, 2)], vec![], vec![(3, 4)]]);
}

#[test]
fn size_and_slide_must_be_positive() {
    for (settings, blamed) in [(r#"{"size": 0}"#, "size"), (r#"{"size": 1, "slide": 0}"#, "slide")] {
        assert_eq!(Harness::<Count>::new::<()>(settings).err().unwrap().setting(), Some(blamed));
    }
}
