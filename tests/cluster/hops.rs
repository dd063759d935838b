//! Steps with different keys, and so with a repartition topic between them.

use std::collections::BTreeMap;

use mullion_harness::{Signal, assert_same_table, final_table};
use serde_json::json;

use crate::services::events::{ticks, traffic, tumbling};
use crate::windows::{finish, windows};

#[test]
fn a_process_step_and_two_windows_with_three_keys_lose_nothing_to_a_kill() {
    let ((mut team, output), events) = (windows(2), traffic(2, 9000, 20));
    let totals = team.input.cluster.topic(1);
    let steps = format!(
        "[steps.once]\nkey = ['ts']\nprocess = {{ use = 'dedupe', within = '1m' }}\n\
         [steps.totals]\ninput = 'windows'\nwindow = {{ use = 'tumbling', size = '30s' }}\n\
         aggregate = {{ use = 'stats', field = 'sum_value' }}\n\
         [sinks.totals]\ninput = 'totals'\n{}\n\
         [steps.windows]\ninput = 'once'",
        totals.settings()
    );
    team.edit("[steps.windows]", &steps);
    team.start(&["a", "b"]);
    team.settle();

    // Both partitions have every event. The kill falls between some events and their repeats.
    team.input.send(0, &events[..6000]);
    team.input.send(1, &events[..4000]);
    team.wait_for_rows(&totals, 1);
    team.input.send(0, &events[6000..]);
    _ = team.end("b", Signal::KILL);
    team.input.send(1, &events[4000..]);
    team.input.close_windows();
    team.wait_for_rows(&totals, 3);

    let (windows, mut sums) = (tumbling(&events), BTreeMap::<_, Vec<f64>>::new());
    finish(&mut team, &output, &windows);
    for ((_, start, _), row) in &windows {
        sums.entry(start / 30_000 * 30_000).or_default().push(row["sum_value"].as_f64().unwrap());
    }
    let total = |(start, sums): (i64, Vec<f64>)| {
        (
            (vec![], start, start + 30_000),
            json!({ "count": sums.len(), "sum_value": sums.iter().sum::<f64>() }),
        )
    };
    let rows = totals.rows();
    assert_same_table(&final_table(&rows, &[]), &sums.into_iter().map(total).collect());
    assert_eq!(rows.len(), 3);
}

#[test]
fn windows_close_after_a_stage_with_fewer_tasks_has_taken_the_place_of_the_source() {
    let ((mut team, output), events) = (windows(4), ticks(0..40));
    let kept = "[steps.kept]\ntransform = { use = 'filter', field = 'value', min = 0 }\n";
    team.edit("[steps.windows]", &format!("{kept}[steps.windows]\ninput = 'kept'"));
    team.input.spread(&events[..20]);
    team.start(&["a"]);
    team.wait_for_rows(&output, 1);
    team.stop();

    let once = "[steps.once]\nkey = ['ts']\nprocess = { use = 'dedupe', within = '1m' }\n";
    team.edit(kept, &format!("{once}{kept}input = 'once'\n"));
    team.input.spread(&events[20..]);
    team.start(&["a"]);
    finish(&mut team, &output, &tumbling(&events));
}
