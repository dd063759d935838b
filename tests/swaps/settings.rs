//! Swaps of a transform, and of settings alone.

use mullion_harness::{Scratch, Signal};
use serde_json::{Value, json};

use crate::rig::{RUN, folder, operator_in, report, send, start, write_steps};

fn column(scratch: &Scratch, name: &str) -> Value {
    scratch.rows("out/kept.jsonl").iter().map(|row| row[name].clone()).collect()
}

fn kept(transform: &str) -> String {
    format!("[steps.kept]\ntransform = {transform}\n")
}

#[test]
fn settings_carry_over_until_they_are_set_or_unset() {
    let (scratch, mut daemon) = start(&kept(r#"{ use = "filter", field = "value", min = 2 }"#));
    let records = [("a", 1, 1.0), ("a", 1, 2.0), ("a", 1, 3.0)];
    for swap in ["filter --set max=2.5", "--unset min", "--set max=9 --set min=3"] {
        daemon.command(["swap", "kept"]).args(swap.split(' ')).run().succeeded();
        send(&mut daemon, &records);
    }
    daemon.ask(["swap", "kept", "--unset", "equals"]).exited(1, &["`equals`", "not set"]);
    daemon.ask(["rollback", "kept"]).succeeded();
    send(&mut daemon, &records);
    daemon.finish().succeeded();
    assert_eq!(column(&scratch, "value"), json!([2.0, 1.0, 2.0, 3.0, 1.0, 2.0]));
}

#[test]
fn a_value_is_toml_or_else_a_string_and_dots_lead_into_it() {
    let (scratch, mut daemon) = start(&kept(r#"{ use = "filter", field = "key", one_of = ["a"] }"#));
    scratch.write("key.txt", "from a file");
    let records = ["a", "b=c", "7", "from a file"].map(|key| (key, 1, 1.0));
    for setting in [r#"one_of=["7", "a"]"#, "one_of.1=b=c", r#"one_of.0={ file = "key.txt" }"#] {
        daemon.ask(["swap", "kept", "--set", setting]).succeeded();
        send(&mut daemon, &records);
    }
    daemon.ask(["swap", "kept", "--set", "one_of.2=x"]).exited(1, &["no place in a list of 2"]);
    daemon.ask(["swap", "kept", "--set", "field.x=1"]).exited(1, &["neither a table nor a list"]);
    daemon.ask(["swap", "kept", "--set", r#"field={ file = "none" }"#]).exited(2, &["cannot read none"]);
    daemon.finish().succeeded();
    assert_eq!(column(&scratch, "key"), json!(["a", "7", "b=c", "7", "b=c", "from a file"]));
}

#[test]
fn another_operator_starts_with_no_settings_and_its_new_column_reaches_later_steps() {
    let later =
        "[steps.later]\ninput = \"kept\"\ntransform = { use = \"filter\", field = \"value\", min = 0 }\n";
    let (scratch, mut daemon) = start(&(kept(r#"{ use = "filter", field = "value", min = 2 }"#) + later));
    send(&mut daemon, &[("a", 1, 1.0), ("a", 1, 2.0)]);
    let marking = mullion_test_guests::transform();
    daemon.ask(["swap", "kept", marking.to_str().unwrap(), "--set", "marker=7"]).succeeded();
    send(&mut daemon, &[("a", 1, 1.0)]);
    // The entry answers to the name of what runs there, too.
    daemon.ask(["swap", "kept.test-transform", "--set", "marker=8"]).succeeded();
    send(&mut daemon, &[("a", 1, 1.0)]);
    daemon.finish().succeeded();
    assert_eq!(column(&scratch, "marker"), json!([null, 7, 8]));
    assert_eq!(scratch.rows("out/later.jsonl"), scratch.rows("out/kept.jsonl"));
}

#[test]
fn the_history_says_which_settings_changed_and_hides_those_from_a_variable() {
    let scratch = folder(&kept(r#"{ use = "filter", field = "key", one_of = ["${FIRST}"] }"#));
    let run = || {
        let run = scratch.mullion(RUN).args(["--state", "state"]);
        run.env("FIRST", "hunter2").env("SECOND", "hunter3").daemon()
    };
    let mut daemon = run();
    let swapped =
        report(&daemon, &["swap", "kept", "--set=field=value", "--set=min=2", "--unset=one_of"], &[]);
    let changes = json!([
        { "name": "field", "from": "\"key\"", "to": "\"value\"" },
        { "name": "min", "from": null, "to": "2" },
        { "name": "one_of", "from": "***", "to": null },
    ]);
    assert_eq!(swapped["settings"], changes);
    let tried = daemon.ask(["swap", "kept", "--dry-run", "--set=min=3"]);
    assert!(tried.succeeded().stdout.contains("\n  setting  min: 2 → 3\n"), "{tried:?}");
    write_steps(&scratch, &kept(r#"{ use = "filter", field = "key", equals = "${SECOND}" }"#));
    daemon.signal(Signal::HUP);
    daemon.wait_for_status("the reload", |it| operator_in(it, "kept")["history"][2]["cause"] == "file");
    daemon.end_with(Signal::TERM).succeeded();

    let daemon = run();
    let (status, text) = (daemon.status(), daemon.ask(["status"]).succeeded().stdout.clone());
    assert_eq!(operator_in(&status, "kept")["history"][1]["settings"], changes);
    assert!(text.contains(r#"equals: unset → ***, field: "value" → "key", min: 2 → unset"#), "{text}");
    assert!(!format!("{status}{text}").contains("hunter"), "{status}{text}");
    let untrusted = daemon.request("GET /v1/status", &[] as &[&str], b"").body;
    assert!(untrusted.contains(r#""settings":[]"#) && !untrusted.contains(r#""settings":[{"#), "{untrusted}");
}
