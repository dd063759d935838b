use mullion_sdk::testing::{Harness, Rows, StateId};

use super::*;

fn operator() -> Harness<Activity> {
    Harness::new::<Event>("{}").unwrap()
}

fn events(events: &[(&str, Option<f64>)]) -> Rows {
    Rows::new(events.iter().map(|&(event_type, price)| Event { event_type, price }))
}

/// What `shop-user-features` declares.
fn version_1() -> StateId {
    StateId { name: "shop-user-features".into(), version: 1, fingerprint: 0xB91A_855A_8CB1_49BD }
}

/// What it stores: its counts of views, carts, purchases and priced views, and then the sum of prices.
fn stored_by_version_1(counts: [i64; 4], sum: f64) -> Vec<u8> {
    [counts.map(i64::to_le_bytes).as_flattened(), &sum.to_le_bytes()].concat()
}

#[test]
fn it_continues_version_1_with_another_layout() {
    let operator = operator();
    assert_eq!(Harness::<Activity>::manifest().name, "shop-user-features");
    assert_eq!((&operator.state().name, operator.state().version), (&version_1().name, 2));
    assert_ne!(operator.state().fingerprint, version_1().fingerprint);
    assert_eq!(operator.migrates_from(), [version_1()]);
    assert_eq!(operator.migrates_back_to(), [version_1()]);
}

#[test]
fn a_window_that_spans_the_swap_counts_the_events_on_both_sides() {
    let mut operator = operator();
    let before =
        operator.migrate(&version_1(), &[&stored_by_version_1([7, 3, 1, 4], 90.0)]).unwrap().remove(0);
    let after =
        operator.add(&[], &events(&[("view", Some(10.0)), ("purchase", None), ("cart", None)])).unwrap();
    let expected = Features {
        view_count_1h: 8,
        cart_count_1h: 4,
        purchase_count_1h: 2,
        avg_viewed_price_1h: 20.0,
        conversion_rate_1h: 0.25,
    };
    assert_eq!(operator.finish(&[&before, &after]).unwrap().to_vec::<Features>(), [expected]);
}

#[test]
fn a_rollback_keeps_what_was_added_since_the_swap() {
    let mut operator = operator();
    let migrated =
        operator.migrate(&version_1(), &[&stored_by_version_1([7, 3, 1, 4], 90.0)]).unwrap().remove(0);
    let added = operator.add(&migrated, &events(&[("view", Some(0.5)), ("view", None)])).unwrap();
    assert_eq!(
        operator.migrate_back(&version_1(), &[&added]).unwrap(),
        [stored_by_version_1([9, 3, 1, 5], 90.5)]
    );
}

#[test]
fn the_rate_and_the_average_are_zero_without_views() {
    let mut operator = operator();
    let state = operator.add(&[], &events(&[("purchase", Some(5.0))])).unwrap();
    let features: Features = operator.finish(&[&state]).unwrap().to_vec().remove(0);
    assert_eq!((features.conversion_rate_1h, features.avg_viewed_price_1h), (0.0, 0.0));
}
