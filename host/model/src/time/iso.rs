//! ISO 8601 text, in the proleptic Gregorian calendar. Written by hand because every record and every row
//! passes through here, and because it must cover the whole range of a [`Timestamp`].

use std::fmt;

use super::Timestamp;

/// The milliseconds in a day of UTC.
pub const DAY_MILLIS: i64 = 86_400_000;

const ERA_DAYS: i64 = 146_097;
/// The days from 0000-03-01 to 1970-01-01. Years that start in March end with their leap day.
const EPOCH_DAYS: i64 = 719_468;

/// A date and time as text gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClockReading {
    /// What the clock showed, counted from 1970-01-01T00:00 on that clock.
    pub local_millis: i64,
    /// How far the clock is ahead of UTC, where the text says so.
    pub offset_seconds: Option<i32>,
}

impl ClockReading {
    /// Reads `YYYY-MM-DD`, then optionally `T` or a space and `hh:mm[:ss[.fff]]`, then optionally a zone:
    /// `Z`, `UTC`, `GMT` or an offset. Digits past the millisecond are dropped.
    #[inline(always)]
    pub fn parse(text: &[u8]) -> Option<Self> {
        let (&[y0, y1, y2, y3, b'-', m0, m1, b'-', d0, d1], rest) = text.split_first_chunk()? else {
            return None;
        };
        let year = two_digits(y0, y1)? * 100 + two_digits(y2, y3)?;
        let days = days_from_civil(year, two_digits(m0, m1)?, two_digits(d0, d1)?)?;
        match rest {
            [] => Some(Self { local_millis: i64::from(days) * DAY_MILLIS, offset_seconds: None }),
            [b'T' | b't' | b' ', time @ ..] => Self::on_day(days, time),
            _ => None,
        }
    }

    #[inline(always)]
    fn on_day(days: i32, time: &[u8]) -> Option<Self> {
        let (&[h0, h1, b':', m0, m1], mut rest) = time.split_first_chunk()? else { return None };
        let (hour, minute) = (two_digits(h0, h1)?, two_digits(m0, m1)?);
        let (mut second, mut milli) = (0, 0);
        if let &[b':', s0, s1, ref after @ ..] = rest {
            (second, rest) = (two_digits(s0, s1)?, after);
            if let [b'.' | b',', fraction @ ..] = rest {
                (milli, rest) = fraction_millis(fraction)?;
            }
        }
        // A leap second stays in its own minute, and so in its own day.
        let in_minute = (second * 1000 + milli).min(59_999);
        let in_day = (hour * 60 + minute) * 60_000 + in_minute;
        if minute > 59 || second > 60 || i64::from(in_day) > DAY_MILLIS {
            return None;
        }
        let offset_seconds = match rest {
            [] => None,
            [b'Z'] => Some(0),
            zone => Some(offset_seconds(zone)?),
        };
        Some(Self { local_millis: i64::from(days) * DAY_MILLIS + i64::from(in_day), offset_seconds })
    }

    /// The instant, taking a reading with no offset as UTC.
    #[inline]
    pub fn instant(self) -> Timestamp {
        Timestamp(self.local_millis - i64::from(self.offset_seconds.unwrap_or(0)) * 1000)
    }
}

/// Reads what [`ClockReading::parse`] reads; a time with no zone is in UTC.
pub fn parse_iso(text: &str) -> Option<Timestamp> {
    ClockReading::parse(text.as_bytes()).map(ClockReading::instant)
}

#[inline]
fn two_digits(tens: u8, ones: u8) -> Option<u32> {
    let (tens, ones) = (tens.wrapping_sub(b'0'), ones.wrapping_sub(b'0'));
    (tens < 10 && ones < 10).then(|| u32::from(tens * 10 + ones))
}

#[inline]
fn fraction_millis(text: &[u8]) -> Option<(u32, &[u8])> {
    let (digits, rest) = text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let digit = |index: usize| digits.get(index).map_or(0, |digit| u32::from(digit - b'0'));
    (!digits.is_empty()).then(|| (digit(0) * 100 + digit(1) * 10 + digit(2), rest))
}

fn offset_seconds(zone: &[u8]) -> Option<i32> {
    let zone = zone.strip_prefix(b" ").unwrap_or(zone);
    let (sign, digits) = match zone {
        b"Z" | b"z" | b"UTC" | b"GMT" => return Some(0),
        _ => zone.strip_prefix(b"UTC").or(zone.strip_prefix(b"GMT")).unwrap_or(zone).split_first()?,
    };
    let (hours, minutes) = match *digits {
        [h0, h1] => (two_digits(h0, h1)?, 0),
        [h0, h1, m0, m1] | [h0, h1, b':', m0, m1] => (two_digits(h0, h1)?, two_digits(m0, m1)?),
        _ => return None,
    };
    let seconds = (hours < 24 && minutes < 60).then_some((hours * 60 + minutes) as i32 * 60)?;
    match sign {
        b'+' => Some(seconds),
        b'-' => Some(-seconds),
        _ => None,
    }
}

/// The days from 1970-01-01 to a date in the years 0 to 9999, if there is such a date.
#[inline(always)]
pub fn days_from_civil(year: u32, month: u32, day: u32) -> Option<i32> {
    let last_day = match month {
        1 | 3 | 5 | 7 | 8 | 10 | 12 => 31,
        4 | 6 | 9 | 11 => 30,
        2 if year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400)) => 29,
        2 => 28,
        _ => return None,
    };
    if day == 0 || day > last_day || year > 9999 {
        return None;
    }
    // Counting from one era earlier keeps January of the year 0 unsigned.
    let (year, month) = if month > 2 { (year + 400, month - 3) } else { (year + 399, month + 9) };
    let days = year * 365 + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + day - 1;
    Some(days as i32 - (ERA_DAYS + EPOCH_DAYS) as i32)
}

fn civil_from_days(days: i64) -> (i64, u32, u32) {
    let era = (days + EPOCH_DAYS).div_euclid(ERA_DAYS);
    let in_era = (days + EPOCH_DAYS).rem_euclid(ERA_DAYS) as u32;
    let year = (in_era - in_era / 1460 + in_era / 36_524 - in_era / 146_096) / 365;
    let in_year = in_era - (365 * year + year / 4 - year / 100);
    let from_march = (5 * in_year + 2) / 153;
    let month = if from_march < 10 { from_march + 3 } else { from_march - 9 };
    (era * 400 + i64::from(year + u32::from(month <= 2)), month, in_year - (153 * from_march + 2) / 5 + 1)
}

#[inline]
fn pair(number: u32) -> [u8; 2] {
    [b'0' + (number / 10) as u8, b'0' + (number % 10) as u8]
}

/// Appends `YYYY-MM-DD`. A year outside 0 to 9999 has a sign.
pub(crate) fn write_date(days: i64, out: &mut Vec<u8>) {
    let (year, month, day) = civil_from_days(days);
    if (0..=9999).contains(&year) {
        out.extend_from_slice([pair(year as u32 / 100), pair(year as u32 % 100)].as_flattened());
    } else {
        out.extend_from_slice(format!("{year:+05}").as_bytes());
    }
    let ([m0, m1], [d0, d1]) = (pair(month), pair(day));
    out.extend_from_slice(&[b'-', m0, m1, b'-', d0, d1]);
}

/// Appends `YYYY-MM-DDThh:mm:ss.fffZ`.
pub(crate) fn write_timestamp(millis: i64, out: &mut Vec<u8>) {
    write_date(millis.div_euclid(DAY_MILLIS), out);
    out.extend_from_slice(b"T00:00:00.000Z");
    if let Some(text) = out.last_chunk_mut() {
        set_time_of_day(millis, text);
    }
}

/// Overwrites `hh:mm:ss.fffZ`.
#[inline]
pub(crate) fn set_time_of_day(millis: i64, text: &mut [u8; 13]) {
    let in_day = millis.rem_euclid(DAY_MILLIS) as u32;
    [text[0], text[1]] = pair(in_day / 3_600_000);
    [text[3], text[4]] = pair(in_day / 60_000 % 60);
    [text[6], text[7]] = pair(in_day / 1000 % 60);
    [_, text[9]] = pair(in_day / 100 % 10);
    [text[10], text[11]] = pair(in_day % 100);
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = Vec::with_capacity(24);
        write_timestamp(self.0, &mut text);
        f.pad(&String::from_utf8_lossy(&text))
    }
}

#[cfg(test)]
mod tests {
    use chrono::{DateTime, SecondsFormat};

    use super::*;

    #[test]
    fn text_agrees_with_chrono_in_both_directions_over_all_valid_years() {
        for millis in (Timestamp::FIRST_VALID.0..=Timestamp::LAST_VALID.0).step_by(1_234_567_891) {
            let text =
                DateTime::from_timestamp_millis(millis).unwrap().to_rfc3339_opts(SecondsFormat::Millis, true);
            assert_eq!(Timestamp(millis).to_string(), text);
            assert_eq!(parse_iso(&text), Some(Timestamp(millis)));
        }
    }

    #[test]
    fn the_ends_of_time_print() {
        // As Java's Instant.ofEpochMilli prints them.
        assert_eq!(Timestamp::MAX.to_string(), "+292278994-08-17T07:12:55.807Z");
        assert_eq!(Timestamp::MIN.to_string(), "-292275055-05-16T16:47:04.192Z");
    }

    #[test]
    fn every_way_to_write_a_zone_gives_the_same_instant() {
        for text in [
            "2019-10-01",
            "2019-10-01T00:00",
            "2019-10-01 00:00:00 UTC",
            "2019-10-01t00:00:00,000999z",
            "2019-10-01T09:00:00+09",
            "2019-10-01 05:30:00 +0530",
            "2019-09-30T17:00:00.0-07:00",
            "2019-10-01 02:00:00 GMT+0200",
            "2019-09-30T24:00:00Z",
        ] {
            assert_eq!(parse_iso(text), Some(Timestamp(1_569_888_000_000)), "{text}");
        }
    }

    #[test]
    fn times_that_do_not_exist_are_refused() {
        for text in [
            "",
            "2019-02-29",
            "1900-02-29",
            "2019-13-01",
            "2019-10-00",
            "2019-10-01T24:00:01",
            "2019-10-01T10:60",
            "2019-10-01T10:00:61",
            "2019-10-01T10:00:00.",
            "2019-10-01T10:00:00+24:00",
            "2019-10-01T10:00:00 CST",
        ] {
            assert_eq!(parse_iso(text), None, "{text}");
        }
    }

    #[test]
    fn a_leap_second_stays_in_its_day() {
        assert_eq!(parse_iso("2016-12-31T23:59:60.5Z"), parse_iso("2016-12-31T23:59:59.999Z"));
    }
}
