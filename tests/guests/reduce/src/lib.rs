//! Keeps the row with the greatest `value`, and among equals the first.

use mullion_sdk::prelude::*;

#[derive(Row, State)]
struct Peak {
    value: f64,
    ts: Timestamp,
}

#[operator(name = "peak")]
impl Reduce for Peak {
    fn reduce(self, next: Self) -> Self {
        if next.value > self.value { next } else { self }
    }
}
