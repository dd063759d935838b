//! Makes the files of the format that this checkout writes. `README.md` says when.

use std::fs;

use fastrand::Rng;
use mullion_harness::{Scratch, Signal};
use serde_json::json;

use crate::fixture::{BUILT_INS, EVENTS_SEEN, Fixture, rebuilt, run, run_copy, send, tar};

const NEWEST: Fixture = Fixture("format-1");
const MADE: [&str; 4] = ["events.jsonl", "operators.tar.xz", "state.tar.xz", "state.export"];

/// Twelve hours from 2024-01-15T10:00Z, up to five minutes out of order. The state ends at 17:30, when that date is
/// over in Seoul. The flyer then lands in Los Angeles, where it is still that morning.
fn events() -> String {
    let mut random = Rng::with_seed(1);
    let event = |index: i64| {
        let key = ["flyer", "서울", "a:b"][random.usize(..3)];
        let has_landed = key == "flyer" && index >= 170;
        let zone = if has_landed || key == "a:b" { "America/Los_Angeles" } else { "Asia/Seoul" };
        let ts = 1_705_312_800_000 + index * 180_000 - random.i64(0..300_000);
        let value = if index == 60 { 666.0 } else { f64::from(random.u32(1..2000)) / 8.0 };
        format!("{}\n", json!({ "key": key, "ts": ts, "value": value, "zone": zone }))
    };
    (0..240).map(event).collect()
}

fn pack(scratch: &Scratch, archive: &str, members: &[&str]) {
    let flags = ["--sparse", "--sort=name", "--owner=0", "--group=0", "--numeric-owner"];
    tar(scratch, "-cJf", &scratch.path(archive), &[&flags[..], members].concat());
}

fn write_operators(scratch: &Scratch) {
    let read = |path| fs::read(path).expect("it was just built");
    let built_ins =
        BUILT_INS.map(|name| (name, mullion_sandbox::built_in(name).expect("it exists").to_vec()));
    let own = [
        ("aggregate", read(mullion_test_guests::aggregate())),
        ("process", read(mullion_test_guests::process())),
    ];
    let mut files = Vec::new();
    for (name, component) in built_ins.into_iter().chain(own) {
        files.push(format!("{name}.wasm"));
        scratch.write(format!("{name}.wasm"), component);
    }
    pack(scratch, "operators.tar.xz", &Vec::from_iter(files.iter().map(String::as_str)));
}

fn write_state(scratch: &Scratch) {
    scratch.write("next.wasm", rebuilt(&fs::read(scratch.path("aggregate.wasm")).expect("it was written")));
    let mut daemon = run(scratch).env("GAP", "600s").daemon();
    send(&mut daemon, scratch, 0..135);
    let version_2 = ["--set=state_version=2", "--set=migrates_from=[1]", "--set=migrates_back_to=[1]"];
    daemon.command(["swap", "swapped", "next.wasm"]).args(version_2).run().succeeded();
    send(&mut daemon, scratch, 135..147);
    daemon.end_with(Signal::TERM).succeeded();

    let mut daemon = run(scratch).daemon();
    send(&mut daemon, scratch, 147..EVENTS_SEEN);
    daemon.end_with(Signal::TERM).succeeded();
    assert_eq!(scratch.rows("out/alarms.jsonl").len(), 1, "the timer has fired: try on a quieter machine");

    let copy = NEWEST.claim_copy();
    run_copy(scratch).run().succeeded();
    fs::copy(&copy.path, scratch.path("copy.jsonl")).expect("the run wrote it");
    pack(scratch, "state.tar.xz", &["state", "out", "copy-state", "copy.jsonl"]);
    scratch.mullion(["state", "export", "state", "state.export"]).run().succeeded();
}

#[test]
#[ignore = "it writes into the repository"]
fn the_files_of_the_newest_format() {
    for name in MADE {
        assert!(!NEWEST.path(name).exists(), "{name} exists, and a released format is never made again");
    }
    let scratch = NEWEST.scratch(&["pipeline.toml", "copy.toml"]);
    scratch.write("events.jsonl", events());
    write_operators(&scratch);
    write_state(&scratch);
    for name in MADE {
        fs::write(NEWEST.path(name), fs::read(scratch.path(name)).unwrap()).unwrap();
    }
}
