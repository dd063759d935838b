//! Where to go on in a file, with enough about it to notice that it is no longer the same file.

use std::fmt;

use xxhash_rust::xxh3::xxh3_64;

use super::cutter::Mark;

const VERSION: &str = "file/1";
const TAIL_BYTES: usize = 1024;

/// What a checkpoint holds for one file.
#[derive(Clone, Copy)]
pub struct Position {
    pub mark: Mark,
    /// Every record was read.
    pub ended: bool,
    /// The file's size when the run began.
    pub size: u64,
    /// The file's first bytes.
    pub head: Digest,
    /// The text just before the mark.
    pub tail: Digest,
}

/// Stands for a few bytes.
#[derive(Clone, Copy)]
pub struct Digest {
    pub length: usize,
    hash: u64,
}

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        Self { length: bytes.len(), hash: xxh3_64(bytes) }
    }

    pub fn of_tail(text: &[u8]) -> Self {
        Self::of(&text[text.len().saturating_sub(TAIL_BYTES)..])
    }

    /// Whether `text` starts with the bytes.
    pub fn starts(self, text: &[u8]) -> bool {
        text.get(..self.length).is_some_and(|bytes| xxh3_64(bytes) == self.hash)
    }

    fn parse(text: &str) -> Option<Self> {
        let (length, hash) = text.split_once(':')?;
        Some(Self { length: length.parse::<u16>().ok()?.into(), hash: u64::from_str_radix(hash, 16).ok()? })
    }
}

impl Position {
    /// Reads what [`fmt::Display`] writes.
    pub fn parse(text: &str) -> Option<Self> {
        let mut words = text.strip_prefix(VERSION)?.strip_prefix(' ')?.split(' ');
        let mut value = |name: &str| words.next()?.strip_prefix(name)?.strip_prefix('=');
        let mut number = |name| value(name)?.parse().ok().filter(|&number| number <= i64::MAX as u64);
        let (mark, size) = (Mark { offset: number("offset")?, line: number("line")? }, number("size")?);
        let ended = value("ended")?.parse().ok()?;
        let (head, tail) = (Digest::parse(value("head")?)?, Digest::parse(value("tail")?)?);
        (tail.length as u64 <= mark.offset).then_some(Self { mark, ended, size, head, tail })
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { mark: Mark { offset, line }, ended, size, head, tail } = self;
        write!(f, "{VERSION} offset={offset} line={line} size={size} ended={ended} head={head} tail={tail}")
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{:016x}", self.length, self.hash)
    }
}
