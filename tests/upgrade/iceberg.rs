//! The Iceberg sink's tables, staged files and commits in doubt.

use mullion_harness::{Running, Signal, events};
use serde_json::json;

use crate::lake::rig::{EVERY, LATEST, Lake, STATE, commit};
use crate::released;

/// Kills a run once a checkpoint holds records that are staged, and not in the table.
fn kill_with_rows_waiting(lake: &Lake, mut run: Running, records: &[(&str, i64, f64)]) {
    run.feed(events(records)).wait_until("staged rows", |_| !lake.files("staging").is_empty());
    let checkpoints = |run: &Running| run.stderr().matches("checkpoint complete").count();
    let before = checkpoints(&run);
    run.wait_until("their checkpoint", |run| checkpoints(run) > before + 1);
    assert_eq!(run.end_with(Signal::KILL).code, None);
}

#[test]
#[ignore = "scripts/upgrade runs it"]
fn staged_rows_reach_the_release_s_table_once() {
    let upkeep = "\npartition_by = ['day(ts)']\nupkeep = { keep_snapshots = 2, compact_at = 3 }";
    let appended = json!([["a", 1.0], ["a", 3.0], ["b", 2.0], ["b", 5.0], ["c", 4.0], ["d", 6.0]]);
    let upserted = json!([["a", 3.0], ["b", 5.0], ["c", 4.0], ["d", 6.0]]);
    for (settings, expected) in [(format!("{EVERY}{upkeep}"), appended), (LATEST.to_owned(), upserted)] {
        let lake = Lake::with(&settings);
        let old = || lake.live().args(STATE).run_by(&released()).spawn();
        let mut run = old();
        commit(&mut run, &[("a", 1, 1.0)]);
        commit(&mut run, &[("b", 2, 2.0)]);
        run.end_with(Signal::TERM).succeeded();
        lake.pipeline("", "source", &settings.replace("'0s'", "'1h'"));
        kill_with_rows_waiting(&lake, old(), &[("a", 3, 3.0), ("c", 4, 4.0)]);
        assert_eq!(lake.columns(&["key", "value"]), json!([["a", 1.0], ["b", 2.0]]));

        lake.pipeline("", "source", &settings);
        lake.live().args(STATE).spawn().feed(events(&[("b", 5, 5.0), ("d", 6, 6.0)])).finish().succeeded();
        assert_eq!(lake.columns(&["key", "value"]), expected);
        assert_eq!(lake.files("staging"), [""; 0]);
    }
}

#[test]
#[ignore = "scripts/upgrade runs it"]
fn a_commit_that_the_release_made_and_never_recorded_is_not_made_again() {
    let lake = Lake::with("commit_every = '1h'");
    let old = || lake.live().args(STATE).run_by(&released());
    kill_with_rows_waiting(&lake, old().spawn(), &[("waiting", 0, 1.0)]);
    lake.scratch.copy_folder("state", "at-the-kill");
    old().run().succeeded();
    lake.live().args(["--state", "at-the-kill"]).run().exited(0, &["a commit in doubt has happened"]);
    assert_eq!(lake.columns(&["key"]), json!([["waiting"]]));
}
