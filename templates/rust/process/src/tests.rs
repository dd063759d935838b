use mullion_sdk::testing::Harness;

use super::*;

const MINUTE: i64 = 60_000;

#[test]
fn a_pause_ends_a_spree() {
    let mut key = Harness::<Sprees>::new::<()>(r#"{ "pause": "10m" }"#).unwrap().one_key();
    for minute in [0, 5, 30] {
        key.push(minute * MINUTE, ());
    }
    key.end_input();

    let reports: Vec<_> =
        key.output::<Report>().iter().map(|(time, it)| (time / MINUTE, it.orders)).collect();
    assert_eq!(reports, [(15, 2), (40, 1)]);
    assert!(key.is_forgotten());
}
