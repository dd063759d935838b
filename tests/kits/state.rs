//! The three SDKs store state alike. The kits' own tests hold the same bytes and fingerprint.

use std::collections::{BTreeMap, BTreeSet};

use mullion_sdk::prelude::*;

#[derive(State)]
struct Point {
    x: f64,
    seen: bool,
}

#[derive(State)]
struct Sample {
    count: i64,
    name: String,
    raw: Vec<u8>,
    day: Option<Date>,
    points: Vec<Point>,
    by_name: BTreeMap<String, Duration>,
    times: BTreeSet<Timestamp>,
}

#[test]
fn rust_stores_what_python_and_javascript_do() {
    let sample = Sample {
        count: -2,
        name: "é".into(),
        raw: vec![7],
        day: Some(Date(3)),
        points: vec![Point { x: 1.0, seen: true }],
        by_name: BTreeMap::from([("k".into(), Duration(5))]),
        times: BTreeSet::from([Timestamp(-1)]),
    };
    let mut bytes = vec![0; sample.size()];
    sample.encode(&mut bytes.as_mut_slice());
    let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    let stored = "feffffffffffffff 02c3a9 0107 0103000000 01000000000000f03f01 01016b0500000000000000 01ffffffffffffffff";
    assert_eq!(hex, stored.replace(' ', ""));
    assert_eq!(Sample::FINGERPRINT.0, 0x7C96_4E6A_ABD2_3C5D);
}
