//! The dashboard shows what is so, and does what its labels say, whatever others and the daemon do meanwhile.

use std::panic::{AssertUnwindSafe, catch_unwind};

use mullion_harness::{Daemon, SOURCE, SUMS, Scratch, Signal, events, wait_until};
use serde_json::{Value, json};

use crate::browser::{Browser, ENTER};
use crate::changes::{
    a_plan_is_applied_with_a_tick_for_each_drop_and_only_as_it_was_shown,
    sources_and_unions_come_and_go_while_the_page_is_open,
};
use crate::start;

const FILTERS: &str = r#"
[steps.first]
transform = { use = "filter", field = "value", min = 1 }
[steps.second]
transform = { use = "filter", field = "value", min = 1 }
"#;

/// Starting a browser takes longer than most of these, so they share one.
#[test]
fn in_one_browser() {
    macro_rules! named {
        ($($case:ident),+) => { [$((stringify!($case), $case as fn(&Browser))),+] };
    }
    let cases = named![
        a_double_click_promotes_one_shadow,
        dropping_a_shadow_that_is_gone_rolls_nothing_back,
        a_dialog_that_was_overtaken_does_nothing,
        a_look_up_is_dated_and_a_restart_ends_it_and_the_token,
        numbers_keep_their_digits,
        an_edit_clears_a_dry_runs_result,
        a_frozen_daemon_is_stale_within_three_seconds,
        a_change_with_no_answer_has_an_unknown_outcome,
        settings_are_shown_where_they_change,
        a_plan_is_applied_with_a_tick_for_each_drop_and_only_as_it_was_shown,
        sources_and_unions_come_and_go_while_the_page_is_open,
        fifteen_steps_can_be_told_apart_and_used_at_any_width
    ];
    let scratch = Scratch::new();
    let page = Browser::open(&scratch, "about:blank");
    let fails = |case: fn(&Browser)| {
        let run = || {
            case(&page);
            assert_eq!(page.complaints(), [] as [Value; 0]);
        };
        catch_unwind(AssertUnwindSafe(run)).is_err()
    };
    let failed = Vec::from_iter(cases.into_iter().filter(|(_, case)| fails(*case)).map(|(name, _)| name));
    assert!(failed.is_empty(), "{failed:#?}");
}

/// Opens a daemon's page, with the token.
pub fn visit(page: &Browser, daemon: &Daemon) {
    page.visit("about:blank");
    page.visit(&format!("http://{}/#token={}", daemon.address, daemon.token().expect("it made one")));
    page.wait_for("#name", "test");
}

fn swap(daemon: &Daemon, arguments: &str) {
    daemon.command(["swap"]).args(arguments.split(' ')).run().succeeded();
}

/// What brought each version of each step's first operator.
fn causes(daemon: &Daemon) -> Value {
    let list = |value: &Value| value.as_array().cloned().unwrap_or_default().into_iter();
    let of =
        |step: Value| Value::from_iter(list(&step["operators"][0]["history"]).map(|it| it["cause"].clone()));
    list(&daemon.status()["steps"]).map(of).collect()
}

#[track_caller]
pub fn wait_until_true(page: &Browser, expression: &str) {
    wait_until(expression, || page.evaluate(expression) == true);
}

/// Returns once the page has the answers to all the changes that it has asked for.
#[track_caller]
fn wait_for_answers(page: &Browser) {
    wait_until_true(page, "!document.querySelector('[aria-busy=true]')");
}

#[track_caller]
pub fn assert_shows(page: &Browser, selector: &str, wanted: &str) {
    let text = page.text(selector);
    assert!(text.contains(wanted), "no {wanted:?} in {selector}: {text}");
}

fn dry_run(page: &Browser, target: &str, settings: &str) {
    page.click(&format!("[aria-label='Swap {target}']"));
    page.fill("#swap-settings", settings);
    page.click("[value=dry-run]");
    page.wait_for("#swap-report", "would accept");
}

fn a_double_click_promotes_one_shadow(page: &Browser) {
    let scratch = Scratch::new();
    let daemon = start(&scratch, &format!("{SOURCE}{FILTERS}"));
    swap(&daemon, "first --shadow --set min=2");
    swap(&daemon, "second --shadow --set min=2");
    visit(page, &daemon);
    let point = page.evaluate(
        "(it => [it.x + it.width / 2, it.y + it.height / 2])(
            document.querySelector('[data-action=promote]').getBoundingClientRect())",
    );
    let offered = format!("document.elementFromPoint(...{point}).ariaLabel");
    wait_until_true(page, &format!("{offered} === 'Promote first.filter'"));
    page.evaluate(&format!(
        "new MutationObserver(() => {{
            if (document.querySelectorAll('.shadow').length === 1) window.atOnce ??= {offered} ?? 'nothing';
        }}).observe(document.querySelector('#shadows'), {{ childList: true }})"
    ));
    page.click_at(&point, 1);
    wait_until_true(page, &format!("{offered} === 'Promote second.filter'"));
    wait_for_answers(page);
    page.click_at(&point, 2);
    wait_for_answers(page);
    assert_eq!(causes(&daemon), json!([["start", "promote"], ["start"]]));
    // Nor would a single click have reached the button that had only just come there.
    assert_eq!(page.evaluate("window.atOnce"), "nothing");
}

fn dropping_a_shadow_that_is_gone_rolls_nothing_back(page: &Browser) {
    let scratch = Scratch::new();
    let daemon = start(&scratch, &format!("{SOURCE}{FILTERS}"));
    swap(&daemon, "first --set min=2");
    swap(&daemon, "first --shadow --set min=3");
    visit(page, &daemon);
    // A hidden page does not poll, so the click falls before it learns of the other's change.
    page.evaluate(
        "Object.defineProperty(document, 'hidden', { value: true }) && fetch('v1/status').then(() => 0)",
    );
    daemon.ask(["rollback", "first"]).succeeded();
    page.click("[data-action=drop]");
    wait_for_answers(page);
    assert_eq!(causes(&daemon), json!([["start", "swap"], ["start"]]));
    assert_shows(page, "#notice .bad", "nothing was done");
    assert_shows(page, "#notice .bad", "it has no shadow");
}

fn a_dialog_that_was_overtaken_does_nothing(page: &Browser) {
    let scratch = Scratch::new();
    let daemon = start(&scratch, &format!("{SOURCE}{FILTERS}"));
    swap(&daemon, "first --set min=2");
    visit(page, &daemon);
    page.click("[data-action=rollback]");
    daemon.ask(["rollback", "first"]).succeeded();
    page.wait_for("#operators", "rollback at");
    page.click("#rollback .primary");
    wait_for_answers(page);
    assert_eq!(causes(&daemon), json!([["start", "swap", "rollback"], ["start"]]));
    assert_shows(page, "#notice .bad", "nothing was done");

    dry_run(page, "second.filter", "max=9");
    swap(&daemon, "second --set min=2");
    page.click("[value=live]");
    page.wait_for("#swap-report .bad", "nothing was done");
    assert_eq!(causes(&daemon)[1], json!(["start", "swap"]));
}

fn a_look_up_is_dated_and_a_restart_ends_it_and_the_token(page: &Browser) {
    let scratch = Scratch::new();
    let mut daemon = start(&scratch, &format!("{SOURCE}{SUMS}"));
    daemon.feed(events(&[("a", 1, 4711.0)]));
    let now =
        daemon.wait_for_records(1)["time"].as_str().map(|time| time[..3].to_owned()).expect("it is a time");
    visit(page, &daemon);
    let look_up = |daemon: &Daemon| {
        page.fill("#lookup-key input", &format!("a{ENTER}"));
        page.wait_for("#windows", "4711");
        daemon.address.clone()
    };
    let restart = |daemon: &mut Daemon, address: &str, token: &str| {
        daemon.end_with(Signal::TERM).succeeded();
        page.wait_for("#health", "No answer");
        let run = scratch.mullion(["run", "pipeline.toml", "--input", "-", "--admin", address]);
        *daemon = run.env("MULLION_TOKEN", token).daemon();
        page.wait_for("#summary", "no record has arrived yet");
    };
    let (address, token) = (look_up(&daemon), daemon.token().expect("it made one"));
    let result = page.text("#windows");

    restart(&mut daemon, &address, &token);
    assert_shows(page, "#windows", "The daemon has restarted");
    assert!(result.starts_with(&format!("a in sums, as of {now}")), "{result}");
    assert_eq!(page.text("#locked"), "");

    restart(&mut daemon, &address, "another");
    assert_shows(page, "#locked", "does not take this tab's token any more");
    page.photograph("dead-token");
    page.click("#locked button");
    page.fill("#token-text", &format!("another{ENTER}"));
    wait_until("the announcement to go", || page.text("#locked").is_empty());
}

fn numbers_keep_their_digits(page: &Browser) {
    let scratch = Scratch::new();
    let source = SOURCE.replace("value = ", "id = \"int\"\nvalue = ");
    let step =
        "[steps.kept]\ntransform = { use = \"filter\", field = \"id\", one_of = [9007199254740993] }\n";
    let mut daemon = start(&scratch, &format!("{source}{step}"));
    let record =
        |id: u64| format!("{}\n", json!({ "key": "a", "ts": 1, "id": id, "value": 1_358_024_679.67 }));
    daemon.feed(record(9_007_199_254_740_993));
    visit(page, &daemon);
    page.wait_for("#recent", "9007199254740993");
    assert_shows(page, "#recent", "1358024679.67");

    dry_run(page, "kept.filter", "one_of=[9007199254740995]");
    page.click("[value=live]");
    page.wait_for("#notice", "is live");
    daemon.feed(record(9_007_199_254_740_995));
    assert_eq!(daemon.wait_for_records(2)["steps"][0]["rows_out"], 2);
}

fn an_edit_clears_a_dry_runs_result(page: &Browser) {
    let scratch = Scratch::new();
    let mut daemon = start(&scratch, &format!("{SOURCE}{FILTERS}"));
    visit(page, &daemon);
    dry_run(page, "first.filter", "min=2");
    page.fill("#swap-settings", "min=3");
    assert_eq!(page.text("#swap-report"), "");

    // Also one whose answer comes after the edit.
    daemon.signal(Signal::STOP);
    page.click("[value=dry-run]");
    page.fill("#swap-settings", "min=4");
    daemon.signal(Signal::CONT);
    wait_for_answers(page);
    assert_eq!(page.text("#swap-report"), "");
}

fn a_frozen_daemon_is_stale_within_three_seconds(page: &Browser) {
    let scratch = Scratch::new();
    let mut daemon = start(&scratch, &format!("{SOURCE}{FILTERS}"));
    visit(page, &daemon);
    daemon.signal(Signal::STOP);
    // By the page's own timers, in short steps, so that a busy machine delays this at least as much as the page.
    let later = page.evaluate(
        "(async () => {
            for (let tenth = 0; tenth < 30; tenth++) await new Promise((resolve) => setTimeout(resolve, 100));
            return [document.querySelector('main').className, document.querySelector('#health').innerText];
        })()",
    );
    assert_eq!(later, json!(["stale", "No answer"]));
    daemon.signal(Signal::CONT);
    wait_until_true(page, "!document.querySelector('.stale')");
}

fn a_change_with_no_answer_has_an_unknown_outcome(page: &Browser) {
    let scratch = Scratch::new();
    let mut daemon = start(&scratch, &format!("{SOURCE}{FILTERS}"));
    visit(page, &daemon);
    dry_run(page, "first.filter", "min=2");
    daemon.signal(Signal::STOP);
    page.click("[value=live]");
    drop(daemon.end_with(Signal::KILL));
    wait_for_answers(page);
    assert_shows(page, "body", "Outcome unknown: the change to first.filter got no answer");
}

fn settings_are_shown_where_they_change(page: &Browser) {
    let scratch = Scratch::new();
    let daemon = start(&scratch, &format!("{SOURCE}{FILTERS}"));
    visit(page, &daemon);
    dry_run(page, "first.filter", "min=2");
    assert_shows(page, "#swap-report", "Setting min: 1 → 2");
    page.click("[value=shadow]");
    page.wait_for("#shadows", "min: 1 → 2");
    page.click("[data-action=promote]");
    page.wait_for("#notice", "is live in first.filter");
    assert_shows(page, "#notice", "Setting min: 1 → 2");

    // This changes nothing, and so is not what a rollback undoes.
    swap(&daemon, "first --set min=2");
    page.wait_for("#operators", "swap at");
    page.click("#operators summary");
    assert_shows(page, "#operators details", "min: 1 → 2");
    page.click("[data-action=rollback]");
    assert_shows(page, "#rollback-effect", "Setting min: 2 → 1");
    page.photograph("rollback");
}

fn fifteen_steps_can_be_told_apart_and_used_at_any_width(page: &Browser) {
    let name = |number: usize| format!("purchases_by_customer_and_region_{number:02}");
    // Three chains of five, each of which ends in a window.
    let step = |number: usize| {
        let input = if number.is_multiple_of(5) { "source".into() } else { name(number - 1) };
        let filter = "\ntransform = { use = \"filter\", field = \"value\", min = 1 }\n";
        let operators = if number % 5 == 4 { SUMS.replace("[steps.sums]\n", "") } else { filter.into() };
        format!("[steps.{}]\ninput = \"{input}\"{operators}", name(number))
    };
    let scratch = Scratch::new();
    let mut daemon = start(&scratch, &format!("{SOURCE}{}", String::from_iter((0..15).map(step))));
    daemon.feed(events(&[("a", 1, 1.0), ("a", 11, 1.0)]));
    swap(&daemon, &format!("{} --set min=0", name(0)));
    swap(&daemon, &format!("{} --shadow --set min=0", name(1)));
    for width in [1280, 390] {
        page.resize(width, 6000);
        visit(page, &daemon);
        page.photograph(&format!("fifteen-steps-{width}"));
        let titles =
            page.evaluate("[...document.querySelectorAll('#graph .title')].map((it) => it.textContent)");
        let titles = titles.as_array().expect("it is a list");
        assert!((0..15).all(|number| titles.contains(&json!(name(number)))), "{titles:?}");
        let out_of_sight = "[...document.querySelectorAll('#graph .title, button, select, #operators td')]
            .filter((it) => it.getBoundingClientRect().right > document.documentElement.clientWidth)";
        assert_eq!(
            page.evaluate(&format!("{out_of_sight}.map((it) => it.textContent)")),
            json!([]),
            "{width}"
        );
        let is_beside_its_name = "[...document.querySelectorAll('[data-action=swap]')].map((it) => {
            const [button, name] = [it, it.closest('tr').cells[0]].map((it) => it.getBoundingClientRect());
            return button.left - name.right < 40 && button.top < name.bottom;
        })";
        assert_eq!(page.evaluate(is_beside_its_name), json!(vec![true; 18]), "{width}");
    }
    page.resize(390, 800);
    dry_run(page, &format!("{}.stats", name(14)), "field=value");
    page.photograph("narrow-dialog");
}
