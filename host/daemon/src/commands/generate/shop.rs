//! A shop's events. Visitors come, look at a few products, sometimes buy one, and leave.

use std::time::Duration;

use fastrand::Rng;
use mullion_model::Timestamp;

/// The mean time between two events of one visit.
const SECONDS_BETWEEN_CLICKS: f64 = 30.0;
/// An event is at most this far out of order, which is within the example's watermark delay.
const MAX_DELAY_MILLIS: u64 = 5000;
const MAX_VISITS: usize = 1_000_000;
const USERS_PER_VISIT: u64 = 20;

pub struct Shop {
    random: Rng,
    /// The visits that are under way. One that ends makes room for the next.
    visits: Vec<Visit>,
}

#[derive(Clone, Default)]
struct Visit {
    user: u64,
    events_left: u32,
    /// What the visitor did last, and the price of that product.
    last: Option<(&'static str, u32)>,
}

impl Shop {
    /// A shop with as many visitors as make this many events a second.
    pub fn new(seed: u64, events_per_second: f64) -> Self {
        let visits = ((events_per_second * SECONDS_BETWEEN_CLICKS) as usize).clamp(1, MAX_VISITS);
        Self { random: Rng::with_seed(seed), visits: vec![Visit::default(); visits] }
    }

    /// The JSON of an event that arrives at `now`.
    pub fn next(&mut self, now: Timestamp) -> String {
        let (random, visits) = (&mut self.random, self.visits.len() as u64);
        let visit = &mut self.visits[random.u64(..visits) as usize];
        if visit.events_left == 0 {
            let user = 100 + random.u64(..visits * USERS_PER_VISIT);
            *visit = Visit { user, events_left: random.u32(1..=24), last: None };
        }
        let (event_type, cents) = match (visit.last, random.u32(..100)) {
            (Some(("view", cents)), ..20) => ("cart", cents),
            (Some(("cart", cents)), ..50) => ("purchase", cents),
            _ => ("view", random.u32(2..200) * 100 + 99),
        };
        visit.last = Some((event_type, cents));
        visit.events_left -= 1;
        let time = now.minus(Duration::from_millis(random.u64(..MAX_DELAY_MILLIS)));
        let (user, price) = (visit.user, f64::from(cents) / 100.0);
        format!(r#"{{"event_time":"{time}","event_type":"{event_type}","user_id":"{user}","price":{price}}}"#)
    }
}
