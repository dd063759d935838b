//! Loads guests and makes their calls.

use std::path::PathBuf;
use std::sync::LazyLock;

use arrow_array::Float64Array;
use mullion_model::operator::{
    AggregateCalls, Fault, Limits, Partials, Refusal, Selection, StateId, TransformCalls, WindowCalls,
};
use mullion_model::{Blobs, Bounds, Column, DataType, Field, Rows, Schema, Windows};
use mullion_sandbox::{Component, Instance, Operator, Sandbox, SetupError, read_component};
use serde_json::{Value, json};

pub static SANDBOX: LazyLock<Sandbox> = LazyLock::new(|| Sandbox::new(None).unwrap());

/// Every call but `configure`.
pub const CALLS: [&str; 9] =
    ["apply", "assign", "windows-of-slice", "columns", "add", "merge", "finish", "migrate", "migrate-back"];
pub const POISON: f64 = 6000.0;
pub const HARMLESS: f64 = 3000.0;

/// The test guest that has a call.
pub fn guest(call: &str) -> Component {
    let path: PathBuf = match call {
        "apply" => mullion_test_guests::transform(),
        "assign" | "windows-of-slice" | "columns" => mullion_test_guests::window(),
        _ => mullion_test_guests::aggregate(),
    };
    SANDBOX.load(read_component(&path).unwrap()).unwrap()
}

/// Configures a component for the input of [`Input::new`].
pub fn configure(component: &Component, settings: Value, limits: Limits) -> Result<Operator, SetupError> {
    component.configure(
        settings.as_object().unwrap(),
        &Input::new(&[]).rows.schema,
        &Schema::default(),
        limits,
    )
}

/// A test guest that does a mischief when [`exercise`] makes this call with [`POISON`].
pub fn plotting(mischief: &str, call: &str, limits: Limits) -> Operator {
    let mut settings = json!({ "mischief": mischief, "call": call, "poison": POISON, "marker": 7 });
    if call == "windows-of-slice" {
        (settings["size"], settings["slide"]) = (json!(2000), json!(1000));
    }
    configure(&guest(call), settings, limits).unwrap()
}

/// Rows with the one column `value`.
pub struct Input {
    pub rows: Rows,
    pub times: Vec<i64>,
    pub picks: Vec<u32>,
}

impl Input {
    /// Each row's time is its value.
    pub fn new(values: &[f64]) -> Self {
        let schema = [Field::new("value", DataType::Float)].into_iter().collect();
        let rows = Rows::new(schema, vec![floats(values)], values.len());
        let times = values.iter().map(|&value| value as i64).collect();
        Self { rows, times, picks: (0..values.len() as u32).collect() }
    }

    pub fn selection(&self) -> Selection<'_> {
        Selection { rows: &self.rows, times: &self.times, picks: &self.picks }
    }
}

pub fn floats(values: &[f64]) -> Column {
    Column::Float(Float64Array::from(values.to_vec()))
}

pub fn ints(values: &[i64]) -> Column {
    Column::Int(values.to_vec().into())
}

pub fn windows(bounds: &[(i64, i64)]) -> Windows {
    let (starts, ends) = bounds.iter().copied().unzip();
    Windows { starts, ends, ..Windows::default() }
}

/// Finishes accumulators as one run.
pub fn finish(instance: &mut Instance, accumulators: Blobs) -> Result<Vec<Column>, Fault> {
    instance.finish(&one_run(accumulators), &Rows::nulls(Schema::default(), 1), &windows(&[(0, 1)]))
}

pub fn one_run(accumulators: Blobs) -> Partials {
    Partials { offsets: vec![0, accumulators.len() as u32], accumulators }
}

/// The test aggregate's accumulator of version 1.
fn total(count: i64, sum: f64, max: f64) -> Vec<u8> {
    [1u64.to_le_bytes(), count.to_le_bytes(), sum.to_le_bytes(), max.to_le_bytes()].concat()
}

/// Makes a call that holds the value, and asserts that any answer is the right one.
pub fn exercise(instance: &mut Instance, call: &str, value: f64) -> Result<(), Refusal> {
    let (input, time) = (Input::new(&[1.0, value]), value as i64);
    let parts = Blobs::from_iter([total(1, 1.0, 1.0), total(1, value, value)]);
    let whole = Blobs::from_iter([total(2, value + 1.0, value)]);
    let state = StateId { name: "total".into(), version: 1, fingerprint: 0 };
    match call {
        "apply" => {
            let reply = instance.apply(input.selection())?;
            if !reply.rejections.is_empty() {
                return Err(Refusal::Rejected(reply.rejections));
            }
            assert_eq!((reply.parents, reply.written), (vec![0, 1], vec![ints(&[7, 7])]));
        }
        "assign" => assert_eq!(instance.assign(input.selection())?.windows, windows(&[(0, 60_000); 2])),
        "windows-of-slice" => {
            let expected = windows(&[(time - 1000, time + 1000), (time, time + 2000)]);
            assert_eq!(instance.windows_of_slice(Bounds::new(time, time + 1000))?, expected);
        }
        "columns" => assert_eq!(instance.columns(&windows(&[(time, time + 1)]))?, [ints(&[7])]),
        "add" => assert_eq!(instance.add(input.selection(), &[0, 0], &Blobs::from_iter([[]]))?, whole),
        "merge" => assert_eq!(instance.merge(&one_run(parts))?, whole),
        "finish" => assert_eq!(finish(instance, parts)?, [ints(&[2]), floats(&[value + 1.0]), ints(&[7])]),
        "migrate" => assert_eq!(instance.migrate(&state, &parts)?, parts),
        "migrate-back" => assert_eq!(instance.migrate_back(&state, &parts)?, parts),
        _ => panic!("there is no call {call}"),
    }
    Ok(())
}
