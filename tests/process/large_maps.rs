//! A large map is stored as a log of its changes.

use mullion_harness::{Daemon, Signal};

use crate::model::{Guest, REPORT};
use crate::rig::{Record, assert_rows, by_key, folder, guest_step, record, resume, send, stream};

/// Takes a checkpoint by way of a swap that changes nothing of note, and returns its size.
fn checkpoint(daemon: &Daemon, marker: usize) -> u64 {
    daemon.ask(["swap", "tally", "--set", &format!("marker={marker}")]).succeeded();
    daemon.status()["checkpoint"]["bytes"].as_u64().unwrap()
}

#[test]
fn a_checkpoint_writes_only_the_entries_that_changed() {
    let scratch = folder(&guest_step("tally", "entry_bytes = 1000"), &[]);
    let mut daemon = resume(&scratch, &["--checkpoint-every", "1h"]);
    send(&mut daemon, &vec![record("hot", 1000, 1.0); 5000]);
    assert!(checkpoint(&daemon, 1) > 5_000_000);
    send(&mut daemon, &vec![record("hot", 1000, 1.0); 100]);
    let bytes = checkpoint(&daemon, 2);
    assert!((100_000..200_000).contains(&bytes), "{bytes} bytes");
    drop(daemon.end_with(Signal::KILL));

    let mut daemon = resume(&scratch, &[]);
    assert_eq!(daemon.ask(["state", "get", "tally", "hot"]).succeeded().rows()[0]["_entries"], 5100);
    daemon.finish().succeeded();
}

/// The map grows, turns over, is cleared by `ttl`, and grows again.
#[test]
fn it_is_the_same_after_each_of_many_crashes() {
    let spell = |start: i64, len| {
        stream(start as u64, len, 1)
            .into_iter()
            .map(move |Record(key, time, value)| Record(key, start + time, value))
    };
    let records: Vec<Record> = spell(0, 900).chain(spell(100_000, 300)).collect();
    let guest = Guest { timer: 400, ttl: Some(1000), ..Guest::default() };
    let scratch = folder(&guest.step("tally", ", entry_bytes = 200"), &[]);
    for (life, records) in records.chunks(240).enumerate() {
        let mut daemon = resume(&scratch, &[]);
        for (part, records) in records.chunks(60).enumerate() {
            send(&mut daemon, records);
            checkpoint(&daemon, 10 * life + part);
        }
        drop(daemon.end_with(Signal::KILL));
    }
    resume(&scratch, &[]).finish().succeeded();
    assert_rows(&by_key(&scratch, "tally", REPORT), &guest.reports(&records, |_| false), guest);
}
