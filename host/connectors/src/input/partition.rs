//! One input file, read up to the size that it had when the run began.

use std::io::{self, Read as _};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use mullion_model::Diagnostic;
use mullion_model::source::{Chunk, Read};

use super::cutter::{Cutter, Mark};
use super::file_bytes::FileBytes;
use super::position::{Digest, Position};
use super::preamble::{Expected, HEAD_BYTES, Preamble, about};
use super::unpack::{Packing, Unpacker};
use super::unreadable;

/// A file, and how far it has been read.
pub struct Partition {
    pub name: String,
    pub path: PathBuf,
    pub preamble: Arc<Preamble>,
    packing: Option<Packing>,
    /// What the cutter receives next.
    bytes: Unpacker<FileBytes>,
    cutter: Cutter,
    /// After the last chunk.
    position: Position,
}

impl Partition {
    /// Checks the start of the file, and leaves it closed.
    pub fn new(name: String, path: &Path, expected: &Expected) -> Result<Self, Diagnostic> {
        let failed = |error| unreadable(path, &error);
        let file = FileBytes::new(path).map_err(failed)?;
        let first_bytes = file.head(HEAD_BYTES).map_err(failed)?;
        let packing = Packing::of(&first_bytes);
        let (mut bytes, mut head) =
            (Unpacker::new(packing, file.starting_at(0)).map_err(failed)?, Vec::new());
        let preamble = loop {
            let wanted = head.len().max(HEAD_BYTES);
            let complete = (&mut bytes).take(wanted as u64).read_to_end(&mut head).map_err(failed)? < wanted;
            let preamble = Preamble::read(&name, &head, complete, expected);
            if let Some(preamble) = preamble.map_err(|error| about(path.display(), error))? {
                break preamble;
            }
        };
        let (head, tail) = (Digest::of(&first_bytes), Digest::of(b""));
        let position = Position { mark: preamble.body, ended: false, size: file.size(), head, tail };
        let cutter = preamble.cutter(preamble.body);
        let mut partition = Self { name, path: path.into(), preamble, packing, bytes, cutter, position };
        partition.go_to(position.mark).map_err(failed)?;
        partition.position.ended = packing.is_none() && partition.bytes.input().offset() == file.size();
        Ok(partition)
    }

    /// Where the file's offsets are not those of its text, the cutter is fed from the start and skips to the mark.
    fn go_to(&mut self, mark: Mark) -> io::Result<()> {
        self.cutter = self.preamble.cutter(mark);
        let offset = if self.packing.is_some() { 0 } else { self.cutter.seek() };
        self.bytes = Unpacker::new(self.packing, self.bytes.input().starting_at(offset))?;
        self.close();
        Ok(())
    }

    pub fn position(&self) -> Position {
        self.position
    }

    /// About how many of its bytes were handed over.
    pub fn bytes_read(&self) -> u64 {
        let pending = if self.packing.is_some() { 0 } else { self.cutter.pending().len() };
        self.bytes.input().offset().saturating_sub(pending as u64)
    }

    /// Goes to a checkpoint's position, or says how the file has changed since.
    pub fn resume(&mut self, stored: Position) -> Result<()> {
        let (size, old_size) = (self.position.size, stored.size);
        ensure!(size >= old_size, "it is shorter than it was ({size} bytes, down from {old_size})");
        let head = self.bytes.input().head(stored.head.length)?;
        ensure!(stored.head.starts(&head), "it was changed or replaced: its first bytes differ");
        self.go_to(Mark { offset: stored.mark.offset - stored.tail.length as u64, ..stored.mark })?;
        while self.cutter.pending().len() < stored.tail.length && !self.cutter.is_complete() {
            self.fetch(self.cutter.wants(1).max(HEAD_BYTES))?;
        }
        self.close();
        let line = stored.mark.line;
        ensure!(stored.tail.starts(self.cutter.pending()), "it was changed or replaced before line {line}");
        ensure!(
            size == old_size || !stored.ended,
            "it has grown (from {old_size} to {size} bytes) since it was read to its end, which closed its windows"
        );
        self.cutter.pass(stored.tail.length);
        self.position = Position { size, head: self.position.head, ..stored };
        Ok(())
    }

    /// The next records.
    pub fn read(&mut self, limit: usize) -> Result<Read> {
        if self.position.ended {
            return Ok(Read::Ended);
        }
        let piece = loop {
            let wanted = self.cutter.wants(limit);
            if wanted > 0 {
                self.fetch(wanted)
                    .with_context(|| format!("cannot read the input {}", self.path.display()))?;
            }
            match self.cutter.cut(limit) {
                Some(piece) => break piece,
                None if self.cutter.is_done() => return Ok(Read::Ended),
                None => {}
            }
        };
        let tail = Digest::of_tail(if piece.oversize { b"" } else { piece.text() });
        self.position =
            Position { mark: self.cutter.mark(), ended: self.cutter.is_done(), tail, ..self.position };
        let preamble = self.preamble.clone();
        let decode = Box::new(move || preamble.decode(&piece));
        Ok(Read::Chunk(Chunk { position: self.position.to_string(), decode }))
    }

    /// Gives up the file's descriptor until the next read.
    pub fn close(&mut self) {
        self.bytes.input_mut().close();
    }

    /// Reads about `wanted` bytes straight into the cutter's buffer.
    fn fetch(&mut self, wanted: usize) -> io::Result<()> {
        self.cutter.receive(|buffer| match &mut self.bytes {
            Unpacker::Plain(file) => file.append_to(buffer, wanted),
            packed => Ok(packed.take(wanted as u64).read_to_end(buffer)? < wanted),
        })?;
        if self.cutter.is_complete() {
            // A decompressor holds megabytes, and a folder may have thousands of files.
            self.bytes = Unpacker::Plain(self.bytes.input().starting_at(self.position.size));
        }
        Ok(())
    }
}
