//! The state of version 1, and the ways from it and back.

use mullion_sdk::prelude::*;

use crate::{Activity, Funnel, Mean};

/// A copy of version 1's state. The type's name is free, but its fields must keep their names, types and
/// order, or the host will not recognise it.
#[derive(Default, State)]
pub struct V1 {
    views: i64,
    carts: i64,
    purchases: i64,
    priced_views: i64,
    viewed_price_sum: f64,
}

/// Runs after the swap, for each open window. Those windows get their conversion rate from all their events.
pub fn migrate(old: V1) -> Result<Activity> {
    Ok(Activity {
        viewed_price: Mean { sum: old.viewed_price_sum, count: old.priced_views },
        funnel: Funnel { views: old.views, carts: old.carts, purchases: old.purchases },
    })
}

/// Runs after a rollback. It lives here because version 1 cannot know what came after it.
pub fn migrate_back(Activity { viewed_price, funnel }: Activity) -> Result<V1> {
    Ok(V1 {
        views: funnel.views,
        carts: funnel.carts,
        purchases: funnel.purchases,
        priced_views: viewed_price.count,
        viewed_price_sum: viewed_price.sum,
    })
}
