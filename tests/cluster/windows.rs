//! A small pipeline for tests to vary: each key's `stats` over ten seconds, to a Kafka topic.

use mullion_harness::Table;
use serde_json::Value;

use crate::services::Topic;
use crate::services::events::assert_each_once;
use crate::team::{CLUSTER, Team};

pub const STATS: &str = "{ use = 'stats', field = 'value' }";

/// A team with that pipeline and no member yet, and its output.
pub fn windows(partitions: i32) -> (Team, Topic) {
    windows_for(Team::new(partitions))
}

pub fn windows_for(team: Team) -> (Team, Topic) {
    let (name, source, output) = (&team.name, team.input.settings(), team.input.cluster.topic(1));
    let text = format!(
        "name = '{name}'\n{CLUSTER}\
         [source]\n{source}\n\
         [source.fields]\nkey = 'string'\nts = 'timestamp'\nvalue = 'float'\n\
         [source.watermark]\nfield = 'ts'\ndelay = '1s'\nidle = 'off'\n\
         [steps.windows]\nkey = ['key']\nwindow = {{ use = 'tumbling', size = '10s' }}\naggregate = {STATS}\n\
         [sinks.out]\ninput = 'windows'\n{}\n",
        output.settings()
    );
    team.scratch.write("pipeline.toml", text);
    (team, output)
}

/// The same with a second aggregate, `marked`, whose setting `marker` is in each row as `m_marker`. It begins as 1.
pub fn marked_windows(partitions: i32) -> (Team, Topic) {
    let ((team, output), guest) = (windows(partitions), mullion_test_guests::aggregate());
    team.edit(
        STATS,
        &format!("[{STATS}, {{ use = {guest:?}, name = 'marked', prefix = 'm_', marker = 1 }}]"),
    );
    (team, output)
}

/// Closes all windows, stops the team, and asserts that the output has each expected window once.
#[track_caller]
pub fn finish(team: &mut Team, output: &Topic, expected: &Table) -> Vec<Value> {
    team.input.close_windows();
    team.wait_for_rows(output, expected.len());
    team.stop();
    let rows = output.rows();
    assert_each_once(&rows, expected);
    rows
}
