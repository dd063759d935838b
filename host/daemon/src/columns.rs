//! Configures an operator that is in no pipeline, by making up the input that it asks for.

use mullion_model::operator::{Limits, Settings};
use mullion_model::{DataType, Field, Schema};
use mullion_sandbox::{Component, Operator, SetupError};

/// The types to try for a column that a setting names.
const GUESSES: [DataType; 7] = [
    DataType::Float,
    DataType::String,
    DataType::Int,
    DataType::Timestamp,
    DataType::Bool,
    DataType::Date,
    DataType::Bytes,
];
/// An operator may ask for other columns each time.
const MAX_ATTEMPTS: usize = 2048;

/// The operator, and an input that has the `given` columns and whatever else it reads.
pub fn configure_alone(
    component: &Component,
    settings: &Settings,
    given: &Schema,
    key: &Schema,
    limits: Limits,
) -> Result<(Operator, Schema), SetupError> {
    let (mut found, mut guessed) = (Vec::<Field>::new(), Vec::<(String, SetupError)>::new());
    let mut attempts = 0;
    loop {
        let input: Schema = given.fields().iter().chain(&found).cloned().collect();
        let error = match component.configure(settings, &input, key, limits) {
            Ok(operator) => return Ok((operator, input)),
            Err(error) => error,
        };
        let named = error.setting.as_ref().and_then(|setting| settings.get(setting)?.as_str());
        let field = match (&error.wanted, named) {
            (Some(field), _) => Field::clone(field),
            (None, Some(name)) => {
                let mut earlier = guessed.iter().filter(|(known, _)| known == name);
                let Some(&data_type) = GUESSES.get(earlier.clone().count()) else {
                    // It was no column's name, and so the first complaint is the true one.
                    return Err(earlier.next().map_or(error, |(_, first)| first.clone()));
                };
                guessed.push((name.to_owned(), error.clone()));
                Field::new(name, data_type)
            }
            (None, None) => return Err(error),
        };
        attempts += 1;
        if given.field(&field.name).is_some() || attempts == MAX_ATTEMPTS {
            return Err(error);
        }
        found.retain(|known| known.name != field.name);
        found.push(field);
    }
}
