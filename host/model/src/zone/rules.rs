//! One zone's offset from UTC at any time.

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, Offset, TimeZone};

/// The built-in tables spell out recurring rules up to this year.
const LAST_LISTED_YEAR: i32 = 2099;

#[derive(Debug)]
pub(super) enum Rules {
    BuiltIn(chrono_tz::Tz),
    System(tz::TimeZone),
}

impl Rules {
    /// The seconds east of UTC at a second since the epoch.
    pub(super) fn offset(&self, second: i64) -> i32 {
        match self {
            Self::BuiltIn(zone) => {
                let time = DateTime::from_timestamp(second, 0).unwrap_or_default().naive_utc();
                zone.offset_from_utc_datetime(&in_listed_year(time)).fix().local_minus_utc()
            }
            Self::System(zone) => {
                let zone = zone.as_ref();
                // A file with no rule for the future keeps the offset of its last transition.
                let last = || zone.local_time_types().get(zone.transitions().last()?.local_time_type_index());
                zone.find_local_time_type(second).ok().or_else(last).map_or(0, |time| time.ut_offset())
            }
        }
    }
}

/// Moves a time past the tables to the latest listed year with the same calendar, in which rules such as
/// "the last Sunday of March" fall on the same dates.
fn in_listed_year(time: NaiveDateTime) -> NaiveDateTime {
    if time.year() <= LAST_LISTED_YEAR {
        return time;
    }
    let calendar = |year| NaiveDate::from_yo_opt(year, 1).map(|first| (first.weekday(), first.leap_year()));
    let wanted = calendar(time.year());
    let twin = (LAST_LISTED_YEAR - 27..=LAST_LISTED_YEAR).rev().find(|&year| calendar(year) == wanted);
    twin.and_then(|year| time.with_year(year)).unwrap_or(time)
}
