//! A state folder's own files: `lock`, `format` and `checkpoint`, beside the store in `store/`.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use mullion_model::sink::CheckpointId;

use crate::damaged::Damaged;

/// The version of everything that a state folder, an export or a changelog holds.
pub const FORMAT_VERSION: u32 = 1;
const FORMAT_PREFIX: &str = "mullion state ";

/// A state folder that this process alone may use.
pub(crate) struct Folder {
    path: PathBuf,
    _lock: File,
}

impl Folder {
    /// Creates the folder where it is missing, locks it, and checks its format.
    pub(crate) fn claim(path: &Path) -> Result<Self> {
        fs::create_dir_all(path)?;
        let lock = File::options().create(true).append(true).open(path.join("lock"))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "it is in use by another process\n  help: stop that one, or name another folder with --state"
                )
            }
            other => other.context("cannot lock it")?,
        }
        let folder = Self { path: path.to_owned(), _lock: lock };
        match fs::read(path.join("format")) {
            Ok(text) => check_format(
                parse_format(&text).ok_or_else(|| Damaged::new("its `format` file is unreadable"))?,
            )?,
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
            Err(_) if folder.store().exists() => bail!(Damaged::new("its `format` file is missing")),
            Err(_) => {
                folder.replace("format", &format!("{FORMAT_PREFIX}{FORMAT_VERSION}\n"))?;
                File::open(path.join("format"))?.sync_all()?;
            }
        }
        Ok(folder)
    }

    pub(crate) fn store(&self) -> PathBuf {
        self.path.join("store")
    }

    /// Makes the store appear whole or not at all: `fill` builds it under another name.
    pub(crate) fn create_store(&self, fill: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
        let draft = self.path.join("store.new");
        if draft.exists() {
            fs::remove_dir_all(&draft)?;
        }
        fill(&draft).inspect_err(|_| drop(fs::remove_dir_all(&draft)))?;
        fs::rename(&draft, self.store())?;
        Ok(File::open(&self.path)?.sync_all()?)
    }

    /// A checkpoint that the store is known to have reached. The store takes a damaged journal for one that a
    /// crash cut short, and would go back in time without a word.
    pub(crate) fn reached(&self) -> Option<CheckpointId> {
        Some(CheckpointId(fs::read_to_string(self.path.join("checkpoint")).ok()?.trim().parse().ok()?))
    }

    /// It is only a lower bound, so it needs no sync.
    pub(crate) fn note_reached(&self, checkpoint: CheckpointId) -> Result<()> {
        self.replace("checkpoint", &format!("{}\n", checkpoint.0))
    }

    fn replace(&self, name: &str, text: &str) -> Result<()> {
        let draft = self.path.join(format!("{name}.new"));
        fs::write(&draft, text)?;
        Ok(fs::rename(draft, self.path.join(name))?)
    }
}

fn parse_format(text: &[u8]) -> Option<u32> {
    str::from_utf8(text).ok()?.trim().strip_prefix(FORMAT_PREFIX)?.parse().ok()
}

/// Refuses what a later release wrote.
pub(crate) fn check_format(version: u32) -> Result<()> {
    if version > FORMAT_VERSION {
        bail!(
            "it has format {version}, which is newer than this release's format {FORMAT_VERSION}\n  \
             help: run the release that wrote it, or a later one"
        );
    }
    Ok(())
}
