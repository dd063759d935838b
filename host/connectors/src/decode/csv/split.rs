//! Where a CSV record and its cells end. The reader that cuts chunks and the decoder both ask here.
//!
//! A quote is special only at the start of a cell. Such a cell must end with a quote just before a delimiter
//! or a line break. Where it does not, the record ends with the line on which the quote opened, so that one
//! stray quote does not swallow the records after it.

use std::ops::Range;

use mullion_model::source::MAX_RECORD_BYTES;

use crate::decode::word;

/// A cell's text, without its quotes.
#[derive(Clone, Default)]
pub struct Cell {
    pub range: Range<usize>,
    pub quoted: bool,
    /// It holds `""` for a quote.
    pub escaped: bool,
}

/// How far a record reaches.
pub struct Record {
    /// The place of its line break, or the end of the text.
    pub end: usize,
    /// The line breaks within it.
    pub inner_lines: u64,
    /// One of its quotes does not close.
    pub broken: bool,
}

/// Finds the cells of the record at `start`. Returns `None` where that depends on text that is still to
/// come, which it never does when the text is `complete`.
#[inline(always)]
pub fn split(
    text: &[u8],
    start: usize,
    delimiter: u8,
    complete: bool,
    mut on_cell: impl FnMut(Cell),
) -> Option<Record> {
    let mut record = Record { end: start, inner_lines: 0, broken: false };
    loop {
        let at = record.end;
        let open = skip_spaces(text, at);
        if text.get(open) == Some(&b'"') {
            // A quote is searched for no further than the record may reach.
            let reach = &text[..text.len().min(start + MAX_RECORD_BYTES + 1).max(open + 1)];
            match quoted_cell(reach, open, delimiter) {
                Quote::Closed(cell, end) if end < reach.len() || (complete && end == text.len()) => {
                    let inside = &text[cell.range.clone()];
                    record.inner_lines += inside.iter().filter(|&&byte| byte == b'\n').count() as u64;
                    record.end = end;
                    on_cell(cell);
                }
                Quote::Closed(..) | Quote::Open if !complete && reach.len() == text.len() => return None,
                _ => {
                    record.broken = true;
                    record.end =
                        memchr::memchr(b'\n', &text[open..]).map_or(text.len(), |length| open + length);
                }
            }
        } else {
            record.end =
                word::find(text, at, |bytes| word::equal(bytes, delimiter) | word::equal(bytes, b'\n'));
            let crlf = text.get(record.end) != Some(&delimiter) && text[at..record.end].ends_with(b"\r");
            on_cell(Cell { range: at..record.end - usize::from(crlf), quoted: false, escaped: false });
        }
        match text.get(record.end) {
            Some(b'\n') => return Some(record),
            Some(_) => record.end += 1,
            None => return complete.then_some(record),
        }
    }
}

enum Quote {
    /// With the place of the delimiter, line break or end of text that follows.
    Closed(Cell, usize),
    /// The closing quote is followed by more text.
    Misplaced,
    Open,
}

fn quoted_cell(text: &[u8], open: usize, delimiter: u8) -> Quote {
    let (mut at, mut escaped) = (open + 1, false);
    loop {
        let close = word::find(text, at, |bytes| word::equal(bytes, b'"'));
        if close == text.len() {
            return Quote::Open;
        }
        if text.get(close + 1) == Some(&b'"') {
            (at, escaped) = (close + 2, true);
            continue;
        }
        let mut end = skip_spaces(text, close + 1);
        end += usize::from(text.get(end) == Some(&b'\r'));
        return match text.get(end) {
            Some(&next) if next != delimiter && next != b'\n' => Quote::Misplaced,
            _ => Quote::Closed(Cell { range: open + 1..close, quoted: true, escaped }, end),
        };
    }
}

#[inline(always)]
fn skip_spaces(text: &[u8], mut at: usize) -> usize {
    while text.get(at) == Some(&b' ') {
        at += 1;
    }
    at
}
