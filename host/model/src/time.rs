//! Points in time.

mod iso;
mod pattern;
mod spelling;
mod structured;

use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use iso::{ClockReading, DAY_MILLIS, days_from_civil, parse_iso};
pub(crate) use iso::{set_time_of_day, write_date, write_timestamp};
pub use pattern::Pattern;
pub use spelling::parse_any;

/// Milliseconds since 1970-01-01T00:00:00Z. Arithmetic saturates, so that [`Timestamp::MIN`] and
/// [`Timestamp::MAX`] can stand for "before everything" and "after everything".
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Timestamp(pub i64);

impl Timestamp {
    /// The watermark before any record.
    pub const MIN: Self = Self(i64::MIN);
    /// The watermark after the end of a finite input.
    pub const MAX: Self = Self(i64::MAX);
    /// 0001-01-01T00:00:00.000Z, the earliest time that a record may have.
    pub const FIRST_VALID: Self = Self(-62_135_596_800_000);
    /// 9999-12-31T23:59:59.999Z, the latest time that a record may have.
    pub const LAST_VALID: Self = Self(253_402_300_799_999);

    /// The system clock.
    pub fn now() -> Self {
        Self(chrono::Utc::now().timestamp_millis())
    }

    /// Whether it falls in the years 1 to 9999.
    #[inline]
    pub fn is_valid(self) -> bool {
        (Self::FIRST_VALID..=Self::LAST_VALID).contains(&self)
    }

    /// One millisecond earlier.
    #[inline]
    pub fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }

    /// `span` later.
    #[inline]
    pub fn plus(self, span: Duration) -> Self {
        Self(self.0.saturating_add(millis(span)))
    }

    /// `span` earlier.
    #[inline]
    pub fn minus(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(millis(span)))
    }
}

/// A duration's whole milliseconds, saturating.
#[inline]
pub fn millis(span: Duration) -> i64 {
    i64::try_from(span.as_millis()).unwrap_or(i64::MAX)
}
