//! The API takes code, so: the token, Host and Origin, the size of uploads, and the number of connections.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use mullion_harness::{SUMS, Signal, assert_windows, events};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::rig::{RUN, built_in, causes, folder, send, start};

const SWAP: &str = "POST /v1/operators/sums/swap";
const JSON: &str = "content-type: application/json";
const TO_STATS: &[u8] = br#"{ "built_in": "stats" }"#;

#[test]
fn changes_and_state_queries_need_the_token() {
    let (_scratch, daemon) = start(SUMS);
    let token = daemon.token().unwrap();
    let wrong =
        ["", "Bearer", "Bearer ", &format!("Bearer {}", &token[1..]), &format!("Bearer {token}0"), &token];
    for request in [
        SWAP,
        "POST /v1/operators/sums/promote",
        "POST /v1/operators/sums/rollback",
        "GET /v1/steps/sums/state?key=a",
    ] {
        assert_eq!(daemon.request(request, &[JSON], TO_STATS).status, 401, "{request}");
        for wrong in wrong {
            let answer = daemon.request(request, &[JSON, &format!("authorization: {wrong}")], TO_STATS);
            assert_eq!((answer.status, &answer.json()["error"]["code"]), (401, &"unauthorized".into()));
            assert!(answer.head.contains("www-authenticate: bearer"));
        }
    }
    assert_eq!(causes(&daemon, "sums"), ["start"]);
    assert_eq!(
        daemon.request(SWAP, &[JSON, &format!("authorization: bearer {token}")], TO_STATS).status,
        200
    );
    assert!(!daemon.stderr().contains(&token));
}

#[test]
fn each_daemon_leaves_a_token_of_its_own_that_only_its_user_can_read_until_it_ends() {
    let scratch = folder(SUMS);
    let run = |output| scratch.mullion(["run", "pipeline.toml", "--input", "-", "--output", output]).daemon();
    let (mut one, other) = (run("one"), run("other"));
    assert_ne!(one.token(), other.token());
    let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(&one.token_file()), mode(one.token_file().parent().unwrap())), (0o600, 0o700));

    let port = one.address.rsplit_once(':').unwrap().1;
    for address in [format!("localhost:{port}"), format!("http://{}/", one.address)] {
        scratch.mullion(["swap", "sums", "stats", "--admin", &address]).run().succeeded();
    }
    scratch.mullion(["swap", "sums", "stats"]).env("MULLION_ADMIN", &other.address).run().succeeded();
    assert_eq!((causes(&one, "sums").len(), causes(&other, "sums").len()), (3, 2));

    one.end_with(Signal::TERM).succeeded();
    assert!(!one.token_file().exists() && other.token_file().exists());
}

#[test]
fn a_token_in_the_environment_is_used_and_not_written_down() {
    let scratch = folder(SUMS);
    let daemon = scratch.mullion(RUN).env("MULLION_TOKEN", "s3cret\n").daemon();
    assert_eq!(daemon.token(), None);
    // Larger than a socket's buffers, so that the refusal comes while it is still to be sent.
    scratch.write("large.wasm", vec![0; 16 << 20]);
    daemon.ask(["swap", "sums", "large.wasm"]).exited(1, &["needs the admin token", "MULLION_TOKEN"]);
    let swap = |token| daemon.command(["swap", "sums", "stats"]).env("MULLION_TOKEN", token).run();
    swap("secret").exited(1, &["token is wrong"]);
    swap("two words").exited(2, &["MULLION_TOKEN must be"]);
    swap("s3cret").succeeded();
}

#[test]
fn an_empty_token_is_no_token() {
    let scratch = folder(SUMS);
    let daemon = scratch.mullion(RUN).env("MULLION_TOKEN", "").daemon();
    assert_eq!(daemon.token().unwrap().len(), 64);
}

#[test]
fn a_token_is_not_left_where_others_can_write() {
    let scratch = folder(SUMS);
    let tokens = scratch.path(".local/state/mullion/tokens");
    fs::create_dir_all(&tokens).unwrap();
    fs::set_permissions(&tokens, fs::Permissions::from_mode(0o777)).unwrap();
    let run = scratch.mullion(RUN).args(["--admin", "127.0.0.1:0"]);
    run.run().exited(1, &["cannot leave the admin token", "set MULLION_TOKEN"]);
}

#[test]
fn another_sites_page_is_turned_away_even_with_the_token() {
    let scratch = folder(SUMS);
    let daemon = scratch.mullion(RUN).args(["--admin-host", "Mullion.example"]).daemon();
    let token = format!("authorization: Bearer {}", daemon.token().unwrap());
    let own = format!("origin: http://{}", daemon.address);
    for (header, status) in [
        ("host: other.example:7171", 403),
        ("host: localhost.other.example", 403),
        ("host: 127.0.0.1.other.example", 403),
        ("host: ", 403),
        ("origin: http://other.example", 403),
        ("origin: http://127.0.0.1:1", 403),
        ("origin: null", 403),
        ("host: LOCALHOST:80", 200),
        ("host: [::1]:80", 200),
        ("host: mullion.example", 200),
        (&own, 200),
    ] {
        assert_eq!(daemon.request("GET /v1/status", &[header], b"").status, status, "{header}");
        let answer = daemon.request(SWAP, &[header, JSON, &token], TO_STATS);
        assert_eq!(answer.status, status, "{header}");
        assert!(!answer.head.contains("access-control-allow"));
    }
    assert_eq!(causes(&daemon, "sums").len(), 5);
}

#[test]
fn only_the_probes_answer_a_request_that_names_no_host() {
    let (_scratch, mut daemon) = start(SUMS);
    send(&mut daemon, &[("a", 1, 1.0)]);
    for (path, headers, status) in [
        ("/healthz", "", "200"),
        ("/readyz", "", "200"),
        ("/v1/status", "", "403"),
        ("/metrics", "", "403"),
        ("/healthz/../v1/status", "", "403"),
        ("/healthz", "host: other.example\r\n", "403"),
        ("/healthz", "origin: http://other.example\r\n", "403"),
    ] {
        let (mut stream, mut answer) = (TcpStream::connect(&daemon.address).unwrap(), String::new());
        stream.write_all(format!("GET {path} HTTP/1.0\r\n{headers}\r\n").as_bytes()).unwrap();
        stream.read_to_string(&mut answer).unwrap();
        assert_eq!(answer.split(' ').nth(1), Some(status), "{path} {headers}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn idle_connections_take_neither_the_streams_descriptors_nor_the_place_of_a_request() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let scratch = folder(SUMS);
    let binary = std::env::var("MULLION_UNDER_TEST").unwrap_or(env!("CARGO_BIN_EXE_mullion").into());
    let mut daemon = scratch
        .mullion(["-c", r#"ulimit -Sn 1000 && ulimit -Hn 1024 && exec "$0" "$@""#, &binary])
        .args(RUN)
        .args(["--state", "state", "--checkpoint-every", "50ms"])
        .run_by(Path::new("/bin/sh"))
        .daemon();
    send(&mut daemon, &[("a", 1, 1.0)]);

    let idle = Vec::from_iter((0..1100).map_while(|_| TcpStream::connect(&daemon.address).ok()));
    let descriptors = fs::read_dir(format!("/proc/{}/fd", daemon.id())).unwrap().count();
    assert!(idle.len() == 1100 && descriptors < 200, "{descriptors} descriptors:\n{}", daemon.stderr());
    let limits = fs::read_to_string(format!("/proc/{}/limits", daemon.id())).unwrap();
    let files = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    assert_eq!(Vec::from_iter(files.split_whitespace()), ["1024", "1024", "files"]);

    assert_eq!(daemon.request("GET /healthz", &[""; 0], b"").status, 200);
    send(&mut daemon, &[("a", 2, 2.0)]);
    daemon.finish().succeeded();
    assert_windows(&scratch.rows("out/sums.jsonl"), "sum_value", &[("a", 0, 3.0)]);
}

#[test]
fn an_upload_past_the_limit_is_refused_before_it_is_read() {
    let (scratch, daemon) = start(SUMS);
    let token = format!("authorization: Bearer {}", daemon.token().unwrap());
    for (kind, mebibytes) in [("content-type: application/wasm", 128), (JSON, 192)] {
        let length = format!("content-length: {}", (mebibytes << 20) + 1);
        let answer = daemon.request(SWAP, &[kind, &length, &token], b"");
        assert_eq!((answer.status, &answer.json()["error"]["code"]), (413, &"too-large".into()));
    }
    fs::File::create(scratch.path("large.wasm")).unwrap().set_len((128 << 20) + 1).unwrap();
    daemon.ask(["swap", "sums", "large.wasm"]).exited(2, &["128 MiB"]);
}

#[test]
fn an_upload_of_no_declared_length_is_cut_off_at_the_limit() {
    let (_scratch, daemon) = start(SUMS);
    let mut stream = TcpStream::connect(&daemon.address).unwrap();
    let (host, token) = (&daemon.address, daemon.token().unwrap());
    write!(
        stream,
        "{SWAP} HTTP/1.1\r\nhost: {host}\r\nauthorization: Bearer {token}\r\n\
         content-type: application/wasm\r\ntransfer-encoding: chunked\r\n\r\n"
    )
    .unwrap();
    let chunk = [b"100000\r\n", &vec![0; 1 << 20][..], b"\r\n"].concat();
    (0..128).for_each(|_| stream.write_all(&chunk).unwrap());
    stream.write_all(b"1\r\nx\r\n0\r\n\r\n").unwrap();
    let mut status = [0; 12];
    stream.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 413");
}

#[test]
fn the_daemon_opens_no_path_that_a_caller_names() {
    let (scratch, daemon) = start(SUMS);
    let path = scratch.write("there.wasm", built_in("stats"));
    let headers = [JSON, &format!("authorization: Bearer {}", daemon.token().unwrap())];
    let swap = |body: serde_json::Value| daemon.request(SWAP, &headers, body.to_string().as_bytes());
    assert!(swap(serde_json::json!({ "built_in": path })).body.contains("no built-in operator"));
    // Were it read, the setting would be the running one, and accepted.
    scratch.write("field.txt", "value");
    assert_eq!(swap(serde_json::json!({ "set": { "field": { "file": "field.txt" } } })).status, 422);
    assert_eq!(causes(&daemon, "sums"), ["start"]);
}

#[test]
fn a_run_over_files_listens_only_when_it_is_given_an_address() {
    let scratch = folder(SUMS);
    scratch.write("in.jsonl", events(&[("a", 1, 1.0)]));
    assert!(!scratch.mullion(["run", "pipeline.toml"]).run().succeeded().stderr.contains("admin"));
}

#[test]
fn an_address_that_is_taken_malformed_or_silent_is_a_clear_error() {
    let scratch = folder(SUMS);
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let run = |address: &str| scratch.mullion(RUN).args(["--state", "state", "--admin", address]).run();
    run(&address).exited(1, &[&format!("the admin address {address} is in use"), "--admin"]);
    assert!(!scratch.path("state").exists() && !scratch.path("out").exists());
    run("7171").exited(2, &["is not HOST:PORT"]);

    // Nothing can listen on port 0.
    scratch.mullion(["status"]).run().exited(1, &["no daemon listens on 127.0.0.1:0", "--admin"]);
}

#[test]
#[cfg(feature = "kafka")]
fn a_run_over_kafka_listens_unasked_and_answers_while_its_brokers_do_not() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let kafka = format!("type = \"kafka\"\nbrokers = \"{}\"\ntopic = \"t\"", silent.local_addr().unwrap());
    let scratch = folder(SUMS);
    scratch.write(
        "pipeline.toml",
        scratch.read("pipeline.toml").replace("type = \"file\"\npath = \"in.jsonl\"", &kafka),
    );
    let mut running = scratch.mullion(["run", "pipeline.toml", "--log-format", "json"]).spawn();
    running.wait_for_log("\"running\"");
    let url = running
        .stderr()
        .lines()
        .find_map(|line| Some(mullion_harness::json_lines(line)[0]["url"].as_str()?.to_owned()));
    let status = scratch.mullion(["status", "--json", "--admin", &url.unwrap()]).run();
    assert!(status.succeeded().stdout.contains("\"records_processed\": 0"));
}
