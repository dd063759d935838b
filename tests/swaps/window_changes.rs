//! Open windows through several changes of rule, and through restarts with another `emit`.

use mullion_harness::{Daemon, SOURCE, Scratch, Signal, final_table};
use serde_json::json;

use crate::rig::{RUN, resume};

const HOUR: i64 = 3_600_000;
const UTC_DAYS: &str = "use = 'tumbling', size = '1d'";
const OWN_DAYS: &str = "use = 'calendar', unit = 'day', zone_field = 'zone'";
const ROLLING_DAYS: &str = "use = 'sliding', size = '1d', slide = '6h'";
/// Its dates run from hour 8 to hour 32.
const WEST: &str = "America/Los_Angeles";

fn write_step(scratch: &Scratch, window: &str, more: &str) {
    let source = SOURCE.replace("value = \"float\"", "value = \"float\"\nzone = \"string\"");
    let step =
        format!("key = ['key']\nwindow = {{ {window} }}\naggregate = {{ use = 'stats', field = 'value' }}");
    scratch.write("pipeline.toml", format!("{source}[steps.sums]\n{step}\n{more}"));
}

fn start(window: &str, more: &str) -> (Scratch, Daemon) {
    let scratch = Scratch::new();
    write_step(&scratch, window, more);
    let daemon = resume(&scratch);
    (scratch, daemon)
}

fn send(daemon: &mut Daemon, key: &str, hour: i64, value: f64, zone: &str) {
    let done = daemon.status()["records_processed"].as_u64().unwrap();
    daemon.feed(format!("{}\n", json!({ "key": key, "ts": hour * HOUR, "value": value, "zone": zone })));
    daemon.wait_for_records(done + 1);
}

fn swap(daemon: &Daemon, args: &str) {
    daemon.command(["swap", "sums"]).args(args.split(' ')).run().succeeded();
}

/// The final table of the key `a`: bounds in hours, and the sum.
fn table(scratch: &Scratch, mut daemon: Daemon) -> Vec<(i64, i64, f64)> {
    daemon.finish().succeeded();
    let rows = final_table(&scratch.rows("out/sums.jsonl"), &["key"])
        .into_iter()
        .filter(|((key, ..), _)| key[0] == "a");
    rows.map(|((_, start, end), row)| (start / HOUR, end / HOUR, row["sum_value"].as_f64().unwrap()))
        .collect()
}

#[test]
fn a_window_that_two_rules_share_stays_whole_under_a_third() {
    for emit in ["", "emit = 'final'", "emit = 'updates'", "emit = 'complete'"] {
        let (scratch, mut daemon) = start(UTC_DAYS, emit);
        send(&mut daemon, "a", 1, 1.0, "UTC");
        if emit.contains("updates") || emit.contains("complete") {
            daemon.wait_until("a row to withdraw", |_| !scratch.rows_so_far("out/sums.jsonl").is_empty());
        }
        swap(&daemon, "calendar --set unit=day");
        send(&mut daemon, "a", 2, 2.0, "UTC");
        swap(&daemon, "--set zone=Asia/Seoul");
        send(&mut daemon, "a", 3, 4.0, "UTC");
        assert_eq!(table(&scratch, daemon), [(-9, 24, 7.0)], "{emit}");
    }
}

#[test]
fn a_traveller_s_date_stays_one_row_when_the_next_rule_has_no_labels() {
    let (scratch, mut daemon) = start(OWN_DAYS, "");
    send(&mut daemon, "a", 1, 1.0, "UTC");
    send(&mut daemon, "a", 2, 2.0, "Asia/Seoul");
    swap(&daemon, "tumbling --set size=1d");
    send(&mut daemon, "a", 3, 4.0, "UTC");
    assert_eq!(table(&scratch, daemon), [(-9, 24, 7.0)]);
}

#[test]
fn a_row_from_before_its_window_had_a_label_is_withdrawn_when_its_bounds_grow() {
    let (scratch, mut daemon) = start(UTC_DAYS, "allowed_lateness = '1d'");
    send(&mut daemon, "a", 1, 1.0, "UTC");
    send(&mut daemon, "b", 25, 0.0, "UTC");
    swap(&daemon, "calendar --set unit=day --set zone_field=zone");
    send(&mut daemon, "a", 2, 2.0, "Asia/Seoul");
    assert_eq!(table(&scratch, daemon), [(-9, 24, 3.0)]);
}

/// Goes on in a new run, with another number of workers.
fn restart(scratch: &Scratch, mut daemon: Daemon) -> Daemon {
    daemon.end_with(Signal::TERM).succeeded();
    scratch.mullion(RUN).args(["--state", "state", "--workers", "3"]).daemon()
}

#[test]
fn a_sliding_window_keeps_its_slices_while_the_date_that_shares_it_is_open() {
    for (emit, restarts) in [("", false), ("", true), ("emit = 'final'", false), ("emit = 'final'", true)] {
        let (scratch, mut daemon) = start(ROLLING_DAYS, emit);
        send(&mut daemon, "a", 1, 1.0, "UTC");
        swap(&daemon, "calendar --set unit=day --set zone_field=zone");
        send(&mut daemon, "a", 9, 2.0, WEST);
        send(&mut daemon, "b", 26, 0.0, "UTC");
        let daemon = if restarts { restart(&scratch, daemon) } else { daemon };
        let expected = [(-18, 6, 1.0), (-12, 12, 1.0), (-6, 18, 1.0), (0, 32, 3.0)];
        assert_eq!(table(&scratch, daemon), expected, "{emit}, restarts: {restarts}");
    }
}

#[test]
fn a_date_keeps_the_slices_of_the_sliding_window_that_goes_on_with_it() {
    for (emit, restarts) in [("", false), ("", true), ("emit = 'final'", false), ("emit = 'final'", true)] {
        let (scratch, mut daemon) = start(OWN_DAYS, emit);
        send(&mut daemon, "a", 1, 1.0, "UTC");
        swap(&daemon, "sliding --set size=1d --set slide=12h");
        send(&mut daemon, "a", 2, 2.0, "UTC");
        send(&mut daemon, "a", 13, 4.0, "UTC");
        send(&mut daemon, "b", 26, 0.0, "UTC");
        let mut daemon = if restarts { restart(&scratch, daemon) } else { daemon };
        send(&mut daemon, "a", 14, 8.0, "UTC");
        let expected = [(-12, 12, 2.0), (0, 24, 15.0), (12, 36, 12.0)];
        assert_eq!(table(&scratch, daemon), expected, "{emit}, restarts: {restarts}");
    }
}

#[test]
fn a_sliding_window_that_has_expired_is_not_opened_again_by_a_date() {
    let (scratch, mut daemon) = start(ROLLING_DAYS, "emit = 'final'");
    send(&mut daemon, "a", 1, 1.0, "UTC");
    send(&mut daemon, "a", 20, 2.0, "UTC");
    send(&mut daemon, "b", 26, 0.0, "UTC");
    swap(&daemon, "calendar --set unit=day --set zone_field=zone");
    assert!(table(&scratch, restart(&scratch, daemon)).contains(&(0, 24, 3.0)));
}

#[test]
fn a_window_whose_firing_a_swap_put_off_is_not_lost_by_a_rollback() {
    let cases = [
        ("use = 'calendar', unit = 'day'", "", format!("--set zone={WEST}")),
        (UTC_DAYS, "emit = 'final'", "calendar --set unit=day --set zone_field=zone".into()),
    ];
    for ((window, emit, later), restarts) in cases.iter().flat_map(|case| [(case, false), (case, true)]) {
        let (scratch, mut daemon) = start(window, emit);
        send(&mut daemon, "a", 1, 1.0, "UTC");
        swap(&daemon, later);
        send(&mut daemon, "b", 26, 0.0, "Asia/Seoul");
        daemon.ask(["rollback", "sums"]).succeeded();
        let daemon = if restarts { restart(&scratch, daemon) } else { daemon };
        assert_eq!(table(&scratch, daemon), [(0, 24, 1.0)], "{later}, restarts: {restarts}");
    }
}

#[test]
fn a_date_that_the_old_rule_had_closed_is_partial_under_the_new() {
    let (scratch, mut daemon) = start("use = 'calendar', unit = 'day'", "");
    send(&mut daemon, "a", 9, 1.0, "UTC");
    send(&mut daemon, "b", 26, 0.0, "UTC");
    swap(&daemon, &format!("--set zone={WEST}"));
    send(&mut daemon, "a", 27, 2.0, "UTC");
    daemon.finish().succeeded();
    let of_a = scratch.rows("out/sums.jsonl").into_iter().filter(|row| row["key"] == "a");
    let shown = of_a.map(|row| json!([row["sum_value"], row["_partial"]]));
    assert_eq!(Vec::from_iter(shown), [json!([1.0, null]), json!([2.0, true])]);
}

#[test]
fn a_count_window_that_missed_a_record_is_partial_even_after_a_rollback() {
    let (scratch, mut daemon) = start("use = 'count', size = 4", "");
    [1.0, 2.0].into_iter().for_each(|value| send(&mut daemon, "a", 1, value, "UTC"));
    swap(&daemon, "--set size=3");
    send(&mut daemon, "a", 1, 4.0, "UTC");
    daemon.ask(["rollback", "sums"]).succeeded();
    [8.0; 5].into_iter().for_each(|value| send(&mut daemon, "a", 1, value, "UTC"));
    daemon.finish().succeeded();
    let rows = scratch.rows("out/sums.jsonl");
    let shown = rows
        .iter()
        .map(|row| json!([row["window_start"], row["window_end"], row["sum_value"], row["_partial"]]));
    assert_eq!(
        Vec::from_iter(shown),
        [json!([0, 3, 4.0, true]), json!([0, 4, 11.0, true]), json!([4, 8, 32.0, null])]
    );
}

#[test]
fn no_open_window_is_lost_when_a_restart_changes_emit() {
    let modes = ["on-close", "final", "updates", "complete"].map(|emit| format!("emit = '{emit}'"));
    for (before, after) in modes.iter().flat_map(|before| modes.iter().map(move |after| (before, after))) {
        let (scratch, mut daemon) = start(OWN_DAYS, before);
        send(&mut daemon, "a", 1, 1.0, "UTC");
        send(&mut daemon, "b", 25, 0.0, "UTC");
        daemon.end_with(Signal::TERM).succeeded();
        write_step(&scratch, OWN_DAYS, after);
        assert_eq!(table(&scratch, resume(&scratch)), [(0, 24, 1.0)], "from {before} to {after}");
    }
}

#[test]
fn complete_shows_the_keys_from_before_it_was_chosen() {
    for window in ["use = 'global'", "use = 'session', gap = '1h'"] {
        let (scratch, mut daemon) = start(window, "");
        send(&mut daemon, "a", 1, 1.0, "UTC");
        daemon.end_with(Signal::TERM).succeeded();
        write_step(&scratch, window, "emit = 'complete'\nemit_every = '20ms'");
        resume(&scratch)
            .wait_until("the old key's row, twice", |_| scratch.rows_so_far("out/sums.jsonl").len() > 1);
    }
}
