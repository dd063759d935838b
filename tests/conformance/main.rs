//! The rules of time, against Apache Flink's answers: each case straight, through a diamond, and through stops and restores.
#![allow(clippy::unwrap_used, reason = "all of this is test code")]

mod case;

use case::Case;
use mullion_harness::{Scratch, Signal, in_repository, json_lines};

const SETTINGS: [&[&str]; 3] =
    [&["--workers", "2"], &["--workers", "1", "--batch-size", "7"], &["--workers", "2", "--batch-size", "1"]];
/// The workers of each run in turn, where several runs share one input.
const WORKERS: [&str; 4] = ["2", "3", "1", "4"];

fn run_straight(case: &Case) {
    for settings in SETTINGS {
        let scratch = Scratch::new();
        scratch.mullion(["run", "--output", "out"]).args([case.pipeline()]).args(settings).run().succeeded();
        case.assert_output(&scratch, 0);
    }
}

fn run_through_a_diamond(case: &Case) {
    let scratch = Scratch::new();
    scratch.write("p.toml", case.pipeline_with_diamond());
    scratch.write("input.jsonl", case.input());
    scratch.mullion(["run", "p.toml", "--output", "out", "--workers", "2"]).run().succeeded();
    case.assert_output(&scratch, 0);
}

/// Feeds the input to several runs in turn. Each but the last gets a bad line after its share. Once that shows
/// as a dead letter the share has been read, and as stdin is still open, the stop falls in mid-stream.
fn run_in_parts(case: &Case) {
    let (scratch, input) = (Scratch::new(), case.input());
    let lines: Vec<&str> = input.split_inclusive('\n').collect();
    let parts: Vec<_> = lines.chunks(lines.len().div_ceil(WORKERS.len())).collect();
    assert!(parts.len() > 1);
    for (index, (part, workers)) in parts.iter().zip(WORKERS).enumerate() {
        let call = ["run", "--input", "-", "--output", "out", "--state", "state", "--log-format", "json"];
        let mut run = scratch.mullion(call).args([case.pipeline()]).args(["--workers", workers]).spawn();
        run.feed(part.concat());
        let (ended, ending, read) = if index + 1 == parts.len() {
            (run.finish(), "finished", part.len())
        } else {
            run.feed("end of this part\n");
            run.wait_until("the bad line", |_| scratch.rows_so_far("out/dead-letters.jsonl").len() > index);
            (run.end_with(Signal::TERM), "stopped", part.len() + 1)
        };
        let summary = json_lines(&ended.succeeded().stderr).pop().unwrap();
        assert!(summary["message"] == ending && summary["read"] == read, "{summary}");
    }
    case.assert_output(&scratch, parts.len() - 1);
}

macro_rules! cases {
    ($($name:ident)*) => {
        $(mod $name {
            #[test]
            fn agrees_at_every_setting() {
                super::run_straight(&super::Case::named(stringify!($name)));
            }

            #[test]
            fn agrees_through_a_diamond() {
                super::run_through_a_diamond(&super::Case::named(stringify!($name)));
            }

            #[test]
            fn agrees_through_stops_and_restores() {
                super::run_in_parts(&super::Case::named(stringify!($name)));
            }
        })*

        #[test]
        fn every_case_is_listed() {
            let folders = std::fs::read_dir(in_repository(case::FOLDER)).unwrap();
            assert_eq!(folders.count(), [$(stringify!($name)),*].len());
        }
    };
}

cases! {
    allowed_lateness_edge day_23_hours day_25_hours day_recent_rule_change day_seoul day_skipped
    day_with_two_midnights day_without_midnight first_last_by_event_time late_by_one_millisecond
    late_record_opens_window month_leap_february month_new_year random_calendar_0 random_calendar_1
    random_calendar_2 random_calendar_3 random_dynamic_gap_0 random_dynamic_gap_1 random_dynamic_gap_2
    random_dynamic_gap_3 random_session_0 random_session_1 random_session_2 random_session_3
    random_sliding_0 random_sliding_1 random_sliding_2 random_sliding_3 random_tumbling_0 random_tumbling_1
    random_tumbling_2 random_tumbling_3 session_after_cleanup session_bridge session_late_bridge
    session_touching session_touching_no_delay sliding_offset_minus_8h sliding_partly_late sliding_uneven
    stddev_large_offset tumbling_before_1970 tumbling_boundaries tumbling_offset_15m
    tumbling_offset_minus_8h week_1_in_december week_53
}
