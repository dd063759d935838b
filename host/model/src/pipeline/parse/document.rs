//! Turns one file's TOML into [`Node`]s, each of which knows its place.

use std::ops::Range;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::node::{Node, Table, Value};
use super::redact::redact;
use super::{Environment, Result};
use crate::pipeline::Placed;
use crate::{Diagnostic, Place};

/// Parses a file into its top table.
pub(super) fn parse<'a>(path: &Path, text: &str, environment: &'a dyn Environment) -> Result<Table<'a>> {
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    let (root, errors) = DeTable::parse_recoverable(text);
    let document = Document::new(path, redact(text, root.get_ref(), errors.is_empty()), environment);
    if let Some(error) = errors.first() {
        return Err(Diagnostic::new(format!("this is not valid TOML: {}", error.message()))
            .at(&document.place(error.span().unwrap_or_default()))
            .help("check the quotes, commas and brackets, and that no key or table comes twice"));
    }
    document.node("", &Spanned::new(0..0, DeValue::Table(root.into_inner())))?.table()
}

struct Document<'a> {
    file: Arc<str>,
    folder: Rc<Path>,
    redacted: String,
    /// Where each line starts, and how it is quoted.
    lines: Vec<(usize, Arc<str>)>,
    environment: &'a dyn Environment,
}

impl<'a> Document<'a> {
    fn new(path: &Path, redacted: String, environment: &'a dyn Environment) -> Self {
        let mut next = 0;
        let lines = redacted.split('\n').map(|line| {
            let start = next;
            next += line.len() + 1;
            (start, line.trim_end().replace(char::is_control, " ").into())
        });
        let lines = lines.collect();
        let folder = path.parent().unwrap_or(path).into();
        Self { file: path.display().to_string().into(), folder, redacted, lines, environment }
    }

    fn place(&self, span: Range<usize>) -> Place {
        let index = self.lines.partition_point(|(start, _)| *start <= span.start) - 1;
        let (start, text) = &self.lines[index];
        let characters = |range: Range<usize>| {
            let text = self.redacted.get(range).unwrap_or_default();
            text.chars().take_while(|character| !matches!(character, '\r' | '\n')).count()
        };
        let (column, width) = (characters(*start..span.start) + 1, characters(span));
        Place { file: self.file.clone(), line: index + 1, column, width, text: text.clone() }
    }

    fn node(&self, key: &str, spanned: &Spanned<DeValue<'_>>) -> Result<Node<'a>> {
        let place = self.place(spanned.span());
        let too_large =
            || Diagnostic::new("this number is out of range").at(&place).help("write one that fits 64 bits");
        let value = match spanned.get_ref() {
            DeValue::String(text) => Value::String(text.to_string()),
            DeValue::Integer(number) => {
                Value::Integer(i64::from_str_radix(number.as_str(), number.radix()).map_err(|_| too_large())?)
            }
            DeValue::Float(number) => Value::Float(number.as_str().parse().map_err(|_| too_large())?),
            DeValue::Boolean(flag) => Value::Boolean(*flag),
            DeValue::Datetime(time) => Value::String(time.to_string()),
            DeValue::Array(items) => {
                Value::List(items.iter().map(|item| self.node(key, item)).collect::<Result<_>>()?)
            }
            DeValue::Table(table) => {
                let entries = table.iter().map(|(key, value)| {
                    let key = Placed { value: key.get_ref().to_string(), place: self.place(key.span()) };
                    self.node(&key.value, value).map(|node| (key, node))
                });
                Value::Table(entries.collect::<Result<_>>()?)
            }
        };
        Ok(Node { key: key.into(), value, place, folder: self.folder.clone(), environment: self.environment })
    }
}
