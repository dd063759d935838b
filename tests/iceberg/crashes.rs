//! Every row once, whatever becomes of the process and its state.

use std::fs;

use mullion_harness::{Signal, events};
use serde_json::json;

use crate::rig::{COMMITTED, EVERY, Lake, STATE, commit};

/// Leaves a state whose last checkpoint holds one row that the table does not have.
fn crash_with_a_row_waiting() -> Lake {
    let lake = Lake::with("commit_every = '1h'");
    lake.crash_with_waiting(events(&[("waiting", 0, 1.0)]));
    lake
}

#[test]
fn appended_rows_come_once_however_often_the_run_is_killed() {
    let lake = Lake::with(&format!("{EVERY}\nupkeep = {{ keep_snapshots = 3, compact_at = 2 }}"));
    let records: Vec<_> = (0..20_000).map(|number| ("a", number, number as f64)).collect();
    lake.scratch.write("in.jsonl", events(&records));
    let resume = || {
        lake.mullion(&["run", "pipeline.toml", "--checkpoint-every", "1ms", "--batch-size", "20"]).args(STATE)
    };
    let mut killed = 0;
    for round in 0..9 {
        let mut run = resume().spawn();
        // At each stage of a commit: a new staged file, a new data file, and the catalog's change.
        let folder = ["staging", "data"].get(round % 3);
        let before = folder.map(|folder| lake.files(folder)).unwrap_or_default();
        run.wait_until("a moment to kill it", |run| match folder {
            _ if run.stderr().contains("finished") => true,
            Some(folder) => lake.files(folder).iter().any(|file| !before.contains(file)),
            None => run.stderr().contains(COMMITTED),
        });
        killed += usize::from(run.end_with(Signal::KILL).code.is_none());
    }
    assert!(killed > 0, "no run lasted long enough to be killed");
    resume().run().succeeded();
    let mut values: Vec<f64> =
        lake.read(json!({})).iter().map(|row| row["value"].as_f64().unwrap()).collect();
    values.sort_by(f64::total_cmp);
    assert!(values.iter().eq(records.iter().map(|record| &record.2)), "the table has {} rows", values.len());
    assert_eq!(lake.files("staging"), [""; 0]);
}

#[test]
fn rows_that_waited_at_a_crash_are_delivered_once() {
    let lake = crash_with_a_row_waiting();
    lake.scratch.copy_folder("state", "at-the-crash");
    lake.live().args(STATE).run().succeeded();
    // As after a second crash, between the commit and the checkpoint that records it.
    lake.scratch.copy_folder("at-the-crash", "state");
    lake.live().args(STATE).run().exited(0, &["a commit in doubt has happened"]);
    assert_eq!(lake.columns(&["key"]), json!([["waiting"]]));
    lake.assert_tidy();
}

#[test]
fn a_state_that_cannot_learn_what_the_table_has_stops() {
    let lake = crash_with_a_row_waiting();
    lake.scratch.copy_folder("state", "stale");
    lake.live().args(STATE).spawn().feed(events(&[("later", 0, 1.0)])).finish().succeeded();
    lake.live().args(["--state", "stale"]).run().exited(1, &["cannot learn whether it has", "help:"]);
    assert_eq!(lake.columns(&["key"]), json!([["later"], ["waiting"]]));
}

#[test]
fn waiting_rows_are_not_given_up_when_their_table_or_their_file_is_gone() {
    let lake = crash_with_a_row_waiting();
    fs::remove_dir_all(lake.scratch.path("warehouse/db/rows/staging")).unwrap();
    lake.live().args(STATE).run().exited(1, &["is gone, and held rows that the table does not have"]);
    lake.call("drop", json!({}));
    lake.live().args(STATE).run().exited(1, &["holds rows for another table, or for one that was dropped"]);
}

#[test]
fn output_is_written_after_the_state_is_deleted_imported_or_restored() {
    let lake = Lake::with(EVERY);
    let write = |keys: &[&str]| {
        let mut run = lake.live().args(STATE).spawn();
        keys.iter().for_each(|key| commit(&mut run, &[(key, 0, 1.0)]));
        run.end_with(Signal::TERM).succeeded();
    };
    write(&["1 first"]);
    lake.mullion(&["state", "export", "state", "backup"]).run().succeeded();
    lake.scratch.copy_folder("state", "copy");
    write(&["2 more", "3 more"]);

    lake.scratch.copy_folder("copy", "state");
    write(&["4 restored"]);
    fs::remove_dir_all(lake.scratch.path("state")).unwrap();
    write(&["5 deleted"]);
    fs::remove_dir_all(lake.scratch.path("state")).unwrap();
    lake.mullion(&["state", "import", "backup", "state"]).run().succeeded();
    write(&["6 imported"]);
    let keys = json!([["1 first"], ["2 more"], ["3 more"], ["4 restored"], ["5 deleted"], ["6 imported"]]);
    assert_eq!(lake.columns(&["key"]), keys);
}

#[test]
fn a_finished_run_adds_nothing() {
    let lake = Lake::with("");
    lake.on(&[("a", 0, 1.0)]).args(STATE).run().succeeded();
    lake.mullion(&["run", "pipeline.toml"]).args(STATE).run().succeeded();
    assert_eq!(lake.describe()["operations"], json!(["append"]));
}
