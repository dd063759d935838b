//! Values, maps, timers, held rows and whole windows outlive `kill -9`, and a change in the number of workers.

use mullion_harness::{Signal, wait_until};

use crate::built_ins::{STEPS, assert_built_ins};
use crate::functions::{assert_functions, steps};
use crate::model::REPORT;
use crate::order::guests;
use crate::rig::{assert_rows, by_key, folder, stream};

#[test]
fn a_run_that_is_killed_again_and_again_gives_every_row_once() {
    let records = stream(8, 8000, 30);
    let guest_steps = String::from_iter(guests().iter().map(|(name, guest)| guest.step(name, "")));
    let scratch = folder(&[STEPS, &steps(), &guest_steps].concat(), &records);
    let start = |workers: &str, batch_size: &str| {
        let args =
            ["run", "pipeline.toml", "--output", "out", "--state", "state", "--checkpoint-every", "10ms"];
        scratch.mullion(args).args(["--workers", workers, "--batch-size", batch_size])
    };
    // The first guest writes about this many bytes for each record.
    let records_written =
        || std::fs::metadata(scratch.path("out/guest0.jsonl")).map_or(0, |file| file.len() / 130);
    let mut kills = 0;
    for (workers, written) in [("2", 500), ("3", 1500), ("1", 2500), ("4", 3500)] {
        let mut running = start(workers, "2").spawn();
        wait_until("more rows", || running.has_ended() || records_written() > written);
        kills += usize::from(!running.has_ended());
        drop(running.end_with(Signal::KILL));
    }
    assert!(kills > 0, "the run was over before it could be killed");
    start("2", "300").run().succeeded();

    assert_built_ins(&scratch, &records, "the built-ins");
    assert_functions(&scratch, &records);
    for (name, guest) in guests() {
        assert_rows(&by_key(&scratch, &name, REPORT), &guest.reports(&records, |_| false), guest);
    }
}
