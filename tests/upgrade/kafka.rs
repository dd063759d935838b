//! The Kafka source's positions, the Kafka sink's transactions and Redis's hashes.

use mullion_harness::{Signal, millis};

use crate::released;
use crate::services::events::{assert_each_once, ticks, traffic, tumbling};
use crate::services::{Hashes, Job};

#[test]
#[ignore = "scripts/upgrade runs it"]
fn a_run_that_was_killed_while_it_delivered_goes_on_with_each_row_once() {
    // Whether a kill finds a transaction open or just committed is chance.
    for seed in 0..4 {
        let (mut job, redis) = (Job::new(3), Hashes::shared());
        let (output, prefix) = (job.kafka_sink("windows", 2), job.redis_sink(&redis.url, "{key}"));
        let (events, observer) = (traffic(seed, 9000, 200), output.observer("none"));
        let mut old = job.command("state").args(["--checkpoint-every", "100ms"]).run_by(&released()).spawn();
        job.input.spread(&events[..3000]);
        job.catch_up(&mut old);
        let written = observer.written();
        job.input.spread(&events[3000..6000]);
        old.wait_until("a transaction's first messages", |_| observer.written() > written);
        assert_eq!(old.end_with(Signal::KILL).code, None);

        job.input.spread(&events[6000..]);
        job.input.close_windows();
        job.run();
        let expected = tumbling(&events);
        for rows in [output.rows(), job.rows("windows")] {
            assert_each_once(&rows, &expected);
            assert!(rows.iter().all(|row| row["_partial"].is_null()), "an upgrade loses no record");
        }
        assert_eq!(job.rows("records").len(), events.len() + 3);
        let newest =
            std::collections::BTreeMap::from_iter(expected.iter().map(|((key, ..), row)| (&key[0], row)));
        let hashes = redis.all(&prefix);
        assert!(newest.iter().all(|(&key, row)| hashes[key]["count"].parse().ok() == row["count"].as_u64()));
    }
}

#[test]
#[ignore = "scripts/upgrade runs it"]
fn a_gap_and_a_new_step_are_judged_by_what_the_release_had_read() {
    let mut job = Job::new(1);
    job.input.send(0, &ticks(0..21));
    _ = job.finish(job.command("state").args(["--checkpoint-every", "100ms"]).run_by(&released()).spawn());

    job.more = "[steps.added]\nkey = ['key']\nwindow = { use = 'tumbling', size = '10s' }\n\
                aggregate = { use = 'stats', field = 'value' }\n"
        .into();
    job.sink("added", "added", "type = 'file'\npath = 'added.jsonl'");
    job.input.send(0, &ticks(21..55));
    job.run();
    job.input.send(0, &ticks(55..75));
    job.input.delete_before(57);
    job.input.close_windows();
    _ = job.finish(job.command("state").args(["--accept-gap", "--checkpoint-every", "100ms"]).spawn());

    let counts = |file| {
        let rows = job.rows(file);
        Vec::from_iter(rows.iter().map(|row| (row["count"].as_i64().unwrap(), row["_partial"] == true)))
    };
    let since = [(10, false), (10, false), (8, true), (10, false), (5, false)];
    assert_eq!(counts("windows"), [&[(10, false); 3][..], &since].concat());
    assert_eq!(counts("added"), [&[(9, true)][..], &since].concat());
}

#[test]
#[ignore = "scripts/upgrade runs it"]
fn a_trial_goes_on_in_the_folder_that_the_release_gave_it() {
    let job = Job::new(1);
    drop(job.command("unused"));
    let trial =
        || job.scratch.mullion(["run", "pipeline.toml", "--output", "out", "--checkpoint-every", "100ms"]);
    job.input.send(0, &ticks(0..15));
    _ = job.finish(trial().run_by(&released()).spawn());
    // A run that started afresh would miss these.
    job.input.delete_before(15);
    job.input.send(0, &ticks(15..20));
    job.input.close_windows();
    let mut new = trial().spawn();
    new.wait_until("the second window", |_| job.rows("out/windows").len() == 2);
    new.end_with(Signal::TERM).succeeded();
    assert_each_once(&job.rows("out/windows"), &tumbling(&ticks(0..20)));
}

#[test]
#[ignore = "scripts/upgrade runs it"]
fn the_release_s_state_takes_a_second_source_and_a_union_by_apply() {
    let mut job = Job::new(2);
    let second = job.input.cluster.topic(1);
    let (events, others) = (traffic(1, 6000, 20), traffic(2, 6000, 20));
    let mut old = job.command("state").args(["--checkpoint-every", "100ms"]).run_by(&released()).spawn();
    job.input.spread(&events[..1500]);
    job.catch_up(&mut old);
    job.input.spread(&events[1500..2500]);
    assert_eq!(old.end_with(Signal::KILL).code, None);

    let mut new = job.daemon();
    job.catch_up(&mut new);
    second.spread(&others);
    job.more = format!(
        "input = 'source'\n\
         [sources.second]\n{}\nfields = {{ key = 'string', ts = 'timestamp', value = 'float' }}\n\
         watermark = {{ field = 'ts', delay = '1s', idle = 'off' }}\n\
         [steps.both]\ninput = ['source', 'second']\nkey = ['key']\n\
         window = {{ use = 'tumbling', size = '10s' }}\naggregate = {{ use = 'stats', field = 'value' }}\n",
        second.settings()
    );
    job.sink("both", "both", "type = 'file'\npath = 'both.jsonl'");
    drop(job.command("state"));
    new.ask(["apply"]).succeeded();
    assert_eq!(new.end_with(Signal::KILL).code, None);

    job.input.spread(&events[2500..]);
    job.input.close_windows();
    second.close_windows();
    // The union began at second 25 of the first source.
    let mut whole = tumbling(&[&events[..], &others].concat());
    whole.retain(|(_, start, _), _| *start >= 30_000);
    let whole_rows = || Vec::from_iter(job.rows("both").into_iter().filter(|row| row["_partial"].is_null()));
    let mut last = job.start();
    last.wait_until("the union's last window", |_| {
        whole_rows().iter().any(|row| millis(&row["window_start"]) == 50_000)
    });
    _ = job.finish(last);
    assert_each_once(&whole_rows(), &whole);
    assert_each_once(&job.rows("windows"), &tumbling(&events));
    assert!(job.rows("windows").iter().all(|row| row["_partial"].is_null()));
    assert_eq!(job.rows("records").len(), events.len() + 2);
}
