//! One input file, read up to the size that it had when the run began.

use std::fs::File;
use std::io::{self, Read as _};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use mullion_model::Diagnostic;
use mullion_model::pipeline::Format;
use mullion_model::source::{Chunk, Read};
use rustix::buffer::spare_capacity;

use super::cutter::{Cutter, Mark};
use super::position::{Digest, Position};
use super::preamble::{HEAD_BYTES, Preamble, about};
use super::{partition_name, unreadable};
use crate::decode::Fields;

/// A file, and how far it has been read.
pub struct Partition {
    pub name: String,
    pub path: PathBuf,
    preamble: Arc<Preamble>,
    cutter: Cutter,
    /// After the last chunk.
    position: Position,
    /// The bytes of the file that the cutter has received or skipped.
    fetched: u64,
    inode: u64,
    file: Option<File>,
}

impl Partition {
    /// Checks the start of the file, and leaves it closed.
    pub fn new(path: &Path, format: Format, fields: &Arc<Fields>) -> Result<Self, Diagnostic> {
        let (name, failed) = (partition_name(path), |error| unreadable(path, &error));
        let file = File::open(path).map_err(failed)?;
        let found = file.metadata().map_err(failed)?;
        let (mut file, mut head) = (file.take(found.len()), Vec::with_capacity(HEAD_BYTES));
        let preamble = loop {
            let wanted = head.len().max(HEAD_BYTES);
            let complete = (&mut file).take(wanted as u64).read_to_end(&mut head).map_err(failed)? < wanted;
            let preamble = Preamble::read(&name, &head, complete, format, fields);
            if let Some(preamble) = preamble.map_err(|error| about(path.display(), error))? {
                break preamble;
            }
        };
        let (head, tail) = (Digest::of(&head[..head.len().min(HEAD_BYTES)]), Digest::of(b""));
        let mut cutter = preamble.cutter(preamble.body);
        let (fetched, size) = (cutter.seek(), found.len());
        let position = Position { mark: preamble.body, ended: fetched == size, size, head, tail };
        Ok(Self {
            name,
            path: path.into(),
            preamble,
            cutter,
            position,
            fetched,
            inode: found.ino(),
            file: None,
        })
    }

    pub fn position(&self) -> Position {
        self.position
    }

    /// About how many of its bytes were handed over.
    pub fn bytes_read(&self) -> u64 {
        self.fetched.saturating_sub(self.cutter.pending().len() as u64)
    }

    /// Goes to a checkpoint's position, or says how the file has changed since.
    pub fn resume(&mut self, stored: Position) -> Result<()> {
        let (size, old_size) = (self.position.size, stored.size);
        ensure!(size >= old_size, "it is shorter than it was ({size} bytes, down from {old_size})");
        let mut head = Vec::new();
        File::open(&self.path)?.take(stored.head.length as u64).read_to_end(&mut head)?;
        ensure!(stored.head.starts(&head), "it was changed or replaced: its first bytes differ");
        let offset = stored.mark.offset - stored.tail.length as u64;
        self.cutter = self.preamble.cutter(Mark { offset, ..stored.mark });
        self.fetched = self.cutter.seek().min(size);
        while self.cutter.pending().len() < stored.tail.length && self.fetched < size {
            self.fetch(HEAD_BYTES)?;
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
        self.file = None;
    }

    /// Reads about `wanted` bytes straight into the cutter's buffer.
    fn fetch(&mut self, wanted: usize) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            closed => closed.insert(reopen(&self.path, self.inode)?),
        };
        let left = self.position.size - self.fetched;
        self.cutter.receive(|buffer| {
            let from = buffer.len();
            buffer.reserve_exact(left.min(wanted as u64) as usize);
            let read = rustix::io::retry_on_intr(|| {
                rustix::io::pread(&*file, spare_capacity(buffer), self.fetched)
            })?;
            if read == 0 && left > 0 {
                return Err(io::Error::other("it was shortened during the run"));
            }
            let read = left.min(read as u64);
            buffer.truncate(from + read as usize);
            self.fetched += read;
            Ok(read == left)
        })
    }
}

fn reopen(path: &Path, inode: u64) -> io::Result<File> {
    let file = File::open(path)?;
    if file.metadata()?.ino() == inode {
        Ok(file)
    } else {
        Err(io::Error::other("it was replaced during the run"))
    }
}
