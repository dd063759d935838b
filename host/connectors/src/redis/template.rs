//! Key templates, such as `daily:{user_id}:{data_type}`.
//!
//! Different values never give the same key. The punctuation nearest to each side of a placeholder is a
//! separator, and is percent-encoded in all values, as is `%`. Two placeholders always have a separator between
//! them, so a key can be cut up in only one way.

use mullion_model::schema::{WINDOW_END, WINDOW_START};
use mullion_model::{Diagnostic, Shape};

use super::text::Cells;

/// No value is written like this, since `n` is no hex digit.
const NULL: &[u8] = b"%null";

pub(super) struct Template {
    /// Each column, with the text before it.
    parts: Vec<(String, String)>,
    tail: String,
    escaped: Vec<u8>,
}

impl Template {
    pub(super) fn new(text: &str, shape: &Shape) -> Result<Self, Diagnostic> {
        let (parts, tail) = parse(text)?;
        let is_separator =
            |byte: &u8| *byte != b'%' && (byte.is_ascii_punctuation() || byte.is_ascii_whitespace());
        let mut escaped = vec![b'%'];
        for (index, (before, column)) in parts.iter().enumerate() {
            check_column(column, shape)?;
            if index > 0 && !before.bytes().any(|byte| is_separator(&byte)) {
                return Err(Diagnostic::new(format!(
                    "nothing in the key separates `{column}` from the column before it"
                ))
                .help("put `:` between them, so that different values cannot give the same key"));
            }
            let after = parts.get(index + 1).map_or(&tail, |(text, _)| text);
            escaped.extend(before.bytes().rfind(is_separator));
            escaped.extend(after.bytes().find(is_separator));
        }
        Ok(Self { parts, tail, escaped })
    }

    /// The columns of its placeholders, in order.
    pub(super) fn columns(&self) -> impl Iterator<Item = &str> {
        self.parts.iter().map(|(_, column)| column.as_str())
    }

    /// Whether the two differ at most in the columns that they name, and so can give the same keys.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        self.texts().eq(other.texts())
    }

    /// A key that looks like this template's, and that no row has: `u` is no hex digit.
    pub(super) fn unused_key(&self) -> String {
        let texts = Vec::from_iter(self.texts());
        if self.parts.is_empty() { format!("{}%unused", self.tail) } else { texts.join("%unused") }
    }

    /// What stands around the placeholders.
    fn texts(&self) -> impl Iterator<Item = &str> {
        self.parts.iter().map(|(before, _)| before.as_str()).chain([self.tail.as_str()])
    }

    /// Appends one row's key. `cells` are those of [`Template::columns`].
    pub(super) fn write(&self, cells: &[Cells<'_>], row: usize, key: &mut Vec<u8>) {
        for ((before, _), cells) in self.parts.iter().zip(cells) {
            key.extend_from_slice(before.as_bytes());
            let start = key.len();
            cells.write(row, key);
            if cells.is_null(row) {
                key.extend_from_slice(NULL);
            } else if key[start..].iter().any(|byte| self.escaped.contains(byte)) {
                for byte in key.split_off(start) {
                    match self.escaped.contains(&byte) {
                        true => key.extend_from_slice(format!("%{byte:02X}").as_bytes()),
                        false => key.push(byte),
                    }
                }
            }
        }
        key.extend_from_slice(self.tail.as_bytes());
    }
}

fn parse(text: &str) -> Result<(Vec<(String, String)>, String), Diagnostic> {
    let unmatched = |brace| {
        Diagnostic::new(format!("the key has an unmatched `{brace}`"))
            .help("write `{column}` for a column's value, and `{{` or `}}` for a brace")
    };
    if text.is_empty() {
        return Err(Diagnostic::new("the key is empty").help("write one such as `features:{user_id}`"));
    }
    let (mut parts, mut literal, mut rest) = (Vec::new(), String::new(), text);
    while let Some(at) = rest.find(['{', '}']) {
        literal += &rest[..at];
        let (brace, after) = rest[at..].split_at(1);
        if let Some(after) = after.strip_prefix(brace) {
            literal += brace;
            rest = after;
        } else {
            let (column, after) =
                after.split_once('}').filter(|_| brace == "{").ok_or_else(|| unmatched(brace))?;
            parts.push((std::mem::take(&mut literal), column.to_owned()));
            rest = after;
        }
    }
    Ok((parts, literal + rest))
}

fn check_column(column: &str, shape: &Shape) -> Result<(), Diagnostic> {
    if shape.schema.index_of(column).is_none() {
        return Err(Diagnostic::new(format!(
            "the key names `{column}`, which is not a column of the sink's input"
        ))
        .suggest(column, shape.schema.names()));
    }
    let Some(key) = shape.window_key.as_ref().filter(|_| shape.replaceable) else { return Ok(()) };
    let identity: Vec<&str> = key.iter().map(String::as_str).chain([WINDOW_START, WINDOW_END]).collect();
    if identity.contains(&column) {
        return Ok(());
    }
    Err(Diagnostic::new(format!(
        "the key cannot use `{column}`: these rows can be replaced or withdrawn, and the old hash would not be found"
    ))
    .help(format!("use only `{}`", identity.join("`, `"))))
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use arrow_array::StringArray;
    use mullion_model::{Column, DataType, Field};

    use super::*;

    fn shape() -> Shape {
        let schema = ["a", "b", "count"].into_iter().map(|name| Field::new(name, DataType::String)).collect();
        Shape {
            schema,
            window_key: Some(vec!["a".into(), "b".into()]),
            replaceable: true,
            ..Shape::default()
        }
    }

    fn key(template: &str, values: [Option<&str>; 2]) -> String {
        let columns = values.map(|value| Column::String(StringArray::from(vec![value])));
        let mut key = Vec::new();
        Template::new(template, &shape()).unwrap().write(&columns.each_ref().map(Cells::new), 0, &mut key);
        String::from_utf8(key).unwrap()
    }

    #[test]
    fn only_separators_and_percent_are_encoded() {
        assert_eq!(key("my_key:{a}:{b}", [Some("user_1-é"), Some("x:50%")]), "my_key:user_1-é:x%3A50%25");
        assert_eq!(key("{{{a}}}/{b}", [Some("}"), None]), "{%7D}/%null");
    }

    #[test]
    fn different_values_never_share_a_key() {
        let pieces = ["", ":", "-", "%", "3A", "h", "null"];
        let texts: HashSet<String> = pieces.iter().flat_map(|a| pieces.map(|b| format!("{a}{b}"))).collect();
        let values: Vec<Option<&str>> = texts.iter().map(|text| Some(text.as_str())).chain([None]).collect();
        for template in ["k:{a}:{b}", "{a}h:-h{b}", "{a}%:{b}%", "{a}::{b}"] {
            let keys: HashSet<_> =
                values.iter().flat_map(|&a| values.iter().map(move |&b| key(template, [a, b]))).collect();
            assert_eq!(keys.len(), values.len().pow(2), "{template}");
        }
    }

    #[test]
    fn a_template_that_cannot_work_says_why() {
        for (template, reason) in [
            ("", "empty"),
            ("k:{a", "unmatched `{`"),
            ("k:a}", "unmatched `}`"),
            ("k:{cuont}", "did you mean `count`?"),
            ("k:{a}x{b}", "nothing in the key separates"),
            ("k:{count}", "replaced or withdrawn"),
        ] {
            let error = Template::new(template, &shape()).err().unwrap().to_string();
            assert!(error.contains(reason), "{template}: {error}");
        }
    }
}
