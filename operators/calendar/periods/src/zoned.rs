//! Where a zone's periods begin and end.
//!
//! A period runs from the first instant of its first day up to that of the next period. So every instant is
//! in exactly one, whatever the clocks do around midnight, and a day that the zone skipped holds none.

use mullion_sdk::prelude::*;

use crate::period::{Period, Unit};

/// The cache starts afresh when it holds this many periods.
const MOST_CACHED: usize = 1024;

/// A time's period ends within this of it: a month, a zone's greatest jump, and some to spare.
const REACH: Duration = Duration::days(40);

/// The zone in which a period ends last is this far behind UTC.
const LAST_ZONE_LAG: Duration = Duration::hours(12);

/// The periods of one zone.
pub(crate) struct ZonedPeriods {
    unit: Unit,
    zone: Zone,
    /// In order of time.
    cached: Vec<Span>,
}

/// A period in one zone.
pub struct Span {
    /// Its dates.
    pub period: Period,
    start: Timestamp,
    end: Timestamp,
    ends_everywhere: Timestamp,
    label: String,
}

impl Span {
    /// From UTC+14 to UTC−12: the most by which a period [ends everywhere](Self::kept_window) after it ends here.
    pub const LONGEST_WAIT: Duration = Duration::hours(26);

    /// Its bounds and label.
    #[inline]
    pub fn window(&self) -> Window<'_> {
        Window::new(self.start, self.end).labelled(&self.label)
    }

    /// The same, kept until the period has ended in every zone, where a traveller may yet live it again.
    #[inline]
    pub fn kept_window(&self) -> Window<'_> {
        self.window().kept_until(self.ends_everywhere)
    }
}

impl ZonedPeriods {
    pub(crate) fn new(unit: Unit, zone: Zone) -> Self {
        Self { unit, zone, cached: Vec::new() }
    }

    #[inline]
    pub(crate) fn span_at(&mut self, time: Timestamp) -> Result<&Span> {
        if self.cached.len() == MOST_CACHED {
            self.cached.clear();
        }
        let index = self.cached.partition_point(|span| span.end <= time);
        if self.cached.get(index).is_none_or(|span| time < span.start) {
            self.cached.insert(index, self.work_out(time)?);
        }
        Ok(&self.cached[index])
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
        let (start, end) = (start_of(period), start_of(period.next()));
        let end_in_utc = Timestamp(0) + Duration::days(period.next().first.0.into());
        // Before the date line was drawn, a few places were more than 14 hours ahead.
        let ends_everywhere = (end_in_utc + LAST_ZONE_LAG).min(end + Span::LONGEST_WAIT);
        Ok(Span { period, start, end, ends_everywhere, label: period.label() })
    }
}
