//! How an input shows where its records end. A frame is a record, or in Avro a block of them.

use memchr::{memchr, memchr_iter, memmem};
use mullion_model::source::MAX_RECORD_BYTES;

use crate::decode::{avro, csv, json};

/// Each may unpack to its limit, and all of a piece must fit one batch.
const MAX_BLOCKS: usize = 8;

pub enum Framing {
    Lines,
    /// With its delimiter.
    Csv(u8),
    /// With how far a record that is too large has been followed.
    JsonValues(json::ValueEnd),
    AvroBlocks(avro::Marker),
}

pub struct Frame {
    pub end: usize,
    /// Where the next one starts, which may be past the end of the input.
    pub next: usize,
    /// By how much it moves the number of the line.
    pub lines: usize,
    pub records: usize,
}

impl Framing {
    /// The most bytes in one frame.
    pub fn max_bytes(&self) -> usize {
        if let Self::AvroBlocks(_) = self { avro::MAX_BLOCK_BYTES } else { MAX_RECORD_BYTES }
    }

    /// The most frames in one piece.
    pub fn max_frames(&self) -> usize {
        if let Self::AvroBlocks(_) = self { MAX_BLOCKS } else { usize::MAX }
    }

    /// Whether every record ends with a line.
    pub fn has_lines(&self) -> bool {
        matches!(self, Self::Lines | Self::Csv(_))
    }

    pub fn is_one_record_a_line(&self, lines: &[u8]) -> bool {
        matches!(self, Self::Lines) || memchr(b'"', lines).is_none()
    }

    pub fn lines_in(&self, text: &[u8]) -> usize {
        if let Self::AvroBlocks(_) = self { 0 } else { memchr_iter(b'\n', text).count() }
    }

    /// The frame at `start`, or `None` where that depends on text that is still to come.
    pub fn frame_at(&self, text: &[u8], start: usize, complete: bool) -> Option<Frame> {
        let (rest, record) = (&text[start..], |end, lines| Frame { end, next: end + 1, lines, records: 1 });
        match self {
            Self::Lines => Some(record(start + memchr(b'\n', rest).or(complete.then_some(rest.len()))?, 1)),
            &Self::Csv(delimiter) => {
                let row = csv::split(text, start, delimiter, complete, |_| {})?;
                Some(record(row.end, 1 + row.inner_lines as usize))
            }
            Self::JsonValues(_) => {
                let length = json::first_value(rest, complete)?.end;
                Some(Frame { next: start + length, ..record(start + length, self.lines_in(&rest[..length])) })
            }
            Self::AvroBlocks(marker) => {
                let (length, records) = avro::block_at(rest, marker, complete)?;
                Some(Frame {
                    end: start + length,
                    next: start + length + marker.len(),
                    lines: records,
                    records,
                })
            }
        }
    }

    /// Notes the start of a frame that is too large.
    pub fn give_up(&mut self, start: &[u8]) {
        if let Self::JsonValues(value) = self {
            *value = json::ValueEnd::default();
            value.find(start);
        }
    }

    /// How much of the text is more of that frame, and whether it ends there. In text, it ends with the line.
    pub fn discard(&mut self, text: &[u8], complete: bool) -> (usize, bool) {
        let (end, undecided) = match self {
            Self::Lines | Self::Csv(_) => (memchr(b'\n', text).map(|end| end + 1), 0),
            Self::JsonValues(value) => (value.find(text), 0),
            Self::AvroBlocks(marker) => (
                memmem::find(text, marker).map(|end| end + marker.len()),
                if complete { 0 } else { marker.len() },
            ),
        };
        (end.unwrap_or(text.len().saturating_sub(undecided)), end.is_some())
    }
}
