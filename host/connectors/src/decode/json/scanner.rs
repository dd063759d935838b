//! The fast path for JSON.
//!
//! Producers write their keys in the same order and with the same spacing every time. So the scanner
//! remembers the bytes that led up to each value of the last record, and what it did with the value. While
//! those bytes repeat, a key costs one comparison. Where they differ, it parses that key and remembers it.
//!
//! Each function takes a place in the text, and returns the place after what it read or `None` to give up.

use mullion_model::DataType;
use mullion_model::source::MAX_NESTING;

use super::general::{Later, Reading};
use super::loose;
use super::paths::{Key, Paths, ROOT};
use crate::decode::batch::ColumnBuffer;
use crate::decode::{Fields, number, word};

/// Bounds the memory that a record with very many keys can take.
const MAX_REMEMBERED: usize = 1024;

/// What to do after a label. The typed cases name the one field that wants the value.
#[derive(Clone, Copy)]
enum Action {
    String(usize),
    Int(usize),
    Float(usize),
    Timestamp(usize),
    Descend(usize),
    /// A value with no shortcut, or one that nobody wants.
    Other,
    /// The label is the end of its object.
    Close,
}

/// The bytes between two values, such as `, "price": ` or `}`.
#[derive(Clone, Copy)]
struct Label<'a> {
    text: &'a [u8],
    /// Its first 16 bytes, and which of the 16 it has.
    head: u128,
    mask: u128,
    action: Action,
    key: Option<&'a Key>,
}

impl<'a> Label<'a> {
    fn new(text: &'a [u8], action: Action, key: Option<&'a Key>) -> Self {
        let (mut head, length) = ([0; 16], text.len().min(16));
        head[..length].copy_from_slice(&text[..length]);
        Self { text, head: u128::from_le_bytes(head), mask: u128::MAX >> (128 - 8 * length), action, key }
    }

    #[inline(always)]
    fn starts(&self, text: &[u8]) -> bool {
        text.first_chunk().is_some_and(|head| u128::from_le_bytes(*head) & self.mask == self.head)
            && (self.text.len() <= 16 || text.starts_with(self.text))
    }
}

/// Scans the records of one chunk. It does not check that they are UTF-8.
pub struct Scanner<'a> {
    text: &'a [u8],
    paths: &'a Paths,
    fields: &'a Fields,
    /// Whether a line break is whitespace, or the end of the record.
    multiline: bool,
    /// For each object of `paths`, the labels that it last had.
    expected: Vec<Vec<Label<'a>>>,
    /// The values of the record at hand whose syntax is checked, but which are not read.
    pub later: Vec<Later<'a>>,
}

impl<'a> Scanner<'a> {
    pub fn for_lines(text: &'a [u8], paths: &'a Paths, fields: &'a Fields) -> Self {
        Self {
            text,
            paths,
            fields,
            multiline: false,
            expected: vec![Vec::new(); paths.objects()],
            later: Vec::new(),
        }
    }

    pub fn for_messages(text: &'a [u8], paths: &'a Paths, fields: &'a Fields) -> Self {
        Self { multiline: true, ..Self::for_lines(text, paths, fields) }
    }

    /// Appends one record's values. Where it gives up, the caller takes them off again.
    #[inline]
    pub fn record(&mut self, at: usize, columns: &mut [ColumnBuffer]) -> Option<usize> {
        self.later.clear();
        self.object(ROOT, at, 1, columns).map(|end| self.skip_space(end))
    }

    /// Appends the values of one of the objects of [`Paths`].
    pub fn object(
        &mut self,
        object: usize,
        mut at: usize,
        depth: usize,
        columns: &mut [ColumnBuffer],
    ) -> Option<usize> {
        let (text, mut index) = (self.text, 0);
        loop {
            let (length, action, key) = match self.expected[object].get(index) {
                Some(label) if label.starts(text.get(at..)?) => (label.text.len(), label.action, label.key),
                _ => {
                    self.learn(object, index, at).map(|label| (label.text.len(), label.action, label.key))?
                }
            };
            at += length;
            let shortcut = match action {
                Action::Close => return Some(at),
                Action::String(field) => plain_string(text, at).map(|close| {
                    columns[field].push_bytes(text, at + 1..close);
                    close + 1
                }),
                Action::Int(field) => number::integer(text, at).map(|(value, end)| {
                    columns[field].push(value);
                    end
                }),
                Action::Float(field) => number::float(text, at).map(|(value, end)| {
                    columns[field].push_float(value);
                    end
                }),
                Action::Timestamp(field) => self.timestamp(field, at).map(|(value, end)| {
                    columns[field].push(value);
                    end
                }),
                Action::Descend(inner) if text.get(at) == Some(&b'{') && depth < MAX_NESTING => {
                    Some(self.object(inner, at, depth + 1, columns)?)
                }
                Action::Other if key.is_none() => plain_string(text, at).map(|close| close + 1),
                Action::Descend(_) | Action::Other => None,
            };
            at = shortcut.or_else(|| self.any_value(key, at, depth, columns))?;
            index += 1;
        }
    }

    #[inline(always)]
    fn timestamp(&self, field: usize, at: usize) -> Option<(i64, usize)> {
        let time = &self.fields.readers[field].time;
        match plain_string(self.text, at) {
            Some(close) => Some((time.of_iso(&self.text[at + 1..close])?, close + 1)),
            None => {
                number::integer(self.text, at).and_then(|(count, end)| Some((time.of_count(count)?, end)))
            }
        }
    }

    #[inline(never)]
    fn any_value(
        &mut self,
        key: Option<&'a Key>,
        at: usize,
        depth: usize,
        columns: &mut [ColumnBuffer],
    ) -> Option<usize> {
        let start = self.skip_space(at);
        let end = self.skip_value(start, depth)?;
        if let Some(key) = key {
            let value = str::from_utf8(&self.text[start..end]).ok()?;
            let (paths, fields) = (self.paths, self.fields);
            Reading { paths, fields, columns, later: &mut self.later, taken: &[] }.value(value, key).ok()?;
        }
        Some(end)
    }

    /// Parses the label before an object's value number `index`, and expects it there from now on.
    #[inline(never)]
    fn learn(&mut self, object: usize, index: usize, start: usize) -> Option<Label<'a>> {
        let text = self.text;
        let mut at = self.skip_space(start);
        if index == 0 {
            at = self.after(b'{', at)?;
        }
        let label = if text.get(at) == Some(&b'}') {
            Label::new(&text[start..=at], Action::Close, None)
        } else {
            if index > 0 {
                at = self.after(b',', at)?;
            }
            let end = skip_string(text, at)?;
            let key = match &text[at + 1..end - 1] {
                name if !name.contains(&b'\\') => self.paths.key(object, name),
                _ => {
                    self.paths.key(object, serde_json::from_slice::<String>(&text[at..end]).ok()?.as_bytes())
                }
            };
            let value = self.after(b':', self.skip_space(end))?;
            Label::new(&text[start..value], key.map_or(Action::Other, |key| self.action(key)), key)
        };
        match self.expected[object].get_mut(index) {
            Some(expected) => *expected = label,
            None if index < MAX_REMEMBERED => self.expected[object].push(label),
            None => {}
        }
        Some(label)
    }

    fn action(&self, key: &Key) -> Action {
        match (&key.fields[..], key.object) {
            ([], Some(object)) => Action::Descend(object),
            (&[field], None) => match self.fields.readers[field].data_type {
                DataType::String => Action::String(field),
                DataType::Int => Action::Int(field),
                DataType::Float => Action::Float(field),
                DataType::Timestamp if self.fields.readers[field].time.has_shortcuts() => {
                    Action::Timestamp(field)
                }
                _ => Action::Other,
            },
            _ => Action::Other,
        }
    }

    /// Checks a value that lies within `depth` objects and lists.
    pub fn skip_value(&self, at: usize, depth: usize) -> Option<usize> {
        match self.text.get(at..)? {
            [b'"', ..] => skip_string(self.text, at),
            [b'{', ..] => self.skip_members(at, b'}', depth + 1),
            [b'[', ..] => self.skip_members(at, b']', depth + 1),
            [b't', b'r', b'u', b'e', ..] | [b'n', b'u', b'l', b'l', ..] => Some(at + 4),
            [b'f', b'a', b'l', b's', b'e', ..] => Some(at + 5),
            _ => number::skip(self.text, at).or_else(|| loose::skip(self.text, at)),
        }
    }

    fn skip_members(&self, open: usize, close: u8, depth: usize) -> Option<usize> {
        if depth > MAX_NESTING {
            return None;
        }
        let mut at = self.skip_space(open + 1);
        if self.text.get(at) == Some(&close) {
            return Some(at + 1);
        }
        loop {
            if close == b'}' {
                at = self.after(b':', self.skip_space(skip_string(self.text, at)?))?;
            }
            at = self.skip_space(self.skip_value(at, depth)?);
            if self.text.get(at) == Some(&close) {
                return Some(at + 1);
            }
            at = self.after(b',', at)?;
        }
    }

    /// Steps over `mark` and the whitespace after it.
    #[inline]
    fn after(&self, mark: u8, at: usize) -> Option<usize> {
        (self.text.get(at) == Some(&mark)).then(|| self.skip_space(at + 1))
    }

    #[inline(always)]
    pub fn skip_space(&self, mut at: usize) -> usize {
        while let Some(&byte) = self.text.get(at)
            && (matches!(byte, b' ' | b'\t' | b'\r') || (byte == b'\n' && self.multiline))
        {
            at += 1;
        }
        at
    }
}

/// The first quote, backslash or control character from `at`.
#[inline(always)]
fn string_stop(text: &[u8], at: usize) -> usize {
    word::find(text, at, |bytes| {
        word::equal(bytes, b'"') | word::equal(bytes, b'\\') | word::below(bytes, b' ')
    })
}

/// The place of the closing quote of a string with no escapes.
#[inline(always)]
fn plain_string(text: &[u8], at: usize) -> Option<usize> {
    if *text.get(at)? != b'"' {
        return None;
    }
    let stop = string_stop(text, at + 1);
    (*text.get(stop)? == b'"').then_some(stop)
}

fn skip_string(text: &[u8], start: usize) -> Option<usize> {
    let mut at = (*text.get(start)? == b'"').then_some(start + 1)?;
    loop {
        at = string_stop(text, at);
        at += match text.get(at..)? {
            [b'"', ..] => return Some(at + 1),
            [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => 2,
            [b'\\', b'u', code @ ..] if code.get(..4)?.iter().all(u8::is_ascii_hexdigit) => 6,
            _ => return None,
        };
    }
}
