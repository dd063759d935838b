//! The types that a setting can have.

use std::collections::BTreeMap;

use super::{Literal, Setting};
use crate::{Blame, Date, Duration, Result, Timestamp, Zone};

macro_rules! scalars {
    ($($type:ty: $name:literal, $expected:literal, { $($pattern:pat => $value:expr),+ })*) => {$(
        impl Setting for $type {
            fn type_name() -> String {
                $name.into()
            }

            fn parse(literal: Literal) -> Result<Self> {
                match literal {
                    $($pattern => $value,)+
                    other => Err(other.mismatch($expected)),
                }
            }
        }
    )*};
}

scalars! {
    bool: "bool", "true or false", { Literal::Bool(value) => Ok(value) }
    i64: "int", "a whole number", { Literal::Int(value) => Ok(value) }
    f64: "float", "a number", { Literal::Float(value) => Ok(value), Literal::Int(value) => Ok(value as f64) }
    String: "string", "a string", { Literal::Text(text) => Ok(text) }
    Duration: "duration", "a duration such as \"10m\"", { Literal::Text(text) => text.parse() }
    Date: "date", "a date such as \"2024-01-31\"", { Literal::Text(text) => text.parse() }
    Zone: "time zone", "a time zone such as \"Asia/Seoul\"", { Literal::Text(text) => Zone::named(&text) }
    Timestamp: "timestamp", "a time such as \"2024-01-31T10:00:00Z\"", {
        Literal::Text(text) => text.parse(),
        Literal::Int(millis) => Ok(Timestamp(millis))
    }
}

macro_rules! narrow_integers {
    ($($type:ty)*) => {$(
        impl Setting for $type {
            fn type_name() -> String {
                i64::type_name()
            }

            fn parse(literal: Literal) -> Result<Self> {
                let number = i64::parse(literal)?;
                let out_of_range = |_| format!("{number} is not from {} to {}", Self::MIN, Self::MAX).into();
                number.try_into().map_err(out_of_range)
            }
        }
    )*};
}

narrow_integers!(u8 u16 u32 u64 usize i8 i16 i32);

impl Setting for Literal {
    fn type_name() -> String {
        "value".into()
    }

    fn parse(literal: Literal) -> Result<Self> {
        Ok(literal)
    }
}

impl<T: Setting> Setting for Option<T> {
    fn type_name() -> String {
        T::type_name()
    }

    fn parse(literal: Literal) -> Result<Self> {
        T::parse(literal).map(Some)
    }

    fn absent() -> Option<Self> {
        Some(None)
    }
}

impl<T: Setting> Setting for Vec<T> {
    fn type_name() -> String {
        format!("list of {}", T::type_name())
    }

    fn parse(literal: Literal) -> Result<Self> {
        let Literal::List(items) = literal else { return Err(literal.mismatch("a list")) };
        let numbered = items.into_iter().zip(1_usize..);
        numbered
            .map(|(item, n)| T::parse(item).or_else(|error| Err(error).blame(&format!("item {n}"))))
            .collect()
    }
}

impl<T: Setting> Setting for BTreeMap<String, T> {
    fn type_name() -> String {
        format!("table of {}", T::type_name())
    }

    fn parse(literal: Literal) -> Result<Self> {
        let Literal::Table(entries) = literal else { return Err(literal.mismatch("a table")) };
        entries
            .into_iter()
            .map(|(name, value)| T::parse(value).blame(&name).map(|value| (name, value)))
            .collect()
    }
}
