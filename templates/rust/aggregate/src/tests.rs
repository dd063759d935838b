use mullion_sdk::testing::{Harness, Rows};

use super::*;

#[test]
fn the_parts_of_a_window_add_up() {
    let mut total = Harness::<Total>::new::<Order>("{}").unwrap();
    let first = total.add(&[], &Rows::new([Order { price: 2.5, quantity: 2 }])).unwrap();
    let second = total.add(&[], &Rows::new([Order { price: 4.0, quantity: 1 }])).unwrap();

    let rows: Vec<Takings> = total.finish(&[&first, &second]).unwrap().to_vec();
    assert_eq!((rows[0].revenue, rows[0].orders), (9.0, 2));
}
