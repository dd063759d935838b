use mullion_sdk::testing::Harness;

use super::*;

#[test]
fn each_silence_gives_one_row_at_its_deadline() {
    let mut key = Harness::<Inactivity>::new::<()>(r#"{"after": "10ms"}"#).unwrap().one_key();
    for time in [0, 4, 14, 25, 100, 100] {
        key.push(time, ());
    }
    key.end_input();
    let rows: Vec<_> =
        key.output::<Activity>().iter().map(|(time, row)| (*time, row.last_time.0, row.count)).collect();
    assert_eq!(rows, [(24, 14, 3), (35, 25, 1), (110, 100, 2)]);
    assert!(key.is_forgotten());
}
