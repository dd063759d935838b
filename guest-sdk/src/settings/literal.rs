//! Settings as they arrive.

use std::borrow::Cow;

use hifijson::SliceLexer;
use hifijson::token::Lex;
use hifijson::value::{Value, parse_bounded};

use crate::{Blame, Error, Result};

const DEEPEST_NESTING: usize = 128;

/// A value as it is written in the pipeline file. A setting of this type takes anything, for an operator to
/// [parse](crate::Setting::parse) once it knows the type of a column.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Literal {
    /// `true` or `false`.
    Bool(bool),
    /// A whole number.
    Int(i64),
    /// Any other number.
    Float(f64),
    /// A string, or the text of a `{ file = "…" }`.
    Text(String),
    /// An array.
    List(Vec<Literal>),
    /// A table, in the order written.
    Table(Vec<(String, Literal)>),
}

impl Literal {
    /// serde_json would double the size of a component.
    pub(crate) fn from_json(json: &str) -> Result<Self> {
        let value = SliceLexer::new(json.as_bytes())
            .exactly_one(Lex::ws_peek, |next, lexer| parse_bounded(DEEPEST_NESTING, next, lexer))
            .map_err(|error| format!("the settings are not JSON: {error}"))?;
        Self::from_value(value)
    }

    fn from_value(value: Value<&str, Cow<'_, str>>) -> Result<Self> {
        Ok(match value {
            Value::Null => return Err(Error::new("a setting cannot be null")),
            Value::Bool(truth) => Self::Bool(truth),
            Value::Number((text, _)) => {
                text.parse().map(Self::Int).or_else(|_| text.parse().map(Self::Float))?
            }
            Value::String(text) => Self::Text(text.into_owned()),
            Value::Array(items) => {
                Self::List(items.into_iter().map(Self::from_value).collect::<Result<_>>()?)
            }
            Value::Object(members) => {
                let mut entries = Vec::new();
                for (name, value) in members {
                    let value = Self::from_value(value).blame(&name)?;
                    entries.push((name.into_owned(), value));
                }
                Self::Table(entries)
            }
        })
    }

    /// The error for finding this where `expected` should be.
    pub(crate) fn mismatch(&self, expected: &str) -> Error {
        let found = match self {
            Self::Bool(value) => value.to_string(),
            Self::Int(value) => value.to_string(),
            Self::Float(_) => "a float".to_owned(),
            Self::Text(text) if text.len() <= 64 => format!("\"{text}\""),
            Self::Text(_) => "a string".to_owned(),
            Self::List(_) => "a list".to_owned(),
            Self::Table(_) => "a table".to_owned(),
        };
        Error::new(format!("expected {expected}, found {found}"))
    }
}
