//! Rows of CSV. Unlike the usual readers it refuses a quote that does not close, which would otherwise
//! swallow the rest of the table in silence.

use std::borrow::Cow;

use mullion_sdk::prelude::*;

/// A place between two rows of a text.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    rest: &'a str,
    pub delimiter: u8,
    /// The number of the line that comes next, from 1.
    pub line: usize,
}

impl<'a> Reader<'a> {
    pub fn new(text: &'a str) -> Self {
        // Old programs end a file with Ctrl-Z.
        Self { rest: text.trim_start_matches('\u{feff}').trim_end_matches('\x1a'), delimiter: b',', line: 1 }
    }

    /// The text that is still to be read.
    pub fn rest(&self) -> &'a str {
        self.rest
    }

    /// Replaces `cells` with those of the next row. Spaces round a cell are dropped, unless they are in quotes.
    pub fn read_row(&mut self, cells: &mut Vec<Cow<'a, str>>) -> Result<()> {
        cells.clear();
        loop {
            let cell = match self.rest.trim_start_matches(' ').strip_prefix('"') {
                Some(inside) => self.quoted(inside)?,
                None => self.unquoted().into(),
            };
            cells.push(cell);
            if self.rest.as_bytes().first() != Some(&self.delimiter) {
                self.skip_line();
                return Ok(());
            }
            self.rest = &self.rest[1..];
        }
    }

    /// Steps past the next LF, CRLF or CR.
    pub fn skip_line(&mut self) {
        let end = self.rest.bytes().position(is_line_break).unwrap_or(self.rest.len());
        let rest = &self.rest[end..];
        self.rest = rest.strip_prefix("\r\n").or(rest.get(1..)).unwrap_or_default();
        self.line += 1;
    }

    fn unquoted(&mut self) -> &'a str {
        let end = self.rest.bytes().position(|byte| byte == self.delimiter || is_line_break(byte));
        let cell;
        (cell, self.rest) = self.rest.split_at(end.unwrap_or(self.rest.len()));
        cell.trim()
    }

    fn quoted(&mut self, inside: &'a str) -> Result<Cow<'a, str>> {
        const UNCLOSED: &str = "a cell starts with a quote but does not end with one";
        let mut close = inside.find('"').ok_or(UNCLOSED)?;
        while inside[close + 1..].starts_with('"') {
            close += 2 + inside[close + 2..].find('"').ok_or(UNCLOSED)?;
        }
        let cell = &inside[..close];
        self.rest = &inside[close + 1..];
        self.line += cell.matches('\n').count();
        if !self.unquoted().is_empty() {
            return Err(UNCLOSED.into());
        }
        Ok(if cell.contains('"') { cell.replace("\"\"", "\"").into() } else { cell.into() })
    }
}

fn is_line_break(byte: u8) -> bool {
    byte == b'\n' || byte == b'\r'
}
