//! Version 2 of `shop-user-features`, as an example of changing an operator's state while it runs.
//!
//! It adds the column `conversion_rate_1h`, and regroups the state into a [`Mean`] and a [`Funnel`]. The
//! stored bytes of version 1 would be misread as that, so the host refuses the swap unless the operator says
//! how to convert them. That takes [`Activity::state`] and the module [`v1`].

mod v1;

use mullion_sdk::prelude::*;

#[derive(Row)]
struct Event<'a> {
    event_type: &'a str,
    price: Option<f64>,
}

#[derive(Debug, PartialEq, Row)]
struct Features {
    view_count_1h: i64,
    cart_count_1h: i64,
    purchase_count_1h: i64,
    avg_viewed_price_1h: f64,
    conversion_rate_1h: f64,
}

#[derive(Default, State)]
struct Activity {
    viewed_price: Mean,
    funnel: Funnel,
}

// The name is that of version 1. It names the state too, and only states of one name can be migrated.
#[operator(name = "shop-user-features")]
impl Aggregate for Activity {
    type Input<'a> = Event<'a>;
    type Output = Features;

    fn state() -> StateIdentity<Self> {
        StateIdentity::version(2).migrate(1, v1::migrate).migrate_back(1, v1::migrate_back)
    }

    fn add(&mut self, event: Event) {
        match event.event_type {
            "view" => {
                self.funnel.views += 1;
                if let Some(price) = event.price {
                    self.viewed_price.merge(Mean { sum: price, count: 1 });
                }
            }
            "cart" => self.funnel.carts += 1,
            "purchase" => self.funnel.purchases += 1,
            _ => {}
        }
    }

    fn merge(&mut self, other: Self) {
        self.viewed_price.merge(other.viewed_price);
        self.funnel.merge(other.funnel);
    }

    fn finish(&self, _: &Window) -> Features {
        Features {
            view_count_1h: self.funnel.views,
            cart_count_1h: self.funnel.carts,
            purchase_count_1h: self.funnel.purchases,
            avg_viewed_price_1h: self.viewed_price.value(),
            conversion_rate_1h: self.funnel.conversion_rate(),
        }
    }
}

#[derive(Default, State)]
struct Mean {
    sum: f64,
    count: i64,
}

impl Mean {
    fn merge(&mut self, other: Self) {
        self.sum += other.sum;
        self.count += other.count;
    }

    /// 0 where there are no values.
    fn value(&self) -> f64 {
        if self.count == 0 { 0.0 } else { self.sum / self.count as f64 }
    }
}

#[derive(Default, State)]
struct Funnel {
    views: i64,
    carts: i64,
    purchases: i64,
}

impl Funnel {
    fn merge(&mut self, other: Self) {
        self.views += other.views;
        self.carts += other.carts;
        self.purchases += other.purchases;
    }

    /// Purchases for each view; 0 where there are no views.
    fn conversion_rate(&self) -> f64 {
        if self.views == 0 { 0.0 } else { self.purchases as f64 / self.views as f64 }
    }
}

#[cfg(test)]
mod tests;
