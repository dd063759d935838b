//! Values and tables that know where they stand, so that reading one wrongly is an error with a place.
//!
//! A message quotes a value only as the redacted line shows it, never with its variables replaced.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use super::known::Setting;
use super::{Environment, Result, variables};
use crate::pipeline::{Placed, parse_duration, parse_size};
use crate::{Diagnostic, Place, Places};

const MAX_NAME_BYTES: usize = 128;

pub(super) type Key = Placed<String>;

#[derive(Clone)]
pub(super) enum Value<'a> {
    /// With its variables still in it. A TOML date or time is its text.
    String(String),
    Integer(i64),
    Float(f64),
    Boolean(bool),
    List(Vec<Node<'a>>),
    Table(Vec<(Key, Node<'a>)>),
}

#[derive(Clone)]
pub(super) struct Node<'a> {
    /// The key that it stands under.
    pub key: String,
    pub value: Value<'a>,
    pub place: Place,
    /// The folder of its file, which its paths are relative to.
    pub folder: Rc<Path>,
    pub environment: &'a dyn Environment,
}

impl<'a> Node<'a> {
    pub fn error(&self, message: impl Into<String>) -> Diagnostic {
        Diagnostic::new(message).at(&self.place)
    }

    pub fn placed<T>(&self, value: T) -> Placed<T> {
        Placed { value, place: self.place.clone() }
    }

    /// The value as its line shows it.
    pub fn written(&self) -> String {
        let text: String =
            self.place.text.chars().skip(self.place.column - 1).take(self.place.width).collect();
        text.trim_matches(['"', '\'']).into()
    }

    pub fn must_be(&self, kind: &str, example: &str) -> Diagnostic {
        self.error(format!("`{}` must be {kind}", self.key)).help(format!("write it like {example}"))
    }

    /// A string, which may be empty.
    pub fn any_text(&self) -> Result<String> {
        let Value::String(text) = &self.value else {
            return Err(self.must_be("a string", "\"this\", in quotes"));
        };
        variables::expand(text, self.environment).map_err(|error| error.at(&self.place))
    }

    /// A string that is not empty.
    pub fn text(&self) -> Result<String> {
        let empty = || self.error(format!("`{}` is empty", self.key)).help("give it a value");
        Some(self.any_text()?).filter(|text| !text.is_empty()).ok_or_else(empty)
    }

    pub fn flag(&self) -> Result<bool> {
        let Value::Boolean(flag) = self.value else {
            return Err(self.must_be("true or false", "true, with no quotes"));
        };
        Ok(flag)
    }

    pub fn path(&self) -> Result<PathBuf> {
        Ok(self.folder.join(self.text()?))
    }

    /// The text of the file that it names.
    pub fn file_text(&self) -> Result<String> {
        let path = self.path()?;
        let text = self.environment.read(&path).map_err(|error| {
            self.error(format!("cannot read {}: {error}", path.display()))
                .help("name a text file, by a path that is relative to the file that says it")
        })?;
        Ok(text.strip_prefix('\u{feff}').unwrap_or(&text).into())
    }

    pub fn duration(&self) -> Result<Duration> {
        let Value::String(_) = self.value else { return Err(self.must_be("a duration", "\"10s\"")) };
        parse_duration(&self.any_text()?).map_err(|error| error.at(&self.place))
    }

    pub fn positive_duration(&self) -> Result<Duration> {
        Some(self.duration()?)
            .filter(|span| !span.is_zero())
            .ok_or_else(|| self.must_be("above zero", "\"10s\""))
    }

    pub fn positive_size(&self) -> Result<u64> {
        let bytes = match self.value {
            Value::Integer(bytes) => u64::try_from(bytes).unwrap_or(0),
            Value::String(_) => parse_size(&self.any_text()?).map_err(|error| error.at(&self.place))?,
            _ => 0,
        };
        if bytes == 0 { Err(self.must_be("a size above zero", "\"256MiB\"")) } else { Ok(bytes) }
    }

    /// The one of `choices` that it names. `what` says what they are.
    pub fn choice<T: Clone>(&self, what: &str, choices: &[(&str, T)]) -> Result<T> {
        let text = self.any_text()?;
        let unknown = || {
            let error = self.error(format!("unknown {what} `{}`", self.written()));
            error.suggest(&text, choices.iter().map(|(name, _)| *name))
        };
        choices.iter().find(|(name, _)| *name == text).map(|(_, value)| value.clone()).ok_or_else(unknown)
    }

    /// Its items where it is a list, and otherwise itself.
    pub fn one_or_many(&self) -> &[Self] {
        if let Value::List(items) = &self.value { items } else { std::slice::from_ref(self) }
    }

    /// Like [`Self::one_or_many`], where the items are strings, at least one, and no two alike.
    pub fn distinct_texts(&self, example: &str) -> Result<&[Self]> {
        let items = self.one_or_many();
        if items.is_empty() {
            return Err(self
                .error(format!("`{}` is an empty list", self.key))
                .help(format!("write it like {example}")));
        }
        let mut seen = BTreeSet::new();
        for item in items {
            if !seen.insert(item.text()?) {
                let message = format!("`{}` is in `{}` twice", item.written(), self.key);
                return Err(item.error(message).help("name it once"));
            }
        }
        Ok(items)
    }

    pub fn table(&self) -> Result<Table<'a>> {
        let Value::Table(entries) = &self.value else {
            return Err(self.must_be("a table", "{ setting = \"value\" }"));
        };
        Ok(Table { entries: entries.clone(), node: self.emptied() })
    }

    fn emptied(&self) -> Self {
        let (key, place, folder) = (self.key.clone(), self.place.clone(), self.folder.clone());
        Self { key, value: Value::Table(Vec::new()), place, folder, environment: self.environment }
    }

    /// Passes a name that can be part of a file's name, a consumer group and `STEP.NAME`.
    pub fn safe_name(&self, name: String) -> Result<String> {
        let allowed = |character: char| character.is_alphanumeric() || matches!(character, '_' | '-');
        if (1..=MAX_NAME_BYTES).contains(&name.len()) && name.chars().all(allowed) && !name.starts_with('-') {
            return Ok(name);
        }
        let help =
            format!("use up to {MAX_NAME_BYTES} letters, digits, `_` and `-`, and do not start with `-`");
        Err(self.error("this name is not safe as part of a file's name").help(help))
    }
}

#[derive(Clone)]
pub(super) struct Table<'a> {
    entries: Vec<(Key, Node<'a>)>,
    /// The table itself, without its entries.
    pub node: Node<'a>,
}

impl<'a> Table<'a> {
    pub fn entries(&self) -> impl Iterator<Item = (&Key, &Node<'a>)> {
        self.entries.iter().map(|(key, node)| (key, node))
    }

    /// Refuses any other key.
    pub fn allow(&self, known: &[Setting]) -> Result<()> {
        let known = Vec::from_iter(known.iter().map(|setting| setting.name));
        let Some((key, _)) = self.entries().find(|(key, _)| !known.contains(&key.value.as_str())) else {
            return Ok(());
        };
        let error = Diagnostic::new(format!("unknown setting `{}`", key.value.escape_debug()));
        Err(error.at(&key.place).suggest(&key.value, known.iter().copied()))
    }

    pub fn get(&self, name: &str) -> Option<&Node<'a>> {
        self.entries().find(|(key, _)| key.value == name).map(|(_, node)| node)
    }

    pub fn require(&self, name: &str, example: &str) -> Result<&Node<'a>> {
        self.get(name)
            .ok_or_else(|| self.node.error(format!("`{name}` is missing")).help(format!("add {example}")))
    }

    pub fn optional<T>(&self, name: &str, read: impl FnOnce(&Node<'a>) -> Result<T>) -> Result<Option<T>> {
        self.get(name).map(read).transpose()
    }

    pub fn table_or_empty(&self, name: &str) -> Result<Self> {
        self.get(name).unwrap_or(&self.node).table()
    }

    /// Where its values stand, and those of the tables in it.
    pub fn places(&self) -> Places {
        let mut places = Places::new();
        for (key, node) in self.entries() {
            let inner = node.table().map(|table| table.places()).unwrap_or_default();
            places.extend(inner.into_iter().map(|(name, place)| (format!("{}.{name}", key.value), place)));
            places.insert(key.value.clone(), node.place.clone());
        }
        places
    }

    /// Replaces an entry where it stands, or adds it.
    pub fn set(&mut self, key: &Key, node: &Node<'a>) {
        let entry = (key.clone(), node.clone());
        match self.entries.iter_mut().find(|(old, _)| old.value == key.value) {
            Some(old) => *old = entry,
            None => self.entries.push(entry),
        }
    }
}

impl<'a> From<Table<'a>> for Node<'a> {
    fn from(table: Table<'a>) -> Self {
        Self { value: Value::Table(table.entries), ..table.node }
    }
}
