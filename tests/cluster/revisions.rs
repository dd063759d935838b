//! Revisions of the pipeline: the cluster agrees on each once, and every task applies it once.

use std::collections::BTreeMap;

use mullion_harness::{Daemon, Signal, millis, wait_until};

use crate::services::events::tumbling;
use crate::swaps::{KEYS, round};
use crate::windows::{STATS, finish, marked_windows, windows};

fn await_rows_in(daemon: &mut Daemon, count: usize) {
    daemon.wait_for_status("the rows to reach their keys", |status| status["steps"][0]["rows_in"] == count);
}

/// Each series of a member's `/metrics` that is a counter.
fn counters(daemon: &Daemon) -> BTreeMap<String, f64> {
    let text = daemon.request("GET /metrics", &[""; 0], b"").body;
    let samples =
        text.lines().filter(|line| line.contains("_total{")).filter_map(|line| line.rsplit_once(' '));
    samples.map(|(series, value)| (series.to_owned(), value.parse().unwrap())).collect()
}

#[test]
fn a_task_that_moves_is_not_reset_again_and_leaves_its_counts_behind() {
    let (mut team, output) = marked_windows(1);
    team.start(&["a"]);
    team.input.spread(&round(5));
    await_rows_in(team.member("a"), KEYS);
    team.member("a").ask(["swap", "windows.marked", "--reset-state"]).succeeded();
    team.input.spread(&round(6));
    await_rows_in(team.member("a"), 2 * KEYS);
    let before = counters(team.member("a"));

    team.start(&["b"]);
    team.settle();
    let after = counters(team.member("a"));
    assert!(before.len() > 10 && before.iter().all(|(series, &count)| after[series] >= count), "{after:?}");
    assert_eq!(team.member("b").status()["records_processed"], 2 * KEYS);
    let own = counters(team.member("b"));
    assert_eq!(own[&format!("mullion_records_processed_total{{pipeline=\"{}\"}}", team.name)], 0.0);

    let rows = finish(&mut team, &output, &tumbling(&[5, 6].map(round).concat()));
    assert!(rows.iter().all(|row| row["m_count"] == 1 && row["_partial"] == true), "{rows:?}");
}

#[test]
fn the_first_member_may_change_the_pipeline_and_drops_a_step_once() {
    let (mut team, output) = windows(1);
    team.start(&["a"]);
    team.input.spread(&round(5));
    await_rows_in(team.member("a"), KEYS);
    team.stop();

    team.edit("key = ['key']", "key = ['key', 'value']");
    team.command("a").run().exited(2, &["would move from the stage `source.by.key`", "--drop-step windows"]);
    team.edit("key = ['key', 'value']", "key = ['key']");
    team.edit(STATS, &format!("{{ use = {:?} }}", mullion_test_guests::aggregate()));
    let mut first = team.command("a").args(["--drop-step", "windows"]).daemon();
    team.input.spread(&round(6));
    await_rows_in(&mut first, KEYS);
    wait_until("readiness", || first.request("GET /readyz", &[""; 0], b"").status == 200);
    first.signal(Signal::HUP);
    first.wait_for_log("does not read the pipeline file again");
    for command in ["plan", "apply"] {
        first.ask([command]).exited(1, &["does not read the pipeline file again", "`mullion swap`"]);
    }
    first.end_with(Signal::TERM).succeeded();

    let mut second = team.command("a").args(["--drop-step", "windows"]).daemon();
    team.input.close_windows();
    second.wait_until("the windows", |_| output.committed().len() >= KEYS);
    second.end_with(Signal::TERM).exited(0, &["still fits, and is kept"]);
    let rows = output.rows();
    assert_eq!(rows.len(), KEYS);
    assert!(rows.iter().all(|row| row["count"] == 1 && row["_partial"] == true), "{rows:?}");
}

#[test]
fn a_step_that_is_added_in_a_stage_of_its_own_marks_the_windows_that_had_begun() {
    let (mut team, output) = windows(1);
    team.start(&["a"]);
    team.input.spread(&round(5));
    await_rows_in(team.member("a"), KEYS);
    team.stop();

    let added = team.input.cluster.topic(1);
    let step = format!(
        "[steps.added]\nkey = ['value']\nwindow = {{ use = 'tumbling', size = '10s' }}\naggregate = {{ use = 'stats' }}\n\
         [sinks.added]\ninput = 'added'\n{}\n[sinks.out]",
        added.settings()
    );
    team.edit("[sinks.out]", &step);
    team.start(&["a"]);
    team.input.spread(&[6, 16].map(round).concat());
    team.input.close_windows();
    team.wait_for_rows(&added, 2 * KEYS);
    let whole = finish(&mut team, &output, &tumbling(&[5, 6, 16].map(round).concat()));
    assert!(whole.iter().all(|row| row["_partial"].is_null()), "{whole:?}");
    for row in added.rows() {
        assert_eq!(row["_partial"] == true, millis(&row["window_start"]) == 0, "{row}");
    }
}
