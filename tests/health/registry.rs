//! A schema registry that is down, lags, or wants a login.

use std::fs;
use std::process::Command;

use mullion_harness::{Scratch, Signal};

use crate::reasons;
use crate::stand_in::{Site, message, registered, upload_schema};

/// Both ids are the example's schema.
fn site(scratch: Scratch, registry_args: &[&str]) -> Site {
    let mut documented = upload_schema();
    documented["doc"] = "The second version.".into();
    Site::in_folder(
        scratch,
        &[("a", registered(&upload_schema())), ("a", registered(&documented))],
        registry_args,
    )
}

/// Reads the topic's one sample from its start.
fn assert_reads(site: &Site, registry: &str) {
    let mut run = site.run_with(registry).spawn();
    run.wait_until("the sample", |_| site.values() == [1.0]);
    run.end_with(Signal::TERM).succeeded();
    fs::remove_dir_all(site.scratch.path("out")).unwrap();
}

#[test]
fn the_stream_waits_for_a_registry_that_is_down_and_makes_no_dead_letters() {
    let site = site(Scratch::new(), &[]);
    site.produce(&[message(1, &[1.0])]);
    let mut daemon = site.run().daemon();
    daemon.wait_until("the first sample", |_| site.values() == [1.0]);

    site.scratch.write("fault", "503");
    site.produce(&[message(2, &[2.0]), message(1, &[3.0])]);
    for fault in ["503", "404", "401"] {
        site.scratch.write("fault", fault);
        daemon.wait_for_status(fault, |status| {
            let trouble = status["source"]["trouble"].as_str().unwrap_or_default();
            trouble.starts_with("the schema registry") && trouble.contains(&format!("with {fault}"))
        });
    }
    // What was waiting is read again after a stop.
    let ended = daemon.end_with(Signal::TERM);
    // The log tells of an outage once, and of the first refusal during it.
    let waits =
        ended.succeeded().stderr.lines().filter(|line| line.contains("waiting for the schema registry"));
    let codes = waits.map(|line| &line.split_once("/2 with ").unwrap().1[..3]);
    assert_eq!(Vec::from_iter(codes), ["503", "404"], "{}", ended.stderr);
    site.scratch.write("fault", "0");
    let mut daemon = site.run().daemon();
    daemon.wait_for_log("waiting for the schema registry");
    assert_eq!(site.values(), [1.0]);

    fs::remove_file(site.scratch.path("fault")).unwrap();
    daemon.wait_until("the other samples", |_| site.values().len() >= 3);
    daemon.wait_for_status("no trouble", |status| status["source"]["trouble"].is_null());
    daemon.end_with(Signal::TERM).succeeded();
    assert_eq!((site.values(), reasons(&site.scratch)), (vec![1.0, 2.0, 3.0], vec![]));
}

#[test]
fn a_node_that_lags_makes_no_dead_letters() {
    let [stuck, slow] = ["3600", "1"].map(|lag| site(Scratch::new(), &["--lag", lag]));
    stuck.produce(&[message(1, &[1.0])]);
    let mut run = stuck.run_with(&format!("'http://{}, http://{}'", stuck.address, slow.address)).spawn();
    let letters = || stuck.scratch.rows_so_far("out/dead-letters.jsonl");
    run.wait_until("the message", |_| !stuck.values().is_empty() || !letters().is_empty());
    assert_eq!((stuck.values(), letters()), (vec![1.0], vec![]));
}

#[test]
fn ids_that_stay_unknown_share_one_grace_period() {
    let site = site(Scratch::new(), &[]);
    let unknown = Vec::from_iter((100..120).map(|id| message(id, &[0.0])));
    site.produce(&[unknown, vec![message(1, &[1.0])]].concat());
    let mut run = site.run().args(["--batch-size", "1"]).spawn();
    run.wait_until("the first sample", |_| site.values() == [1.0]);
    let asked =
        |id: u32| site.requests().iter().filter(|&path| *path == format!("/schemas/ids/{id}")).count();
    let asked_at_first = asked(100);
    assert!(asked_at_first > 1);
    assert_eq!(Vec::from_iter((101..120).map(asked)), [1; 19]);

    // A later message with such an id is not waited for either.
    site.produce(&[message(100, &[0.0]), message(1, &[2.0])]);
    run.wait_until("the second sample", |_| site.values() == [1.0, 2.0]);
    run.end_with(Signal::TERM).succeeded();
    assert_eq!((asked(100), reasons(&site.scratch).len()), (asked_at_first + 1, 21));
}

#[test]
fn a_password_stands_in_a_table_or_in_the_address_and_is_never_shown() {
    // What `printf 'key:p@ss/word' | base64` gives.
    let site = site(Scratch::new(), &["--authorization", "Basic a2V5OnBAc3Mvd29yZA=="]);
    let Site { address, deaf_address, .. } = &site;
    site.produce(&[message(1, &[1.0])]);
    assert_reads(&site, &format!("'http://key:p%40ss%2Fword@{address}/'"));
    let either = format!("http://{deaf_address}, http://{address}");
    assert_reads(&site, &format!("{{ url = '{either}', username = 'key', password = 'p@ss/word' }}"));

    let ended = site.run_with(&format!("'http://key:hunter2@{address}'")).spawn().wait();
    assert!(!ended.exited(1, &["with 401", "`password`"]).stderr.contains("hunter2"));
    let ended = site.run_with(&format!("'ftp://key:hunter2@{address}'")).run();
    assert!(!ended.exited(2, &["address is not valid", "registry = "]).stderr.contains("hunter2"));
}

#[test]
fn a_token_goes_only_to_a_server_whose_certificate_is_trusted() {
    let scratch = Scratch::new();
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=registry \
                   -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out ca.pem";
    let made =
        Command::new("openssl").args(request.split_whitespace()).current_dir(scratch.path("")).output();
    assert!(made.unwrap().status.success());
    scratch.write("server.pem", scratch.read("key.pem") + &scratch.read("ca.pem"));
    let site = site(scratch, &["--tls", "server.pem", "--authorization", "Bearer open-sesame"]);
    site.produce(&[message(1, &[1.0])]);

    let login = format!("url = 'https://{}', token = 'open-sesame'", site.address);
    site.run_with(&format!("{{ {login} }}"))
        .spawn()
        .wait()
        .exited(1, &["certificate verify failed", "`ca_file`"]);
    assert!(site.requests().is_empty());
    assert_reads(&site, &format!("{{ {login}, ca_file = 'ca.pem' }}"));
}

#[test]
fn an_address_at_which_no_registry_answers_stops_the_start() {
    let site = site(Scratch::new(), &[]);
    site.produce(&[message(1, &[1.0])]);
    site.run_with(&format!("'http://{}/wrong'", site.address))
        .spawn()
        .wait()
        .exited(1, &["check its address"]);
    assert!(site.scratch.rows_so_far("out/dead-letters.jsonl").is_empty());
}
