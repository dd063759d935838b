//! A plan changes nothing, and nor does an apply that is refused.

use mullion_harness::{Daemon, SOURCE, SUMS, Scratch, events};
use serde_json::{Value, json};

use super::{STATS, apply, changes, plan, windows};
use crate::rig::{TUMBLING, causes, folder, send, start, step, total, write_steps};

/// What runs: each step with its revision, the sinks, and the number of applies.
fn outline(daemon: &Daemon) -> Value {
    let status = daemon.status();
    let each = |list: &str, field: &str| {
        Value::from_iter(status[list].as_array().unwrap().iter().map(|it| json!([it["name"], it[field]])))
    };
    json!([each("sources", "reads"), each("steps", "revision"), each("sinks", "input"), status["applies"]])
}

fn files(scratch: &Scratch) -> Vec<String> {
    let entries = std::fs::read_dir(scratch.path("")).unwrap();
    let mut names = Vec::from_iter(entries.map(|it| it.unwrap().file_name().into_string().unwrap()));
    names.sort();
    names
}

#[test]
fn a_plan_and_every_refusal_leave_the_pipeline_its_state_and_the_disk_as_they_were() {
    let sink = |name: &str, path: &str| {
        format!("\n[sinks.{name}]\ninput = 'sums'\ntype = 'file'\npath = '{path}'\n")
    };
    let running = step("sums", TUMBLING, &total("")) + &sink("out", "out.jsonl");
    let scratch = folder(&running);
    let mut daemon = scratch.mullion(["run", "pipeline.toml", "--input", "-"]).daemon();
    send(&mut daemon, &[("a", 1, 1.0)]);
    scratch.write("kept.jsonl", "mine\n");
    let before = (outline(&daemon), files(&scratch));

    // Each bad change comes with good ones, none of which may be made.
    let good = step("sums", TUMBLING, &total("marker = 1"))
        + &step("new", TUMBLING, STATS)
        + &sink("out", "moved.jsonl")
        + &sink("more", "kept.jsonl");
    write_steps(&scratch, &good);
    assert_eq!(changes(&plan(&daemon)).len(), 4);
    let filter = "transform = { use = 'filter', field = 'value', min = 0 }";
    let other = SOURCE.split_once('\n').unwrap().1.replace("[source", "[sources.other");
    scratch.write("in.jsonl", "");
    let named = good.replace("key = [", "input = 'source'\nkey = [");
    for (text, code, complaints) in [
        (format!("{good}[steps.bad\n"), 2, &["not valid TOML", "| [steps.bad"][..]),
        (format!("{good}[steps.bad]\ninput = 'nowhere'\n{filter}"), 2, &["| input = 'nowhere'"]),
        (
            format!("{good}[steps.x]\ninput = 'y'\n{filter}\n[steps.y]\ninput = 'x'\n{filter}"),
            2,
            &["| input = '"],
        ),
        (
            format!("{good}[steps.bad]\n{}", filter.replace("'value'", "'valve'")),
            2,
            &["valve", "pipeline.toml:"],
        ),
        (format!("{good}[steps.bad]\ntransform = {{ use = 'none.wasm' }}"), 2, &["none.wasm"]),
        (format!("{good}{}", sink("own", "pipeline.toml")), 2, &["would overwrite"]),
        (format!("{good}{}", sink("nowhere", "kept.jsonl/under")), 2, &["is a file, not a folder"]),
        (good.replace("marker = 1", "state_version = 2"), 1, &["--drop-step sums"]),
    ] {
        write_steps(&scratch, &text);
        daemon.ask(["apply"]).exited(code, complaints);
    }
    scratch.write("pipeline.toml", format!("{}{good}", SOURCE.replace("\"test\"", "'another'")));
    assert!(daemon.ask(["apply"]).stderr.contains("name"));
    scratch
        .write("pipeline.toml", format!("{SOURCE}{other}{named}[steps.all]\ninput = ['source', 'other']\n"));
    for gone in ["in.jsonl", "pipeline.toml"] {
        std::fs::remove_file(scratch.path(gone)).unwrap();
        assert_ne!(daemon.ask(["apply"]).code, Some(0));
    }
    write_steps(&scratch, &running);
    assert_eq!(changes(&plan(&daemon)), [""; 0]);
    assert!(daemon.ask(["apply"]).succeeded().stdout.starts_with("No changes"));
    assert_eq!((outline(&daemon), files(&scratch)), before);
    assert_eq!(scratch.read("kept.jsonl"), "mine\n");

    // What was only planned is not held against the file, as a dry run would be.
    send(&mut daemon, &[("a", 2, 2.0), ("a", 11, 4.0)]);
    write_steps(&scratch, &running.replace(&total(""), &total("marker = 1")));
    apply(&daemon, &[]);
    assert_eq!(causes(&daemon, "sums"), ["start", "file"]);
    daemon.finish().succeeded();
    assert_eq!(windows(&scratch, "out.jsonl", "sum"), "a@0=3 a@10=4");
    assert_eq!(windows(&scratch, "out.jsonl", "marker"), "a@0=null a@10=1");
}

#[test]
fn an_error_shows_its_line_and_no_secret() {
    let scratch = folder(SUMS);
    let daemon = scratch.mullion(["run", "pipeline.toml", "--input", "-"]).env("KEY", "hunter3").daemon();
    let sink = "[sinks.cache]\ninput = 'sums'\ntype = 'redis'\nkey = '{key}'\n";
    for url in [
        "'redis://:hunter2@127.0.0.1:1' oops",
        "'rodis://:hunter2@127.0.0.1:1'",
        "'rodis://:${KEY}@127.0.0.1:1'",
    ] {
        write_steps(&scratch, &format!("{SUMS}{sink}url = {url}\n"));
        for command in ["plan", "apply"] {
            let refused = daemon.ask([command]);
            assert!(!refused.exited(2, &["--> pipeline.toml:23:"]).stderr.contains("hunter"), "{refused:?}");
        }
    }
    assert!(!daemon.stderr().contains("hunter"));
}

#[test]
fn an_apply_that_expects_a_plan_takes_no_other_and_of_several_one_is_carried_out() {
    let (scratch, mut daemon) = start(SUMS);
    let digest = |daemon: &Daemon| plan(daemon)["digest"].as_str().unwrap().to_owned();
    let with_filter = |least: u32| {
        format!("{SUMS}[steps.large]\ntransform = {{ use = 'filter', field = 'value', min = {least} }}\n")
    };
    write_steps(&scratch, &with_filter(1));
    let outdated = digest(&daemon);
    // The list of changes is the same, and what they would do is not.
    write_steps(&scratch, &with_filter(2));
    daemon.ask(["apply", "--expect", &outdated]).exited(1, &[]);

    let seen = digest(&daemon);
    send(&mut daemon, &[("a", 1, 8.0)]);
    let mut racers = [(); 3].map(|()| daemon.command(["apply", "--expect", &seen]).spawn());
    let mut codes = racers.each_mut().map(|racer| racer.finish().code);
    codes.sort_unstable();
    assert_eq!(codes, [Some(0), Some(1), Some(1)]);
    assert_eq!(daemon.status()["applies"], 1);
    daemon.feed(events(&[("a", 2, 1.0), ("a", 3, 2.0)])).finish().succeeded();
    assert_eq!(super::column(&scratch, "out/large.jsonl", "value"), json!([2.0]));
}

#[test]
fn a_pipeline_that_came_through_a_pipe_is_not_read_again() {
    let scratch = Scratch::new();
    let mut daemon = {
        let path = scratch.path("pipeline.toml");
        assert!(std::process::Command::new("mkfifo").arg(&path).status().unwrap().success());
        std::thread::spawn(move || std::fs::write(path, format!("{SOURCE}{SUMS}")));
        scratch.mullion(crate::rig::RUN).daemon()
    };
    daemon.ask(["plan"]).exited(2, &["is not a regular file"]);
    daemon.finish().succeeded();
}
