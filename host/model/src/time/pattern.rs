//! strftime patterns. chrono reads them, except where Python's `strptime` gives a specifier another meaning.

use std::fmt::Write;

use chrono::format::{Fixed, Item, Numeric, Pad, Parsed, StrftimeItems, parse_and_remainder};
use chrono::{DateTime, Datelike};

use super::ClockReading;
use crate::Diagnostic;

const EXAMPLE: &str = r#"write a strftime pattern, such as "%d/%m/%Y %H:%M:%S""#;

/// A pattern that can read a whole date.
#[derive(Debug)]
pub struct Pattern(Vec<Part>);

#[derive(Debug)]
enum Part {
    Items(Vec<Item<'static>>),
    /// `%f`, the digits after a second's point. chrono would count them as nanoseconds.
    Fraction,
    /// `%Z`, which chrono would skip.
    ZoneName,
}

impl Pattern {
    /// Fails on a pattern that would read nothing.
    pub fn new(format: &str) -> Result<Self, Diagnostic> {
        let refuse = |why: &str| Diagnostic::new(format!("the format {format:?} {why}")).help(EXAMPLE);
        let items = StrftimeItems::new(format).parse_to_owned().map_err(|_| refuse("is not valid"))?;
        let mut parts = Vec::new();
        for item in &items {
            match (item, parts.last_mut()) {
                (Item::Numeric(Numeric::Nanosecond, Pad::Zero), _) => parts.push(Part::Fraction),
                (Item::Fixed(Fixed::TimezoneName), _) => parts.push(Part::ZoneName),
                (_, Some(Part::Items(run))) => run.push(lenient(item)),
                _ => parts.push(Part::Items(vec![lenient(item)])),
            }
        }
        let pattern = Self(parts);
        // A pattern that cannot read what it writes would turn every record into a dead letter.
        let (sample, mut text) = (DateTime::from_timestamp_nanos(1_700_000_000_000_000_000), String::new());
        if write!(text, "{}", sample.format_with_items(items.iter())).is_ok() && pattern.read(&text).is_none()
        {
            return Err(refuse("lacks part of the date, or the %p that %I needs"));
        }
        Ok(pattern)
    }

    /// Reads all of a text. A zone's name counts only if it is UTC or GMT, or stands beside an offset.
    pub fn read(&self, mut text: &str) -> Option<ClockReading> {
        let (mut parsed, mut zone_name) = (Parsed::new(), None);
        for part in &self.0 {
            text = match part {
                Part::Items(items) => parse_and_remainder(&mut parsed, text, items.iter()).ok()?,
                Part::Fraction => {
                    let count = text.bytes().take(9).take_while(u8::is_ascii_digit).count();
                    let (digits, rest) = text.split_at(count);
                    parsed.set_nanosecond(digits.parse::<i64>().ok()? * 10_i64.pow(9 - count as u32)).ok()?;
                    rest
                }
                Part::ZoneName => {
                    let (name, rest) =
                        text.split_at(text.bytes().take_while(u8::is_ascii_alphabetic).count());
                    zone_name = Some(name);
                    rest
                }
            };
        }
        if let Some(name) = zone_name.filter(|_| parsed.offset().is_none()) {
            ["UTC", "GMT", "Z"].iter().find(|utc| name.eq_ignore_ascii_case(utc))?;
            parsed.set_offset(0).ok()?;
        }
        complete_date(&mut parsed)?;
        resolve(parsed).filter(|_| text.is_empty())
    }
}

/// Python's `%z` also reads `Z`.
fn lenient(item: &Item<'static>) -> Item<'static> {
    match item {
        Item::Fixed(Fixed::TimezoneOffset | Fixed::TimezoneOffsetColon) => {
            StrftimeItems::new("%#z").next().unwrap_or(Item::Error)
        }
        other => other.clone(),
    }
}

/// As in Python and POSIX, the year 69 is 1969, and a month alone is its first day.
fn complete_date(parsed: &mut Parsed) -> Option<()> {
    if parsed.year_mod_100() == Some(69) && parsed.year().or(parsed.year_div_100()).is_none() {
        parsed.set_year_div_100(19).ok()?;
    }
    let names_day = parsed.day().or(parsed.ordinal()).is_some() || parsed.weekday().is_some();
    if parsed.month().is_some()
        && !names_day
        && parsed.hour_mod_12().is_none()
        && parsed.timestamp().is_none()
    {
        parsed.set_day(1).ok()?;
    }
    Some(())
}

/// The reading that the parts make. A time of day that is left out is midnight.
pub(super) fn resolve(mut parsed: Parsed) -> Option<ClockReading> {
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
