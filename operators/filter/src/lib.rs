//! Keeps the rows whose value in a column passes a test.

mod condition;

use mullion_sdk::prelude::*;

use crate::condition::Condition;

#[derive(Settings)]
struct Options {
    /// The column to test. A row in which it is null is dropped.
    field: String,
    /// Keeps the rows with this value.
    equals: Option<Literal>,
    /// Keeps the rows with any of these values.
    one_of: Option<Vec<Literal>>,
    /// Keeps the rows with at least this value. It can be combined with `max`.
    min: Option<Literal>,
    /// Keeps the rows with at most this value.
    max: Option<Literal>,
}

enum Filter {
    Int(InputColumn<i64>, Condition<i64>),
    Float(InputColumn<f64>, Condition<f64>),
    Bool(InputColumn<bool>, Condition<bool>),
    Timestamp(InputColumn<Timestamp>, Condition<Timestamp>),
    Date(InputColumn<Date>, Condition<Date>),
    String(InputColumn<str>, Condition<String>),
}

#[operator(name = "filter")]
impl TransformOperator for Filter {
    type Settings = Options;
    type Input = ();
    type Output = ();

    fn configure(options: Options, setup: &mut Setup) -> Result<Self> {
        let field = &options.field;
        Ok(match setup.type_of(field).blame("field")? {
            DataType::Int => Self::Int(setup.read(field)?, Condition::new(options)?),
            DataType::Float => Self::Float(setup.read(field)?, Condition::new(options)?),
            DataType::Bool => Self::Bool(setup.read(field)?, Condition::new(options)?),
            DataType::Timestamp => Self::Timestamp(setup.read(field)?, Condition::new(options)?),
            DataType::Date => Self::Date(setup.read(field)?, Condition::new(options)?),
            DataType::String => Self::String(setup.read(field)?, Condition::new(options)?),
            other => return Err(Error::in_setting("field", format!("a {other} column cannot be filtered"))),
        })
    }

    fn apply(&mut self, (): (), record: &Record, out: &mut Emitter<Self>) -> Result<()> {
        let passes = match self {
            Self::Int(column, condition) => condition.holds(record.get(*column).as_ref()),
            Self::Float(column, condition) => condition.holds(record.get(*column).as_ref()),
            Self::Bool(column, condition) => condition.holds(record.get(*column).as_ref()),
            Self::Timestamp(column, condition) => condition.holds(record.get(*column).as_ref()),
            Self::Date(column, condition) => condition.holds(record.get(*column).as_ref()),
            Self::String(column, condition) => condition.holds(record.get(*column)),
        };
        if passes {
            out.emit(());
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
