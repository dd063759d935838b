//! Which cell holds which field.

use std::collections::BTreeMap;

use mullion_model::Diagnostic;
use mullion_model::pipeline::path_within;

use super::split::split;
use crate::decode::field::FieldReader;
use crate::decode::{ENCODING_HELP, Fields, json, quoted};

const DELIMITERS: [u8; 4] = *b"|;\t,";

/// The layout of a CSV input's records.
pub struct Columns {
    pub delimiter: u8,
    /// The cells in each record.
    pub(super) width: usize,
    /// Each field that the input has, and its cell.
    pub(super) sources: Vec<(usize, usize)>,
    /// Each cell that paths lead into, as JSON text.
    pub(super) embedded: Vec<(usize, json::Paths)>,
    /// The header has spaces round its names, so those round unquoted values are padding too.
    pub(super) padded: bool,
}

impl Columns {
    /// For records that come with no header.
    pub fn in_declared_order(fields: &Fields) -> Self {
        let width = fields.readers.len();
        Self {
            delimiter: b',',
            width,
            sources: (0..width).map(|field| (field, field)).collect(),
            embedded: Vec::new(),
            padded: false,
        }
    }

    /// Reads the line that `text` starts with as a header. Returns `None` where more text is needed. The
    /// delimiter is the one under which the header names most fields.
    pub fn from_header(text: &[u8], complete: bool, fields: &Fields) -> Option<FirstLine> {
        let headers = DELIMITERS.into_iter().map(|delimiter| Header::read(text, delimiter, complete));
        let headers: Vec<_> = headers.collect::<Option<_>>()?;
        let found = |header: &Header| {
            let named = |field: &&FieldReader| !header.find(&field.from).is_empty();
            let direct = fields.readers.iter().filter(named).count();
            (direct, fields.readers.iter().filter_map(|field| header.find_holder(field)).count())
        };
        let best = headers.into_iter().max_by_key(|header| (found(header), header.names.len()))?;
        let is_one_phrase = best.names.iter().filter(|name| !name.trim().is_empty()).count() == 1;
        Some(match best.columns(fields, text) {
            Ok(columns) => FirstLine::Header(columns, best.end),
            Err(error) if found(&best).0 == 0 || (is_one_phrase && !best.broken) => FirstLine::Title(error),
            Err(error) => FirstLine::Misfit(error),
        })
    }

    /// Finds other fields in the header that these columns were made from. The delimiter stays, since records that
    /// were cut by it may be waiting.
    pub fn for_fields(&self, header: &[u8], fields: &Fields) -> Result<Self, Diagnostic> {
        match Header::read(header, self.delimiter, true).filter(|_| !header.is_empty()) {
            Some(names) => names.columns(fields, header),
            None => Ok(Self::in_declared_order(fields)),
        }
    }
}

/// What a line is, where a header is expected.
pub enum FirstLine {
    /// With the place of its line break.
    Header(Columns, usize),
    /// It may be a title. The error is for when no header follows.
    Title(Diagnostic),
    /// It is a header that does not fit the fields.
    Misfit(Diagnostic),
}

struct Header {
    delimiter: u8,
    names: Vec<String>,
    padded: bool,
    broken: bool,
    end: usize,
}

impl Header {
    fn read(text: &[u8], delimiter: u8, complete: bool) -> Option<Self> {
        let (mut names, mut padded) = (Vec::new(), false);
        let record = split(text, 0, delimiter, complete, |cell| {
            let name = String::from_utf8_lossy(&text[cell.range]);
            padded |= !cell.quoted && name.trim() != name;
            names.push(if cell.escaped { name.replace("\"\"", "\"") } else { name.into_owned() });
        })?;
        Some(Self { delimiter, names, padded, broken: record.broken, end: record.end })
    }

    /// The cells with this exact name, or else with a name that only looks different.
    fn find(&self, name: &str) -> Vec<usize> {
        let alike = |form: fn(&str) -> String| {
            let wanted = form(name);
            (0..self.names.len()).filter(|&cell| form(&self.names[cell]) == wanted).collect::<Vec<_>>()
        };
        let exact = alike(|name| name.trim().into());
        if exact.is_empty() {
            alike(|name| name.trim().to_lowercase().replace([' ', '-'], "_"))
        } else {
            exact
        }
    }

    /// The one cell that the field's path starts with, and the rest of the path.
    fn find_holder<'f>(&self, field: &'f FieldReader) -> Option<(usize, &'f str)> {
        field.from.rmatch_indices(['.', '[']).map(|(at, _)| &field.from[..at]).find_map(|name| {
            let [cell] = self.find(name)[..] else { return None };
            Some((cell, path_within(&field.from, name)?))
        })
    }

    fn columns(&self, fields: &Fields, text: &[u8]) -> Result<Columns, Diagnostic> {
        if text.starts_with(b"{\"") {
            return Err(Diagnostic::new("it looks like JSON, not CSV").help(r#"set `format = "json"`"#));
        }
        if self.broken {
            return Err(Diagnostic::new("the header has a quote that does not close"));
        }
        let (mut sources, mut held) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for (index, field) in fields.readers.iter().enumerate() {
            match (&self.find(&field.from)[..], self.find_holder(field)) {
                (&[cell], _) => sources.push((index, cell)),
                ([], Some((cell, path))) => held.entry(cell).or_default().push((index, path)),
                ([], _) if field.optional && str::from_utf8(&text[..self.end]).is_ok() => {}
                ([], _) if field.optional && field.from.is_ascii() => {}
                ([], _) => return Err(self.lacks(field, fields, &text[..self.end])),
                _ => {
                    let message = format!("the header has more than one column for {field}");
                    return Err(Diagnostic::new(message).help("rename all but one"));
                }
            }
        }
        let embedded = held.into_iter().map(|(cell, wanted)| (cell, json::Paths::of(wanted))).collect();
        Ok(Columns {
            delimiter: self.delimiter,
            width: self.names.len(),
            sources,
            embedded,
            padded: self.padded,
        })
    }

    fn lacks(&self, field: &FieldReader, fields: &Fields, line: &[u8]) -> Diagnostic {
        let error = Diagnostic::new(format!("the header has no column for {field}"));
        let Ok(line) = str::from_utf8(line) else {
            return error.help(format!("the header is not UTF-8; {ENCODING_HELP}"));
        };
        if fields.readers.iter().all(|field| self.find(&field.from).is_empty()) {
            let line = quoted(line.trim_end());
            return error.help(format!(
                "a line must name the columns, but none does, and the first is {line}; \
                 where the names differ from the fields', set `from`"
            ));
        }
        let names: Vec<_> = self.names.iter().take(30).map(|name| quoted(name.trim())).collect();
        error.help(format!("set `from` to one of {}, or set `optional = true`", names.join(", ")))
    }
}
