//! `mullion status` and the probes: why nothing comes out.

use mullion_harness::{Daemon, SOURCE, SUMS, Scratch, events};

use crate::{NO_HEADERS, start};

fn text(daemon: &Daemon) -> String {
    daemon.ask(["status"]).succeeded().stdout.clone()
}

fn probes(daemon: &Daemon) -> [u16; 2] {
    ["GET /healthz", "GET /readyz"].map(|request| daemon.request(request, NO_HEADERS, b"").status)
}

#[test]
fn it_says_what_a_healthy_pipeline_waits_for() {
    let scratch = Scratch::new();
    let mut daemon = start(&scratch, &format!("{SOURCE}{SUMS}"));
    let waiting = "test is waiting. Nothing is being emitted because no record has arrived yet.\n";
    assert!(text(&daemon).starts_with(waiting), "{}", text(&daemon));
    daemon.feed(events(&[("a", 3, 1.0)]));
    daemon.wait_for_records(1);
    let next = "the next window of `sums` closes at 1970-01-01 00:00:10 UTC, 7 s ahead of event time.\n";
    assert!(text(&daemon).contains(next), "{}", text(&daemon));
    assert_eq!(probes(&daemon), [200, 200]);
    let mut second = 0;
    // Each look brings a row, so that a slow machine cannot miss the ten seconds for which one counts.
    mullion_harness::wait_until("a flow", || {
        second += 10;
        daemon.feed(events(&[("a", second, 1.0)]));
        text(&daemon).starts_with("test is flowing. Rows are being emitted.\n")
    });
}

#[test]
fn records_that_all_die_are_a_degradation() {
    let scratch = Scratch::new();
    let mut daemon = start(&scratch, &format!("{SOURCE}{SUMS}"));
    mullion_harness::wait_until("the diagnosis", || {
        daemon.feed("{\"key\": \"a\"}\n");
        text(&daemon)
            .starts_with("test is degraded. Nothing is being emitted because the source cannot decode")
    });
}

#[test]
fn a_batch_that_came_to_nothing_is_named_until_a_good_record_comes() {
    let (scratch, other) = (Scratch::new(), Scratch::new());
    let [mut dead, mut late] = [&scratch, &other].map(|scratch| start(scratch, &format!("{SOURCE}{SUMS}")));
    dead.feed("{}\n{}\n{}\n");
    late.feed(events(&[("a", 100, 1.0)]));
    late.wait_for_records(1);
    late.feed(events(&[("a", 1, 1.0), ("a", 2, 1.0)]));
    dead.wait_for_records(3);
    late.wait_for_records(3);
    // What is more than ten seconds old has stopped happening.
    std::thread::sleep(std::time::Duration::from_secs(10));
    for (daemon, loss) in [
        (&mut dead, "its last 3 records became dead letters, "),
        (&mut late, "its last 2 rows came too late, "),
    ] {
        let said = text(daemon);
        assert!(said.starts_with("test is degraded.") && said.contains(loss), "{said}");
        daemon.feed(events(&[("a", 101, 1.0)]));
        assert_eq!(daemon.wait_for_records(4)["diagnosis"]["health"], "waiting");
    }
}

#[test]
fn a_pause_is_alive_and_not_ready_and_its_reason_cannot_drive_the_terminal() {
    let (scratch, name) = (Scratch::new(), "a\u{1b}[2J\nb\u{202e}");
    std::fs::copy(mullion_test_guests::aggregate(), scratch.path(format!("{name}.wasm"))).expect("it copies");
    let entry = format!(r#"{}, mischief = "panic""#, serde_json::json!(format!("{name}.wasm")));
    let step = SUMS.replace(r#""stats", field = "value""#, &entry);
    let mut daemon = start(&scratch, &format!("{SOURCE}{step}on_error = \"pause\"\n"));
    daemon.feed(events(&[("a", 3, 1.0)]));
    daemon.wait_for_status("the pause", |status| status["diagnosis"]["health"] == "blocked");

    let text = text(&daemon);
    assert!(
        text.starts_with("test is blocked. Nothing is being emitted because the pipeline is paused"),
        "{text}"
    );
    assert!(text.contains(r"sums.a\u{1b}[2J\nb\u{202e}") && !text.contains(['\u{1b}', '\u{202e}']), "{text}");
    assert_eq!(probes(&daemon), [200, 503]);
    let metrics = daemon.request("GET /metrics", NO_HEADERS, b"").body;
    assert!(metrics.contains("\nmullion_paused{pipeline=\"test\"} 1\n"), "{metrics}");
}

#[cfg(feature = "redis")]
#[test]
fn a_sink_whose_service_hangs_up_is_named_and_its_checkpoint_falls_overdue() {
    let (scratch, server) =
        (Scratch::new(), std::net::TcpListener::bind("127.0.0.1:0").expect("a port is free"));
    let url = format!("redis://:hunter2@{}", server.local_addr().expect("it is bound"));
    std::thread::spawn(move || server.incoming().for_each(drop));
    let sink =
        format!("[sinks.cache]\ninput = \"sums\"\ntype = \"redis\"\nurl = \"{url}\"\nkey = \"{{key}}\"\n");
    scratch.write("pipeline.toml", format!("{SOURCE}{SUMS}{sink}"));
    let mut daemon =
        scratch.mullion(["run", "pipeline.toml", "--input", "-", "--checkpoint-every", "50ms"]).daemon();
    daemon.wait_for_status("the overdue checkpoint", |status| {
        status["sinks"][0]["trouble"].is_string() && status["checkpoint_overdue_seconds"].as_f64() > Some(0.0)
    });
    let (text, metrics) = (text(&daemon), daemon.request("GET /metrics", NO_HEADERS, b"").body);
    assert!(
        text.contains("is blocked. Nothing is being emitted because sink `cache` is waiting: "),
        "{text}"
    );
    assert!(!text.contains("hunter2"), "{text}");
    assert!(metrics.contains("\nmullion_sink_up{pipeline=\"test\",sink=\"cache\"} 0\n"), "{metrics}");
    assert_eq!(probes(&daemon), [200, 503]);
}
