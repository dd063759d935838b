//! The commands, flags, settings, routes and metrics that have been released are still there.

use std::fs;

use mullion_harness::{Daemon, SOURCE, SUMS, Scratch, events, in_repository};

fn released(name: &str) -> String {
    fs::read_to_string(in_repository("tests/release/interface").join(name)).expect("it exists")
}

/// One that has seen a record and taken a checkpoint.
fn daemon(scratch: &Scratch) -> Daemon {
    scratch.write("p.toml", [SOURCE, SUMS].concat());
    let mut daemon = scratch.mullion(["run", "p.toml", "--input", "-", "--state", "state"]).daemon();
    daemon.feed(events(&[("a", 1, 1.0)]));
    daemon.wait_for_status("a checkpoint", |it| it["records_processed"] == 1 && it["checkpoint"].is_object());
    daemon
}

#[test]
fn commands_and_their_flags() {
    let scratch = Scratch::new();
    for line in released("commands.txt").lines() {
        let (flags, command): (Vec<_>, Vec<_>) = line.split(' ').partition(|word| word.starts_with("--"));
        let ended = scratch.mullion(&command).args(["--help"]).run();
        let help = ended.succeeded().stdout.lines();
        let offered = Vec::from_iter(help.filter_map(|line| line.split_whitespace().next()));
        for flag in flags {
            assert!(offered.contains(&flag), "{command:?} has no {flag}:\n{}", ended.stdout);
        }
    }
}

#[test]
fn settings_of_the_pipeline_file() {
    let scratch = Scratch::new();
    scratch.write("events.csv", "");
    for name in ["file.toml", "kafka.toml", "cluster.toml"] {
        scratch.write(name, released(name));
        scratch.mullion(["check", name]).run().succeeded();
    }
}

#[test]
fn routes() {
    let scratch = Scratch::new();
    let daemon = daemon(&scratch);
    let token = format!("authorization: Bearer {}", daemon.token().unwrap());
    for line in released("routes.txt").lines() {
        let (request, body) = line.split_at(line.find(" {").unwrap_or(line.len()));
        let answer = daemon.request(request, &[&token, "content-type: application/json"], body.as_bytes());
        assert_eq!(answer.status, 200, "{line}: {}", answer.body);
    }
}

#[test]
fn metrics_and_their_types() {
    let scratch = Scratch::new();
    let scrape = daemon(&scratch).request("GET /metrics", &[] as &[&str], b"").body;
    for metric in released("metrics.txt").lines() {
        assert!(scrape.contains(&format!("# TYPE {metric}\n")), "no {metric} in:\n{scrape}");
    }
}
