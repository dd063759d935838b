//! Times that libraries write into JSON as a list, an object or a call.

use serde_json::{Map, Value};

use super::{ClockReading, DAY_MILLIS, days_from_civil};
use crate::zone::Zone;

/// The keys of the seconds since 1970, and of the nanoseconds that follow them.
const SECONDS_AND_NANOS: [(&str, &str); 5] = [
    // Protocol Buffers, and Gson's `Instant`
    ("seconds", "nanos"),
    // Firestore's clients, and its servers
    ("seconds", "nanoseconds"),
    ("_seconds", "_nanoseconds"),
    // Java's `Instant` as a bean
    ("epochSecond", "nano"),
    // serde's `SystemTime`
    ("secs_since_epoch", "nanos_since_epoch"),
];

/// The zone is one that the text names in place of an offset.
pub(super) fn parse(text: &str) -> Option<(ClockReading, Option<Zone>)> {
    // A record may be megabytes of something else.
    if text.len() > 512 {
        return None;
    }
    if let Some(call) = text.strip_prefix("/Date(") {
        return Some((of_dotnet(call.strip_suffix(")/")?)?, None));
    }
    match serde_json::from_str(text).ok()? {
        Value::Array(parts) => Some((of_parts(&parts)?, None)),
        Value::Object(object) if object.contains_key("timezone_type") => of_php(&object),
        Value::Object(object) => Some((of_mongodb(&object).or_else(|| of_seconds(&object))?, None)),
        _ => None,
    }
}

fn in_utc(millis: i64) -> ClockReading {
    ClockReading { local_millis: millis, offset_seconds: Some(0) }
}

/// The milliseconds are those of UTC, even where the writer's offset follows them.
fn of_dotnet(argument: &str) -> Option<ClockReading> {
    let sign = argument.rfind(['+', '-']).filter(|&sign| sign > 0);
    let (millis, offset) = argument.split_at(sign.unwrap_or(argument.len()));
    let offset =
        ClockReading::parse(format!("1970-01-01T00:00{offset}").as_bytes())?.offset_seconds.unwrap_or(0);
    let local_millis = millis.parse::<i64>().ok()?.checked_add(i64::from(offset) * 1000)?;
    Some(ClockReading { local_millis, offset_seconds: Some(offset) })
}

/// Jackson's `LocalDate` and `LocalDateTime`, which leave out a second and a fraction that are zero.
fn of_parts(parts: &[Value]) -> Option<ClockReading> {
    let mut numbers = [0; 7];
    if !matches!(parts.len(), 3 | 5..=7) {
        return None;
    }
    for (number, part) in numbers.iter_mut().zip(parts) {
        *number = u32::try_from(part.as_u64()?).ok()?;
    }
    let [year, month, day, hour, minute, second, fraction] = numbers;
    if year < 1000 || hour > 23 || minute > 59 || second > 59 || fraction > 999_999_999 {
        return None;
    }
    // Jackson can be set to write milliseconds, as it does for Joda. No clock gives so few nanoseconds.
    let milli = if fraction < 1000 { fraction } else { fraction / 1_000_000 };
    let in_day = ((hour * 60 + minute) * 60 + second) * 1000 + milli;
    let local_millis = i64::from(days_from_civil(year, month, day)?) * DAY_MILLIS + i64::from(in_day);
    Some(ClockReading { local_millis, offset_seconds: None })
}

/// Extended JSON, in its relaxed, legacy and canonical forms.
fn of_mongodb(object: &Map<String, Value>) -> Option<ClockReading> {
    match object.get("$date")? {
        Value::String(text) => ClockReading::parse(text.as_bytes()),
        date => whole_number(date.get("$numberLong").unwrap_or(date)).map(in_utc),
    }
}

/// An object with any other key is something else, such as a span of hours, minutes and seconds.
fn of_seconds(object: &Map<String, Value>) -> Option<ClockReading> {
    let has_only = |(seconds, nanos): &(&str, &str)| object.keys().all(|key| key == seconds || key == nanos);
    let (seconds, nanos) = SECONDS_AND_NANOS.into_iter().find(has_only)?;
    let nanos =
        object.get(nanos).map_or(Some(0), whole_number).filter(|nanos| (0..1_000_000_000).contains(nanos))?;
    whole_number(object.get(seconds)?)?.checked_mul(1000)?.checked_add(nanos / 1_000_000).map(in_utc)
}

/// The type 3 is a zone's name. The others are an offset, and an abbreviation.
fn of_php(object: &Map<String, Value>) -> Option<(ClockReading, Option<Zone>)> {
    let (date, zone) = (object.get("date")?.as_str()?, object.get("timezone")?.as_str()?);
    match ClockReading::parse(format!("{date}{zone}").as_bytes()) {
        Some(reading) => Some((reading, None)),
        None if object["timezone_type"] == 3 => {
            Some((ClockReading::parse(date.as_bytes())?, Some(Zone::named(zone).ok()?)))
        }
        None => None,
    }
}

/// Writers put 64 bits in quotes, for JavaScript's sake.
fn whole_number(value: &Value) -> Option<i64> {
    value.as_i64().or_else(|| value.as_str()?.parse().ok())
}
