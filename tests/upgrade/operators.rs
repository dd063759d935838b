//! Operators in Python and JavaScript: what the release compiled, the state that they stored, and their source.

use mullion_harness::{Scratch, Signal};
use serde_json::json;

use crate::project::shell;
use crate::released;

fn order(price: f64, quantity: i64) -> String {
    format!("{}\n", json!({ "time": 0, "user": "a", "price": price, "quantity": quantity }))
}

fn goes_on(language: &str) {
    let (scratch, old) = (Scratch::new(), released());
    let make = format!(
        "{old:?} new takings --kind aggregate --lang {language}; cd takings; {old:?} build --install-tools"
    );
    shell(&scratch.path(""), &make).succeeded();
    let run = || {
        scratch.mullion([
            "run",
            "takings/pipeline.toml",
            "--input",
            "-",
            "--state",
            "state",
            "--output",
            "out",
        ])
    };
    let mut daemon = run().run_by(&old).daemon();
    daemon.feed(order(2.5, 4));
    daemon.wait_for_records(1);
    daemon.end_with(Signal::TERM).succeeded();

    let mut daemon = run().daemon();
    daemon.feed(order(10.0, 10));
    daemon.wait_for_records(1);
    shell(&scratch.path("takings"), "mullion test takings.wasm; mullion build --install-tools").succeeded();
    let swap = daemon.ask(["swap", "orders", "takings/takings.wasm"]);
    assert!(swap.succeeded().stdout.contains("taken over"), "{}", swap.stdout);
    daemon.feed(order(500.0, 2)).finish().succeeded();
    let rows = scratch.rows("out/orders.jsonl");
    assert_eq!((rows.len(), &rows[0]["revenue"], &rows[0]["orders"]), (1, &json!(1110.0), &json!(3)));
}

#[test]
#[ignore = "scripts/upgrade runs it"]
fn a_python_operator_goes_on_as_it_was_compiled_and_built_again() {
    goes_on("python");
}

#[test]
#[ignore = "scripts/upgrade runs it"]
fn a_javascript_operator_goes_on_as_it_was_compiled_and_built_again() {
    goes_on("js");
}
