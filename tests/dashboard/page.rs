//! The dashboard, in a real browser.

use std::io::Write;
use std::net::TcpStream;

use mullion_harness::{Daemon, SOURCE, SUMS, Scratch, Signal, events, in_repository};
use serde_json::{Value, json};

use crate::browser::{Browser, ENTER, ESCAPE};
use crate::{NO_HEADERS, start};

const SCRIPT: &str = "<script>window.ran=1</script><img src=x onerror=window.ran=1>";

fn shop_event(time: &str, event_type: &str, user: &str) -> String {
    let event_time = format!("2024-01-01T{time}:00");
    format!(
        "{}\n",
        json!({ "event_time": event_time, "event_type": event_type, "user_id": user, "price": 12.5 })
    )
}

fn causes(daemon: &Daemon) -> Vec<Value> {
    let history = daemon.status()["steps"][0]["operators"][1]["history"].take();
    history.as_array().into_iter().flatten().map(|record| record["cause"].clone()).collect()
}

#[track_caller]
fn assert_untouched(page: &Browser) {
    let marks = page.evaluate("[window.ran ?? null, document.scripts.length, document.images.length]");
    assert_eq!(marks, json!([null, 1, 1]));
    let elsewhere =
        "performance.getEntriesByType('resource').filter(it => !it.name.startsWith(location.origin))";
    assert_eq!(page.evaluate(elsewhere), json!([]));
    assert_eq!(page.complaints(), [] as [Value; 0]);
}

#[test]
fn an_upload_is_shadowed_promoted_and_rolled_back_with_a_script_for_a_key() {
    let scratch = Scratch::new();
    let shop = std::fs::read_to_string(in_repository("examples/shop/pipeline.toml")).expect("it exists");
    let mut daemon = start(&scratch, &shop);
    for (time, event_type) in [("10:01", "view"), ("10:02", "view"), ("10:03", "purchase")] {
        daemon.feed(shop_event(time, event_type, SCRIPT));
    }
    daemon.wait_for_records(3);
    let page = Browser::open(&scratch, &format!("http://{}/", daemon.address));
    page.wait_for("#summary", "the next window of user_features closes at 2024-01-01 10:10:00 UTC");
    daemon.feed(shop_event("10:11", "view", "111")).feed(shop_event("07:00", "cart", SCRIPT));
    daemon.feed(format!("{SCRIPT}\n"));
    daemon.wait_for_records(6);
    page.wait_for("#totals", "2 late · 1 dead");

    page.wait_for("#recent", "need the token");
    assert!(!page.text("body").contains(SCRIPT));
    page.photograph("locked");
    page.click("#unlock");
    page.fill("#token-text", &format!("wrong{ENTER}"));
    page.wait_for("#token-error", "the admin token is wrong");
    page.fill("#token-text", &format!("{}{ENTER}", daemon.token().expect("it made one")));
    page.wait_for(
        "#recent",
        &format!("{SCRIPT} 2024-01-01T09:10:00.000Z 2024-01-01T10:10:00.000Z 2 0 1 12.5"),
    );
    page.click("option[value='user_features.late']");
    page.wait_for("#recent", &format!("2024-01-01T07:00:00.000Z cart {SCRIPT}"));
    page.click("option[value=dead-letters]");
    page.wait_for("#recent", &format!("6 {SCRIPT}"));
    assert!(page.text("#recent").contains("JSON"), "the reason is missing");

    let second = in_repository("operators/prebuilt/shop-user-features-v2.wasm");
    page.click("[aria-label='Swap user_features.shop-user-features']");
    page.fill("#swap-file", &scratch.write("junk.wasm", SCRIPT).display().to_string());
    page.click("[value=dry-run]");
    page.wait_for("#swap-report .bad", "WebAssembly");
    page.fill("#swap-file", &second.display().to_string());
    page.click("[value=dry-run]");
    page.wait_for("#swap-report", "would be migrated. Nothing has changed. New columns: conversion_rate_1h.");
    page.photograph("dry-run");
    page.click("[value=shadow]");
    page.wait_for("#shadows", "nothing to compare");
    daemon.feed(shop_event("10:21", "view", "111"));
    page.wait_for("#shadows", "Equal rows 2 Different 0 Only live 0 Only shadow 0");
    page.fill("#lookup-key input", &format!("{SCRIPT}{ENTER}"));
    let last_window = format!("{SCRIPT} 2024-01-01T10:00:00.000Z 2024-01-01T11:00:00.000Z 2 0 1 12.5");
    page.wait_for("#windows", &format!("live {last_window} shadow {last_window} 0.5"));
    page.photograph("shadow");
    assert_eq!(causes(&daemon), ["start"]);

    page.click("[data-action=promote]");
    page.wait_for("#notice", "is live in user_features.shop-user-features. The state is migrated");
    assert_eq!(causes(&daemon), ["start", "promote"]);
    page.fill("#lookup-key input", &format!("{SCRIPT}{ENTER}"));
    page.wait_for("#windows", &format!("0.5 {last_window} 0.5"));

    page.click("[data-action=rollback]");
    page.click("#rollback .primary");
    page.wait_for("#operators", "rollback at");
    assert_eq!(causes(&daemon), ["start", "promote", "rollback"]);
    page.fill("#lookup-key input", &format!("{SCRIPT}{ENTER}"));
    page.wait_for("#windows", &format!("12.5 {last_window}"));
    assert!(!page.text("#windows").contains("conversion_rate_1h"));
    assert_untouched(&page);

    daemon.end_with(Signal::TERM).succeeded();
    page.wait_for("#health", "No answer");
}

#[test]
fn the_keyboard_reads_a_shadows_differences_and_mends_a_paused_pipeline_in_the_dark() {
    let scratch = Scratch::new();
    let guest = mullion_test_guests::aggregate();
    let aggregate =
        format!(r#"{{ use = {guest:?}, name = "total", marker = 1, mischief = "panic", poison = 666 }}"#);
    let step = SUMS.replace(r#"{ use = "stats", field = "value" }"#, &aggregate);
    let mut daemon = start(&scratch, &format!("{SOURCE}{step}on_error = \"pause\"\n"));
    let token = daemon.token().expect("it made one");
    let page = Browser::open(&scratch, &format!("http://{}/#token={token}", daemon.address));
    page.wait_for("#summary", "no record has arrived yet");
    assert_eq!(page.evaluate("location.hash"), "");

    let background = || page.evaluate("getComputedStyle(document.body).backgroundColor");
    assert_eq!(background(), "rgb(244, 245, 248)");
    page.tab_to("#theme");
    page.press(ENTER);
    assert_eq!(background(), "rgb(14, 17, 23)");

    let swap = |setting: &str, mode: &str| {
        page.tab_to("[aria-label='Swap sums.total']");
        page.press(ENTER);
        page.tab_to("#swap-settings");
        page.press(setting);
        page.tab_to(&format!("[value={mode}]"));
        page.press(ENTER);
    };
    swap("marker", "shadow");
    page.wait_for("#swap-report", "is not KEY=VALUE");
    page.press(ESCAPE);
    swap("marker=2", "shadow");
    page.wait_for("#shadows", "nothing to compare");
    daemon.feed(events(&[(SCRIPT, 1, 5.0), ("b", 11, 1.0)]));
    page.wait_for("#shadows", "Equal rows 0 Different 1");
    assert!(page.text("#shadows").contains(SCRIPT));
    assert_eq!(
        page.evaluate("[...document.querySelectorAll('.changed')].map(it => it.innerText)"),
        json!(["2"])
    );

    daemon.feed(events(&[("b", 12, 666.0)]));
    page.wait_for("#verdict", "Blocked Nothing is being emitted because the pipeline is paused");
    page.photograph("paused");
    page.tab_to("[data-action=drop]");
    page.press(ENTER);
    page.wait_for("#notice", "is dropped");
    swap("poison=7", "live");
    daemon.feed(events(&[("b", 21, 1.0)]));
    page.wait_for("#recent", "2 667");
    page.tab_to(".node[data-target=source]");
    page.press(ENTER);
    page.wait_for("#recent", "key ts value");
    assert_untouched(&page);
}

#[test]
fn the_page_allows_only_its_own_files_and_rows_need_the_token() {
    let scratch = Scratch::new();
    let mut daemon = start(&scratch, &format!("{SOURCE}{SUMS}"));
    daemon.feed(events(&[("private", 1, 1.0), ("private", 11, 1.0)])).feed("private\n");
    daemon.wait_for_records(3);
    let page = daemon.request("GET /", NO_HEADERS, b"");
    assert!(
        page.head.contains("content-security-policy: default-src 'none';") && !page.head.contains("unsafe")
    );
    assert_eq!(daemon.request("GET /v1/recent", NO_HEADERS, b"").status, 401);
    for path in ["/v1/status", "/v1/history", "/metrics", "/healthz", "/readyz"] {
        let answer = daemon.request(&format!("GET {path}"), NO_HEADERS, b"");
        assert!(answer.status == 200 && !answer.body.contains("private"), "{path}: {answer:?}");
    }
    assert_eq!(daemon.request("GET /v1/history?after=soon", NO_HEADERS, b"").status, 400);
}

#[test]
fn browsers_that_stop_reading_hold_nothing_up() {
    let scratch = Scratch::new();
    let mut daemon = start(&scratch, &format!("{SOURCE}{SUMS}"));
    let (token, key) = (daemon.token().expect("it made one"), "k".repeat(500));
    let records = |from: i64| events(&Vec::from_iter((from..from + 500).map(|second| (&*key, second, 1.0))));
    daemon.feed(records(0));
    daemon.wait_for_records(500);
    // Each asks for some 12 MB, which is more than a socket holds.
    let request =
        format!("GET /v1/recent HTTP/1.1\r\nhost: localhost\r\nauthorization: Bearer {token}\r\n\r\n");
    let stalled = [request.repeat(450), request.repeat(450), "GET / HT".into()].map(|requests| {
        let mut browser = TcpStream::connect(&daemon.address).expect("it listens");
        browser.write_all(requests.as_bytes()).expect("it takes the requests");
        browser
    });
    for round in 1..10 {
        daemon.feed(records(round * 500));
        daemon.wait_for_records(round as u64 * 500 + 500);
    }
    daemon.finish().succeeded();
    assert_eq!(scratch.rows("out/sums.jsonl").len(), 500);
    drop(stalled);
}
