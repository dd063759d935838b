use mullion_sdk::testing::{Harness, Rows};

use super::*;

fn sliding(size: i64, slide: i64, offset: i64) -> Harness<Sliding> {
    Harness::new::<()>(&format!(r#"{{"size": "{size}ms", "slide": "{slide}ms", "offset": "{offset}ms"}}"#))
        .unwrap()
}

fn slices(sliding: &mut Harness<Sliding>, times: &[i64]) -> Vec<Option<(i64, i64)>> {
    let slices = sliding.assign(&Rows::at(times.iter().copied())).unwrap();
    (0..times.len()).map(|row| slices.bounds(row).pop()).collect()
}

#[test]
fn a_slide_that_divides_the_size_is_one_slice() {
    let mut sliding = sliding(30, 10, 0);
    assert!(sliding.capability("slices").is_some());
    assert_eq!(slices(&mut sliding, &[10, 19]), [Some((10, 20)); 2]);
    assert_eq!(sliding.windows_of_slice((10, 20)), [(-10, 20), (0, 30), (10, 40)]);
}

#[test]
fn an_uneven_slide_is_cut_where_windows_end() {
    let mut sliding = sliding(10, 3, 0);
    assert_eq!(slices(&mut sliding, &[0, 1, 2]), [Some((0, 1)), Some((1, 3)), Some((1, 3))]);
    assert_eq!(sliding.windows_of_slice((0, 1)), [(-9, 1), (-6, 4), (-3, 7), (0, 10)]);
    assert_eq!(sliding.windows_of_slice((1, 3)), [(-6, 4), (-3, 7), (0, 10)]);
}

#[test]
fn a_row_between_two_windows_is_in_none() {
    assert_eq!(slices(&mut sliding(2, 5, 0), &[1, 2, 4, 5]), [Some((0, 2)), None, None, Some((5, 7))]);
}

#[test]
fn slices_lead_to_exactly_the_windows_that_hold_a_time() {
    let times: Vec<_> = (-25..25).collect();
    for (size, slide) in (1..9).flat_map(|size| (1..9).map(move |slide| (size, slide))) {
        for offset in [-11, -1, 0, 3] {
            let mut sliding = sliding(size, slide, offset);
            for (&time, slice) in times.iter().zip(slices(&mut sliding, &times)) {
                let every_window = (-50..50).map(|n| (offset + n * slide, offset + n * slide + size));
                let expected: Vec<_> =
                    every_window.filter(|&(start, end)| start <= time && time < end).collect();
                let found = slice.map(|slice| sliding.windows_of_slice(slice)).unwrap_or_default();
                assert_eq!(found, expected, "{time} in {size} every {slide} from {offset}");
                assert!(slice.is_none_or(|(start, end)| start <= time && time < end));
            }
        }
    }
}

#[test]
fn the_longest_windows_hold_the_years_1_and_9999() {
    let half = Duration::LONGEST.0 / 2;
    let mut sliding = sliding(2 * half, half, -2 * half);
    let slices = slices(&mut sliding, &[-62_135_596_800_000, 253_402_300_799_999]);
    assert_eq!(slices, [Some((-half, 0)), Some((half, 2 * half))]);
    assert_eq!(sliding.windows_of_slice((half, 2 * half)), [(0, 2 * half), (half, 3 * half)]);
}

#[test]
fn size_and_slide_must_be_positive() {
    let blamed =
        |settings| Harness::<Sliding>::new::<()>(settings).err().unwrap().setting().map(String::from);
    assert_eq!(blamed(r#"{"size": "0s", "slide": "1s"}"#).unwrap(), "size");
    assert_eq!(blamed(r#"{"size": "1s", "slide": "0s"}"#).unwrap(), "slide");
}
