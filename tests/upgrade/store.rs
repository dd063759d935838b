//! A store that has outgrown its journal.

use std::collections::BTreeMap;
use std::path::Path;

use mullion_harness::{SOURCE, Scratch, Signal, events};

use crate::released;

const KEYS: usize = 12_000;
const STEPS: &str = "
[steps.hours]
key = ['key']
window = { use = 'tumbling', size = '1h' }
aggregate = { use = 'stats', field = 'value' }

[steps.visits]
key = ['key']
window = { use = 'session', gap = '1h' }
aggregate = { use = 'stats', field = 'value' }

[steps.firsts]
key = ['key']
process = { use = 'dedupe', within = '1h' }
";

/// How many of a store's keyspaces have table files.
fn spaces_with_tables(store: &Path) -> usize {
    let has_tables =
        |space: &Path| space.join("tables").read_dir().is_ok_and(|mut files| files.next().is_some());
    // The first keyspace is the store's own list of the others.
    let spaces = store.join("keyspaces").read_dir().unwrap().map(|space| space.unwrap().path());
    spaces.filter(|space| !space.ends_with("0") && has_tables(space)).count()
}

#[test]
#[ignore = "scripts/upgrade runs it"]
fn table_files_and_their_export_hold_every_key() {
    let (scratch, mut random) = (Scratch::new(), fastrand::Rng::with_seed(1));
    scratch.write("pipeline.toml", [SOURCE, STEPS].concat());
    // Long keys that do not compress fill a store soon.
    let keys = Vec::from_iter((0..KEYS).map(|_| String::from_iter((0..2000).map(|_| random.alphanumeric()))));
    let round = |second, factor| {
        events(&Vec::from_iter(
            keys.iter().zip(0..).map(|(key, number)| (&**key, second, f64::from(factor * number))),
        ))
    };
    let run = |state: &str| {
        let run =
            ["run", "pipeline.toml", "--input", "-", "--memory", "16MiB", "--checkpoint-every", "100ms"];
        scratch.mullion(run).args(["--state", state, "--output", &format!("{state}-rows")])
    };
    let mut old = run("state").run_by(&released()).daemon();
    old.feed(round(1, 1));
    old.wait_for_records(KEYS as u64);
    old.wait_until("table files", |_| spaces_with_tables(&scratch.path("state/store")) == 2);
    // A swap is answered once a checkpoint holds it, and so all that came before.
    old.command(["swap", "firsts", "--set", "within=2h"]).run_by(&released()).run().succeeded();
    assert_eq!(old.end_with(Signal::KILL).code, None);

    scratch.copy_folder("state", "copy");
    scratch.mullion(["state", "export", "copy", "backup"]).run_by(&released()).run().succeeded();
    scratch.mullion(["state", "import", "backup", "imported"]).run().succeeded();

    let expected =
        BTreeMap::from_iter(keys.iter().zip(0..).map(|(key, number)| (&**key, f64::from(3 * number))));
    for (state, firsts) in [("state", KEYS), ("imported", 0)] {
        run(state).spawn().feed(round(2, 2)).finish().succeeded();
        let rows = |step| scratch.rows(format!("{state}-rows/{step}.jsonl"));
        for rows in ["hours", "visits"].map(rows) {
            let sums =
                rows.iter().map(|row| (row["key"].as_str().unwrap(), row["sum_value"].as_f64().unwrap()));
            assert!(rows.len() == KEYS && BTreeMap::from_iter(sums) == expected, "wrong sums from {state}");
        }
        assert_eq!(rows("firsts").len(), firsts, "`dedupe` has forgotten keys in {state}");
    }
}
