//! Watermarks on a topic: silent partitions, slow sinks, replays and wrong clocks.

use std::thread::sleep;
use std::time::{Duration, SystemTime};

use mullion_harness::assert_same_table;

use crate::rig::events::{Event, assert_each_once, ticks, traffic, tumbling};
use crate::rig::{Hashes, Instance, Job, unique};

/// Several times the `idle` of these tests.
const LONG_AFTER_IDLE: Duration = Duration::from_secs(3);
const DAY: i64 = 86_400_000;

#[test]
fn a_partition_that_is_never_written_holds_windows_only_until_it_is_idle() {
    let mut job = Job::new(2);
    job.input.send(0, &ticks(0..25));
    job.run();
    assert_eq!(job.rows("windows").len(), 0);

    job.watermark = "delay = '1s'\nidle = '500ms'";
    let mut running = job.start();
    job.input.send(0, &ticks(25..26));
    running.wait_until("two windows", |_| job.windows().len() >= 2);
    _ = job.finish(running);
    assert_each_once(&job.rows("windows"), &tumbling(&ticks(0..20)));
}

#[test]
fn partitions_whose_messages_give_no_rows_go_idle_however_busy_they_are() {
    let mut job = Job::new(4);
    job.watermark = "delay = '1s'\nidle = '2s'";
    job.input.send(0, &ticks(0..25));
    let sender = job.input.producer(&[]);
    let aborter = job.input.producer(&[("transactional.id", &unique("sender"))]).init();
    let mut running = job.start();
    running.wait_until("two windows", |_| {
        sender.message(1, None, None).message(2, Some(b"{not json"), None).flush();
        aborter.begin().events(3, &ticks(0..1)).abort();
        sleep(Duration::from_millis(200));
        job.windows().len() >= 2
    });
    _ = job.finish(running);
    assert_each_once(&job.rows("windows"), &tumbling(&ticks(0..20)));
}

#[test]
fn the_last_windows_close_when_traffic_stops_only_with_advance_when_idle() {
    let mut job = Job::new(2);
    let events = [Event::new("a", 9_800, 1), Event::new("b", 9_900, 2)];
    job.watermark = "idle = '500ms'";
    job.input.spread(&events);
    let mut running = job.start();
    job.catch_up(&mut running);
    sleep(LONG_AFTER_IDLE);
    _ = job.finish(running);
    assert_eq!(job.rows("windows").len(), 0);

    job.watermark = "idle = '500ms'\nadvance_when_idle = true";
    job.start().wait_until("both windows", |_| job.windows().len() == 2);
    assert_each_once(&job.rows("windows"), &tumbling(&events));
}

#[test]
fn a_partition_that_a_slow_sink_keeps_unread_is_not_idle() {
    let instance = Instance::up(&["redis"]);
    let redis = Hashes { url: instance.redis_url() };
    let mut job = Job::new(3);
    job.watermark = "delay = '1s'\nidle = '500ms'\nadvance_when_idle = true";
    job.redis_sink(&redis.url, "{key}");
    let events = traffic(1, 90_000, 100);
    job.input.spread(&events);
    job.input.close_windows();

    redis.call::<()>(&["CONFIG", "SET", "maxmemory", "1"]);
    let mut running = job.command("state").args(["--batch-size", "100", "--checkpoint-every", "1s"]).spawn();
    running.wait_for_log("OOM");
    sleep(LONG_AFTER_IDLE);
    assert!(job.values().len() < events.len() / 2, "the sink did not hold the source back");
    redis.call::<()>(&["CONFIG", "SET", "maxmemory", "0"]);
    _ = job.finish(running);
    assert_eq!(job.rows("late").len(), 0);
    let mut windows = job.rows("windows");
    windows.retain(|row| row["key"] != "end");
    assert_each_once(&windows, &tumbling(&events));
}

#[test]
fn a_partition_that_waits_for_an_open_transaction_is_not_idle() {
    let mut job = Job::new(2);
    job.watermark = "idle = '500ms'";
    let sender = job.input.producer(&[("transactional.id", &unique("sender"))]).init();
    sender.begin().events(0, &ticks(0..5)).flush();
    job.input.send(1, &ticks(5..31));
    let mut running = job.start();
    running.wait_for_log("running");
    sleep(LONG_AFTER_IDLE);
    sender.commit();
    running.wait_until("three windows", |_| job.windows().len() >= 3);
    assert_same_table(&job.windows(), &tumbling(&ticks(0..30)));
}

#[test]
fn a_partition_that_is_days_ahead_waits_its_turn_and_makes_nothing_late() {
    let job = Job::new(2);
    let behind = traffic(2, 60_000, 50);
    let ahead: Vec<_> =
        behind.iter().map(|event| Event::new("ahead", event.ts + 3 * DAY, event.value)).collect();
    job.input.send(0, &ahead);
    job.input.send(1, &behind);
    job.input.close_windows();
    _ = job.finish(job.command("state").args(["--batch-size", "500", "--checkpoint-every", "100ms"]).spawn());

    assert_eq!(job.rows("late").len(), 0);
    assert_each_once(&job.rows("windows"), &tumbling(&[behind, ahead].concat()));
    // What is read early stays in the state, so this is what keeps memory flat.
    let records = job.rows("records");
    let last_behind = records.iter().rposition(|row| row["key"].as_str().unwrap().starts_with('k')).unwrap();
    let read_early = records[..last_behind].iter().filter(|row| row["key"] == "ahead").count();
    assert!(read_early <= 6_000, "{read_early} records were read days early");
}

#[test]
fn a_clock_that_is_ahead_or_counts_microseconds_gives_a_dead_letter_with_a_hint() {
    let job = Job::new(1);
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64;
    let start = now - now % 10_000 - 600_000;
    let good = [Event::new("a", start, 1), Event::new("a", start + 1, 2)];
    let (day_ahead, micros) = (Event::new("a", now + DAY, 100), Event::new("a", start * 1000, 200));
    job.input.send(
        0,
        &[good[0].clone(), day_ahead, micros, good[1].clone(), Event::new("end", start + 60_000, 0)],
    );
    job.run();

    assert_each_once(&job.rows("windows"), &tumbling(&good));
    let mut dead = job.rows("dead");
    dead.sort_by_key(|letter| letter["offset"].as_i64());
    let reasons: Vec<_> = dead.iter().map(|letter| letter["reason"].as_str().unwrap()).collect();
    assert!(
        matches!(reasons[..], [ahead, micros] if ahead.contains("max_ahead") && micros.contains("unit")),
        "{reasons:?}"
    );
}

#[test]
fn a_message_timestamp_in_seconds_is_blamed_with_a_way_out_and_a_missing_one_does_no_harm() {
    let mut job = Job::new(1);
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64;
    let sender = job.input.producer(&[]);
    // In Kafka, -1 stands for no timestamp.
    for (value, sent_at) in [(1, now / 1000), (2, -1)] {
        sender.message(0, Some(Event::new("a", now, value).json().as_bytes()), Some(sent_at));
    }
    sender.flush();
    job.run();
    assert_eq!(job.values(), [2]);
    let [letter] = &job.rows("dead")[..] else { panic!("{:?}", job.rows("dead")) };
    let reason = letter["reason"].as_str().unwrap();
    for part in ["message's timestamp 1970-", "seconds", r#"`max_ahead = "off"`"#] {
        assert!(reason.contains(part), "{reason}");
    }

    job.watermark = "max_ahead = 'off'";
    sender.message(0, Some(Event::new("a", now, 3).json().as_bytes()), Some(now / 1000)).flush();
    job.run();
    assert_eq!(job.values(), [2, 3]);
}

#[test]
fn in_a_replay_now_is_when_the_message_was_sent() {
    let job = Job::new(1);
    let sender = job.input.producer(&[]);
    let sent_at = 100 * DAY;
    // Half an hour ahead is allowed but moves no watermark. Two hours ahead is a dead letter.
    for (ahead, value) in [(1_800_000, 1), (7_200_000, 2), (0, 3)] {
        sender.message(0, Some(Event::new("a", sent_at + ahead, value).json().as_bytes()), Some(sent_at));
    }
    sender.flush();
    job.input.close_windows();
    job.run();
    assert_eq!((job.rows("late").len(), job.rows("dead").len()), (0, 1));
    assert_each_once(
        &job.rows("windows"),
        &tumbling(&[Event::new("a", sent_at + 1_800_000, 1), Event::new("a", sent_at, 3)]),
    );
}
