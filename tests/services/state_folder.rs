//! Faults of the disk and the state. Each stops the run with its cause, and once that is mended the run goes
//! on from its last checkpoint.

use std::fs;
use std::path::{Path, PathBuf};

use mullion_harness::Signal;
use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::rig::Job;
use crate::rig::events::{Event, assert_each_once, json_lines, traffic, tumbling};

fn events() -> Vec<Event> {
    traffic(5, 5000, 200)
}

/// A job that has read the first half of the events, and has windows open.
fn halfway() -> Job {
    let job = Job::new(2);
    job.input.spread(&events()[..2500]);
    job.run();
    job
}

#[track_caller]
fn assert_ends_right(job: &Job) {
    job.input.spread(&events()[2500..]);
    job.input.close_windows();
    job.run();
    assert_each_once(&job.rows("windows"), &tumbling(&events()));
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

#[test]
fn a_full_disk_is_named_whether_the_state_or_an_output_meets_it() {
    let job = halfway();
    let events = events();
    let sender = job.input.producer(&[]);
    for (place, interval) in [("state", "100ms"), (".jsonl", "1h")] {
        let before = job.scratch.read("state/checkpoint");
        let mut running = job.command("state").args(["--checkpoint-every", interval]).spawn();
        running.wait_until("the first checkpoint", |_| job.scratch.read("state/checkpoint") != before);
        let no_room = Rlimit { current: Some(1), maximum: Some(1) };
        prlimit(Pid::from_raw(running.id() as i32), Resource::Fsize, no_room).unwrap();
        // A tombstone moves the position and writes no row.
        match place {
            "state" => sender.message(0, None, None).flush(),
            _ => sender.spread(&events[2500..]).flush(),
        };
        running.wait().exited(1, &[place, "File too large"]);
    }
    job.input.close_windows();
    job.run();
    assert_each_once(&job.rows("windows"), &tumbling(&events));
    assert_eq!(job.values().len(), events.len() + 2);
}

#[test]
fn damage_to_any_file_of_the_state_is_named_or_does_no_harm() {
    let job = halfway();
    job.input.spread(&events()[2500..]);
    job.input.close_windows();
    let read_all = || -> Vec<_> {
        files(&job.scratch.path("")).into_iter().map(|path| (fs::read(&path).unwrap(), path)).collect()
    };
    let sound = read_all();
    let expected = tumbling(&events());

    let scramble = |path: &Path| {
        let mut bytes = fs::read(path).unwrap();
        // A journal is padded with zeros.
        let used = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        bytes[used / 2..used].iter_mut().take(64).for_each(|byte| *byte ^= 0x55);
        fs::write(path, bytes).unwrap();
    };
    let remove = |path: &Path| fs::remove_file(path).unwrap();
    let mut stops = 0;
    for (content, file) in
        sound.iter().filter(|(bytes, path)| !bytes.is_empty() && path.starts_with(job.scratch.path("state")))
    {
        for damage in [&scramble as &dyn Fn(&Path), &remove] {
            fs::remove_dir_all(job.scratch.path("state")).unwrap();
            sound.iter().for_each(|(bytes, path)| _ = job.scratch.write(path, bytes));
            damage(file);
            let mut running = job.start();
            mullion_harness::wait_until("an outcome", || {
                running.has_ended() || job.rows("windows").len() >= expected.len()
            });
            let ended = running.end_with(Signal::TERM);
            if ended.code != Some(0) {
                assert!(
                    ended.code == Some(1) && ended.stderr.contains("damaged"),
                    "{file:?}: {}",
                    ended.stderr
                );
                stops += 1;
                // The attempt has made nothing worse.
                fs::write(file, content).unwrap();
                job.start().wait_until("all windows", |_| job.rows("windows").len() >= expected.len());
            }
            assert_each_once(&job.rows("windows"), &expected);
        }
    }
    assert!(stops >= 4, "only {stops} kinds of damage were noticed");
}

#[test]
fn a_newer_format_is_named_and_left_untouched() {
    let job = halfway();
    let format = job.scratch.read("state/format");
    job.scratch.write("state/format", format.replace('1', "99"));
    let contents = || {
        files(&job.scratch.path("state")).into_iter().map(|path| fs::read(path).unwrap()).collect::<Vec<_>>()
    };
    let before = contents();
    job.start().wait().exited(1, &["format 99", "newer"]);
    assert!(contents() == before);

    job.scratch.write("state/format", format);
    assert_ends_right(&job);
}

#[test]
fn a_key_that_no_longer_fits_the_state_is_named() {
    let mut job = halfway();
    job.key = "tag";
    job.start().wait().exited(2, &["windows", "key", "tag"]);
    job.key = "key";
    assert_ends_right(&job);
}

#[test]
fn a_second_process_is_turned_away_and_the_first_goes_on() {
    let job = halfway();
    let mut first = job.start();
    first.wait_for_log("running");
    job.start().wait().exited(1, &["in use by another process"]);
    job.scratch
        .mullion(["state", "export", "state", "backup"])
        .run()
        .exited(1, &["in use by another process"]);
    job.input.spread(&events()[2500..]);
    job.input.close_windows();
    _ = job.finish(first);
    assert_each_once(&job.rows("windows"), &tumbling(&events()));
}

#[test]
fn an_import_goes_on_from_the_exported_offsets_and_windows() {
    let job = halfway();
    job.scratch.mullion(["state", "export", "state", "backup"]).run().succeeded();
    let early = job.rows("windows");
    for name in ["windows.jsonl", "records.jsonl"] {
        fs::remove_file(job.scratch.path(name)).unwrap();
    }
    fs::remove_dir_all(job.scratch.path("state")).unwrap();

    let backup = fs::read(job.scratch.path("backup")).unwrap();
    job.scratch.write("cut", &backup[..backup.len() - 10]);
    job.scratch.mullion(["state", "import", "cut", "state"]).run().exited(1, &["damaged or cut short"]);
    job.scratch.mullion(["state", "import", "backup", "state"]).run().succeeded();
    job.input.spread(&events()[2500..]);
    job.input.close_windows();
    _ = job.finish(job.command("state").args(["--workers", "3", "--checkpoint-every", "100ms"]).spawn());
    assert_each_once(&[early, job.rows("windows")].concat(), &tumbling(&events()));
    assert_eq!(job.values().len(), 2502);
}

#[test]
fn a_changed_input_file_is_named() {
    let job = Job::new(1);
    let (events, whole) = (events(), json_lines(&events()));
    let run = || job.command("state").args(["--input", "events.jsonl"]).run();
    job.scratch.write("events.jsonl", &whole);
    run().succeeded();

    for changed in [json_lines(&events[1..]), json_lines(&events[..100]), whole.replacen("\"k", "\"x", 1)] {
        job.scratch.write("events.jsonl", changed);
        run().exited(1, &["events.jsonl"]);
    }
    job.scratch.write("events.jsonl", &whole);
    run().succeeded();
    assert_each_once(&job.rows("windows"), &tumbling(&events));
}
