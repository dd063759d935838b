//! Test an operator natively, with plain `cargo test`.
//!
//! A [`Harness`] stands in for the host. Rows and state pass through the same columns and bytes as in the
//! sandbox. A panic, which the host would count as a fault, fails the test. Zone rules come from chrono-tz,
//! and may be older than the host's.

mod calls;
pub(crate) mod host;
pub(crate) mod maps;
mod one_key;
mod rows;

pub use self::calls::{Assignment, Transformed};
pub use self::host::{take_counters, take_log};
pub use self::one_key::{Fate, OneKey};
pub use self::rows::Rows;
pub use crate::bindings::operator::Manifest;
use crate::bindings::operator::{self, Description};
use crate::bindings::types::Field;
pub use crate::bindings::types::{Rejection, StateId};
use crate::runner::{self, Operator};
use crate::setup::{check_readable, fields, known, owned};
use crate::{DataType, Result, Row};

/// One configured instance of the type under `#[operator]`.
pub struct Harness<O: Operator> {
    runner: O::Runner,
    description: Description,
    key: Vec<Field>,
}

impl<O: Operator> Harness<O> {
    /// Configures it for a step whose input has the columns of `Input`. The settings are a JSON object.
    pub fn new<'a, Input: Row<'a>>(settings: &str) -> Result<Self> {
        Self::keyed::<Input, ()>(settings)
    }

    /// The same, for a step whose key has the columns of `Key`.
    pub fn keyed<'a, Input: Row<'a>, Key: Row<'a>>(settings: &str) -> Result<Self> {
        let (input, key) = (fields(owned(Input::COLUMNS)), fields(owned(Key::COLUMNS)));
        let setup = operator::Setup { settings: settings.into(), input: input.clone(), key: key.clone() };
        let (runner, description) = runner::configure::<O>(setup)?;
        known(&description.reads).try_for_each(|(name, wanted)| check_readable(&input, name, wanted))?;
        Ok(Self { runner, description, key })
    }

    /// The operator's name, version, summary and settings.
    pub fn manifest() -> Manifest {
        runner::about::<O>()
    }

    /// The columns that it reads.
    pub fn reads(&self) -> Vec<(&str, DataType)> {
        known(&self.description.reads).collect()
    }

    /// The columns that it writes.
    pub fn writes(&self) -> Vec<(&str, DataType)> {
        known(&self.description.writes).collect()
    }

    /// The value of a capability of the operator interface, such as `merging`, if it asks for that.
    pub fn capability(&self, name: &str) -> Option<&str> {
        let asked = self.description.capabilities.iter().find(|capability| capability.name == name)?;
        Some(&asked.value)
    }
}
