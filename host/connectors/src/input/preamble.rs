//! What the start of an input says about the rest: its encoding, its layout and where its records begin.

use std::sync::Arc;

use mullion_model::Diagnostic;
use mullion_model::dead_letter::Location;
use mullion_model::pipeline::Format;
use mullion_model::source::Decoded;

use super::cutter::{Cutter, Mark, Piece};
use super::encoding::Transcoder;
use crate::decode::{Batch, Fields, csv, json, oversize_reason};

/// How much of a file is looked at first.
pub const HEAD_BYTES: usize = 4096;
const MAX_HEADER_BYTES: usize = 1 << 20;

/// How to read one input.
pub struct Preamble {
    name: Arc<str>,
    fields: Arc<Fields>,
    layout: Layout,
    transcoder: Transcoder,
    /// Where the records begin.
    pub body: Mark,
    record_bytes: usize,
}

enum Layout {
    Json(json::Paths),
    Csv(csv::Columns),
}

impl Preamble {
    /// Reads an input's first bytes, or returns `None` where it needs more and they are not `complete`.
    pub fn read(
        name: &str,
        head: &[u8],
        complete: bool,
        format: Format,
        fields: &Arc<Fields>,
    ) -> Result<Option<Arc<Self>>, Diagnostic> {
        if !complete && head.len() < HEAD_BYTES && !head.contains(&b'\n') {
            return Ok(None);
        }
        let transcoder = Transcoder::detect(head)?;
        let text = transcoder.preview(head);
        let bom = if text.starts_with(b"\xef\xbb\xbf") { 3 } else { 0 };
        let found = match format {
            Format::Json => Some((json_layout(&text[bom..], fields)?, 0)),
            Format::Csv => csv_layout(&text[bom..], complete, fields)?,
        };
        let Some((layout, length)) = found else {
            let too_long = Diagnostic::new("it has no header that ends within its first MiB");
            return if head.len() > MAX_HEADER_BYTES { Err(too_long) } else { Ok(None) };
        };
        let (before, records) = text.split_at(bom + length);
        let lines = |text| memchr::memchr_iter(b'\n', text).count();
        let body = Mark { offset: before.len() as u64, line: 1 + lines(before) as u64 };
        let record_bytes = records.len() / lines(records).max(1);
        Ok(Some(Arc::new(Self {
            name: name.into(),
            fields: fields.clone(),
            layout,
            transcoder,
            body,
            record_bytes,
        })))
    }

    /// A cutter that starts at `mark`, when it is fed the input from its first byte.
    pub fn cutter(&self, mark: Mark) -> Cutter {
        let delimiter = match &self.layout {
            Layout::Json(_) => None,
            Layout::Csv(columns) => Some(columns.delimiter),
        };
        Cutter::new(self.transcoder.clone(), delimiter, mark, self.record_bytes)
    }

    /// Decodes what such a cutter has cut.
    pub fn decode(&self, piece: &Piece) -> Decoded {
        let (text, line) = (piece.text(), piece.first_line);
        // Blank lines must not reserve a cell in every column.
        let rows = piece.lines.min(text.len() / self.fields.len().max(1));
        let mut batch = Batch::new(&self.fields, &self.name, rows);
        match &self.layout {
            _ if piece.oversize => batch.reject(Location::Line(line), text, oversize_reason()),
            Layout::Json(paths) => json::decode_lines(text, line, paths, &mut batch),
            Layout::Csv(columns) => csv::decode_lines(text, line, columns, &mut batch),
        }
        batch.finish()
    }
}

/// Puts the input's name before what is wrong with it.
pub fn about(name: impl std::fmt::Display, error: Diagnostic) -> Diagnostic {
    Diagnostic { message: format!("cannot read {name}: {}", error.message), ..error }
}

fn json_layout(text: &[u8], fields: &Fields) -> Result<Layout, Diagnostic> {
    let (what, filter) = match text.trim_ascii_start() {
        [b'[', rest @ ..]
            if matches!(rest.trim_ascii_start(), [b'{', ..] | [b']'] | [b']', b'\r' | b'\n', ..]) =>
        {
            ("it is a JSON array", "'.[]'")
        }
        [b'{', rest @ ..] if rest.starts_with(b"\n") || rest.starts_with(b"\r\n") => {
            match rest.trim_ascii_start() {
                [b'"', ..] => ("its objects span several lines", "."),
                _ => return Ok(Layout::Json(json::Paths::new(fields))),
            }
        }
        _ => return Ok(Layout::Json(json::Paths::new(fields))),
    };
    Err(Diagnostic::new(what).help(format!("write one object on each line, as `jq -c {filter}` does")))
}

/// The layout, and the length of the header with all that is above it.
fn csv_layout(text: &[u8], complete: bool, fields: &Fields) -> Result<Option<(Layout, usize)>, Diagnostic> {
    // Excel's `sep=;` only repeats what the header shows.
    let is_filler = |line: &&[u8]| {
        matches!(line.trim_ascii(), [b's', b'e', b'p', b'=', _] | b"sep=")
            || line.iter().all(|byte| byte.is_ascii_whitespace() || b",;".contains(byte))
    };
    let start = text.split_inclusive(|&byte| byte == b'\n').take_while(is_filler).map(<[u8]>::len).sum();
    if start == text.len() {
        return Ok(complete.then(|| (Layout::Csv(csv::Columns::in_declared_order(fields)), start)));
    }
    let header = csv::Columns::from_header(&text[start..], complete, fields)?;
    Ok(header.map(|(columns, end)| (Layout::Csv(columns), text.len().min(start + end + 1))))
}
