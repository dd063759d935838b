//! What the start of an input says about the rest: its encoding, its layout and where its records begin.

use std::sync::Arc;

use encoding_rs::Encoding;
use mullion_model::Diagnostic;
use mullion_model::dead_letter::Location;
use mullion_model::pipeline::Format;
use mullion_model::source::Decoded;

use super::cutter::{Cutter, Mark, Piece};
use super::encoding::Charset;
use super::framing::Framing;
use crate::decode::avro::{Container, MAX_BLOCK_BYTES};
use crate::decode::csv::FirstLine;
use crate::decode::{Batch, EXCERPT_BYTES, Fields, csv, json, oversize_reason};

/// How much of a file is looked at first.
pub const HEAD_BYTES: usize = 4096;
const MAX_HEADER_BYTES: usize = 1 << 20;
/// How many lines of title may stand above a header.
const MAX_TITLE_LINES: usize = 20;

/// What the pipeline and an input's name say about it.
#[derive(Clone)]
pub struct Expected {
    pub format: Format,
    pub encoding: Option<&'static Encoding>,
    pub fields: Arc<Fields>,
}

/// How to read one input.
pub struct Preamble {
    name: Arc<str>,
    fields: Arc<Fields>,
    layout: Layout,
    charset: Charset,
    /// Where the records begin.
    pub body: Mark,
    record_bytes: usize,
}

enum Layout {
    JsonLines(json::Paths),
    JsonValues(json::Paths),
    /// With the header's text, which an empty input lacks.
    Csv(csv::Columns, Arc<[u8]>),
    /// With the header's bytes.
    Avro(Container, Arc<[u8]>),
}

impl Preamble {
    /// Reads an input's first bytes, or returns `None` where it needs more and they are not `complete`.
    pub fn read(
        name: &str,
        head: &[u8],
        complete: bool,
        expected: &Expected,
    ) -> Result<Option<Arc<Self>>, Diagnostic> {
        let found = if head.starts_with(Container::MAGIC) {
            Self::of_container(name, head, &expected.fields)?
        } else if complete || head.len() >= HEAD_BYTES || head.contains(&b'\n') {
            Self::of_text(name, head, complete, expected)?
        } else {
            None
        };
        match found {
            None if complete => Err(cut_short()),
            None if head.len() > MAX_HEADER_BYTES => {
                Err(Diagnostic::new("it has no header that ends within its first MiB"))
            }
            found => Ok(found.map(Arc::new)),
        }
    }

    fn of_container(name: &str, head: &[u8], fields: &Arc<Fields>) -> Result<Option<Self>, Diagnostic> {
        Ok(Container::from_header(head, fields)?.map(|(container, length)| Self {
            name: name.into(),
            fields: fields.clone(),
            layout: Layout::Avro(container, head[..length].into()),
            charset: Charset::default(),
            body: Mark { offset: length as u64, line: 1 },
            record_bytes: 0,
        }))
    }

    fn of_text(
        name: &str,
        head: &[u8],
        complete: bool,
        expected: &Expected,
    ) -> Result<Option<Self>, Diagnostic> {
        let (charset, fields) = (Charset::detect(head, expected.encoding)?, &expected.fields);
        let text = charset.preview(head);
        let bom = if text.starts_with(b"\xef\xbb\xbf") { 3 } else { 0 };
        let found = match expected.format {
            Format::Csv => csv_layout(&text[bom..], complete, fields)?,
            Format::Avro if !head.is_empty() => {
                let error = Diagnostic::new("it is not an Avro container file, which starts with `Obj`");
                return Err(error.help(r#"if it is text, set `format` to "json" or "csv""#));
            }
            Format::Json | Format::Avro => {
                json_layout(&text[bom..], complete, fields).map(|layout| (layout, 0))
            }
        };
        let Some((layout, length)) = found else { return Ok(None) };
        let (before, records) = text.split_at(bom + length);
        let lines = |text| memchr::memchr_iter(b'\n', text).count();
        let body = Mark { offset: before.len() as u64, line: 1 + lines(before) as u64 };
        let record_bytes = records.len() / lines(records).max(1);
        Ok(Some(Self { name: name.into(), fields: fields.clone(), layout, charset, body, record_bytes }))
    }

    /// How to read the same input into other fields. Its cutters go on as they are.
    pub fn with_fields(&self, fields: &Arc<Fields>) -> Result<Arc<Self>, Diagnostic> {
        let layout = match &self.layout {
            Layout::JsonLines(_) => Layout::JsonLines(json::Paths::new(fields)),
            Layout::JsonValues(_) => Layout::JsonValues(json::Paths::new(fields)),
            Layout::Csv(columns, header) => {
                refuse_explode(fields)?;
                Layout::Csv(columns.for_fields(header, fields)?, header.clone())
            }
            Layout::Avro(_, header) => {
                let (container, _) = Container::from_header(header, fields)?.ok_or_else(cut_short)?;
                Layout::Avro(container, header.clone())
            }
        };
        Ok(Arc::new(Self { name: self.name.clone(), fields: fields.clone(), layout, ..*self }))
    }

    /// A cutter that starts at `mark`, when it is fed the input from its first byte.
    pub fn cutter(&self, mark: Mark) -> Cutter {
        let framing = match &self.layout {
            Layout::JsonLines(_) => Framing::Lines,
            Layout::JsonValues(_) => Framing::JsonValues(json::ValueEnd::default()),
            Layout::Csv(columns, _) => Framing::Csv(columns.delimiter),
            Layout::Avro(container, _) => Framing::AvroBlocks(container.marker),
        };
        Cutter::new(self.charset.transcoder(), framing, mark, self.record_bytes)
    }

    /// Decodes what such a cutter has cut.
    pub fn decode(&self, piece: &Piece) -> Decoded {
        let (text, line) = (piece.text(), piece.first_line);
        // Blank lines must not reserve a cell in every column.
        let rows = piece.records.min(text.len() / self.fields.len().max(1));
        let mut batch = Batch::new(&self.fields, &self.name, rows);
        match &self.layout {
            Layout::Avro(..) if piece.oversize => {
                let reason = format!(
                    "the Avro block is damaged, or larger than the limit of {} MiB; only its first {EXCERPT_BYTES} bytes are kept here",
                    MAX_BLOCK_BYTES >> 20
                );
                batch.reject(Location::Line(line), text, reason);
            }
            _ if piece.oversize => batch.reject(Location::Line(line), text, oversize_reason()),
            Layout::JsonLines(paths) => json::decode_lines(text, line, paths, &mut batch),
            Layout::JsonValues(paths) => json::decode_values(text, line, paths, &mut batch),
            Layout::Csv(columns, _) => csv::decode_lines(text, line, columns, &mut batch),
            Layout::Avro(container, _) => container.decode(text, line, &mut batch),
        }
        batch.finish()
    }
}

/// Puts the input's name before what is wrong with it.
pub fn about(name: impl std::fmt::Display, error: Diagnostic) -> Diagnostic {
    Diagnostic { message: format!("cannot read {name}: {}", error.message), ..error }
}

fn cut_short() -> Diagnostic {
    Diagnostic::new("it ends within its header")
}

/// Lines are the safer reading, as a broken one spoils no other. So only an array of objects, or a brace alone
/// on the first line, says otherwise.
fn json_layout(text: &[u8], complete: bool, fields: &Fields) -> Option<Layout> {
    let paths = json::Paths::new(fields);
    let (first, rest) = text.trim_ascii_start().split_first().unwrap_or((&b' ', &[]));
    let starts_line = rest.iter().take_while(|byte| byte.is_ascii_whitespace()).any(|&byte| byte == b'\n');
    match (first, rest.trim_ascii_start()) {
        (b'[' | b'{', []) if !complete => None,
        (b'[', [b'{' | b']', ..]) => Some(Layout::JsonValues(paths)),
        (b'{', [b'"', ..]) if starts_line => Some(Layout::JsonValues(paths)),
        _ => Some(Layout::JsonLines(paths)),
    }
}

fn refuse_explode(fields: &Fields) -> Result<(), Diagnostic> {
    if fields.explode() {
        return Err(
            Diagnostic::new("CSV has no lists to explode").help("remove `explode`, or read JSON or Avro")
        );
    }
    Ok(())
}

/// The layout, and the length of the header with all that is above it.
fn csv_layout(text: &[u8], complete: bool, fields: &Fields) -> Result<Option<(Layout, usize)>, Diagnostic> {
    refuse_explode(fields)?;
    // Excel's `sep=;` only repeats what the header shows.
    let is_filler = |line: &[u8]| {
        matches!(line.trim_ascii(), [b's', b'e', b'p', b'=', _] | b"sep=")
            || line.iter().all(|byte| byte.is_ascii_whitespace() || b",;".contains(byte))
    };
    let (mut start, mut titles) = (0, Vec::new());
    for line in text.split_inclusive(|&byte| byte == b'\n') {
        if !is_filler(line) {
            match csv::Columns::from_header(&text[start..], complete, fields) {
                None => return Ok(None),
                Some(FirstLine::Header(columns, end)) => {
                    let length = text.len().min(start + end + 1);
                    return Ok(Some((Layout::Csv(columns, text[start..length].into()), length)));
                }
                Some(FirstLine::Misfit(error)) => return Err(error),
                Some(FirstLine::Title(_)) if titles.len() == MAX_TITLE_LINES => {
                    return Err(titles.swap_remove(0));
                }
                Some(FirstLine::Title(error)) => titles.push(error),
            }
        }
        start += line.len();
    }
    match titles.into_iter().next() {
        _ if !complete => Ok(None),
        Some(error) => Err(error),
        None => Ok(Some((Layout::Csv(csv::Columns::in_declared_order(fields), Arc::default()), start))),
    }
}
