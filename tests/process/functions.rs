//! Window functions of the SDK, `percentiles`, and the example of a custom window.

use std::collections::BTreeMap;

use mullion_harness::{Scratch, assert_same_table, final_table, in_repository, millis};
use mullion_test_guests::on_sdk;
use serde_json::json;

use crate::rig::{Record, SPLITS, folder, run, stream, watermarked};

/// Sliding windows share slices, and so merge the parts of each function.
pub fn steps() -> String {
    format!(
        r#"
        [steps.functions]
        key = ["key"]
        window = {{ use = "sliding", size = "60ms", slide = "20ms" }}
        aggregate = [
            {{ use = {:?} }},
            {{ use = {:?}, prefix = "peak_" }},
            {{ use = "percentiles", field = "value", at = [0, 50, 99.9] }},
        ]
        "#,
        on_sdk("whole-window"),
        on_sdk("reduce"),
    )
}

#[track_caller]
pub fn assert_functions(scratch: &Scratch, records: &[Record]) {
    let mut windows: BTreeMap<_, Vec<(i64, f64)>> = BTreeMap::new();
    for (Record(key, time, value), watermark) in watermarked(records) {
        for start in
            (0..3).map(|slides| time - time % 20 - 20 * slides).filter(|start| start + 59 > watermark)
        {
            windows.entry((vec![key.clone()], start, start + 60)).or_default().push((*time, *value));
        }
    }
    let row = |mut rows: Vec<(i64, f64)>| {
        rows.sort_by_key(|row| row.0);
        let mut values = Vec::from_iter(rows.iter().map(|row| row.1));
        let listed = Vec::from_iter(values.iter().map(f64::to_string)).join(" ");
        values.sort_by(f64::total_cmp);
        let at = |share: f64| {
            let rank = share * (values.len() - 1) as f64;
            let [below, above] = [rank.floor(), rank.ceil()].map(|rank| values[rank as usize]);
            below + (above - below) * rank.fract()
        };
        json!({ "values": listed, "peak_value": at(1.0), "p0": at(0.0), "p50": at(0.5), "p99_9": at(0.999) })
    };
    let expected = windows.into_iter().map(|(window, rows)| (window, row(rows))).collect();
    assert_same_table(&final_table(&scratch.rows("out/functions.jsonl"), &["key"]), &expected);
}

#[test]
fn reduce_whole_window_and_percentiles_see_each_window_whole() {
    let records = stream(7, 1500, 5);
    let scratch = folder(&steps(), &records);
    for split in SPLITS {
        run(&scratch, split).succeeded();
        assert_functions(&scratch, &records);
    }
}

#[test]
fn the_factory_has_no_shifts_on_weekends_and_holidays() {
    let scratch = Scratch::new();
    for file in ["pipeline.toml", "parts.csv"] {
        scratch.write(file, std::fs::read(in_repository("examples/factory-shifts").join(file)).unwrap());
    }
    scratch.write("factory-shifts.wasm", std::fs::read(on_sdk("factory-shifts")).unwrap());
    // Berlin's clocks went forward on the Sunday between, and the Monday was a holiday.
    let expected = [
        ("2024-03-29", "early", "2024-03-29T05:00:00Z", 30.0),
        ("2024-03-29", "late", "2024-03-29T13:00:00Z", 30.0),
        ("2024-03-29", "night", "2024-03-29T21:00:00Z", 90.0),
        ("2024-04-02", "early", "2024-04-02T04:00:00Z", 60.0),
    ]
    .map(|(day, shift, start, parts)| {
        json!([day, shift, millis(&start.into()), millis(&start.into()) + 8 * 3_600_000, parts])
    });
    for split in [SPLITS[0], SPLITS[3]] {
        run(&scratch, split).succeeded();
        let table = final_table(&scratch.rows("out/shifts.jsonl"), &["line"]);
        let shown = table.iter().map(|((_, start, end), row)| {
            json!([row["day"], row["shift"], start, end, row["sum_value"].as_f64()])
        });
        assert_eq!(Vec::from_iter(shown), expected);
        assert_eq!(scratch.read("out/shifts.late.jsonl"), "");
    }
}
