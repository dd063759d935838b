//! The revenue of each key and window.

use mullion_sdk::prelude::*;

/// The columns that it reads.
#[derive(Row)]
struct Order {
    price: f64,
    quantity: i64,
}

/// The columns that it writes.
#[derive(Row)]
struct Takings {
    revenue: f64,
    orders: i64,
}

/// What the host stores for each key and window.
#[derive(Default, State)]
struct Total {
    revenue: f64,
    orders: i64,
}

#[operator]
impl Aggregate for Total {
    type Input = Order;
    type Output = Takings;

    fn add(&mut self, order: Order) {
        self.revenue += order.price * order.quantity as f64;
        self.orders += 1;
    }

    // The host may add a window's rows in parts, and merge those later.
    fn merge(&mut self, other: Self) {
        self.revenue += other.revenue;
        self.orders += other.orders;
    }

    fn finish(&self, _: &Window) -> Takings {
        Takings { revenue: self.revenue, orders: self.orders }
    }
}

#[cfg(test)]
mod tests;
