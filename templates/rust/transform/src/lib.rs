//! Adds each order's total, and drops small orders.

use mullion_sdk::prelude::*;

/// What the pipeline file may set.
#[derive(Settings)]
struct Options {
    /// Orders with a smaller total are dropped.
    #[setting(default = 0)]
    minimum: f64,
}

/// The columns that it reads.
#[derive(Row)]
struct Order {
    price: f64,
    quantity: i64,
}

/// The columns that it adds.
#[derive(Row)]
struct Priced {
    total: f64,
}

struct Pricing(Options);

#[operator]
impl TransformOperator for Pricing {
    type Settings = Options;
    type Input = Order;
    type Output = Priced;

    fn configure(options: Options, _: &mut Setup) -> Result<Self> {
        Ok(Self(options))
    }

    fn apply(&mut self, order: Order, _: &Record, out: &mut Emitter<Self>) -> Result<()> {
        if order.quantity < 0 {
            // The row becomes a dead letter with this reason.
            return Err("the quantity is negative".into());
        }
        let total = order.price * order.quantity as f64;
        if total >= self.0.minimum {
            out.emit(Priced { total });
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
