//! Instants, dates and lengths of time.

use std::ops::{Add, Sub};
use std::str::FromStr;

use chrono::{DateTime, Datelike, NaiveDate};

use crate::{Error, Result};

pub(crate) const MILLIS_PER_DAY: i64 = 86_400_000;

/// Milliseconds since 1970-01-01T00:00:00Z. A row's time is always in the years 1 to 9999.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub i64);

impl Timestamp {
    /// Before every time.
    pub const MIN: Self = Self(i64::MIN);
    /// After every time.
    pub const MAX: Self = Self(i64::MAX);

    /// The latest time, not after this one, that is `offset` plus a multiple of `step` from the epoch.
    ///
    /// # Panics
    /// If `step` is zero.
    #[inline]
    pub fn floor(self, step: Duration, offset: Duration) -> Self {
        self - Duration((self - offset).0.rem_euclid(step.0))
    }
}

/// Reads RFC 3339, such as `2024-01-01T10:00:00Z`.
impl FromStr for Timestamp {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match DateTime::parse_from_rfc3339(text) {
            Ok(time) => Ok(Self(time.timestamp_millis())),
            Err(_) => {
                Err(format!("\"{text}\" is not a time; write one like \"2024-01-31T10:00:00Z\"").into())
            }
        }
    }
}

/// Saturates.
impl Add<Duration> for Timestamp {
    type Output = Self;

    #[inline]
    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.0))
    }
}

/// Saturates.
impl Sub<Duration> for Timestamp {
    type Output = Self;

    #[inline]
    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(span.0))
    }
}

/// Saturates.
impl Sub for Timestamp {
    type Output = Duration;

    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration(self.0.saturating_sub(earlier.0))
    }
}

/// A number of milliseconds, which may be negative.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Duration(pub i64);

impl Duration {
    /// No time at all.
    pub const ZERO: Self = Self(0);
    /// Ten thousand years, the longest that a setting may be. It covers all rows' times and is far from
    /// overflowing when added to one.
    pub const LONGEST: Self = Self::days(3_652_425);

    /// So many seconds.
    pub const fn seconds(seconds: i64) -> Self {
        Self(seconds.saturating_mul(1000))
    }

    /// So many minutes.
    pub const fn minutes(minutes: i64) -> Self {
        Self(minutes.saturating_mul(60_000))
    }

    /// So many hours.
    pub const fn hours(hours: i64) -> Self {
        Self(hours.saturating_mul(3_600_000))
    }

    /// So many times 24 hours.
    pub const fn days(days: i64) -> Self {
        Self(days.saturating_mul(MILLIS_PER_DAY))
    }

    /// Its length in seconds.
    pub fn as_seconds(self) -> f64 {
        self.0 as f64 / 1000.0
    }

    /// Itself, or an error if it is zero or negative.
    pub fn positive(self) -> Result<Self> {
        if self > Self::ZERO { Ok(self) } else { Err("it must be longer than zero".into()) }
    }
}

/// Reads a whole number and one of the units `ms`, `s`, `m`, `h` and `d`, such as `10m` or `-8h`.
impl FromStr for Duration {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let malformed =
            || Error::new(format!("\"{text}\" is not a duration; write a whole number and ms, s, m, h or d"));
        let (sign, unsigned) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
        let unit = unsigned.trim_start_matches(|c: char| c.is_ascii_digit());
        let digits = unsigned.strip_suffix(unit).filter(|digits| !digits.is_empty()).ok_or_else(malformed)?;
        let number = digits.parse().unwrap_or(i64::MAX);
        let length = match unit.trim_start() {
            "ms" => Self(number),
            "s" => Self::seconds(number),
            "m" => Self::minutes(number),
            "h" => Self::hours(number),
            "d" => Self::days(number),
            _ => return Err(malformed()),
        };
        if length > Self::LONGEST {
            return Err(format!("\"{text}\" is longer than 10,000 years").into());
        }
        Ok(Self(sign * length.0))
    }
}

/// Days since 1970-01-01, in the Gregorian calendar.
///
/// The methods that take a date apart panic if it is more than 262,000 years away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Date(pub i32);

impl Date {
    /// The date with this year, month and day, if there is one.
    pub fn from_ymd(year: i32, month: u32, day: u32) -> Option<Self> {
        NaiveDate::from_ymd_opt(year, month, day).map(|date| Self(date.to_epoch_days()))
    }

    /// The Monday of this ISO week, if there is one.
    pub fn from_iso_week(year: i32, week: u32) -> Option<Self> {
        NaiveDate::from_isoywd_opt(year, week, chrono::Weekday::Mon).map(|date| Self(date.to_epoch_days()))
    }

    /// Its year, month and day. Months and days count from 1.
    pub fn ymd(self) -> (i32, u32, u32) {
        let date = self.civil();
        (date.year(), date.month(), date.day())
    }

    /// The year and number of its ISO week. 2024-12-30 is in week 1 of 2025.
    pub fn iso_week(self) -> (i32, u32) {
        let week = self.civil().iso_week();
        (week.year(), week.week())
    }

    /// 0 for a Monday, up to 6 for a Sunday.
    pub fn days_since_monday(self) -> i32 {
        (self.0.rem_euclid(7) + 3) % 7
    }

    /// The length of its month.
    pub fn days_in_month(self) -> i32 {
        self.civil().num_days_in_month().into()
    }

    /// So many days later, or earlier if `days` is negative. Saturates.
    pub fn plus_days(self, days: i32) -> Self {
        Self(self.0.saturating_add(days))
    }

    fn civil(self) -> NaiveDate {
        NaiveDate::from_epoch_days(self.0).expect("a date is more than 262,000 years away")
    }
}

/// Reads `YYYY-MM-DD`.
impl FromStr for Date {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let read = || {
            let mut parts = text.splitn(3, '-').map(|part| part.parse::<u16>().ok());
            Self::from_ymd(parts.next()??.into(), parts.next()??.into(), parts.next()??.into())
        };
        read().ok_or_else(|| format!("\"{text}\" is not a date; write one like \"2024-01-31\"").into())
    }
}
