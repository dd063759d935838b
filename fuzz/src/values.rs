//! Numbers and times in text, against the standard library and chrono.

use chrono::{DateTime, Timelike};
use mullion_connectors::decode::MessageDecoder;
use mullion_model::pipeline::{DecimalMark, Format, TimeUnit};
use mullion_model::time::parse_iso;
use mullion_model::{DataType, Timestamp};
use serde_json::Value;

use crate::decoded::{Outcome, source_of};

/// A value, and perhaps a time's `format`.
pub fn value(input: &[u8]) {
    let (text, format) = match crate::texts(input).as_deref() {
        Some(&[text]) => (text, None),
        Some(&[text, format]) => (text, Some(format)),
        _ => return,
    };
    let read = |data_type| read_both_ways(text, data_type, format, false);
    for data_type in DataType::ALL {
        read_both_ways(text, data_type, format, true);
    }
    if let Ok(number) = text.parse::<i64>() {
        assert_eq!(read(DataType::Int), Some(number.into()));
    }
    if let Some(number) = text.parse::<f64>().ok().filter(|number| number.is_finite()) {
        assert_eq!(read(DataType::Float), Some(number.into()));
    }
    let time = read(DataType::Timestamp);
    // chrono carries a leap second into the next minute, and takes a minus sign that is not ASCII.
    if let Some(known) = DateTime::parse_from_rfc3339(text).ok().filter(|it| it.nanosecond() < 1_000_000_000)
        && text.is_ascii()
    {
        let known = Timestamp(known.timestamp_millis());
        assert_eq!(parse_iso(text), Some(known));
        assert!(format.is_some() || time == known.is_valid().then(|| known.to_string().into()));
    }
}

/// A CSV cell takes the shortcuts for numbers and times, and a JSON string does not. They must agree.
fn read_both_ways(text: &str, data_type: DataType, format: Option<&str>, unusual: bool) -> Option<Value> {
    let read = |layout, record: String| {
        let mut source = source_of(layout, &[("v", data_type)]);
        if matches!(data_type, DataType::Timestamp | DataType::Date) {
            source.fields[0].format = format.map(String::from);
        }
        if unusual {
            source.decimal = Some(DecimalMark::Comma);
            (source.fields[0].zone, source.fields[0].unit) =
                (Some("America/St_Johns".into()), TimeUnit::Seconds);
        }
        let mut outcome = Outcome::of_messages(&MessageDecoder::new(&source).ok()?, &[record]);
        outcome.rows.pop().map(|(_, row)| row["v0"].clone())
    };
    let cell = read(Format::Csv, format!("\"{}\"", text.replace('"', "\"\"")));
    // An escape keeps the scanner from its shortcuts.
    let mut escaped = String::new();
    text.encode_utf16().for_each(|unit| escaped += &format!("\\u{unit:04x}"));
    let record = if text.is_empty() { "{}".into() } else { format!(r#"{{"v":"{escaped}"}}"#) };
    assert_eq!(cell, read(Format::Json, record), "as {data_type}");
    cell
}
