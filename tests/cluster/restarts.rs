//! Where a member's state comes from: its own disk, the changelog, or a single machine.

use std::fs;

use mullion_harness::{Signal, millis};
use serde_json::json;

use crate::services::Instance;
use crate::services::events::{Event, assert_each_once, sessions, ticks, traffic, tumbling};
use crate::team::{CLUSTER, Team};
use crate::windows::{STATS, finish, marked_windows, windows, windows_for};

/// Stops `b`, lets `change` at its folder, and returns the bytes that it then reads from the changelog.
fn restart(team: &mut Team, change: impl FnOnce(&Team)) -> u64 {
    let tasks = team.tasks("b");
    team.end("b", Signal::TERM).succeeded();
    change(team);
    team.start(&["b"]);
    team.wait_until("the same tasks again", |team| team.tasks("b") == tasks);
    team.logged("b", "task started").iter().map(|entry| entry["restored_bytes"].as_u64().unwrap()).sum()
}

#[test]
fn a_restarted_member_keeps_its_tasks_and_reads_only_what_its_disk_lacks() {
    let (mut team, output) = windows(2);
    team.edit("'6s'", "'10m'");
    let events = Vec::from_iter((0..6600).map(|number| Event::new(&format!("k{number}"), 5000, number)));
    team.start(&["a", "b"]);
    team.settle();
    let moves = |team: &Team| ["task started", "task stopped"].map(|message| team.logged("a", message).len());
    let before = moves(&team);
    let send = |team: &mut Team, events: &[Event]| {
        let key = &events[events.len() - 1].key;
        team.input.send(0, events);
        let shows = |key: &str, team: &mut Team| {
            !team.member("a").ask(["state", "get", "windows", key]).stdout.is_empty()
        };
        mullion_harness::wait_until(key, || {
            events.iter().rev().take(12).all(|event| shows(&event.key, team))
        });
    };

    send(&mut team, &events[..6000]);
    let nothing = restart(&mut team, |team| team.scratch.copy_folder("b", "older"));
    send(&mut team, &events[6000..]);
    let tail = restart(&mut team, |team| {
        fs::remove_dir_all(team.scratch.path("b")).unwrap();
        fs::rename(team.scratch.path("older"), team.scratch.path("b")).unwrap();
    });
    let whole = restart(&mut team, |team| {
        let id = team.scratch.read("b/cluster/member");
        fs::remove_dir_all(team.scratch.path("b")).unwrap();
        team.scratch.write("b/cluster/member", id);
    });
    assert!(nothing * 3 < tail && tail * 3 < whole, "it read {nothing}, {tail} and {whole} bytes");
    assert_eq!(moves(&team), before, "the other member's tasks have moved");
    finish(&mut team, &output, &tumbling(&events));
}

#[test]
fn a_single_machine_moves_into_a_cluster_with_every_kind_of_state_and_its_swaps() {
    let ((mut team, output), events) = (marked_windows(2), traffic(3, 5000, 40));
    let visits = team.input.cluster.topic(1);
    let steps = format!(
        "[steps.once]\nkey = ['ts']\nprocess = {{ use = 'dedupe', within = '1m' }}\n\
         [steps.visits]\ninput = 'once'\nkey = ['key']\nwindow = {{ use = 'session', gap = '1s' }}\n\
         aggregate = {STATS}\n[sinks.visits]\ninput = 'visits'\n{}\n\
         [steps.windows]\ninput = 'once'",
        visits.settings()
    );
    team.edit("[steps.windows]", &steps);
    team.edit(CLUSTER, "# alone\n");
    team.input.spread(&events[..2500]);
    team.start(&["alone"]);
    team.member("alone").wait_for_records(2500);
    team.member("alone").ask(["swap", "windows.marked", "--set", "marker=2"]).succeeded();
    let distribute = ["state", "distribute", "pipeline.toml", "--state", "alone"];
    team.edit("# alone\n", CLUSTER);
    team.scratch.mullion(distribute).run().exited(1, &["in use"]);
    team.stop();

    team.scratch.mullion(distribute).run().succeeded();
    // Some of these are repeats, which only the moved state can tell.
    team.input.spread(&events[2300..]);
    team.input.close_windows();
    team.start(&["a", "b"]);
    team.wait_for_rows(&visits, sessions(&events, 1000).len());
    for row in finish(&mut team, &output, &tumbling(&events)) {
        assert_eq!(row["m_marker"], if millis(&row["window_start"]) < 20_000 { 1 } else { 2 }, "{row}");
    }
    assert_each_once(&visits.rows(), &sessions(&events, 1000));
    team.scratch.mullion(distribute).run().exited(1, &["already"]);
}

#[test]
fn a_source_with_a_name_of_its_own_moves_into_a_cluster_with_its_offsets_and_its_watermark() {
    let (mut team, output) = windows(1);
    team.edit("[source", "[sources.events");
    team.edit(CLUSTER, "# alone\n");
    team.input.spread(&ticks(0..15));
    team.start(&["alone"]);
    team.member("alone").wait_for_records(15);
    team.stop();
    team.edit("# alone\n", CLUSTER);
    team.scratch.mullion(["state", "distribute", "pipeline.toml", "--state", "alone"]).run().succeeded();

    team.input.send(0, &[vec![Event::new("slow", 3000, 7)], ticks(15..25)].concat());
    team.start(&["a"]);
    team.member("a").wait_for_status("the rows to reach their keys", |status| {
        status["steps"][0]["late"] == 1 && status["steps"][0]["final_until"].is_string()
    });
    let status = team.member("a").status();
    assert_eq!((&status["sources"][0]["name"], &status["records_processed"]), (&json!("events"), &json!(11)));
    assert_eq!(status["steps"][0]["inputs"], json!(["events"]));
    finish(&mut team, &output, &tumbling(&ticks(0..25)));
}

#[test]
fn a_source_with_no_watermark_moves_into_a_cluster_with_its_open_count_windows() {
    let (mut team, output) = windows(1);
    team.edit("[source.watermark]\nfield = 'ts'\ndelay = '1s'\nidle = 'off'\n", "");
    team.edit("use = 'tumbling', size = '10s'", "use = 'count', size = 4");
    team.edit(CLUSTER, "# alone\n");
    let events = Vec::from_iter((1..=8).map(|value| Event::new("a", 0, value)));
    team.input.send(0, &events[..3]);
    team.start(&["alone"]);
    team.member("alone").wait_for_records(3);
    team.stop();
    team.edit("# alone\n", CLUSTER);
    team.scratch.mullion(["state", "distribute", "pipeline.toml", "--state", "alone"]).run().succeeded();

    team.input.send(0, &events[3..]);
    team.start(&["a"]);
    team.wait_for_rows(&output, 2);
    team.stop();
    let sums = Vec::from_iter(output.rows().iter().map(|row| row["sum_value"].as_f64().unwrap()));
    assert_eq!(sums, [1.0 + 2.0 + 3.0 + 4.0, 5.0 + 6.0 + 7.0 + 8.0]);
}

#[test]
fn members_outlast_a_broker_that_is_killed() {
    let (instance, events) = (Instance::up(&["kafka"]), traffic(5, 6000, 30));
    let (mut team, output) = windows_for(Team::reading(instance.cluster().topic(2)));
    team.start(&["a", "b"]);
    team.settle();
    team.input.spread(&events[..4000]);
    instance.run(&["kill", "kafka"]);
    instance.run(&["up", "kafka"]);
    team.input.spread(&events[4000..]);
    finish(&mut team, &output, &tumbling(&events));
}
