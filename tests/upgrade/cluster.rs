//! A cluster's control, changelog and repartition topics.

use mullion_harness::{Daemon, Signal};

use crate::released;
use crate::services::events::{traffic, tumbling};
use crate::windows::{finish, marked_windows};

fn await_members(daemon: &mut Daemon, count: usize) {
    daemon.wait_for_status("the members to run every task", |status| {
        let has_tasks =
            |member: &&serde_json::Value| member["silent"] == false && member["tasks"][0].is_object();
        status["unowned_tasks"].as_array().is_some_and(Vec::is_empty)
            && status["members"].as_array().is_some_and(|all| all.iter().filter(has_tasks).count() == count)
    });
}

#[test]
#[ignore = "scripts/upgrade runs it"]
fn members_are_replaced_one_by_one_and_keep_the_state_and_the_swap() {
    let ((mut team, output), events) = (marked_windows(2), traffic(1, 10_000, 100));
    let mut loads = events.chunks(2500);
    let [mut a, mut b] = ["a", "b"].map(|name| team.command(name).run_by(&released()).daemon());
    await_members(&mut a, 2);
    a.command(["swap", "windows.marked", "--set", "marker=2"]).run_by(&released()).run().succeeded();
    team.input.spread(loads.next().unwrap());
    a.wait_until("the first windows", |_| !output.committed().is_empty());

    // One comes back on its own folder, beside a member of the release.
    team.input.spread(loads.next().unwrap());
    assert_eq!(b.end_with(Signal::KILL).code, None);
    team.start(&["b"]);
    a.wait_until("windows of both builds", |_| output.committed().len() >= 400);
    await_members(team.member("b"), 2);

    // The other's successor has only the topics.
    team.input.spread(loads.next().unwrap());
    assert_eq!(a.end_with(Signal::KILL).code, None);
    team.start(&["c"]);
    team.input.spread(loads.next().unwrap());
    let rows = finish(&mut team, &output, &tumbling(&events));
    for row in rows {
        assert!(row["m_marker"] == 2 && row["m_count"] == row["count"] && row["_partial"].is_null(), "{row}");
    }
}

#[test]
#[ignore = "scripts/upgrade runs it"]
fn a_cluster_that_was_killed_starts_from_its_topics_alone() {
    let ((mut team, output), events) = (marked_windows(2), traffic(2, 5000, 100));
    let mut old = team.command("old").run_by(&released()).daemon();
    team.input.spread(&events[..2500]);
    old.wait_until("the first windows", |_| output.committed().len() >= 200);
    assert_eq!(old.end_with(Signal::KILL).code, None);

    team.start(&["new"]);
    team.input.spread(&events[2500..]);
    let rows = finish(&mut team, &output, &tumbling(&events));
    assert!(rows.iter().all(|row| row["_partial"].is_null()), "an upgrade loses no record");
}
