//! Expected transitions are those that `zdump -v` prints.

use std::fs;
use std::path::Path;

use super::*;

const HOUR: i32 = 3600;

fn at(text: &str) -> Timestamp {
    Timestamp(format!("{text}:00Z").parse::<chrono::DateTime<chrono::Utc>>().unwrap().timestamp_millis())
}

fn built_in() -> Database {
    Database::open(Path::new("/no/such/folder"))
}

/// The zone from the built-in rules, and from whichever rules this machine uses.
fn both(name: &str) -> [Zone; 2] {
    [built_in().zone(name).unwrap(), Zone::named(name).unwrap()]
}

/// A version 1 TZif file with one offset.
fn fixed_tzif(offset: i32) -> Vec<u8> {
    let counts = [0u32, 0, 0, 0, 1, 4].map(u32::to_be_bytes);
    [b"TZif".as_slice(), &[0; 16], counts.as_flattened(), &offset.to_be_bytes(), b"\0\0XXX\0"].concat()
}

/// A system folder in which Seoul, and a zone that the built-in rules lack, are at UTC+1.
fn system(file: &str, text: &str) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("Asia")).unwrap();
    for zone in ["Asia/Seoul", "Asia/Newtown", "unlisted"] {
        fs::write(folder.path().join(zone), fixed_tzif(HOUR)).unwrap();
    }
    fs::write(folder.path().join("Asia/Tokyo"), "damaged").unwrap();
    fs::write(folder.path().join(file), text).unwrap();
    folder
}

fn offset(database: &Database, name: &str) -> i32 {
    database.zone(name).unwrap().transitions(at("2024-01-01T00:00"), at("2024-01-02T00:00"))[0].1
}

#[test]
fn transitions_begin_at_the_start_and_stop_before_the_end() {
    let (start, spring, autumn) = (at("2024-01-01T00:00"), at("2024-03-10T07:00"), at("2024-11-03T06:00"));
    for zone in both("America/New_York") {
        let year = [(start, -5 * HOUR), (spring, -4 * HOUR), (autumn, -5 * HOUR)];
        assert_eq!(zone.transitions(start, Timestamp(autumn.0 + 1)), year);
        assert_eq!(zone.transitions(spring, autumn), year[1..2]);
        assert_eq!(zone.transitions(start, start), year[..1]);
    }
}

#[test]
fn summer_time_goes_on_after_2099() {
    for (year, spring, autumn) in [(2100, "03-28", "10-31"), (2400, "03-26", "10-29")] {
        let time = |rest: &str| at(&format!("{year}-{rest}T01:00"));
        for zone in both("Europe/Berlin") {
            let expected = [(time("01-01"), HOUR), (time(spring), 2 * HOUR), (time(autumn), HOUR)];
            assert_eq!(zone.transitions(time("01-01"), time("12-31")), expected);
        }
    }
}

#[test]
fn a_repeated_time_is_its_first_instant_and_a_skipped_one_moves_forward() {
    let (repeated, skipped) = (Some(Ambiguity::Repeated), Some(Ambiguity::Skipped));
    for (name, local, instant, ambiguity) in [
        ("America/New_York", "2024-11-03T00:59", "2024-11-03T04:59", None),
        ("America/New_York", "2024-11-03T01:30", "2024-11-03T05:30", repeated),
        ("America/New_York", "2024-11-03T02:00", "2024-11-03T07:00", None),
        ("America/New_York", "2024-03-10T02:30", "2024-03-10T07:30", skipped),
        ("America/New_York", "2024-03-10T03:00", "2024-03-10T07:00", None),
        ("Pacific/Apia", "2011-12-30T12:00", "2011-12-30T22:00", skipped),
        ("Asia/Kathmandu", "2024-06-01T00:00", "2024-05-31T18:15", None),
    ] {
        for zone in both(name) {
            assert_eq!(zone.instant(at(local).0), (at(instant), ambiguity), "{local} in {name}");
        }
    }
}

#[test]
fn the_ends_of_time_have_an_offset() {
    for zone in both("Asia/Seoul") {
        assert_eq!(zone.instant(i64::MAX).0, Timestamp(i64::MAX - 9 * 3_600_000));
        assert_eq!(zone.instant(i64::MIN).0, Timestamp::MIN);
        assert_eq!(zone.transitions(Timestamp::MAX, Timestamp::MIN), [(Timestamp::MAX, 9 * HOUR)]);
    }
}

#[test]
fn the_systems_rules_win_only_when_they_are_newer() {
    for (file, text, expected) in [
        ("tzdata.zi", "# version 2999a\n", HOUR),
        ("+VERSION", "2999a\n", HOUR),
        ("tzdata.zi", "# version 2020a\n", 9 * HOUR),
        ("tzdata.zi", "# version unknown\n", 9 * HOUR),
    ] {
        let folder = system(file, text);
        let database = Database::open(folder.path());
        assert_eq!(offset(&database, "Asia/Seoul"), expected, "{text}");
        assert_eq!(database.version().starts_with("2999a"), expected == HOUR);
    }
}

#[test]
fn newer_rules_add_zones_and_a_damaged_file_falls_back() {
    let folder = system("tzdata.zi", "# version 2999a\nZ Asia/Newtown 1 - XXX\n");
    let database = Database::open(folder.path());
    assert_eq!(offset(&database, "Asia/Newtown"), HOUR);
    assert_eq!(offset(&database, "Asia/Tokyo"), 9 * HOUR);
}

#[test]
fn a_name_with_no_file_has_the_rules_of_the_zone_that_it_links_to() {
    let links = "L Asia/Seoul ROK\nL ROK Asia/Oldtown\nL Japan Cuba\nL Cuba Japan\n";
    let folder = system("tzdata.zi", &format!("# version 2999a\n{links}"));
    let database = Database::open(folder.path());
    assert_eq!(["ROK", "Asia/Oldtown"].map(|name| offset(&database, name)), [HOUR; 2]);
    assert_eq!(offset(&database, "Japan"), 9 * HOUR, "links in a circle lead to no file");
}

#[test]
fn a_name_is_never_taken_for_a_path() {
    let folder = system("tzdata.zi", "# version 2999a\n");
    let database = Database::open(folder.path());
    let absolute = folder.path().join("Asia/Seoul");
    for name in ["unlisted", "Asia/../Asia/Seoul", "./Asia/Seoul", absolute.to_str().unwrap(), "", "\0"] {
        assert!(database.zone(name).is_err(), "{name}");
    }
}

#[test]
fn an_unknown_zone_suggests_the_nearest() {
    for (wrong, help) in [
        ("Asia/Seuol", "did you mean `Asia/Seoul`?"),
        ("new york", "did you mean `America/New_York`?"),
        ("utc", "did you mean `UTC`?"),
        ("Mars/Olympus_Mons", "use an IANA name, such as `Europe/Paris` or `UTC`"),
    ] {
        assert_eq!(built_in().zone(wrong).unwrap_err().help.unwrap(), help);
    }
    let message = built_in().zone(&"\x1b".repeat(1 << 20)).unwrap_err().message;
    assert!(message.len() < 400 && !message.contains('\x1b'));
}
