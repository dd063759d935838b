//! Lets only one source at a time read a pipe. Two would each get some of its bytes, cut anywhere.

use std::collections::BTreeSet;
use std::fs::{File, Metadata};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::sync::{Mutex, PoisonError};

use anyhow::{Result, ensure};

static CLAIMED: Mutex<BTreeSet<PipeId>> = Mutex::new(BTreeSet::new());

/// Tells a pipe from others, by whatever path it was named.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct PipeId {
    device: u64,
    inode: u64,
}

impl PipeId {
    /// `None` for what is no pipe.
    pub fn of(found: &Metadata) -> Option<Self> {
        found.file_type().is_fifo().then(|| Self::of_any(found))
    }

    /// Standard input counts as a pipe whatever it is, since all its readers share one offset.
    pub fn of_stdin() -> Option<Self> {
        let stdin = File::from(io::stdin().as_fd().try_clone_to_owned().ok()?);
        stdin.metadata().ok().map(|found| Self::of_any(&found))
    }

    fn of_any(found: &Metadata) -> Self {
        Self { device: found.dev(), inode: found.ino() }
    }
}

/// The right to read one pipe, until this is dropped.
pub struct Claim(PipeId);

impl Claim {
    pub fn take(pipe: PipeId, name: &str) -> Result<Self> {
        ensure!(
            CLAIMED.lock().unwrap_or_else(PoisonError::into_inner).insert(pipe),
            "{name} is already being read, and two sources cannot share a pipe\n  help: let several steps read one \
             source; to change the format or the encoding of a pipe, start the run again"
        );
        Ok(Self(pipe))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        CLAIMED.lock().unwrap_or_else(PoisonError::into_inner).remove(&self.0);
    }
}
