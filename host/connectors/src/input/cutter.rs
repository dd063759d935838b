//! Cuts whole records off text that arrives in pieces of any size. It does no I/O, and the records are the
//! same however the text is divided. It holds at most about two records of the largest size.

use std::io;

use memchr::{memchr_iter, memrchr};

use super::encoding::Transcoder;
use super::framing::Framing;
use crate::decode::EXCERPT_BYTES;

const MAX_PIECE_BYTES: usize = 4 << 20;
const MIN_READ_BYTES: usize = 4 << 10;

/// A place between two records of an input's text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    pub offset: u64,
    /// The number of the next line, from 1.
    pub line: u64,
}

/// Whole records.
pub struct Piece {
    buffer: Vec<u8>,
    start: usize,
    pub first_line: u64,
    pub records: usize,
    /// The text is only the start of one record that is too large.
    pub oversize: bool,
}

impl Piece {
    pub fn text(&self) -> &[u8] {
        &self.buffer[self.start..]
    }
}

#[derive(Default)]
struct Size {
    bytes: usize,
    lines: usize,
    records: usize,
}

/// The text of one input that has been received and not yet cut.
pub struct Cutter {
    transcoder: Transcoder,
    framing: Framing,
    buffer: Vec<u8>,
    /// Where the text at `mark` is in the buffer.
    start: usize,
    mark: Mark,
    /// How much text is still to come before `mark`.
    to_skip: u64,
    /// Set while the rest of a record that is too large goes by.
    oversize: Option<Piece>,
    /// The last cut found no whole record, and no text has come since.
    starved: bool,
    complete: bool,
    record_bytes: usize,
}

impl Cutter {
    /// `record_bytes` is a first guess at the size of a record.
    pub fn new(transcoder: Transcoder, framing: Framing, mark: Mark, record_bytes: usize) -> Self {
        Self {
            transcoder,
            framing,
            buffer: Vec::new(),
            start: 0,
            mark,
            to_skip: mark.offset,
            oversize: None,
            starved: true,
            complete: false,
            record_bytes,
        }
    }

    /// Where the next piece starts.
    pub fn mark(&self) -> Mark {
        self.mark
    }

    /// The text from there on.
    pub fn pending(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    /// Whether it has received the input's last bytes.
    pub fn is_complete(&self) -> bool {
        self.complete
    }

    /// Whether all records are cut.
    pub fn is_done(&self) -> bool {
        self.complete && self.pending().is_empty() && self.oversize.is_none()
    }

    /// How many of the input's first bytes a caller that can seek may leave out, which it then must.
    pub fn seek(&mut self) -> u64 {
        if self.transcoder.keeps_offsets() { std::mem::take(&mut self.to_skip) } else { 0 }
    }

    /// How many more bytes it wants before it cuts `limit` records.
    pub fn wants(&self, limit: usize) -> usize {
        let held = self.pending().len();
        let piece = self.record_bytes.saturating_mul(limit).min(MAX_PIECE_BYTES);
        if self.complete || (!self.starved && held >= piece) {
            0
        } else if self.oversize.is_some() || self.to_skip > 0 {
            MAX_PIECE_BYTES / 16
        } else if held >= piece {
            // Doubling keeps the search for the end of a long record linear.
            held.max(MIN_READ_BYTES)
        } else {
            (piece - held).max(MIN_READ_BYTES)
        }
    }

    /// Takes the bytes that `fill` appends. It returns whether they are the input's last.
    pub fn receive(&mut self, fill: impl FnOnce(&mut Vec<u8>) -> io::Result<bool>) -> io::Result<()> {
        self.buffer.drain(..std::mem::take(&mut self.start));
        let from = self.buffer.len();
        self.complete = fill(&mut self.buffer)?;
        self.transcoder.convert(&mut self.buffer, from, self.complete);
        self.start = self.to_skip.min(self.buffer.len() as u64) as usize;
        self.to_skip -= self.start as u64;
        self.starved = self.pending().is_empty();
        Ok(())
    }

    /// Steps over pending text that lies before the line of the mark.
    pub fn pass(&mut self, bytes: usize) {
        self.start += bytes;
        self.mark.offset += bytes as u64;
    }

    /// At most `limit` records, or `None` where it has no whole one.
    pub fn cut(&mut self, limit: usize) -> Option<Piece> {
        let piece = if self.oversize.is_some() {
            self.discard()
        } else if self.starved {
            None
        } else {
            match self.measure(limit) {
                Size { bytes: 0, .. } if self.pending().len() > self.framing.max_bytes() => {
                    self.give_up_record()
                }
                Size { bytes: 0, .. } => None,
                size => Some(self.take(size)),
            }
        };
        self.starved = piece.is_none();
        piece
    }

    /// The size of the next piece.
    fn measure(&self, limit: usize) -> Size {
        let text = self.pending();
        if self.framing.has_lines() {
            let (bytes, lines) = whole_lines(&text[..text.len().min(MAX_PIECE_BYTES)], limit);
            if lines > 0 && self.framing.is_one_record_a_line(&text[..bytes]) {
                return Size { bytes, lines, records: lines };
            }
        }
        let mut size = Size::default();
        for _ in 0..self.framing.max_frames() {
            let frame = self.framing.frame_at(text, size.bytes, self.complete);
            let Some(frame) = frame.filter(|frame| frame.end - size.bytes <= self.framing.max_bytes()) else {
                break;
            };
            size = Size {
                bytes: frame.next.min(text.len()),
                lines: size.lines + frame.lines,
                records: size.records + frame.records,
            };
            if size.records >= limit || size.bytes >= text.len().min(MAX_PIECE_BYTES) {
                break;
            }
        }
        size
    }

    fn take(&mut self, Size { bytes, lines, records }: Size) -> Piece {
        let end = self.start + bytes;
        // Whichever is smaller is copied: the piece, or the text after it.
        let (buffer, start) = if self.buffer.len() - end <= bytes {
            let rest = self.buffer.split_off(end);
            (std::mem::replace(&mut self.buffer, rest), std::mem::take(&mut self.start))
        } else {
            (self.buffer[std::mem::replace(&mut self.start, end)..end].to_vec(), 0)
        };
        let piece = Piece { buffer, start, first_line: self.mark.line, records, oversize: false };
        self.mark = Mark { offset: self.mark.offset + bytes as u64, line: self.mark.line + lines as u64 };
        self.record_bytes = bytes / records.max(1);
        piece
    }

    fn give_up_record(&mut self) -> Option<Piece> {
        let record = &self.buffer[self.start..][..self.framing.max_bytes()];
        let (buffer, first_line) = (record[..EXCERPT_BYTES].to_vec(), self.mark.line);
        self.oversize = Some(Piece { buffer, start: 0, first_line, records: 0, oversize: true });
        self.framing.give_up(record);
        self.pass_lines(self.framing.max_bytes());
        self.discard()
    }

    fn pass_lines(&mut self, bytes: usize) {
        self.mark.line += self.framing.lines_in(&self.pending()[..bytes]) as u64;
        self.pass(bytes);
    }

    fn discard(&mut self) -> Option<Piece> {
        let (bytes, has_ended) = self.framing.discard(&self.buffer[self.start..], self.complete);
        self.pass_lines(bytes);
        let piece = self.oversize.take_if(|_| has_ended || self.complete)?;
        self.buffer = self.buffer.split_off(std::mem::take(&mut self.start));
        Some(piece)
    }
}

/// The bytes and number of the first `limit` lines that end in `text`.
fn whole_lines(text: &[u8], limit: usize) -> (usize, usize) {
    // Counting a block's line breaks is many times faster than visiting each.
    const BLOCK: usize = 2048;
    let mut lines = 0;
    for (index, block) in text.chunks(BLOCK).enumerate() {
        let count = memchr_iter(b'\n', block).count();
        if lines + count >= limit {
            let last = memchr_iter(b'\n', block).take(limit - lines).last();
            return (last.map_or(0, |last| index * BLOCK + last + 1), limit);
        }
        lines += count;
    }
    (memrchr(b'\n', text).map_or(0, |last| last + 1), lines)
}
