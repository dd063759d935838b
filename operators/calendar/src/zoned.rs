//! Where a zone's periods begin and end.
//!
//! A period runs from the first instant of its first day up to that of the next period. So every instant is
//! in exactly one, whatever the clocks do around midnight, and a day that the zone skipped holds none.

use mullion_sdk::prelude::*;

use crate::period::{Period, Unit};

/// The cache starts afresh when it holds this many periods.
const MOST_CACHED: usize = 4096;

/// A time's period ends within this of it: a month, a zone's greatest jump, and some to spare.
const REACH: Duration = Duration::days(40);

pub struct ZonedPeriods {
    unit: Unit,
    zone: Zone,
    /// In order of time.
    cached: Vec<Span>,
}

struct Span {
    start: Timestamp,
    end: Timestamp,
    label: String,
}

impl ZonedPeriods {
    pub fn new(unit: Unit, zone: Zone) -> Self {
        Self { unit, zone, cached: Vec::new() }
    }

    pub fn window_at(&mut self, time: Timestamp) -> Result<Window<'_>> {
        if self.cached.len() == MOST_CACHED {
            self.cached.clear();
        }
        let index = self.cached.partition_point(|span| span.end <= time);
        if self.cached.get(index).is_none_or(|span| time < span.start) {
            self.cached.insert(index, self.work_out(time)?);
        }
        let span = &self.cached[index];
        Ok(Window::new(span.start, span.end).labelled(&span.label))
    }

    #[cold]
    fn work_out(&self, time: Timestamp) -> Result<Span> {
        let rules = self.zone.rules(time - REACH, time + REACH)?;
        let start_of = |period: Period| rules.instant(period.first, Duration::ZERO);
        let mut period = Period::containing(self.unit, rules.date_at(time));
        // Clocks that are put back across midnight show a date again after the next has begun.
        while start_of(period.next()) <= time {
            period = period.next();
        }
        Ok(Span { start: start_of(period), end: start_of(period.next()), label: period.label() })
    }
}
