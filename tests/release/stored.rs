//! State and operators that a release has written go on giving the right rows.

use std::fs::{self, File};
use std::io::Write;

use mullion_harness::{Daemon, Scratch, millis};
use serde_json::{Value, json};

use crate::fixture::{BUILT_INS, EVENTS_SEEN, Fixture, rebuilt, run, run_copy, send};
use crate::model::assert_rows;

const FORMATS: [Fixture; 1] = [Fixture("format-1")];
const WITH_STATE: [&str; 4] = ["pipeline.toml", "events.jsonl", "operators.tar.xz", "state.tar.xz"];

#[track_caller]
fn list(value: &Value) -> &[Value] {
    value.as_array().expect("it is a list")
}

/// Starts on the stored state, and checks what only `status` shows of it.
fn resume(scratch: &Scratch, workers: &str) -> Daemon {
    let mut daemon = run(scratch).args(["--workers", workers]).daemon();
    let step = |status: &Value, name: &str| {
        list(&status["steps"]).iter().find(|step| step["name"] == name).cloned().expect("it is a step")
    };
    let status = daemon.wait_for_status("what was set aside", |it| step(it, "failing")["set_aside"] == 3);

    let seen = &scratch.rows("events.jsonl")[..EVENTS_SEEN];
    let watermark = seen.iter().map(|event| millis(&event["ts"]) - 600_001).max();
    assert_eq!(Some(millis(&step(&status, "moving")["watermark"])), watermark);

    let swapped = &step(&status, "swapped")["operators"][1];
    let causes = Value::from_iter(list(&swapped["history"]).iter().map(|version| version["cause"].clone()));
    assert_eq!((causes, &swapped["state"]["version"]), (json!(["start", "swap"]), &json!(2)));
    for operator in list(&status["steps"]).iter().flat_map(|step| list(&step["operators"])) {
        assert!(operator["refusal"].is_null(), "{operator:#}");
    }
    // The end of the input would fire it too, but not by the clock.
    daemon.wait_until("the alarm", |_| scratch.rows_so_far("out/alarms.jsonl").len() == 2);
    daemon
}

fn finish(mut daemon: Daemon, scratch: &Scratch, first_event: usize) {
    daemon.ask(["swap", "failing.aggregate", "--unset", "mischief"]).succeeded();
    send(&mut daemon, scratch, first_event..usize::MAX);
    daemon.finish().succeeded();
    assert_rows(scratch);
}

/// Has the pipeline name the files beside it in place of the built-ins.
fn use_files(scratch: &Scratch) {
    let as_file =
        |text: String, name| text.replace(&format!("use = \"{name}\""), &format!("use = \"{name}.wasm\""));
    scratch.write("pipeline.toml", BUILT_INS.into_iter().fold(scratch.read("pipeline.toml"), as_file));
}

#[test]
fn a_state_folder_resumes() {
    for format in FORMATS {
        let scratch = format.scratch(&WITH_STATE);
        finish(resume(&scratch, "3"), &scratch, EVENTS_SEEN);
    }
}

#[test]
fn an_export_is_imported_and_resumes_and_its_swap_can_be_rolled_back() {
    for format in FORMATS {
        let scratch = format.scratch(&[&WITH_STATE[..], &["state.export"]].concat());
        fs::remove_dir_all(scratch.path("state")).unwrap();
        scratch.mullion(["state", "import", "state.export", "state"]).run().succeeded();
        let daemon = resume(&scratch, "1");
        daemon.ask(["rollback", "swapped.aggregate"]).succeeded();
        finish(daemon, &scratch, EVENTS_SEEN);
    }
}

/// That is what an upgrade does, however little the built-ins have changed so far.
#[test]
fn a_state_folder_resumes_with_every_built_in_replaced() {
    for format in FORMATS {
        let scratch = format.scratch(&WITH_STATE);
        for name in BUILT_INS {
            scratch.write(format!("{name}.wasm"), rebuilt(mullion_sandbox::built_in(name).unwrap()));
        }
        use_files(&scratch);
        finish(resume(&scratch, "2"), &scratch, EVENTS_SEEN);
    }
}

#[test]
fn compiled_operators_of_each_kind_run() {
    for format in FORMATS {
        let scratch = format.scratch(&["pipeline.toml", "events.jsonl", "operators.tar.xz"]);
        use_files(&scratch);
        finish(run(&scratch).daemon(), &scratch, 0);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn an_input_file_is_not_read_again_and_an_output_file_is_cut_back() {
    for format in FORMATS {
        let scratch = format.scratch(&["copy.toml", "events.jsonl", "state.tar.xz"]);
        let (copy, delivered) = (format.claim_copy(), scratch.read("copy.jsonl"));
        write!(File::create_new(&copy.path).unwrap(), "{delivered}a row after the checkpoint\n{{").unwrap();
        run_copy(&scratch).run().exited(0, &["0 events read"]);
        assert_eq!(fs::read_to_string(&copy.path).unwrap(), delivered);
        assert_eq!(delivered.lines().count(), scratch.rows("events.jsonl").len());
    }
}
