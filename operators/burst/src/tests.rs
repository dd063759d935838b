use mullion_sdk::testing::{Harness, OneKey};

use super::*;

fn after(times: &[i64]) -> OneKey<Burst> {
    let mut key = Harness::<Burst>::new::<()>(r#"{"count": 3, "within": "10ms"}"#).unwrap().one_key();
    times.iter().for_each(|&time| drop(key.push(time, ())));
    key
}

fn alerts(times: &[i64]) -> Vec<(i64, i64)> {
    after(times).output::<Alert>().iter().map(|(_, alert)| (alert.first_time.0, alert.last_time.0)).collect()
}

#[test]
fn the_span_slides_and_includes_both_ends() {
    assert_eq!(alerts(&[0, 5, 10]), [(0, 10)]);
    assert_eq!(alerts(&[0, 5, 11]), []);
    assert_eq!(alerts(&[0, 0, 11, 12, 22, 22]), [(12, 22)]);
}

#[test]
fn it_counts_afresh_after_an_alert() {
    assert_eq!(alerts(&[0, 0, 0, 0, 1, 2, 3]), [(0, 0), (0, 2)]);
    assert!(after(&[0, 1, 2]).is_forgotten());
}

#[test]
fn a_silent_key_is_forgotten() {
    let mut key = after(&[0, 7]);
    key.advance(16);
    assert_eq!(key.timers(), [Timer::event(Timestamp(17))]);
    key.advance(17);
    assert!(key.is_forgotten());
}

#[test]
fn the_count_must_be_positive() {
    let error = Harness::<Burst>::new::<()>(r#"{"count": 0, "within": "1s"}"#).err().unwrap();
    assert_eq!(error.setting(), Some("count"));
}
