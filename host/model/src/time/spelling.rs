//! Times as people write them, and as programs print them by default. None of these can mean two things.

use std::sync::LazyLock;

use chrono::format::{Item, Parsed, StrftimeItems, parse_and_remainder};

use super::pattern::resolve;
use super::{ClockReading, structured};
use crate::zone::Zone;

type Items = Vec<Item<'static>>;

fn patterns(formats: &[&str]) -> Vec<Items> {
    formats.iter().flat_map(|format| StrftimeItems::new(format).parse_to_owned()).collect()
}

/// Each has the year first or the month by name. A space matches any whitespace, or none.
static DATES: LazyLock<Vec<Items>> = LazyLock::new(|| {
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
static TIMES: LazyLock<Vec<Items>> =
    LazyLock::new(|| patterns(&["%I:%M:%S%.f %p", "%I:%M %p", "%H:%M:%S%.f", "%H:%M", ""]));
static ZONES: LazyLock<Vec<Items>> =
    LazyLock::new(|| patterns(&["", " %#z", " UTC", " GMT", " UTC%#z", " GMT%#z"]));

/// Reads a time in any spelling that needs no pattern. The zone is one that the text names in place of an offset.
pub fn parse_any(text: &str) -> Option<(ClockReading, Option<Zone>)> {
    if text.starts_with(['{', '[', '/']) {
        return structured::parse(text);
    }
    let unzoned = |reading| (reading, None);
    plain(text).map(unzoned).or_else(|| with_zone_name(text)).or_else(|| {
        with_remark(text).or_else(|| with_year_last(text)).or_else(|| with_odd_offset(text)).map(unzoned)
    })
}

fn plain(text: &str) -> Option<ClockReading> {
    ClockReading::parse(text.as_bytes()).or_else(|| by_usual_spelling(text))
}

/// `…[Europe/Paris]` from Java and RFC 9557, and `… Europe/Paris` from databases. An offset wins over the name.
fn with_zone_name(text: &str) -> Option<(ClockReading, Option<Zone>)> {
    let (time, name) = match text.strip_suffix(']') {
        Some(tagged) => tagged.split_once('[')?,
        None => text.rsplit_once(' ').filter(|(_, name)| name.contains('/'))?,
    };
    let reading = plain(time)?;
    match reading.offset_seconds {
        Some(_) => Some((reading, None)),
        None => Some((reading, Some(Zone::named(name).ok()?))),
    }
}

/// An offset, then words that add nothing: JavaScript's `(Central European Time)`, or Go's `CET m=+0.01`.
fn with_remark(text: &str) -> Option<ClockReading> {
    let time = match text.strip_suffix(')') {
        Some(open) => open.split_once(" (")?.0,
        None => {
            let (time, name) = text.split_once(" m=").map_or(text, |(wall, _)| wall).rsplit_once(' ')?;
            // Two letters may be `PM` or `BC`. A zone with no letters repeats its offset.
            let is_name = name.len() > 2 && name.bytes().all(|byte| byte.is_ascii_alphabetic());
            let is_offset = name.starts_with(['+', '-']) && time.rsplit(' ').next()?.starts_with(name);
            (is_name || is_offset).then_some(time)?
        }
    };
    plain(time).filter(|reading| reading.offset_seconds.is_some())
}

/// `Tue Mar 05 10:00:00 UTC 2024`, from `date` and Java's `Date`.
fn with_year_last(text: &str) -> Option<ClockReading> {
    let words: Vec<&str> = text.split_whitespace().take(8).collect();
    let [weekday, month, day, time @ .., year] = &words[..] else { return None };
    let is_whole = words.len() < 8 && !time.is_empty();
    by_usual_spelling(&format!("{weekday} {month} {day} {year} {}", time.join(" "))).filter(|_| is_whole)
}

/// `+01:00:00` from Rust's `time`, and the date `2024-03-05Z` from XML and Debezium.
fn with_odd_offset(text: &str) -> Option<ClockReading> {
    match text.as_bytes() {
        [date @ .., b'Z'] if date.len() == 10 => {
            Some(ClockReading { offset_seconds: Some(0), ..ClockReading::parse(date)? })
        }
        [.., b'+' | b'-', _, _, b':', _, _, b':', b'0', b'0'] => {
            plain(text.strip_suffix(":00")?).filter(|reading| reading.offset_seconds.is_some())
        }
        _ => None,
    }
}

fn by_usual_spelling(text: &str) -> Option<ClockReading> {
    let step = |parsed: &Parsed, text, pattern: &Items| {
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
