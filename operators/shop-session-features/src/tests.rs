use mullion_sdk::testing::{Harness, Rows};

use super::*;

fn features(parts: [&[i64]; 2]) -> Features {
    let mut operator = Harness::<SessionFeatures>::new::<()>("{}").unwrap();
    let [first, second] = parts.map(|times| operator.add(&[], &Rows::at(times.iter().copied())).unwrap());
    operator.finish(&[&first, &[], &second]).unwrap().to_vec().remove(0)
}

#[test]
fn the_duration_runs_from_the_earliest_event_to_the_latest() {
    assert_eq!(
        features([&[60_000, 10_000], &[130_500, 90_000]]),
        Features { event_count: 4, duration_seconds: 120.5 }
    );
    assert_eq!(features([&[-1000, -4000], &[]]), Features { event_count: 2, duration_seconds: 3.0 });
}

#[test]
fn one_event_or_none_takes_no_time() {
    assert_eq!(features([&[], &[5000]]), Features { event_count: 1, duration_seconds: 0.0 });
    assert_eq!(features([&[], &[]]), Features { event_count: 0, duration_seconds: 0.0 });
}
