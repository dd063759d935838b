//! Timestamps and dates as people write them. A spelling that could mean two things needs a `format`.

use std::ops::Range;
use std::sync::Once;

use mullion_model::pipeline::{SourceField, TimeUnit};
use mullion_model::time::{ClockReading, DAY_MILLIS, Pattern, days_from_civil, parse_any};
use mullion_model::zone::{Ambiguity, Zone};
use mullion_model::{Diagnostic, Timestamp};

use super::field::Problem;
use super::number;

/// The years 1954 to 2119, as spreadsheets count days. As milliseconds they would all be in one minute of 1970.
const SERIAL_DAYS: Range<i128> = 20_000..80_000;
const COUNT_OF_DAYS: &str = "looks like a spreadsheet's count of days; export the column as ISO 8601";
/// The years 1985 to 2096 in seconds. As milliseconds they would all be in the first weeks of 1970.
const EPOCH_SECONDS: Range<i64> = 500_000_000..4_000_000_000;
/// The years 1997 to 2052, in days since 1970.
const EPOCH_DAYS: Range<i128> = 10_000..30_000;

/// A field's `format`, `zone` and `unit`.
pub struct TimeReader {
    field: String,
    format: Option<(String, Pattern)>,
    zone: Option<Zone>,
    unit: TimeUnit,
    warned_of_repeat: Once,
    warned_of_skip: Once,
}

impl TimeReader {
    pub fn new(field: &SourceField) -> Result<Self, Diagnostic> {
        let compile = |format: &String| Pattern::new(format).map(|pattern| (format.clone(), pattern));
        Ok(Self {
            field: field.name.clone(),
            format: field.format.as_ref().map(compile).transpose()?,
            zone: field.zone.as_deref().map(Zone::named).transpose()?,
            unit: field.unit,
            warned_of_repeat: Once::new(),
            warned_of_skip: Once::new(),
        })
    }

    /// Whether [`TimeReader::of_count`] and [`TimeReader::of_iso`] apply: a `format` is the only spelling.
    pub fn has_shortcuts(&self) -> bool {
        self.format.is_none()
    }

    /// The valid time that is `count` units after the epoch.
    #[inline(always)]
    pub fn of_count(&self, count: i64) -> Option<i64> {
        let millis = millis_of(count, self.unit);
        Timestamp(millis).is_valid().then_some(millis)
    }

    /// The valid time that `text` gives in ISO 8601.
    #[inline(always)]
    pub fn of_iso(&self, text: &[u8]) -> Option<i64> {
        let time = self.instant(ClockReading::parse(text)?, None);
        time.is_valid().then_some(time.0)
    }

    /// The valid time at which the clocks of the field's zone show this.
    pub fn of_local(&self, local_millis: i64) -> Option<i64> {
        let time = self.instant(ClockReading { local_millis, offset_seconds: None }, None);
        time.is_valid().then_some(time.0)
    }

    /// The time in any spelling.
    pub fn timestamp(&self, text: &str) -> Result<Timestamp, Problem> {
        let (scale, unit) = match self.unit {
            TimeUnit::Days => (0, "days"),
            TimeUnit::Seconds => (3, "seconds"),
            TimeUnit::Millis => (0, "milliseconds"),
            TimeUnit::Micros => (-3, "microseconds"),
            TimeUnit::Nanos => (-6, "nanoseconds"),
        };
        let Some(count) = self.has_shortcuts().then(|| number::floor(text, scale)).flatten() else {
            let (reading, zone) = self.reading(text)?;
            let time = self.instant(reading, zone.as_ref());
            return if time.is_valid() { Ok(time) } else { Err("is outside the years 1 to 9999".into()) };
        };
        if number::rounded_by_spreadsheet(text) {
            return Err("has lost digits in a spreadsheet; export the column as text".into());
        }
        if self.unit == TimeUnit::Millis && !count.exact && SERIAL_DAYS.contains(&count.value) {
            return Err(COUNT_OF_DAYS.into());
        }
        if self.unit == TimeUnit::Days && !count.exact {
            return Err("is not a whole number of days".into());
        }
        let step = if self.unit == TimeUnit::Days { DAY_MILLIS } else { 1 };
        let millis = count.value.saturating_mul(step.into()).try_into().ok();
        millis.map(Timestamp).filter(|time| time.is_valid()).ok_or_else(|| {
            format!(r#"is outside the years 1 to 9999 as {unit}; set `unit` to "s", "ms", "us" or "ns""#)
                .into()
        })
    }

    /// The days since the epoch of a date in any spelling.
    pub fn date(&self, text: &str) -> Result<i64, Problem> {
        if self.unit == TimeUnit::Days && self.has_shortcuts() && number::floor(text, 0).is_some() {
            return Ok(self.timestamp(text)?.0.div_euclid(DAY_MILLIS));
        }
        let compact = (self.has_shortcuts() && text.len() == 8).then(|| compact_date(text.parse().ok()?));
        let millis = match compact.flatten() {
            Some(days) => i64::from(days) * DAY_MILLIS,
            None => self.reading(text)?.0.local_millis,
        };
        if !Timestamp(millis).is_valid() {
            return Err("is outside the years 1 to 9999".into());
        }
        if self.has_shortcuts() && millis % DAY_MILLIS != 0 {
            return Err("has a time of day; declare the field as a `timestamp`, or set `format`".into());
        }
        Ok(millis.div_euclid(DAY_MILLIS))
    }

    /// One of `times` that makes more sense had its number not been taken for milliseconds, and what to do about it.
    pub fn likelier_reading(
        &self,
        mut times: impl Iterator<Item = i64> + Clone,
    ) -> Option<(i64, &'static str)> {
        if self.unit != TimeUnit::Millis || !self.has_shortcuts() {
            return None;
        }
        // Among many producers just one may count seconds. The other mistakes are those of a whole column.
        if let Some(time) = times.clone().find(|time| EPOCH_SECONDS.contains(time)) {
            return Some((time, r#"if the input counts seconds, set `unit = "s"`"#));
        }
        let is_recent_date =
            |digits| (19_700_101..21_000_101).contains(&digits) && compact_date(digits).is_some();
        let first = times.next()?;
        let hint = if is_recent_date(first) {
            r#"if the input's digits spell a date, set `format = "%Y%m%d"`"#
        } else if is_recent_date(first / 1_000_000) {
            r#"if the input's digits spell a date and time, set `format = "%Y%m%d%H%M%S"`"#
        } else if first % 1000 == 0 {
            // Whole seconds are far more often made-up times that start from zero.
            return None;
        } else if times.clone().chain([first]).all(|time| EPOCH_DAYS.contains(&time.into())) {
            r#"if the input counts days, set `unit = "d"`"#
        } else if times.chain([first]).all(|time| SERIAL_DAYS.contains(&time.into())) {
            "if that is a spreadsheet's count of days, export the column as ISO 8601"
        } else {
            return None;
        };
        Some((first, hint))
    }

    /// A zone that the text names wins over the field's.
    #[inline]
    fn instant(&self, reading: ClockReading, named: Option<&Zone>) -> Timestamp {
        match named.or(self.zone.as_ref()) {
            Some(zone) if reading.offset_seconds.is_none() => {
                let (time, ambiguity) = zone.instant(reading.local_millis);
                if let Some(ambiguity) = ambiguity {
                    self.warn_of(ambiguity, reading.local_millis);
                }
                time
            }
            _ => reading.instant(),
        }
    }

    #[cold]
    fn warn_of(&self, ambiguity: Ambiguity, local_millis: i64) {
        let (warned, what) = match ambiguity {
            Ambiguity::Repeated => (
                &self.warned_of_repeat,
                "is ambiguous, as its zone's clocks showed it twice; every such time is read as the first of the \
                 two, so write the input in UTC or with offsets",
            ),
            Ambiguity::Skipped => (
                &self.warned_of_skip,
                "its zone's clocks skipped; every such time is moved forward by the gap, so check `zone`",
            ),
        };
        warned.call_once(|| {
            let (field, local) = (&self.field, Timestamp(local_millis).to_string());
            tracing::warn!(
                "field `{field}` holds the local time {}, which {what}",
                local.trim_end_matches('Z')
            );
        });
    }

    fn reading(&self, text: &str) -> Result<(ClockReading, Option<Zone>), Problem> {
        let Some((format, pattern)) = &self.format else {
            return parse_any(text).ok_or_else(|| unreadable(text));
        };
        pattern.read(text).map(|reading| (reading, None)).ok_or_else(|| {
            let hint =
                "; %Z reads only UTC and GMT, so write any other name in the format itself and set `zone`";
            format!("does not fit `format = {format:?}`{}", if format.contains("%Z") { hint } else { "" })
                .into()
        })
    }
}

/// So many units in milliseconds, rounded down.
#[inline(always)]
pub fn millis_of(count: i64, unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Millis => count,
        TimeUnit::Days => count.saturating_mul(DAY_MILLIS),
        TimeUnit::Seconds => count.saturating_mul(1000),
        TimeUnit::Micros => count.div_euclid(1000),
        TimeUnit::Nanos => count.div_euclid(1_000_000),
    }
}

/// The days since the epoch of the digits `YYYYMMDD`.
fn compact_date(digits: i64) -> Option<i32> {
    let digits = u32::try_from(digits).ok().filter(|digits| (15_000_101..30_000_101).contains(digits))?;
    days_from_civil(digits / 10_000, digits / 100 % 100, digits % 100)
}

fn unreadable(text: &str) -> Problem {
    match number::floor(text, 0).map(|count| count.value) {
        Some(days) if EPOCH_DAYS.contains(&days) => {
            return r#"is a number; set `unit = "d"` if it counts days since 1970, or else `format`"#.into();
        }
        Some(days) if SERIAL_DAYS.contains(&days) => return COUNT_OF_DAYS.into(),
        _ if text.starts_with(['{', '[']) => {
            return "is no known form of a time; set `from` to the path of a time within it".into();
        }
        _ => {}
    }
    let date = text.split(' ').next().unwrap_or(text);
    let is_short_number = |part: &str| part.len() <= 2 && part.parse::<u8>().is_ok();
    match ['/', '.', '-']
        .into_iter()
        .find(|&mark| date.split(mark).take(2).filter(|part| is_short_number(part)).count() == 2)
    {
        Some(mark) => {
            let (day_first, month_first) = (format!("%d{mark}%m{mark}%Y"), format!("%m{mark}%d{mark}%Y"));
            let time = if date == text { "" } else { " %H:%M:%S" };
            format!(
                r#"does not say which is the day and which the month; set `format`, such as "{day_first}{time}" or "{month_first}{time}""#
            )
            .into()
        }
        None => {
            "is not a date or time that exists, in a known spelling; write ISO 8601, or set `format`".into()
        }
    }
}
