//! Writes a window's values as text, in the order in which it gets them.

use mullion_sdk::prelude::*;

#[derive(Row, State)]
struct Reading {
    value: f64,
}

#[derive(Row)]
struct Listing {
    values: String,
}

#[derive(Default)]
struct List;

#[operator(name = "list")]
impl WholeWindow for List {
    type Input = Reading;
    type Output = Listing;

    fn finish(&self, rows: Vec<(Timestamp, Reading)>, _: &Window) -> Listing {
        Listing { values: Vec::from_iter(rows.iter().map(|(_, row)| row.value.to_string())).join(" ") }
    }
}
