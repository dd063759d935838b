//! The bytes of a file, up to the size that it had when the run began.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;

use rustix::buffer::spare_capacity;

/// A place in a file. It holds a descriptor only from a read until it is closed.
pub struct FileBytes {
    path: Arc<Path>,
    inode: u64,
    size: u64,
    offset: u64,
    file: Option<File>,
}

impl FileBytes {
    pub fn new(path: &Path) -> io::Result<Self> {
        let found = fs::metadata(path)?;
        Ok(Self { path: path.into(), inode: found.ino(), size: found.len(), offset: 0, file: None })
    }

    /// Another place in the same file.
    pub fn starting_at(&self, offset: u64) -> Self {
        Self { path: self.path.clone(), offset: offset.min(self.size), file: None, ..*self }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The file's first bytes.
    pub fn head(&self, length: usize) -> io::Result<Vec<u8>> {
        let mut head = Vec::with_capacity(length);
        self.starting_at(0).take(length as u64).read_to_end(&mut head).map(|_| head)
    }

    /// Appends about `wanted` bytes without zeroing their room first. Returns whether they are the last.
    pub fn append_to(&mut self, buffer: &mut Vec<u8>, wanted: usize) -> io::Result<bool> {
        let from = buffer.len();
        buffer.reserve_exact((self.size - self.offset).min(wanted as u64) as usize);
        let read =
            self.advance(|file, offset| Ok(rustix::io::pread(file, spare_capacity(buffer), offset)?))?;
        buffer.truncate(from + read);
        Ok(self.offset == self.size)
    }

    pub fn close(&mut self) {
        self.file = None;
    }

    /// Returns how many of the bytes that `read` gets lie within the size.
    fn advance(&mut self, mut read: impl FnMut(&File, u64) -> io::Result<usize>) -> io::Result<usize> {
        if self.offset == self.size {
            return Ok(0);
        }
        let file = match &mut self.file {
            Some(file) => file,
            closed => closed.insert(reopen(&self.path, self.inode)?),
        };
        let length = loop {
            match read(file, self.offset) {
                Ok(0) => return Err(io::Error::other("it was shortened during the run")),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => break (self.size - self.offset).min(outcome? as u64),
            }
        };
        self.offset += length;
        Ok(length as usize)
    }
}

impl Read for FileBytes {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if buffer.is_empty() { Ok(0) } else { self.advance(|file, offset| file.read_at(buffer, offset)) }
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
