//! Where records end in JSON that is not one for each line: an array of objects, or objects over several lines.
//! The reader that cuts chunks and the decoder both ask here.
//!
//! Brackets and commas between records count as spaces, so a place between two records needs no memory of what
//! came before it.

use std::ops::Range;

/// Follows one value, through any number of pieces of text. It checks nothing.
#[derive(Clone, Copy, Default)]
pub struct ValueEnd {
    started: bool,
    depth: usize,
    in_string: bool,
    escaped: bool,
}

impl ValueEnd {
    /// The place after the value, if that is in this piece.
    pub fn find(&mut self, text: &[u8]) -> Option<usize> {
        let start = if self.started { 0 } else { gap(text) };
        self.started |= start < text.len();
        for (at, &byte) in text.iter().enumerate().skip(start) {
            match (byte, self.in_string) {
                _ if self.escaped => self.escaped = false,
                (b'\\', true) => self.escaped = true,
                // No string holds a line break, so a lost quote spoils only one line.
                (b'"' | b'\n', true) => self.in_string = false,
                (_, true) => {}
                (b'"', _) => self.in_string = true,
                (b'{' | b'[', _) => self.depth += 1,
                (b',' | b']' | b'\n', _) if self.depth == 0 => return Some(at),
                (b'}' | b']', _) if self.depth <= 1 => return Some(at + 1),
                (b'}' | b']', _) => self.depth -= 1,
                _ => {}
            }
        }
        None
    }
}

/// The length of what stands before the next record.
fn gap(text: &[u8]) -> usize {
    text.iter().take_while(|byte| byte.is_ascii_whitespace() || b"[],\x1a".contains(byte)).count()
}

/// The first record of a text, which is empty where there is none. Returns `None` where that depends on text
/// that is still to come.
pub fn first_value(text: &[u8], complete: bool) -> Option<Range<usize>> {
    Some(gap(text)..ValueEnd::default().find(text).or(complete.then_some(text.len()))?)
}
