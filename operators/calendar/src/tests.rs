//! The expected instants are from Python's zoneinfo and from Flink.

use mullion_sdk::testing::{Harness, Rows};

use super::*;
use crate::columns::{Day, Month, Week};

fn calendar(unit: &str, zone: &str) -> Harness<Calendar> {
    Harness::new::<()>(&format!(r#"{{"unit": "{unit}", "zone": "{zone}"}}"#)).unwrap()
}

/// Checks the period at its first and last millisecond and at `within`, each on an instance that has cached
/// nothing.
#[track_caller]
fn assert_period(unit: &str, zone: &str, label: &str, (start, end): (i64, i64), within: &[i64]) {
    for &time in [start, end - 1].iter().chain(within) {
        let windows = calendar(unit, zone).assign(&Rows::at([time])).unwrap();
        assert_eq!(
            windows.of(0),
            [Window::new(Timestamp(start), Timestamp(end)).labelled(label)],
            "at {time}"
        );
    }
}

fn columns_of(unit: &str, labels: &[&str]) -> Result<Rows> {
    let windows: Vec<_> =
        labels.iter().map(|label| Window::new(Timestamp(0), Timestamp(1)).labelled(label)).collect();
    calendar(unit, "UTC").columns(&windows)
}

fn date(text: &str) -> Date {
    text.parse().unwrap()
}

#[test]
fn periods_are_the_zones_own() {
    assert_period("day", "Asia/Seoul", "2025-11-17", (1_763_305_200_000, 1_763_391_600_000), &[]);
    assert_period("month", "Asia/Seoul", "2024-02", (1_706_713_200_000, 1_709_218_800_000), &[]);
    assert_period("week", "Europe/London", "2020-W53", (1_609_113_600_000, 1_609_718_400_000), &[]);
    assert_period("week", "UTC", "2025-W01", (1_735_516_800_000, 1_736_121_600_000), &[]);
    assert_period("day", "America/New_York", "2024-03-10", (1_710_046_800_000, 1_710_129_600_000), &[]);
}

#[test]
fn the_default_zone_is_utc() {
    let windows =
        Harness::<Calendar>::new::<()>(r#"{"unit": "day"}"#).unwrap().assign(&Rows::at([-1])).unwrap();
    assert_eq!(windows.of(0), [Window::new(Timestamp(-86_400_000), Timestamp(0)).labelled("1969-12-31")]);
}

#[test]
fn a_day_without_a_midnight_starts_at_the_jump() {
    assert_period("day", "America/Santiago", "2023-09-02", (1_693_627_200_000, 1_693_713_600_000), &[]);
    assert_period("day", "America/Santiago", "2023-09-03", (1_693_713_600_000, 1_693_796_400_000), &[]);
}

#[test]
fn a_day_with_two_midnights_starts_at_the_first() {
    assert_period(
        "day",
        "America/Havana",
        "2023-11-05",
        (1_699_156_800_000, 1_699_246_800_000),
        &[1_699_160_400_000],
    );
}

#[test]
fn an_hour_that_is_repeated_before_midnight_stays_in_its_day() {
    assert_period(
        "day",
        "Asia/Beirut",
        "2023-10-28",
        (1_698_440_400_000, 1_698_530_400_000),
        &[1_698_528_600_000],
    );
}

#[test]
fn clocks_put_back_across_midnight_do_not_reopen_the_day_before() {
    // At 00:01 on the 29th they went back to 23:01 on the 28th.
    let zone = "America/St_Johns";
    assert_period("day", zone, "2006-10-28", (1_162_002_600_000, 1_162_089_000_000), &[]);
    assert_period("day", zone, "2006-10-29", (1_162_089_000_000, 1_162_179_000_000), &[1_162_090_800_000]);
}

#[test]
fn a_skipped_day_has_no_window() {
    assert_period("day", "Pacific/Apia", "2011-12-29", (1_325_152_800_000, 1_325_239_200_000), &[]);
    assert_period("day", "Pacific/Apia", "2011-12-31", (1_325_239_200_000, 1_325_325_600_000), &[]);
}

#[test]
fn local_periods_may_lie_outside_the_years_1_to_9999() {
    let (first, last) = (-62_135_596_800_000, 253_402_300_799_999);
    let cases = [
        ("day", "Etc/GMT+12", first, "0000-12-31"),
        ("week", "Etc/GMT+12", first, "0000-W52"),
        ("month", "Etc/GMT+12", first, "0000-12"),
        ("day", "Etc/GMT-14", last, "10000-01-01"),
        ("week", "Etc/GMT-14", last, "9999-W52"),
        ("month", "Etc/GMT-14", last, "10000-01"),
    ];
    for (unit, zone, time, label) in cases {
        let mut calendar = calendar(unit, zone);
        let windows = calendar.assign(&Rows::at([time])).unwrap();
        assert_eq!(windows.of(0)[0].label, label);
        assert!(windows.of(0)[0].contains(Timestamp(time)));
        calendar.columns(&windows.of(0)).unwrap();
    }
}

#[test]
fn more_days_than_are_cached_come_out_right_in_any_order() {
    let mut calendar = calendar("day", "Etc/GMT-1");
    for day in (0..9000).map(|n| n * 1237 % 4500) {
        let start = day * 86_400_000 - 3_600_000;
        let windows = calendar.assign(&Rows::at([start + day])).unwrap();
        assert_eq!(windows.bounds(0), [(start, start + 86_400_000)]);
    }
}

#[test]
fn a_batch_lists_each_period_once() {
    let rows = Rows::at((0..3000).map(|row| row % 3 * 86_400_000 + row));
    assert_eq!(calendar("day", "UTC").assign(&rows).unwrap().listed().len(), 3);
}

#[test]
fn columns_come_from_the_label_and_not_the_bounds() {
    assert_eq!(
        columns_of("day", &["2024-02-29", "2024-02-29", "1970-01-01"]).unwrap().to_vec::<Day>(),
        [19_782, 19_782, 0].map(|days| Day { aggregation_date: Date(days) })
    );
    assert_eq!(
        columns_of("week", &["2025-W01"]).unwrap().to_vec::<Week>(),
        [Week {
            week_start_date: date("2024-12-30"),
            week_end_date: date("2025-01-05"),
            year: 2025,
            week_of_year: 1
        }]
    );
    let (month_start_date, month_end_date) = (date("2024-02-01"), date("2024-02-29"));
    assert_eq!(
        columns_of("month", &["2024-02"]).unwrap().to_vec::<Month>(),
        [Month { year: 2024, month: 2, month_start_date, month_end_date, days_in_month: 29 }]
    );
}

#[test]
fn a_label_of_another_calendar_is_an_error() {
    for (unit, label) in [("day", ""), ("day", "2024-02"), ("week", "2024-W53"), ("month", "2024-02-01")] {
        assert!(columns_of(unit, &[label]).unwrap_err().message().contains("is not a period"));
    }
}

#[test]
fn an_unknown_zone_or_unit_is_blamed() {
    let error = |settings| Harness::<Calendar>::new::<()>(settings).err().unwrap();
    let zone = error(r#"{"unit": "day", "zone": "Asia/Soul"}"#);
    assert_eq!(zone, Error::in_setting("zone", "unknown time zone \"Asia/Soul\""));
    assert_eq!(error(r#"{"unit": "year"}"#).setting(), Some("unit"));
}

#[derive(Row)]
struct Sample<'a> {
    timezone: Option<&'a str>,
}

fn own_days() -> Harness<Calendar> {
    Harness::new::<Sample>(r#"{"unit": "day", "zone": "Europe/Paris", "zone_field": "timezone"}"#).unwrap()
}

#[test]
fn a_row_s_own_zone_wins_and_its_day_is_kept_until_it_has_ended_everywhere() {
    let zones =
        [Some("Asia/Seoul"), Some(" America/Los_Angeles"), Some("Pacific/Kiritimati"), Some(""), None];
    // 2025-11-17T09:00Z. That date ends at UTC−12 on 2025-11-18T12:00Z.
    let rows = Rows::timed(zones.map(|timezone| (1_763_370_000_000, Sample { timezone })));
    let starts =
        [1_763_305_200_000, 1_763_366_400_000, 1_763_287_200_000, 1_763_334_000_000, 1_763_334_000_000];
    let (mut calendar, everywhere) = (own_days(), Timestamp(1_763_467_200_000));
    let windows = calendar.assign(&rows).unwrap();
    for (row, start) in starts.map(Timestamp).into_iter().enumerate() {
        let day = Window::new(start, start + Duration::days(1)).labelled("2025-11-17");
        assert_eq!(windows.of(row), [day.kept_until(everywhere)]);
    }
    assert_eq!(calendar.capability("keeps-for"), Some("93600000"));
}

#[test]
fn an_unknown_zone_rejects_only_its_own_rows_however_many_there_are() {
    let names: Vec<_> = (0..3000).flat_map(|n| ["Asia/Seoul".to_owned(), format!("Mars/{n}")]).collect();
    let rows = Rows::new(names.iter().map(|name| Sample { timezone: Some(name) }));
    let rejections = own_days().assign(&rows).unwrap_err();
    assert!(rejections.iter().map(|rejection| rejection.row).eq((1..6000).step_by(2)));
    assert_eq!(rejections[0].reason, r#"column "timezone": unknown time zone "Mars/0""#);
}
