//! What an operator made of some rows, and whether two such answers are the same.

use mullion_model::operator::Fault;
use serde_json::Value;

const TOLERANCE: f64 = 1e-9;

#[derive(Default)]
pub struct Answer {
    /// All that a reader of the step could see.
    pub value: Value,
    /// The reason of each row that it rejected.
    pub rejections: Vec<String>,
}

/// How a law was broken.
pub struct Breach(pub String);

pub type Verdict = Result<(), Breach>;

impl From<Fault> for Breach {
    fn from(fault: Fault) -> Self {
        Self(fault.reason)
    }
}

/// Compares two answers, each with the words for how it was got.
pub fn agree((one_way, one): (&str, &Value), (other_way, other): (&str, &Value)) -> Verdict {
    if same(one, other) {
        return Ok(());
    }
    let width = one_way.len().max(other_way.len());
    Err(Breach(format!("{one_way:width$}  {one}\n{other_way:width$}  {other}")))
}

/// Floats may differ in their last digits, as their sum depends on its order.
fn same(one: &Value, other: &Value) -> bool {
    match (one, other) {
        (Value::Array(one), Value::Array(other)) => {
            one.len() == other.len() && one.iter().zip(other).all(|(one, other)| same(one, other))
        }
        (Value::Object(one), Value::Object(other)) => {
            one.keys().eq(other.keys())
                && one.values().zip(other.values()).all(|(one, other)| same(one, other))
        }
        _ => match (one.as_f64(), other.as_f64()) {
            (Some(a), Some(b)) if one.is_f64() || other.is_f64() => {
                (a - b).abs() <= TOLERANCE * a.abs().max(b.abs()).max(1.0)
            }
            _ => one == other,
        },
    }
}
