use mullion_sdk::testing::{Harness, Rows};

use super::*;

fn features(parts: [&[(&str, Option<f64>)]; 2]) -> Features {
    let mut operator = Harness::<Activity>::new::<Event>("{}").unwrap();
    let [first, second] = parts.map(|part| {
        operator
            .add(&[], &Rows::new(part.iter().map(|&(event_type, price)| Event { event_type, price })))
            .unwrap()
    });
    operator.finish(&[&first, &second]).unwrap().to_vec().remove(0)
}

#[test]
fn it_counts_each_type_and_averages_the_priced_views() {
    let found = features([
        &[("view", Some(10.0)), ("cart", Some(99.0)), ("view", None), ("remove_from_cart", Some(1.0))],
        &[("view", Some(20.0)), ("view", Some(60.0)), ("purchase", Some(99.0)), ("cart", None)],
    ]);
    assert_eq!(
        found,
        Features { view_count_1h: 4, cart_count_1h: 2, purchase_count_1h: 1, avg_viewed_price_1h: 30.0 }
    );
}

#[test]
fn the_average_is_zero_without_views() {
    assert_eq!(features([&[("cart", Some(5.0))], &[]]).avg_viewed_price_1h, 0.0);
}

#[test]
fn its_state_is_the_one_that_version_2_migrates_from() {
    let operator = Harness::<Activity>::new::<Event>("{}").unwrap();
    let state = operator.state();
    assert_eq!(
        (&*state.name, state.version, state.fingerprint),
        ("shop-user-features", 1, 0xB91A_855A_8CB1_49BD)
    );
}
