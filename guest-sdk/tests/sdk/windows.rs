use mullion_sdk::prelude::*;
use mullion_sdk::testing::{Harness, Rows, take_counters};

/// Puts the time `t` in `t % 3` windows.
#[derive(Default)]
struct Uneven;

#[operator]
impl WindowRule for Uneven {
    fn windows(&self, time: Timestamp) -> impl IntoIterator<Item = Window<'_>> {
        (1..=time.0 % 3).map(move |length| Window::new(time, time + Duration(length)))
    }
}

#[test]
fn a_row_may_have_no_window_or_several() {
    let mut uneven = Harness::<Uneven>::new::<()>("{}").unwrap();
    // The picks add up to one for each row again after the fourth.
    let windows = uneven.assign(&Rows::at([1, 4, 3, 2, 1])).unwrap();
    let all: Vec<_> = (0..5).map(|row| windows.bounds(row)).collect();
    assert_eq!(all, [vec![(1, 2)], vec![(4, 5)], vec![], vec![(2, 3), (2, 4)], vec![(1, 2)]]);
    assert_eq!(uneven.assign(&Rows::at([0])).unwrap().bounds(0), []);
}

#[test]
fn interleaved_windows_are_listed_once() {
    let mut uneven = Harness::<Uneven>::new::<()>("{}").unwrap();
    let windows = uneven.assign(&Rows::at((0..10_000).map(|row| row % 200 * 3 + 1))).unwrap();
    assert_eq!(windows.listed().len(), 200);
}

#[test]
fn more_windows_than_are_remembered_still_reach_their_rows() {
    let mut uneven = Harness::<Uneven>::new::<()>("{}").unwrap();
    let times: Vec<_> = (0..2000).map(|row| row * 7 % 900 * 3 + 1).collect();
    let windows = uneven.assign(&Rows::at(times.clone())).unwrap();
    for (row, time) in times.into_iter().enumerate() {
        assert_eq!(windows.bounds(row), [(time, time + 1)]);
    }
}

#[derive(Row)]
struct Wish<'a> {
    label: &'a str,
    keep: i64,
}

struct AsWished;

#[operator]
impl WindowOperator for AsWished {
    type Settings = ();
    type Input<'a> = Wish<'a>;

    fn configure((): (), _: &mut Setup) -> Result<Self> {
        Ok(Self)
    }

    fn kind(&self) -> WindowKind {
        WindowKind::KeptFor(Duration::seconds(2))
    }

    fn assign(&mut self, wish: Wish, _: &Record, windows: &mut Windows) -> Result<()> {
        windows.push(
            Window::new(Timestamp(0), Timestamp(10)).labelled(wish.label).kept_until(Timestamp(wish.keep)),
        );
        Ok(())
    }
}

#[test]
fn windows_that_differ_only_in_label_or_keeping_stay_apart() {
    let mut wished = Harness::<AsWished>::new::<Wish>("{}").unwrap();
    assert_eq!(wished.capability("keeps-for"), Some("2000"));
    let wishes = [("", 10), ("a", 10), ("b", 10), ("b", 50), ("", 60), ("a", 10), ("", 10), ("b", 50)];
    let windows = wished.assign(&Rows::new(wishes.map(|(label, keep)| Wish { label, keep }))).unwrap();
    for (row, wish) in wishes.into_iter().enumerate() {
        let window = windows.of(row)[0];
        assert_eq!((window.label, window.keep_until.0), wish);
    }
    assert_eq!(windows.listed().len(), 5);
}

/// Windows of 10 ms from the epoch on, and none before.
struct Tens;

#[operator]
impl WindowOperator for Tens {
    type Settings = ();
    type Input = ();

    fn configure((): (), _: &mut Setup) -> Result<Self> {
        Ok(Self)
    }

    fn assign(&mut self, (): (), record: &Record, windows: &mut Windows) -> Result<()> {
        count("asked", 1);
        let start = record.time().floor(Duration(10), Duration::ZERO);
        if start >= Timestamp(0) {
            windows.push_covering(Window::new(start, start + Duration(10)));
        }
        Ok(())
    }
}

#[test]
fn a_covering_window_takes_the_rows_that_follow_within_it() {
    let times = [5, 0, 9, 10, 19, -1, 11, 12, 13, 3, 4];
    let windows = Harness::<Tens>::new::<()>("{}").unwrap().assign(&Rows::at(times)).unwrap();
    for (row, time) in times.into_iter().enumerate() {
        let expected =
            Vec::from_iter([(0, 10), (10, 20)].into_iter().filter(|(a, b)| (a..b).contains(&&time)));
        assert_eq!(windows.bounds(row), expected, "at {time}");
    }
    assert_eq!(take_counters()["asked"], 5);
}
