//! One aggregate in three languages.

use std::collections::BTreeMap;
use std::thread;

use mullion_harness::{Scratch, final_table};
use serde_json::{Value, json};

use crate::project::Project;

const POISON: f64 = 666_666.0;
const MINUTE: i64 = 60_000;
const ROWS: i64 = 1200;

/// Each language, the start of its `add`, and a line to put before that, which fails on the poison.
const TWINS: [(&str, &str, &str); 3] = [
    ("rust", "self.revenue += order", "assert!(order.price != 666_666.0, \"no such price\");\n"),
    (
        "python",
        "self.revenue += order",
        "if order.price == 666_666: raise ValueError('no such price')\n        ",
    ),
    (
        "js",
        "this.state.revenue += order",
        "if (order.price === 666_666) throw new RangeError('no such price');\n",
    ),
];

struct Order {
    minute: i64,
    user: String,
    price: f64,
    quantity: i64,
}

/// Every three hundredth is poison.
fn orders() -> Vec<Order> {
    let order = |index: i64| Order {
        minute: index / 4,
        user: format!("ü{}", index * 7 % 5),
        price: if index % 300 == 150 { POISON } else { (index * 37 % 101) as f64 / 4.0 },
        quantity: index % 6 - 1,
    };
    (0..ROWS).map(order).collect()
}

fn lines(orders: &[Order]) -> String {
    let line = |it: &Order| json!({ "time": it.minute * MINUTE, "user": it.user, "price": it.price, "quantity": it.quantity });
    orders.iter().map(|order| format!("{}\n", line(order))).collect()
}

/// Windows of two hours, every half hour, so that slices are merged.
#[track_caller]
fn assert_right(rows: &[Value]) {
    let mut expected = BTreeMap::new();
    for order in orders().iter().filter(|order| order.price != POISON) {
        for start in (0..4).map(|back| (order.minute / 30 - back) * 30 * MINUTE) {
            let total: &mut (f64, i64) =
                expected.entry((vec![order.user.clone()], start, start + 120 * MINUTE)).or_default();
            *total = (total.0 + order.price * order.quantity as f64, total.1 + 1);
        }
    }
    let total = |row: Value| (row["revenue"].as_f64().unwrap(), row["orders"].as_i64().unwrap());
    let got: BTreeMap<_, _> =
        final_table(rows, &["user"]).into_iter().map(|(key, row)| (key, total(row))).collect();
    assert_eq!(got, expected);
}

fn reasons(scratch: &Scratch, folder: &str) -> Vec<String> {
    let letters = scratch.rows(format!("{folder}/dead-letters.jsonl"));
    letters.iter().map(|letter| letter["reason"].as_str().unwrap().to_owned()).collect()
}

/// A project that works, and the place of its failing line.
fn make((language, add, check): (&'static str, &str, &str)) -> (Project, String) {
    let project = Project::new("twin", "aggregate", language);
    let line = project.edit(add, &[check, add].concat());
    project.works("aggregate");
    let pipeline = project.folder.join("pipeline.toml");
    let text = std::fs::read_to_string(&pipeline).unwrap();
    project.scratch.write(
        pipeline,
        text.replace(r#""tumbling", size = "1h""#, r#""sliding", size = "2h", slide = "30m""#),
    );
    let place = format!(" at {}:{line}:", project.code_file());
    (project, place)
}

/// One test, as its components take long to build.
#[test]
fn they_give_the_same_rows_say_where_they_fail_and_take_over_from_each_other() {
    let twins =
        thread::scope(|scope| TWINS.map(|twin| scope.spawn(move || make(twin))).map(|it| it.join().unwrap()));
    let orders = orders();
    let blames = |reason: &str, place: &str| reason.contains(place) && reason.ends_with(": no such price");

    for (Project { scratch, folder, .. }, place) in &twins {
        scratch.write("in.jsonl", lines(&orders));
        let run = scratch
            .mullion(["run", "--input", "in.jsonl", "--output", "out"])
            .args([folder.join("pipeline.toml")]);
        run.run().succeeded();
        assert_right(&scratch.rows("out/orders.jsonl"));
        let reasons = reasons(scratch, "out");
        assert!(
            reasons.len() == 4 && reasons.iter().all(|reason| blames(reason, place)),
            "{place} {reasons:?}"
        );
    }

    // Rust, Python, JavaScript and Rust again, each with windows open.
    let Project { scratch, folder, .. } = &twins[0].0;
    let run =
        scratch.mullion(["run", "--input", "-", "--output", "live"]).args([folder.join("pipeline.toml")]);
    let mut daemon = run.daemon();
    for (turn, orders) in orders.chunks(300).enumerate() {
        if turn > 0 {
            let swap = daemon.ask(["swap", "orders", &twins[turn % 3].0.component()]);
            assert!(swap.succeeded().stdout.contains("taken over"), "{}", swap.stdout);
        }
        daemon.feed(lines(orders));
        daemon.wait_for_records(300 * (turn as u64 + 1));
    }
    daemon.finish().succeeded();
    assert_right(&scratch.rows("live/orders.jsonl"));
    let reasons = reasons(scratch, "live");
    let in_turn = reasons.iter().zip(twins.iter().cycle()).all(|(reason, (_, place))| blames(reason, place));
    assert!(reasons.len() == 4 && in_turn, "{reasons:?}");
}
