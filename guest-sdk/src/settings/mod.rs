//! Typed settings.

mod literal;
mod types;

pub use self::literal::Literal;
pub use crate::bindings::operator::Setting as SettingInfo;
use crate::{Blame, Error, Result};

/// A struct of an operator's settings. [Derive](macro@crate::Settings) it. `()` is no settings.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not settings",
    note = "add `#[derive(Settings)]` to it"
)]
pub trait Settings: Setting {
    #[doc(hidden)]
    fn describe() -> Vec<SettingInfo>;
}

/// The type of one setting.
///
/// It is implemented for `bool`, integers, `f64`, `String`, [`Duration`](crate::Duration),
/// [`Timestamp`](crate::Timestamp), [`Date`](crate::Date), [`Zone`](crate::Zone) and [`Literal`]; for an
/// `Option`, a `Vec` and a `BTreeMap` from `String` of any; and for whatever derives `Settings`.
pub trait Setting: Sized {
    /// Its type for people to read, such as `list of string`.
    fn type_name() -> String;

    /// Reads it. The caller blames the setting for an error.
    fn parse(literal: Literal) -> Result<Self>;

    /// What it is when left out, or `None` if it is required.
    fn absent() -> Option<Self> {
        None
    }
}

impl Setting for () {
    fn type_name() -> String {
        "table".into()
    }

    fn parse(literal: Literal) -> Result<Self> {
        Table::open(literal, &[]).map(drop)
    }
}

impl Settings for () {
    fn describe() -> Vec<SettingInfo> {
        Vec::new()
    }
}

/// A table whose entries a derived struct takes one by one.
pub struct Table(Vec<(String, Literal)>);

impl Table {
    /// Refuses what is not a table, or has an entry that is not among `names`.
    pub fn open(literal: Literal, names: &[&str]) -> Result<Self> {
        let Literal::Table(entries) = literal else { return Err(literal.mismatch("a table")) };
        match entries.iter().find(|(name, _)| !names.contains(&name.as_str())) {
            Some((name, _)) if names.is_empty() => Err(Error::in_setting(name, "there are no settings")),
            Some((name, _)) => {
                Err(Error::in_setting(name, format!("there is no such setting; use {}", names.join(", "))))
            }
            None => Ok(Self(entries)),
        }
    }

    /// Reads one entry, or `default` in its place.
    pub fn take<T: Setting>(&mut self, name: &str, default: Option<Literal>) -> Result<T> {
        match self.remove(name).or(default) {
            Some(literal) => T::parse(literal).blame(name),
            None => T::absent().ok_or_else(|| missing(name, &T::type_name())),
        }
    }

    fn remove(&mut self, name: &str) -> Option<Literal> {
        let index = self.0.iter().position(|(known, _)| known == name)?;
        Some(self.0.swap_remove(index).1)
    }
}

fn missing(name: &str, type_name: &str) -> Error {
    Error::in_setting(name, format!("the setting `{name}` ({type_name}) is required"))
}

/// Which of a derived enum's `names` is written.
pub fn choice(literal: &Literal, names: &[&str]) -> Result<usize> {
    let chosen = names.iter().position(|name| matches!(literal, Literal::Text(text) if text == name));
    chosen.ok_or_else(|| literal.mismatch(&format!("one of {}", names.join(", "))))
}
