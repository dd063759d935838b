//! Where a member's state comes from: its own disk, the changelog, or a single machine.

use std::fs;
use std::process::Command;

use mullion_harness::{Signal, millis};

use crate::services::events::{Event, traffic, tumbling};
use crate::team::{CLUSTER, Team};
use crate::windows::{finish, marked_windows, windows};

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
    team.edit("'6s'", "'3m'");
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
    let copy = |team: &Team| {
        let folders = ["b", "older"].map(|name| team.scratch.path(name));
        assert!(Command::new("cp").arg("-a").args(folders).status().unwrap().success());
    };
    let nothing = restart(&mut team, copy);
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
fn a_single_machine_moves_into_a_cluster_with_its_open_windows_and_its_swaps() {
    let ((mut team, output), events) = (marked_windows(2), traffic(3, 5000, 40));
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
    team.input.spread(&events[2500..]);
    team.start(&["a", "b"]);
    for row in finish(&mut team, &output, &tumbling(&events)) {
        assert_eq!(row["m_marker"], if millis(&row["window_start"]) < 20_000 { 1 } else { 2 }, "{row}");
    }
    team.scratch.mullion(distribute).run().exited(1, &["already"]);
}
