use mullion_sdk::testing::{Harness, Rows};

use super::*;

#[test]
fn an_order_is_priced_dropped_or_rejected() {
    let mut pricing = Harness::<Pricing>::new::<Order>(r#"{ "minimum": 10 }"#).unwrap();
    let reply = pricing.apply(&Rows::new([4, 1, -1].map(|quantity| Order { price: 3.0, quantity })));

    let totals: Vec<f64> = reply.written.to_vec().iter().map(|row: &Priced| row.total).collect();
    assert_eq!(totals, [12.0]);
    assert_eq!(reply.rejections[0].reason, "the quantity is negative");
}
