//! A shopper's views, carts and purchases, and the mean price viewed.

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
}

#[derive(Default, State)]
struct Activity {
    views: i64,
    carts: i64,
    purchases: i64,
    priced_views: i64,
    viewed_price_sum: f64,
}

#[operator(name = "shop-user-features")]
impl Aggregate for Activity {
    type Input<'a> = Event<'a>;
    type Output = Features;

    fn add(&mut self, event: Event) {
        match event.event_type {
            "view" => {
                self.views += 1;
                if let Some(price) = event.price {
                    self.priced_views += 1;
                    self.viewed_price_sum += price;
                }
            }
            "cart" => self.carts += 1,
            "purchase" => self.purchases += 1,
            _ => {}
        }
    }

    fn merge(&mut self, other: Self) {
        self.views += other.views;
        self.carts += other.carts;
        self.purchases += other.purchases;
        self.priced_views += other.priced_views;
        self.viewed_price_sum += other.viewed_price_sum;
    }

    fn finish(&self, _: &Window) -> Features {
        Features {
            view_count_1h: self.views,
            cart_count_1h: self.carts,
            purchase_count_1h: self.purchases,
            avg_viewed_price_1h: self.viewed_price_sum / self.priced_views.max(1) as f64,
        }
    }
}

#[cfg(test)]
mod tests;
