//! Writing a topic exactly once.

use mullion_harness::{Scratch, Signal, final_table};
use serde_json::json;

use crate::rig::events::{Event, assert_each_once, ticks, traffic, tumbling};
use crate::rig::{Job, Topic};

#[test]
fn a_key_is_the_rows_identity_and_its_key_fields_pick_the_partition() {
    let mut job = Job::new(1);
    let output = job.kafka_sink("windows", 5);
    let events = traffic(3, 3000, 40);
    job.input.send(0, &events);
    job.input.close_windows();
    job.run();
    assert_each_once(&output.rows(), &tumbling(&events));

    let java = job.input.cluster.topic(5);
    let sender = java.producer(&[("partitioner", "murmur2_random")]);
    (0..40).for_each(|n| sender.keyed(&json!({ "key": format!("k{n}") }).to_string()));
    sender.flush();
    let placed = java.committed();
    for message in output.committed() {
        let row = &message.row;
        let key = json!({ "key": row["key"], "window_start": row["window_start"], "window_end": row["window_end"] });
        assert_eq!(message.key, Some(key.to_string()));
        let same_key = placed.iter().find(|placed| placed.row["key"] == row["key"]).unwrap();
        assert_eq!(message.partition, same_key.partition, "{row}");
    }
}

#[test]
fn a_process_steps_rows_are_keyed_by_its_key_fields_also_after_a_transform() {
    let mut job = Job::new(1);
    job.more = "[steps.pairs]\nkey = ['key']\nprocess = { use = 'burst', count = 2, within = '1h' }\n\
                [steps.kept]\ninput = 'pairs'\ntransform = { use = 'filter', field = 'count', min = 0 }\n"
        .into();
    let outputs = ["pairs", "kept", "windows"].map(|step| job.kafka_sink(step, 5));
    let events: Vec<_> = (0..80).map(|n| Event::new(&format!("k{}", n % 20), n, 0)).collect();
    job.input.send(0, &events);
    job.input.close_windows();
    job.run();

    let [pairs, kept, windows] = outputs.map(|output| output.committed());
    assert_eq!((pairs.len(), kept.len()), (40, 40));
    for message in pairs.iter().chain(&kept) {
        assert_eq!(message.key, Some(json!({ "key": message.row["key"] }).to_string()));
        let same_key = windows.iter().find(|window| window.row["key"] == message.row["key"]).unwrap();
        assert_eq!(message.partition, same_key.partition, "{message:?}");
    }
}

#[test]
fn a_withdrawal_follows_the_row_that_it_withdraws_under_the_same_key() {
    let mut job = Job::new(1);
    (job.window, job.lateness) = ("use = 'session', gap = '10s'", "1m");
    let output = job.kafka_sink("windows", 3);
    job.input.send(0, &[Event::new("a", 0, 1), Event::new("b", 20_000, 0)]);
    job.run();
    job.input.send(0, &[Event::new("a", 5_000, 2)]);
    job.run();

    let messages = output.committed();
    let withdrawal = messages.iter().position(|message| message.row["_op"] == "delete").unwrap();
    assert!(withdrawal > 0 && messages[withdrawal].key == messages[0].key, "{messages:?}");
    let table = final_table(&output.rows(), &["key"]);
    assert_eq!(table.keys().collect::<Vec<_>>(), [&(vec!["a".into()], 0, 15_000)]);
}

#[test]
fn checkpoints_and_restarts_with_no_rows_write_nothing() {
    let mut job = Job::new(1);
    let output = job.kafka_sink("windows", 1);
    let mut running = job.start();
    for tick in ticks(0..3).chunks(1) {
        job.input.send(0, tick);
        job.catch_up(&mut running);
    }
    _ = job.finish(running);
    job.input.send(0, &ticks(3..4));
    job.run();
    assert_eq!(output.observer("none").written(), Some(0));
}

#[test]
fn output_is_written_anew_after_the_state_is_deleted_or_an_older_export_is_imported() {
    let mut job = Job::new(1);
    let output = job.kafka_sink("source", 1);
    let values = || output.rows().iter().map(|row| row["value"].as_f64().unwrap() as i64).collect::<Vec<_>>();
    job.input.send(0, &ticks(0..2));
    job.run();
    job.scratch.mullion(["state", "export", "state", "backup"]).run().succeeded();
    job.input.send(0, &ticks(2..4));
    job.run();
    assert_eq!(values(), [0, 1, 2, 3]);

    job.scratch.mullion(["state", "import", "backup", "imported"]).run().succeeded();
    let mut running = job.start_on("imported");
    running.wait_until("the rows since the export", |_| values().len() >= 6);
    _ = job.finish(running);
    assert_eq!(values()[4..], [2, 3]);

    std::fs::remove_dir_all(job.scratch.path("state")).unwrap();
    let mut running = job.start();
    running.wait_until("all rows", |_| values().len() >= 10);
    _ = job.finish(running);
    assert_eq!(values()[6..], [0, 1, 2, 3]);
}

#[test]
fn an_older_copy_of_the_state_folder_is_not_taken_for_the_latest() {
    let mut job = Job::new(1);
    let output = job.kafka_sink("source", 1);
    job.run();
    job.scratch.copy_folder("state", "copy");
    job.input.send(0, &ticks(0..2));
    job.run();
    job.start_on("copy").wait().exited(1, &["an older copy", "import"]);
    assert_eq!(output.rows().len(), 2);
}

#[test]
fn a_frozen_process_that_wakes_after_its_successor_started_is_fenced() {
    let mut job = Job::new(1);
    let output = job.kafka_sink("source", 1);
    let mut old = job.start();
    job.catch_up(&mut old);
    old.signal(Signal::STOP);

    // As on another machine, with a state and files of its own.
    let _old_files = std::mem::replace(&mut job.scratch, Scratch::new());
    let mut new = job.start();
    job.input.send(0, &ticks(0..3));
    new.wait_until("the successor's rows", |_| output.rows().len() == 3);
    old.end_with(Signal::CONT).exited(1, &["fenced"]);
    job.input.send(0, &ticks(3..5));
    _ = job.finish(new);
    assert_eq!(output.rows().len(), 5);
}

/// A run that has stopped with three rows in its checkpoint, which the broker refused.
fn stopped_with_undelivered_rows() -> (Job, Topic) {
    let mut job = Job::new(1);
    let output = job.kafka_sink("source", 1);
    output.configure("max.message.bytes", "2000");
    job.input.send(0, &[Event::new("a", 0, 0), Event::new(&"x".repeat(5000), 0, 1), Event::new("a", 0, 2)]);
    job.start().wait().exited(1, &["too large for the broker", "max.message.bytes"]);
    output.configure("max.message.bytes", "1000000");
    (job, output)
}

#[test]
fn a_row_too_large_for_the_broker_stops_the_run_and_is_sent_once_there_is_room() {
    let (job, output) = stopped_with_undelivered_rows();
    job.input.send(0, &ticks(3..4));
    job.run();
    let values: Vec<_> = output.rows().iter().map(|row| row["value"].as_f64().unwrap()).collect();
    assert_eq!(values, [0.0, 1.0, 2.0, 3.0]);
}

#[test]
fn a_commit_whose_outcome_cannot_be_learned_stops_the_run() {
    let (job, output) = stopped_with_undelivered_rows();
    output.cluster.delete_group(&format!("mullion-{}.kafka_source.{}", job.name, output.name));
    for _ in 0..2 {
        job.start().wait().exited(1, &["cannot be learned whether", "expired or was deleted"]);
    }
    assert!(output.rows().len() <= 1, "the large row was sent blindly");
}

#[test]
fn a_lost_receipt_does_no_harm_after_a_clean_stop() {
    let mut job = Job::new(1);
    let output = job.kafka_sink("source", 1);
    job.input.send(0, &ticks(0..2));
    let mut running = job.command("state").args(["--checkpoint-every", "1h"]).spawn();
    running.wait_until("both records", |_| job.values().len() == 2);
    running.end_with(Signal::TERM).succeeded();
    output.cluster.delete_group(&format!("mullion-{}.kafka_source.{}", job.name, output.name));
    job.input.send(0, &ticks(2..3));
    job.run();
    assert_eq!(output.rows().len(), 3);
}

#[test]
fn a_row_above_the_producers_limit_stops_the_run_before_a_checkpoint_holds_it() {
    let mut job = Job::new(1);
    let mut output = job.input.cluster.topic(1);
    output.cluster.properties.push(("message.max.bytes", "2000".into()));
    job.sink("out", "source", &output.settings());
    job.input.send(0, &[Event::new(&"x".repeat(5000), 0, 1)]);
    job.start().wait().exited(1, &["a row is too large", "the limit is 2000", "message.max.bytes"]);

    job.more = job.more.replace("2000\"", "9000\"");
    job.run();
    assert_eq!(output.rows().len(), 1);
}

#[test]
fn a_dead_letter_is_cut_to_fit_the_producer_and_the_topic() {
    let mut job = Job::new(1);
    let (usual, small) = (job.kafka_sink("dead-letters", 1), job.input.cluster.topic(1));
    small.configure("max.message.bytes", "20000");
    job.sink("small", "dead-letters", &small.settings());
    job.input.producer(&[]).message(0, Some(&[255, 254, 128].repeat(270_000)), None).flush();
    job.input.send(0, &ticks(0..2));
    job.run();

    assert_eq!(job.values(), [0, 1]);
    let whole = job.rows("dead").remove(0);
    for (topic, limit) in [(usual, 1_000_000), (small, 20_000)] {
        let [letter] = &topic.rows()[..] else { panic!("not one letter") };
        let [kept, all] = [letter, &whole].map(|letter| letter["record_base64"].as_str().unwrap());
        assert!(all.starts_with(kept) && kept.len() > limit * 9 / 10 && letter["offset"] == 0);
        let note = format!("the first {} of the record's 810000 bytes", kept.len() / 4 * 3);
        let [reason, cause] = [letter, &whole].map(|letter| letter["reason"].as_str().unwrap());
        assert!(reason.starts_with(cause) && reason.contains(&note), "{reason}");
    }
}

#[test]
fn the_defaults_give_way_to_large_messages_in_a_source_and_to_small_batches_in_a_sinks_topic() {
    let mut job = Job::new(1);
    let output = job.kafka_sink("source", 1);
    output.configure("max.message.bytes", "65536");
    job.input.send(0, &Vec::from_iter((0..300).map(|n| Event::new(&"x".repeat(1000), 0, n))));
    job.input.cluster.properties.push(("message.max.bytes", "10485760".into()));
    job.run();
    assert_eq!((output.rows().len(), output.read("read_uncommitted").len()), (300, 300));
}
