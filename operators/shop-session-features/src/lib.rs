//! The number of events in a session, and the time from its first to its last.

use mullion_sdk::prelude::*;

#[derive(Debug, PartialEq, Row)]
struct Features {
    event_count: i64,
    duration_seconds: f64,
}

#[derive(State)]
struct Visit {
    events: i64,
    first: Timestamp,
    last: Timestamp,
}

impl Default for Visit {
    fn default() -> Self {
        Self { events: 0, first: Timestamp::MAX, last: Timestamp::MIN }
    }
}

struct SessionFeatures;

#[operator(name = "shop-session-features")]
impl AggregateOperator for SessionFeatures {
    type Settings = ();
    type State = Visit;
    type Input = ();
    type Output = Features;

    fn configure((): (), _: &mut Setup) -> Result<Self> {
        Ok(Self)
    }

    fn add(&mut self, visit: &mut Visit, (): (), record: &Record) -> Result<()> {
        self.merge(visit, Visit { events: 1, first: record.time(), last: record.time() })
    }

    fn merge(&self, visit: &mut Visit, other: Visit) -> Result<()> {
        visit.events += other.events;
        visit.first = visit.first.min(other.first);
        visit.last = visit.last.max(other.last);
        Ok(())
    }

    fn finish(&self, visit: &Visit, _: &Group, _: &mut Cells) -> Result<Features> {
        let duration = (visit.last - visit.first).max(Duration::ZERO);
        Ok(Features { event_count: visit.events, duration_seconds: duration.as_seconds() })
    }
}

#[cfg(test)]
mod tests;
