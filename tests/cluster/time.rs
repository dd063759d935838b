//! Watermarks and idleness across the repartition topic.

use mullion_harness::Signal;

use crate::services::events::{Event, assert_each_once, ticks, traffic, tumbling};
use crate::windows::{finish, windows};

#[test]
fn a_member_that_stands_still_and_then_dies_makes_nothing_late() {
    let ((mut team, output), events) = (windows(4), traffic(1, 6000, 30));
    team.start(&["a", "b"]);
    team.settle();
    let sources =
        |member| team.tasks(member).iter().filter(|task| task.starts_with("source/")).count() as u64;
    let (share, other_share) = (sources("a"), sources("b"));
    assert!(share > 0 && other_share > 0, "one member reads the whole source");

    team.freeze("b");
    team.input.spread(&events);
    team.input.close_windows();
    team.member("a").wait_for_records(share * 1501);
    _ = team.end("b", Signal::KILL);
    finish(&mut team, &output, &tumbling(&events));
    assert_eq!(team.made("windows.late").committed(), []);
}

#[test]
fn a_partition_that_is_never_written_goes_idle_and_an_added_one_is_read_from_its_start() {
    let (mut team, output) = windows(2);
    team.edit("idle = 'off'", "idle = '1s'");
    team.input.send(0, &ticks(0..25));
    team.start(&["a", "b"]);
    team.wait_for_rows(&output, 2);

    team.input.add_partition();
    team.input.send(2, &ticks(25..45));
    team.wait_for_rows(&output, 4);
    team.stop();
    assert_each_once(&output.rows(), &tumbling(&ticks(0..40)));
}

#[test]
fn the_last_windows_close_when_all_traffic_stops() {
    let ((mut team, output), events) = (windows(2), [Event::new("a", 9000, 1), Event::new("b", 9500, 2)]);
    team.edit("idle = 'off'", "idle = '1s'\nadvance_when_idle = true");
    team.input.send(1, &events);
    team.start(&["a"]);
    team.wait_for_rows(&output, 2);
    team.stop();
    assert_each_once(&output.rows(), &tumbling(&events));
}

#[test]
fn late_records_and_dead_letters_that_no_sink_takes_go_to_topics() {
    let (mut team, output) = windows(1);
    team.input.send(0, &[ticks(0..25), vec![Event::new("slow", 3000, 7)]].concat());
    team.input.producer(&[]).message(0, Some(b"no record"), None).flush();
    team.start(&["a"]);
    finish(&mut team, &output, &tumbling(&ticks(0..25)));
    let [late, dead] = ["windows.late", "dead-letters"].map(|suffix| team.made(suffix).rows());
    assert!(matches!(&late[..], [row] if row["key"] == "slow"), "{late:?}");
    assert!(matches!(&dead[..], [row] if row.to_string().contains("no record")), "{dead:?}");
}
