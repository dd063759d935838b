//! Time zones, whose rules come from the host so that they stay current.

use crate::host::imports;
use crate::time::MILLIS_PER_DAY;
use crate::{Date, Duration, Result, Timestamp};

/// An IANA time zone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Zone(String);

impl Zone {
    /// The zone with a name such as `Asia/Seoul`, or an error if the host knows none.
    pub fn named(name: &str) -> Result<Self> {
        let zone = Self(name.to_owned());
        zone.rules(Timestamp(0), Timestamp(1))?;
        Ok(zone)
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.0
    }

    /// Its rules from `start` up to `end`, which may be 400 days apart at most. This calls the host, so
    /// keep what you work out from them.
    pub fn rules(&self, start: Timestamp, end: Timestamp) -> Result<ZoneRules> {
        let transitions = imports::zone_rules(&self.0, start.0, end.0)?;
        let (first, changes) = transitions.split_first().ok_or("the host sent no zone rules")?;
        let offset = |seconds: i32| Duration::seconds(seconds.into());
        Ok(ZoneRules {
            initial: offset(first.offset_seconds),
            changes: changes
                .iter()
                .map(|change| (Timestamp(change.at), offset(change.offset_seconds)))
                .collect(),
        })
    }
}

/// A zone's offsets from UTC over some span. Beyond that span, the nearest offset is taken to hold.
#[derive(Clone, Debug)]
pub struct ZoneRules {
    initial: Duration,
    changes: Vec<(Timestamp, Duration)>,
}

impl ZoneRules {
    /// How far the zone's clocks are ahead of UTC at `time`.
    pub fn offset_at(&self, time: Timestamp) -> Duration {
        self.changes.iter().rfind(|(at, _)| *at <= time).map_or(self.initial, |&(_, offset)| offset)
    }

    /// The date that the zone's clocks show at `time`.
    pub fn date_at(&self, time: Timestamp) -> Date {
        let days = (time + self.offset_at(time)).0.div_euclid(MILLIS_PER_DAY);
        Date(days.clamp(i32::MIN.into(), i32::MAX.into()) as i32)
    }

    /// The first instant at which the zone's clocks show at least `time_of_day` on `date`. So a time that
    /// comes twice means its first coming, and one that is skipped means the moment of the jump.
    pub fn instant(&self, date: Date, time_of_day: Duration) -> Timestamp {
        let on_the_clock = Timestamp(i64::from(date.0) * MILLIS_PER_DAY) + time_of_day;
        let mut instant = on_the_clock - self.initial;
        for &(at, offset) in &self.changes {
            if instant < at {
                break;
            }
            instant = at.max(on_the_clock - offset);
        }
        instant
    }
}
