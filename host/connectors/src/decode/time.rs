//! Timestamps and dates as people write them. A spelling that could mean two things needs a `format`.

use std::fmt::Write;
use std::ops::Range;
use std::sync::LazyLock;

use chrono::format::{Fixed, Item, Parsed, StrftimeItems, parse, parse_and_remainder};
use chrono::{DateTime, Datelike};
use mullion_model::pipeline::{SourceField, TimeUnit};
use mullion_model::time::{ClockReading, DAY_MILLIS, days_from_civil};
use mullion_model::zone::Zone;
use mullion_model::{Diagnostic, Timestamp};

use super::field::Problem;
use super::number;

/// The years 1954 to 2119, as spreadsheets count days. As milliseconds they would all be in one minute of 1970.
const SERIAL_DAYS: Range<i128> = 20_000..80_000;
const COUNT_OF_DAYS: &str = "looks like a spreadsheet's count of days; export the column as ISO 8601";
/// The years 1985 to 2096 in seconds. As milliseconds they would all be in the first weeks of 1970.
const EPOCH_SECONDS: Range<i64> = 500_000_000..4_000_000_000;

type Pattern = Vec<Item<'static>>;

fn patterns(formats: &[&str]) -> Vec<Pattern> {
    formats.iter().flat_map(|format| StrftimeItems::new(format).parse_to_owned()).collect()
}

/// Each has the year first or the month by name. A space matches any whitespace, or none.
static DATES: LazyLock<Vec<Pattern>> = LazyLock::new(|| {
    patterns(&[
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y.%m.%d",
        "%Y年%m月%d日",
        "%Y년 %m월 %d일",
        "%d %B %Y",
        "%d-%B-%Y",
        "%d/%B/%Y",
        "%B %d, %Y",
        "%B %d %Y",
        "%A, %d %B %Y",
        "%A, %B %d, %Y",
        "%A %B %d %Y",
        "%Y%m%dT%H%M%S%.f",
        "%A %B %d %H:%M:%S %Y",
    ])
});
static TIMES: LazyLock<Vec<Pattern>> =
    LazyLock::new(|| patterns(&["%I:%M:%S%.f %p", "%I:%M %p", "%H:%M:%S%.f", "%H:%M", ""]));
static ZONES: LazyLock<Vec<Pattern>> =
    LazyLock::new(|| patterns(&["", " %#z", " UTC", " GMT", " UTC%#z", " GMT%#z"]));

/// A field's `format`, `zone` and `unit`.
pub struct TimeReader {
    format: Option<(String, Pattern)>,
    zone: Option<Zone>,
    unit: TimeUnit,
}

impl TimeReader {
    pub fn new(field: &SourceField) -> Result<Self, Diagnostic> {
        let format =
            field.format.as_ref().map(|format| Ok((format.clone(), compile(format)?))).transpose()?;
        Ok(Self { format, zone: field.zone.as_deref().map(Zone::named).transpose()?, unit: field.unit })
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
        let time = self.instant(ClockReading::parse(text)?);
        time.is_valid().then_some(time.0)
    }

    /// The valid time at which the clocks of the field's zone show this.
    pub fn of_local(&self, local_millis: i64) -> Option<i64> {
        let time = self.instant(ClockReading { local_millis, offset_seconds: None });
        time.is_valid().then_some(time.0)
    }

    /// The time in any spelling.
    pub fn timestamp(&self, text: &str) -> Result<Timestamp, Problem> {
        let (scale, unit) = match self.unit {
            TimeUnit::Seconds => (3, "seconds"),
            TimeUnit::Millis => (0, "milliseconds"),
            TimeUnit::Micros => (-3, "microseconds"),
            TimeUnit::Nanos => (-6, "nanoseconds"),
        };
        let Some(count) = self.has_shortcuts().then(|| number::floor(text, scale)).flatten() else {
            let time = self.instant(self.reading(text)?);
            return if time.is_valid() { Ok(time) } else { Err("is outside the years 1 to 9999".into()) };
        };
        if number::rounded_by_spreadsheet(text) {
            return Err("has lost digits in a spreadsheet; export the column as text".into());
        }
        if self.unit == TimeUnit::Millis && !count.exact && SERIAL_DAYS.contains(&count.value) {
            return Err(COUNT_OF_DAYS.into());
        }
        count.value.try_into().ok().map(Timestamp).filter(|time| time.is_valid()).ok_or_else(|| {
            format!(r#"is outside the years 1 to 9999 as {unit}; set `unit` to "s", "ms", "us" or "ns""#)
                .into()
        })
    }

    /// The days since the epoch of a date in any spelling.
    pub fn date(&self, text: &str) -> Result<i64, Problem> {
        let compact = (self.has_shortcuts() && text.len() == 8).then(|| compact_date(text.parse().ok()?));
        let millis = match compact.flatten() {
            Some(days) => i64::from(days) * DAY_MILLIS,
            None => self.reading(text)?.local_millis,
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
        } else if first % 1000 != 0 && times.chain([first]).all(|time| SERIAL_DAYS.contains(&time.into())) {
            // Whole seconds are far more often made-up times that start from zero.
            "if that is a spreadsheet's count of days, export the column as ISO 8601"
        } else {
            return None;
        };
        Some((first, hint))
    }

    #[inline]
    fn instant(&self, reading: ClockReading) -> Timestamp {
        match &self.zone {
            Some(zone) if reading.offset_seconds.is_none() => zone.instant(reading.local_millis),
            _ => reading.instant(),
        }
    }

    fn reading(&self, text: &str) -> Result<ClockReading, Problem> {
        match &self.format {
            Some((format, pattern)) => {
                by_pattern(text, pattern).ok_or_else(|| format!("does not fit `format = {format:?}`").into())
            }
            None => ClockReading::parse(text.as_bytes())
                .or_else(|| by_usual_spelling(text))
                .ok_or_else(|| unreadable(text)),
        }
    }
}

/// So many units in milliseconds, rounded down.
#[inline(always)]
pub fn millis_of(count: i64, unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Millis => count,
        TimeUnit::Seconds => count.saturating_mul(1000),
        TimeUnit::Micros => count.div_euclid(1000),
        TimeUnit::Nanos => count.div_euclid(1_000_000),
    }
}

fn compile(format: &str) -> Result<Pattern, Diagnostic> {
    let refuse = |why: &str| Diagnostic::new(format!("the format {format:?} {why}"));
    let example = r#"write a strftime pattern, such as "%d/%m/%Y %H:%M:%S""#;
    let pattern =
        StrftimeItems::new(format).parse_to_owned().map_err(|_| refuse("is not valid").help(example))?;
    if pattern.contains(&Item::Fixed(Fixed::TimezoneName)) {
        let help = "use %z for an offset, or write the name itself in the format and set `zone`";
        return Err(refuse("has %Z, but a name such as CST can mean several zones").help(help));
    }
    // A pattern that cannot read what it writes would turn every record into a dead letter.
    let (sample, mut text) = (DateTime::from_timestamp_nanos(1_700_000_000_000_000_000), String::new());
    if write!(text, "{}", sample.format_with_items(pattern.iter())).is_ok()
        && by_pattern(&text, &pattern).is_none()
    {
        return Err(refuse("lacks part of the date, or the %p that %I needs").help(example));
    }
    Ok(pattern)
}

fn by_pattern(text: &str, pattern: &Pattern) -> Option<ClockReading> {
    let mut parsed = Parsed::new();
    parse(&mut parsed, text, pattern.iter()).ok()?;
    resolve(parsed)
}

fn by_usual_spelling(text: &str) -> Option<ClockReading> {
    let step = |parsed: &Parsed, text, pattern: &Pattern| {
        let mut parsed = parsed.clone();
        parse_and_remainder(&mut parsed, text, pattern.iter()).ok().map(|rest| (parsed, rest))
    };
    DATES
        .iter()
        .filter_map(|date| step(&Parsed::new(), text, date))
        .flat_map(|(parsed, rest): (Parsed, &str)| {
            let time = rest.trim_start_matches([' ', 'T', ',', ':']);
            // With no gap, the last digits of a date would pass for an hour.
            let apart = time.len() < rest.len() || !rest.starts_with(|first: char| first.is_ascii_digit());
            TIMES.iter().filter(move |_| apart).filter_map(move |pattern| step(&parsed, time, pattern))
        })
        .flat_map(|(parsed, rest)| ZONES.iter().filter_map(move |zone| step(&parsed, rest, zone)))
        .filter(|(parsed, rest)| rest.is_empty() && (parsed.offset().is_none() || parsed.minute().is_some()))
        .find_map(|(mut parsed, _)| {
            if text.ends_with("UTC") || text.ends_with("GMT") {
                parsed.set_offset(0).ok()?;
            }
            resolve(parsed)
        })
}

fn resolve(mut parsed: Parsed) -> Option<ClockReading> {
    if parsed.timestamp().is_some() {
        parsed.set_offset(parsed.offset().unwrap_or(0).into()).ok()?;
    } else if parsed.minute().is_none() {
        parsed.set_minute(0).ok()?;
        if parsed.hour_mod_12().is_none() {
            parsed.set_hour(0).ok()?;
        }
    }
    let local = parsed.to_naive_datetime_with_offset(parsed.offset().unwrap_or(0)).ok()?;
    // %Y takes the "24" of "24/01/05" for the year 24.
    (local.year() >= 1000).then(|| ClockReading {
        local_millis: local.and_utc().timestamp_millis(),
        offset_seconds: parsed.offset(),
    })
}

/// The days since the epoch of the digits `YYYYMMDD`.
fn compact_date(digits: i64) -> Option<i32> {
    let digits = u32::try_from(digits).ok().filter(|digits| (15_000_101..30_000_101).contains(digits))?;
    days_from_civil(digits / 10_000, digits / 100 % 100, digits % 100)
}

fn unreadable(text: &str) -> Problem {
    if number::floor(text, 0).is_some_and(|count| SERIAL_DAYS.contains(&count.value)) {
        return COUNT_OF_DAYS.into();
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
