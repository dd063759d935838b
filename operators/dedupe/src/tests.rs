use mullion_sdk::testing::{Fate, Harness, OneKey};

use super::*;

#[derive(Row)]
struct Id {
    id: i64,
}

fn within(millis: i64) -> Harness<Dedupe> {
    Harness::keyed::<Id, Id>(&format!(r#"{{"within": "{millis}ms"}}"#)).unwrap()
}

fn passed(key: &OneKey<Dedupe>) -> Vec<i64> {
    key.output::<()>().into_iter().map(|(time, ())| time).collect()
}

#[test]
fn a_record_near_one_that_was_passed_is_dropped_whichever_is_earlier() {
    let mut key = within(10).for_key(Id { id: 1 });
    for time in [100, 100, 110, 90, 111, 89, 121] {
        assert_eq!(key.push(time, ()), Fate::Handled);
    }
    assert_eq!(passed(&key), [100, 111, 89]);
}

#[test]
fn a_key_is_forgotten_once_every_repeat_would_be_late() {
    let mut key = within(10).for_key(Id { id: 1 });
    key.push(100, ());
    key.advance(119);
    assert_eq!((key.push(109, ()), key.push(110, ())), (Fate::Late, Fate::Handled));
    key.advance(120);
    assert!(key.is_forgotten());
    assert_eq!(key.push(110, ()), Fate::Late);
    assert_eq!(passed(&key), [100]);
}

#[test]
fn a_longer_span_after_a_swap_still_forgets() {
    let mut key = within(10).for_key(Id { id: 1 });
    key.push(100, ());
    let mut key = key.swap(within(50)).unwrap();
    key.advance(199);
    assert!(!key.is_forgotten());
    key.advance(200);
    assert!(key.is_forgotten());
}

#[test]
fn it_needs_a_key() {
    assert!(Harness::<Dedupe>::new::<Id>(r#"{"within": "1s"}"#).err().unwrap().message().contains("`key`"));
}
