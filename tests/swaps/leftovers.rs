//! What earlier operators left behind is kept for as long as it is needed, and no longer.

use mullion_harness::{Signal, assert_windows, events};
use serde_json::json;

use crate::rig::{
    RUN, SESSION, TUMBLING, V2, built_in, folder, guest, resume, send, start, step, step_in, total,
    write_steps,
};

#[test]
fn a_window_operator_that_only_restarts_replace_leaves_the_state() {
    const MIB: u64 = 1 << 20;
    let scratch = folder("");
    // A custom section named `x`, of a mebibyte that cannot be compressed.
    let noise = std::iter::repeat_with(|| fastrand::u8(..)).take(MIB as usize - 2);
    let large = built_in("tumbling").into_iter().chain(*b"\x00\x80\x80\x40\x01x").chain(noise);
    scratch.write("large.wasm", Vec::from_iter(large));
    let holds_it =
        [("large.wasm", 1), ("tumbling", 2), ("tumbling", 3), ("tumbling", 4)].map(|(code, size)| {
            write_steps(
                &scratch,
                &step("sums", &format!("{{ use = '{code}', size = '{size}s' }}"), &total("")),
            );
            let mut daemon = resume(&scratch);
            send(&mut daemon, &[("a", 100 * size, 1.0)]);
            daemon.end_with(Signal::TERM).succeeded();
            let file = format!("{size}.export");
            scratch.mullion(["state", "export", "state", &file]).run().succeeded();
            scratch.path(file).metadata().unwrap().len() > MIB
        });
    assert_eq!([holds_it[1], holds_it[3]], [true, false]);
}

#[test]
fn a_third_version_is_live_from_the_start_where_the_last_run_ended_its_sweep() {
    for window in [TUMBLING, SESSION] {
        let scratch = folder(&step("sums", window, &total("")));
        let mut daemon = resume(&scratch);
        send(&mut daemon, &[("a", 1, 1.0)]);
        daemon.command(["swap", "sums"]).args(V2).run().succeeded();
        daemon.wait_for_status("the sweep's end", |it| step_in(it, "sums")["unmigrated"] == 0);
        send(&mut daemon, &[("a", 2, 2.0)]);
        daemon.end_with(Signal::TERM).succeeded();

        let third = total("state_version = 3, migrates_from = [2], marker = 3");
        write_steps(&scratch, &step("sums", window, &third));
        scratch.mullion(RUN).args(["--state", "state"]).run().succeeded();
        let rows = scratch.rows("out/sums.jsonl");
        assert_eq!(json!([rows.len(), rows[0]["sum"], rows[0]["marker"]]), json!([1, 3.0, 3]));
    }
}

#[test]
fn an_operator_that_lacks_the_migration_does_not_take_over_before_the_sweep_ends() {
    let poisoned = total("mischief = 'panic', poison = 666");
    let (scratch, mut daemon) = start(&(step("sums", TUMBLING, &poisoned) + "on_error = 'pause'"));
    send(&mut daemon, &[("a", 1, 1.0)]);
    // A pause holds the sweep back.
    daemon.feed(events(&[("b", 2, 666.0)]));
    daemon.wait_for_status("the pause", |status| status["state"] == "paused");
    daemon.command(["swap", "sums"]).args(V2).run().succeeded();
    daemon
        .ask(["swap", "sums", "--unset=mischief", "--unset=migrates_from"])
        .exited(1, &["earlier migration"]);
    daemon.ask(["swap", "sums", "--unset=mischief"]).succeeded();
    daemon.finish().succeeded();
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum", &[("a", 0, 1.0), ("b", 0, 666.0)]);
}

#[test]
fn a_window_that_is_set_aside_keeps_its_rule_s_columns_through_later_rules() {
    let window = guest(mullion_test_guests::window(), "size = 10000, marker = 1");
    let poisoned = total("mischief = 'panic', call = 'finish', poison = 666");
    let (scratch, mut daemon) = start(&step("sums", &window, &poisoned));
    send(&mut daemon, &[("a", 1, 666.0)]);
    for marker in 2..6 {
        daemon
            .ask(["swap", "sums.window", "--set", &format!("marker={marker}"), "--set=size=20000"])
            .succeeded();
        send(&mut daemon, &[("b", 100 * marker, 1.0)]);
    }
    daemon.ask(["swap", "sums.aggregate", "--unset", "mischief"]).succeeded();
    daemon.finish().succeeded();
    let of_a = scratch.rows("out/sums.jsonl").into_iter().filter(|row| row["key"] == "a");
    assert_eq!(Vec::from_iter(of_a.map(|row| json!([row["sum"], row["marker"]]))), [json!([666.0, 1])]);
}

#[test]
fn a_window_stays_partial_when_the_rules_before_it_are_let_go() {
    let (scratch, mut daemon) = start(&step("sums", TUMBLING, &total("")));
    send(&mut daemon, &[("a", 1, 1.0)]);
    for size in ["size=20s", "size=1h"] {
        daemon.ask(["swap", "sums", "--set", size]).succeeded();
    }
    send(&mut daemon, &[("a", 100, 2.0)]);
    daemon.ask(["swap", "sums", "--set", "marker=1"]).succeeded();
    daemon.finish().succeeded();
    let hour = &scratch.rows("out/sums.jsonl")[1];
    assert_eq!(json!([hour["sum"], hour["_partial"]]), json!([2.0, true]));
}
