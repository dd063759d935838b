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
    let (mut wanted, mut guesses) = (Vec::<Field>::new(), Guesses::default());
    // The first complaint about each setting.
    let mut complaints = Vec::<SetupError>::new();
    let mut attempts = 0;
    loop {
        let guessed = guesses.fields().filter(|guess| wanted.iter().all(|known| known.name != guess.name));
        let input: Schema = given.fields().iter().chain(&wanted).cloned().chain(guessed).collect();
        let error = match component.configure(settings, &input, key, limits) {
            Ok(operator) => return Ok((operator, input)),
            Err(error) => error,
        };
        attempts += 1;
        if let Some(field) = &error.wanted {
            if given.field(&field.name).is_some() || attempts >= MAX_ATTEMPTS {
                return Err(error);
            }
            wanted.retain(|known| known.name != field.name);
            wanted.push(Field::clone(field));
            continue;
        }
        if complaints.iter().all(|earlier| earlier.setting != error.setting) {
            complaints.push(error.clone());
        }
        let text = |error: &SetupError| settings.get(error.setting.as_ref()?)?.as_str();
        if !guesses.advance(text(&error).filter(|name| given.field(name).is_none()))
            || attempts >= MAX_ATTEMPTS
        {
            // A complaint about a text was a missing column, if the operator went on to complain of more.
            let real = complaints.iter().find(|complaint| text(complaint).is_none()).or(complaints.last());
            return Err(real.cloned().unwrap_or(error));
        }
    }
}

/// Settings' values that may be columns, each with its place in [`GUESSES`].
#[derive(Default)]
struct Guesses(Vec<(String, usize)>);

impl Guesses {
    fn fields(&self) -> impl Iterator<Item = Field> {
        self.0.iter().map(|(name, guess)| Field::new(name, GUESSES[*guess]))
    }

    /// Moves on after a complaint about a value, unless all has been tried. The fault may lie with an earlier
    /// guess, as when a text is compared with a column that was taken for a float.
    fn advance(&mut self, blamed: Option<&str>) -> bool {
        if let Some(name) = blamed {
            let Some(place) = self.0.iter().position(|(known, _)| known == name) else {
                self.0.push((name.to_owned(), 0));
                return true;
            };
            self.0.truncate(place + 1);
        }
        while let Some((name, guess)) = self.0.pop() {
            if guess + 1 < GUESSES.len() {
                self.0.push((name, guess + 1));
                return true;
            }
        }
        false
    }
}
