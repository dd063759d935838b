//! Patterns, the times that programs print by default, and counts of days.

use serde_json::{Value, json};

use crate::folder::decode;
use crate::values::{assert_dead, assert_read};

const TIME: &str = "type = 'timestamp'";

/// The expected times are those of Python 3.11's `datetime.strptime`.
#[test]
fn a_pattern_means_what_it_means_in_python() {
    for (format, text, expected) in [
        ("%d/%m/%Y %H:%M:%S.%f", "05/03/2024 10:00:00.900", "2024-03-05T10:00:00.900Z"),
        ("%d/%m/%Y %H:%M:%S.%f", "05/03/2024 10:00:01.100000", "2024-03-05T10:00:01.100Z"),
        ("%Y-%m-%d %H:%M:%S,%f", "2024-03-05 10:00:00,05", "2024-03-05T10:00:00.050Z"),
        ("%Y%m%d%H%M%S%f", "20240305100000123", "2024-03-05T10:00:00.123Z"),
        ("%Y-%m-%dT%H:%M:%S.%f%z", "2024-03-05T10:00:00.5Z", "2024-03-05T10:00:00.500Z"),
        ("%Y-%m-%d %H:%M%z", "2024-03-05 11:00+01:00", "2024-03-05T10:00:00.000Z"),
        ("%a, %d %b %Y %H:%M:%S %Z", "Tue, 05 Mar 2024 10:00:00 GMT", "2024-03-05T10:00:00.000Z"),
        ("%Y-%m-%d %H:%M %z %Z", "2024-03-05 11:00 +0100 UTC", "2024-03-05T10:00:00.000Z"),
        ("%d.%m.%y", "20.07.69", "1969-07-20T00:00:00.000Z"),
        ("%d.%m.%y", "20.07.68", "2068-07-20T00:00:00.000Z"),
        ("%b %Y", "Mar 2024", "2024-03-01T00:00:00.000Z"),
        ("%Y-%j", "2024-065", "2024-03-05T00:00:00.000Z"),
        ("%G-W%V-%u", "2024-W10-2", "2024-03-05T00:00:00.000Z"),
        ("%Y %U %w", "2024 09 2", "2024-03-05T00:00:00.000Z"),
        ("%c", "Tue Mar  5 10:00:00 2024", "2024-03-05T10:00:00.000Z"),
        ("%x %X", "03/05/24 10:00:00", "2024-03-05T10:00:00.000Z"),
        ("%Y-%m-%d %I %p", "2024-03-05 12 AM", "2024-03-05T00:00:00.000Z"),
    ] {
        assert_read(&format!("{TIME}, format = '{format}'"), &[text], json!(expected));
    }
}

#[test]
fn chrono_s_fractions_keep_their_meaning() {
    for (fraction, text) in [(".%f", ".123456789"), ("%.f", ".1234"), ("%.3f", ".123"), (",%3f", ",123")] {
        let (settings, text) =
            (format!("{TIME}, format = '%F %T{fraction}'"), format!("2024-03-05 10:00:00{text}"));
        assert_read(&settings, &[&text], json!("2024-03-05T10:00:00.123Z"));
    }
}

#[test]
fn a_zone_s_abbreviation_is_never_guessed() {
    let named = format!("{TIME}, zone = 'Asia/Seoul', format = '%F %R %Z'");
    assert_read(&named, &["2024-03-05 10:00 UTC"], json!("2024-03-05T10:00:00.000Z"));
    assert_dead(&named, &["2024-03-05 10:00 CST", "2024-03-05 10:00"], "set `zone`");
    let unclear = [
        "Tue Mar 05 10:00:00 CST 2024",
        "2024-03-05 10:00:00 (CST)",
        "2024-03-05T10:00[Mars/Olympus]",
        "2024-03-05 10:00:00+00 BC",
        "2024-03-05 10:00:00 +0100 +0200",
    ];
    assert_dead(TIME, &unclear, "`format`");
}

#[test]
fn what_common_languages_print_by_default_is_read() {
    let printed = [
        // Java
        "2024-03-05T11:00+01:00[Europe/Paris]",
        "2024-03-05T10:00Z[UTC]",
        "Tue Mar 05 10:00:00 UTC 2024",
        "2024-03-05 10:00:00.0",
        "Mar 5, 2024, 10:00:00\u{202f}AM",
        // Go
        "2024-03-05 11:00:00 +0100 CET",
        "2024-03-05 10:00:00 +0000 UTC m=+0.000012345",
        "2024-03-05 15:45:00 +0545 +0545",
        "Tue Mar 05 11:00:00 +0100 2024",
        // JavaScript
        "Tue Mar 05 2024 11:00:00 GMT+0100 (Central European Standard Time)",
        // date, Rust's time, Trino and .NET
        "Tue Mar  5 10:00:00 AM UTC 2024",
        "2024-03-05 11:00:00.0 +01:00:00",
        "2024-03-05 11:00:00.000 Europe/Paris",
        "/Date(1709632800000)/",
        "/Date(1709632800000+0100)/",
    ];
    assert_read(TIME, &printed, json!("2024-03-05T10:00:00.000Z"));
    assert_read(
        "type = 'date'",
        &["2024-03-05Z", "[2024,3,5]", "/Date(1709593200000+0100)/"],
        json!("2024-03-05"),
    );
}

fn lines(values: &[Value]) -> String {
    values.iter().map(|v| format!("{}\n", json!({"t": 0, "v": v}))).collect()
}

#[test]
fn a_time_may_be_a_list_or_an_object() {
    let in_seoul = "v = { type = 'timestamp', zone = 'Asia/Seoul', unit = 's' }";
    let times = [
        json!([2024, 3, 5, 19, 0, 0, 123_000_000]),
        json!([2024, 3, 5, 19, 0, 0, 123]),
        json!({"$date": "2024-03-05T10:00:00.123Z"}),
        json!({"$date": 1_709_632_800_123_i64}),
        json!({"$date": {"$numberLong": "1709632800123"}}),
        json!({"seconds": "1709632800", "nanos": 123_000_005}),
        json!({"_seconds": 1_709_632_800, "_nanoseconds": 123_000_000}),
        json!({"nano": 123_000_000, "epochSecond": 1_709_632_800}),
        json!({"secs_since_epoch": 1_709_632_800, "nanos_since_epoch": 123_000_000}),
        json!({"date": "2024-03-05 11:00:00.123000", "timezone_type": 3, "timezone": "Europe/Paris"}),
        json!({"date": "2024-03-05 11:00:00.123000", "timezone_type": 1, "timezone": "+01:00"}),
    ];
    let read = decode("in.jsonl", lines(&times), in_seoul);
    assert_eq!(read.values(), json!(vec!["2024-03-05T10:00:00.123Z"; times.len()]));

    let others = [
        json!([2024, 2, 30]),
        json!([1, 2, 3]),
        json!([2024, 3, 5, 10, 0, 0, 1, 65, 0]),
        json!({"hours": 1, "seconds": 5}),
        json!({}),
        json!({"seconds": i64::MAX}),
        json!({"date": "2024-03-05 11:00:00.0", "timezone_type": 2, "timezone": "EST"}),
    ];
    let read = decode("in.jsonl", lines(&others), in_seoul);
    read.assert_dead(&Vec::from_iter((1..=7).map(|line| (line, "no known form of a time"))));
}

/// In Python, `date(1970, 1, 1) + timedelta(19787)`.
#[test]
fn a_number_may_count_days() {
    assert_read("type = 'date', unit = 'd'", &["19787", "19787.0", "2024-03-05"], json!("2024-03-05"));
    assert_read("type = 'date', unit = 'd'", &["-1"], json!("1969-12-31"));
    assert_read("type = 'timestamp', unit = 'd'", &["19787"], json!("2024-03-05T00:00:00.000Z"));
    assert_dead("type = 'date', unit = 'd'", &["19787.5"], "whole number of days");
    assert_dead("type = 'date', unit = 'd'", &["20240305", "1e30"], "years 1 to 9999");
    assert_dead("type = 'date'", &["19787", "20811"], r#"`unit = "d"`"#);
}
