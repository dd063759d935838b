//! Settings as they arrive.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

use crate::{Error, Result};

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
    pub(crate) fn from_json(json: &str) -> Result<Self> {
        match serde_json::from_str(json) {
            Ok(Json(literal)) => Ok(literal),
            Err(error) => Err(format!("the settings cannot be read: {error}").into()),
        }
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

/// Keeps serde out of the public interface.
struct Json(Literal);

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(LiteralVisitor).map(Self)
    }
}

struct LiteralVisitor;

impl<'de> Visitor<'de> for LiteralVisitor {
    type Value = Literal;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value that TOML can hold")
    }

    fn visit_bool<E>(self, value: bool) -> Result<Literal, E> {
        Ok(Literal::Bool(value))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Literal, E> {
        Ok(Literal::Int(value))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Literal, E> {
        Ok(value.try_into().map_or(Literal::Float(value as f64), Literal::Int))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Literal, E> {
        Ok(Literal::Float(value))
    }

    fn visit_str<E>(self, value: &str) -> Result<Literal, E> {
        Ok(Literal::Text(value.to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Literal, A::Error> {
        let mut items = Vec::new();
        while let Some(Json(item)) = list.next_element()? {
            items.push(item);
        }
        Ok(Literal::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut table: A) -> Result<Literal, A::Error> {
        let mut entries = Vec::new();
        while let Some((name, Json(value))) = table.next_entry()? {
            entries.push((name, value));
        }
        Ok(Literal::Table(entries))
    }
}
