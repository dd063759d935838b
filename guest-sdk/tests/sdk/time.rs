use mullion_sdk::prelude::*;

#[test]
fn durations_are_a_whole_number_and_a_unit() {
    let valid = [("5ms", 5), ("0s", 0), ("10m", 600_000), ("-8h", -28_800_000), ("2 d", 172_800_000)];
    for (text, millis) in valid {
        assert_eq!(text.parse(), Ok(Duration(millis)));
    }
    for text in ["", "10", "m", "-", "1.5h", "1h30m", "--1s", "+1s", "1w", "１s"] {
        assert!(text.parse::<Duration>().unwrap_err().message().contains("is not a duration"), "{text}");
    }
    for text in ["3652426d", "-3652426d", "99999999999999999999ms", "9223372036854775807d"] {
        assert!(text.parse::<Duration>().unwrap_err().message().contains("10,000 years"), "{text}");
    }
}

#[test]
fn dates_and_times_are_read_as_iso_8601() {
    assert_eq!("2024-02-29".parse(), Ok(Date(19_782)));
    assert_eq!("2024-01-31T19:00:00.25+09:00".parse(), Ok(Timestamp(1_706_695_200_250)));
    for text in ["2023-02-29", "2024-02", "2024-02-29-1", "2024-02-29T00:00:00Z"] {
        assert!(text.parse::<Date>().is_err(), "{text}");
    }
    assert!("2024-01-31T10:00:00".parse::<Timestamp>().is_err());
}

#[test]
fn weekdays_count_from_monday_on_both_sides_of_the_epoch() {
    // 1970-01-01 was a Thursday.
    assert_eq!([-4, -3, 0, 3, 4].map(|days| Date(days).days_since_monday()), [6, 0, 3, 6, 0]);
}

/// The instants are from Python's zoneinfo.
#[test]
fn a_skipped_local_time_is_the_jump_and_a_repeated_one_its_first_coming() {
    let rules = Zone::named("America/New_York").unwrap();
    let rules = rules.rules(Timestamp(1_704_067_200_000), Timestamp(1_735_689_600_000)).unwrap();
    let (spring, autumn) = (Date::from_ymd(2024, 3, 10).unwrap(), Date::from_ymd(2024, 11, 3).unwrap());
    let jump = Timestamp(1_710_054_000_000);
    assert_eq!(rules.instant(spring, Duration::minutes(150)), jump);
    assert_eq!(rules.instant(autumn, Duration::minutes(90)), Timestamp(1_730_611_800_000));
    assert_eq!(rules.offset_at(jump - Duration(1)), Duration::hours(-5));
    assert_eq!(rules.offset_at(jump), Duration::hours(-4));
    assert_eq!(rules.date_at(Timestamp(1_710_046_799_999)), spring.plus_days(-1));
}
