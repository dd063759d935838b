//! `kill -9`, over and over.
//!
//! Chance alone would seldom hit a checkpoint, so most kills are aimed: they freeze the process at random moments
//! until it is found where it should die. `CRASH_SEED` picks other events, settings and delays.

use std::fs;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use mullion_harness::{Mullion, Running, Signal, assert_same_table, final_table};

use crate::rig::events::{assert_each_once, json_lines, sessions, sliding, traffic};
use crate::rig::{Hashes, Job};

const KILLS: usize = 40;
const STEPS: [&str; 2] = ["windows", "visits"];

#[derive(Clone, Copy, Debug)]
enum Moment {
    /// Any time from the process's start, so also while it restores its state and completes a commit.
    Chance,
    /// Rows are in the file, and no checkpoint is being written.
    BetweenCheckpoints,
    /// A checkpoint has begun, and is not yet installed.
    InCheckpoint,
    /// The first messages of a transaction have reached the broker.
    InTransaction,
}

#[test]
fn kafka_file_and_redis_outputs_equal_an_undisturbed_runs() {
    let (mut job, mut random) = sliding_and_sessions();
    let redis = Hashes::shared();
    let outputs = STEPS.map(|step| job.kafka_sink(step, 2));
    let prefix = job.redis_sink(&redis.url, "{key}");
    let events = traffic(random.u64(..), KILLS * 2500, 1000);
    let (sender, observer) = (job.input.producer(&[]), outputs[0].observer("none"));

    let moments = [Moment::InTransaction, Moment::Chance, Moment::InCheckpoint, Moment::BetweenCheckpoints];
    for (load, moment) in events.chunks(2500).zip(moments.into_iter().cycle()) {
        let interval = match moment {
            Moment::BetweenCheckpoints => "1h".into(),
            _ => format!("{}ms", random.u32(20..200)),
        };
        let mut running =
            vary(job.command("state"), &mut random).args(["--checkpoint-every", &interval]).spawn();
        if let Moment::Chance = moment {
            sender.spread(load).flush();
            sleep(Duration::from_millis(random.u64(..600)));
        } else {
            // Only a record of this round shows that the restart is over.
            let marker = format!("\"ts\":\"{}\"", iso(load[0].ts));
            sender.spread(&load[..30]).flush();
            running
                .wait_until("it to resume", |_| tail(&job.scratch.path("records.jsonl")).contains(&marker));
            let (written, length) = (observer.written(), size(&job.scratch.path("windows.jsonl")));
            sender.spread(&load[30..]).flush();
            if let Moment::InTransaction = moment {
                pounce(&mut running, || observer.written() > written);
            } else {
                pounce(&mut running, || size(&job.scratch.path("windows.jsonl")) > length);
            }
            match moment {
                Moment::BetweenCheckpoints => freeze_where(&mut running, false, &mut random, || ()),
                // A tombstone calls for another checkpoint and adds no row.
                Moment::InCheckpoint => {
                    freeze_where(&mut running, true, &mut random, || _ = sender.message(0, None, None));
                }
                _ => {}
            }
        }
        kill(running);
    }
    job.input.close_windows();
    job.run();

    job.scratch.write("events.jsonl", json_lines(&events));
    job.command("calm-state").args(["--input", "events.jsonl", "--output", "calm"]).run().succeeded();
    let plain = [sliding(&events, 60_000, 20_000), sessions(&events, 8_000)];
    for ((step, output), plain) in STEPS.iter().zip(&outputs).zip(&plain) {
        let undisturbed = final_table(&job.rows(&format!("calm/{step}")), &["key"]);
        assert_same_table(&undisturbed, plain);
        assert_each_once(&job.rows(step), &undisturbed);
        assert_each_once(&output.rows(), &undisturbed);
    }
    assert_eq!((job.rows("records").len(), job.rows("late").len()), (events.len() + 3, 0));
    assert!(outputs[0].read("read_uncommitted").len() > plain[0].len(), "no kill landed in a transaction");

    let hashes = redis.all(&prefix);
    // Later windows of a key overwrite earlier ones here too.
    let newest: std::collections::BTreeMap<_, _> =
        plain[0].iter().map(|((key, _, end), row)| (&key[0], (end, row))).collect();
    assert_eq!(hashes.len(), newest.len());
    for (key, (end, row)) in newest {
        assert_eq!(
            (&hashes[key]["window_end"], &hashes[key]["count"]),
            (&end.to_string(), &row["count"].to_string())
        );
    }
}

#[test]
fn a_run_over_a_file_with_late_records_ends_as_an_undisturbed_one() {
    let (mut job, mut random) = sliding_and_sessions();
    (job.watermark, job.lateness) = ("delay = '1s'\nidle = 'off'\nmax_ahead = 'off'", "30s");
    let mut events = traffic(random.u64(..), 150_000, 1000);
    events.iter_mut().step_by(20).for_each(|event| event.ts -= random.i64(0..150_000));
    job.scratch.write("events.jsonl", json_lines(&events));
    let run = |name: &str| {
        job.command(&format!("{name}-state")).args(["--input", "events.jsonl", "--output", name])
    };
    run("calm").run().succeeded();

    // The last of these lengths is reached while the end of the input closes the windows.
    let whole = size(&job.scratch.path("calm/windows.jsonl"));
    let mut kills = 0;
    for length in (1..=15).map(|part| whole / 1000 * (part * 66 + 5)) {
        let mut running = vary(run("rough"), &mut random).args(["--checkpoint-every", "5ms"]).spawn();
        while !running.has_ended() && size(&job.scratch.path("rough/windows.jsonl")) < length {
            sleep(Duration::from_micros(200));
        }
        let ended = running.end_with(Signal::KILL);
        assert!(matches!(ended.code, None | Some(0)), "{}", ended.stderr);
        kills += usize::from(ended.code.is_none());
    }
    run("rough").run().succeeded();
    assert!(kills >= 5, "only {kills} kills landed");

    for step in STEPS {
        let [calm, rough] = ["calm", "rough"].map(|name| job.rows(&format!("{name}/{step}")));
        assert_same_table(&final_table(&rough, &["key"]), &final_table(&calm, &["key"]));
        let distinct: std::collections::HashSet<_> = rough.iter().map(|row| row.to_string()).collect();
        assert_eq!(distinct.len(), rough.len(), "some rows come twice");

        let [calm, rough] = ["calm", "rough"].map(|name| {
            let mut late: Vec<_> =
                job.scratch.read(format!("{name}/{step}.late.jsonl")).lines().map(String::from).collect();
            late.sort_unstable();
            late
        });
        assert!(
            !calm.is_empty() && calm == rough,
            "{} late records, and {} expected",
            rough.len(),
            calm.len()
        );
    }
}

fn sliding_and_sessions() -> (Job, Rng) {
    let seed = std::env::var("CRASH_SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut job = Job::new(3);
    job.window = "use = 'sliding', size = '60s', slide = '20s'";
    job.more =
        "[steps.visits]\nkey = ['key']\nwindow = { use = 'session', gap = '8s' }\nallowed_lateness = '30s'\n\
                aggregate = { use = 'stats', field = 'value' }\n"
            .into();
    job.sink("visits", "visits", "type = 'file'\npath = 'visits.jsonl'");
    (job, Rng::with_seed(seed))
}

fn vary(run: Mullion, random: &mut Rng) -> Mullion {
    let memory = if random.u8(..3) == 0 { "64KiB" } else { "1GiB" };
    let (workers, batch) = (random.u8(1..=4).to_string(), random.u32(100..3000).to_string());
    run.args(["--workers", &workers, "--batch-size", &batch, "--memory", memory])
}

/// Returns the instant that `sign` holds: the harness's own waits are too leisurely to hit a checkpoint.
fn pounce(running: &mut Running, mut sign: impl FnMut() -> bool) {
    let start = Instant::now();
    while !sign() {
        assert!(
            !running.has_ended() && start.elapsed().as_secs() < 180,
            "no sign came:\n{}",
            running.stderr()
        );
        sleep(Duration::from_micros(100));
    }
}

/// Leaves the process frozen in a checkpoint, or between two. `nudge` comes before each try.
fn freeze_where(running: &mut Running, in_checkpoint: bool, random: &mut Rng, nudge: impl Fn()) {
    let (id, start) = (running.id(), Instant::now());
    let is_there = || has_thread(id, "checkpoint") == in_checkpoint;
    loop {
        assert!(start.elapsed().as_secs() < 180, "it was never found there:\n{}", running.stderr());
        nudge();
        let since = Instant::now();
        pounce(running, || is_there() || since.elapsed().as_millis() > 300);
        sleep(Duration::from_micros(random.u64(..4000)));
        running.signal(Signal::STOP);
        if is_there() {
            return;
        }
        running.signal(Signal::CONT);
    }
}

fn has_thread(process: u32, name: &str) -> bool {
    let mut threads = fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    threads.any(|thread| fs::read_to_string(thread.path().join("comm")).is_ok_and(|own| own.trim() == name))
}

#[track_caller]
fn kill(mut running: Running) {
    let ended = running.end_with(Signal::KILL);
    assert_eq!(ended.code, None, "it ended before the kill:\n{}", ended.stderr);
}

fn size(file: &Path) -> u64 {
    file.metadata().map_or(0, |metadata| metadata.len())
}

fn tail(file: &Path) -> String {
    let bytes = fs::read(file).unwrap_or_default();
    String::from_utf8_lossy(&bytes[bytes.len().saturating_sub(2 << 20)..]).into()
}

fn iso(millis: i64) -> String {
    format!("1970-01-01T00:{:02}:{:02}.{:03}Z", millis / 60_000, millis / 1000 % 60, millis % 1000)
}
