//! A file of JSON Lines that holds each row exactly once.
//!
//! Rows are appended as they come. A checkpoint records the file's length once that much is on disk, and a
//! resumed run cuts off what came after it, since those rows are about to come again.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow, bail};
use mullion_model::service::Link;
use mullion_model::sink::{CommitId, Sink, Start};
use mullion_model::{Diagnostic, Rows};
use rustix::fs::{Access, Mode, OFlags};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::write_lines;

const TOKEN_VERSION: &[u8] = b"file/1 ";
const TOKEN_FAMILY: &[u8] = b"file/";
/// How much of each end of the file tells it from another.
const SAMPLE_BYTES: u64 = 4096;

/// What a checkpoint holds. A pipe or a device has nothing to record, and its token is empty.
#[derive(Serialize, Deserialize)]
struct Token {
    path: Vec<u8>,
    length: u64,
    /// Of the first and last bytes within `length`.
    hash: u64,
    /// Tells files apart while there is no content to do so.
    inode: u64,
}

/// Writes rows to a file, a pipe or a device.
pub struct FileSink {
    path: PathBuf,
    file: Option<File>,
    /// The file's real path, when checkpoints record its length.
    recorded_path: Option<Vec<u8>>,
    buffer: Vec<u8>,
    /// The length that is known to be on disk.
    synced: u64,
    /// The length up to which the disk has been asked to write.
    on_its_way: u64,
}

impl FileSink {
    /// Creates nothing yet.
    pub fn new(path: &Path) -> Result<Self, Diagnostic> {
        let refuse = |why: String| Diagnostic::new(format!("cannot write rows to {}: {why}", path.display()));
        if path.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/") {
            return Err(refuse("it is a folder".into()).help("name a file, such as `out/rows.jsonl`"));
        }
        if let Some(file) = path.ancestors().skip(1).find(|folder| folder.is_file()) {
            return Err(refuse(format!("{} is a file, not a folder", file.display())));
        }
        Ok(Self {
            path: path.into(),
            file: None,
            recorded_path: None,
            buffer: Vec::new(),
            synced: 0,
            on_its_way: 0,
        })
    }

    fn open_regular(&mut self, start: &Start) -> Result<File> {
        let path = std::path::absolute(&self.path)?;
        let new_entries = path.ancestors().take_while(|entry| !entry.exists()).count();
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let real_path = real_path(&path)?;
        let token = match start {
            Start::Resumed(prepared) => {
                decode_token(&prepared.token)?.filter(|token| token.path == real_path)
            }
            Start::Stateless | Start::Fresh | Start::Inherited(_) => None,
        };
        if new_entries > 0 && token.as_ref().is_some_and(|token| token.length > 0) {
            return Err(refusal("it is missing, with the rows that were delivered to it"));
        }
        let mut file = File::options().read(true).append(true).create(true).open(&path)?;
        // Not every file system has locks, so only a lock that is held stops the run.
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            bail!("another sink or process is writing to it");
        }
        if *start == Start::Stateless {
            file.set_len(0)?;
            return Ok(file);
        }
        match token {
            Some(token) => cut_back(&file, &token)?,
            None => end_last_line(&mut file)?,
        }
        for folder in path.ancestors().skip(1).take(new_entries) {
            File::open(folder)?.sync_all()?;
        }
        self.recorded_path = Some(real_path);
        Ok(file)
    }

    /// Has the disk begin on what the next checkpoint will wait for. Linux takes this advice to mean that.
    fn start_writeback(&mut self) {
        const EVERY_BYTES: u64 = 16 << 20;
        let Some(file) = self.file.as_ref().filter(|_| self.recorded_path.is_some()) else { return };
        let (from, length) =
            (self.on_its_way.max(self.synced), file.metadata().map_or(0, |found| found.len()));
        if length >= from + EVERY_BYTES {
            _ = rustix::fs::fadvise(file, from, None, rustix::fs::Advice::DontNeed);
            self.on_its_way = length;
        }
    }

    fn token(&mut self) -> Result<Vec<u8>> {
        let (Some(file), Some(path)) = (&self.file, self.recorded_path.clone()) else {
            return Ok(Vec::new());
        };
        let found = file.metadata()?;
        let length = found.len();
        if length < self.synced {
            bail!("something else has shortened it");
        }
        if length > self.synced {
            file.sync_data()?;
            self.synced = length;
        }
        let token = Token { path, length, hash: hash_of_ends(file, length)?, inode: found.ino() };
        Ok(postcard::to_extend(&token, TOKEN_VERSION.to_vec())?)
    }

    fn failed(&self, error: impl Into<Error>) -> Error {
        let (error, path) = (error.into(), self.path.display());
        match error.downcast_ref().map(io::Error::kind) {
            Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => {
                error.context(format!("the disk that holds {path} is full; make room and run again"))
            }
            _ => error.context(format!("cannot write rows to {path}")),
        }
    }
}

impl Sink for FileSink {
    fn probe(&mut self, _: Link) -> Result<()> {
        check_access(&self.path).map_err(|error| self.failed(error))
    }

    fn open(&mut self, start: Start, link: Link) -> Result<()> {
        let file = match fs::metadata(&self.path) {
            Ok(found) if found.file_type().is_fifo() => open_pipe(&self.path, &link),
            Ok(found) if !found.is_file() => {
                File::options().write(true).open(&self.path).map_err(Error::from)
            }
            _ => self.open_regular(&start),
        };
        self.file = Some(file.map_err(|error| self.failed(error))?);
        Ok(())
    }

    fn write(&mut self, rows: &Rows) -> Result<()> {
        let file = self.file.as_ref().context("the sink is not open")?;
        write_lines(rows, &mut self.buffer, |buffer| drain(buffer, file))
            .map_err(|error| self.failed(error))?;
        self.start_writeback();
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let file = self.file.as_ref().context("the sink is not open")?;
        drain(&mut self.buffer, file).map_err(|error| self.failed(error))
    }

    fn prepare(&mut self, _: CommitId) -> Result<Vec<u8>> {
        self.flush()?;
        self.token().map_err(|error| self.failed(error))
    }

    fn leave(&mut self) -> Result<()> {
        self.flush()?;
        // Making a token puts the rows on disk.
        self.token().map(drop).map_err(|error| self.failed(error))
    }
}

/// Asks without opening, which would create a file, and would show a pipe's reader the end of its input.
fn check_access(path: &Path) -> Result<()> {
    let path = std::path::absolute(path)?;
    let (entry, rights) = match fs::metadata(&path) {
        Ok(found) if found.file_type().is_socket() => bail!("it is a socket"),
        Ok(found) if found.is_file() => (&*path, Access::READ_OK | Access::WRITE_OK),
        Ok(_) => (&*path, Access::WRITE_OK),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let folder = path.ancestors().find(|folder| folder.exists()).ok_or(error)?;
            (folder, Access::WRITE_OK | Access::EXEC_OK)
        }
        Err(error) => return Err(error.into()),
    };
    Ok(rustix::fs::access(entry, rights).map_err(io::Error::from)?)
}

fn drain(buffer: &mut Vec<u8>, mut file: &File) -> io::Result<()> {
    file.write_all(buffer).map(|()| buffer.clear())
}

/// The same for every spelling of a file's path, also before the file exists.
fn real_path(path: &Path) -> io::Result<Vec<u8>> {
    let real = match (path.canonicalize(), path.parent(), path.file_name()) {
        (Err(_), Some(folder), Some(name)) => folder.canonicalize()?.join(name),
        (real, ..) => real?,
    };
    Ok(real.into_os_string().into_vec())
}

/// `None` where the sink was no regular file at the checkpoint.
fn decode_token(token: &[u8]) -> Result<Option<Token>> {
    if !token.starts_with(TOKEN_FAMILY) {
        return Ok(None);
    }
    let token = token.strip_prefix(TOKEN_VERSION).and_then(|body| postcard::from_bytes(body).ok());
    token.map(Some).context("its checkpoint is from a newer version, or is damaged")
}

fn refusal(cause: &str) -> Error {
    anyhow!(
        "{cause}\n  help: put the file back as it was, give the sink a new path, or use a new --state folder"
    )
}

fn cut_back(file: &File, token: &Token) -> Result<()> {
    let found = file.metadata()?;
    let (length, delivered) = (found.len(), token.length);
    if length < delivered {
        return Err(refusal(&format!(
            "it is shorter than at the last checkpoint ({length} bytes, down from {delivered})"
        )));
    }
    let replaced = delivered == 0 && length > 0 && found.ino() != token.inode;
    if replaced || hash_of_ends(file, delivered)? != token.hash {
        return Err(refusal("it was changed or replaced since the last checkpoint"));
    }
    if length > delivered {
        file.set_len(delivered)?;
    }
    Ok(())
}

/// Keeps the first new row off a line that an earlier writer left unfinished.
fn end_last_line(file: &mut File) -> io::Result<()> {
    let Some(last) = file.metadata()?.len().checked_sub(1) else { return Ok(()) };
    let mut byte = [0];
    file.read_exact_at(&mut byte, last)?;
    if byte == *b"\n" { Ok(()) } else { file.write_all(b"\n") }
}

fn hash_of_ends(file: &File, length: u64) -> io::Result<u64> {
    let sample = length.min(SAMPLE_BYTES);
    let mut bytes = vec![0; 2 * sample as usize];
    let (head, tail) = bytes.split_at_mut(sample as usize);
    file.read_exact_at(head, 0)?;
    file.read_exact_at(tail, length - sample)?;
    Ok(xxh3_64(&bytes))
}

/// Waits for a reader in a way that a stop can end.
fn open_pipe(path: &Path, link: &Link) -> Result<File> {
    loop {
        match rustix::fs::open(path, OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty()) {
            Err(Errno::NXIO) => {
                link.report(Some(format!("the pipe {} has no reader", path.display())));
                link.pause(Duration::from_millis(20))?;
            }
            opened => {
                let pipe = opened.map_err(io::Error::from)?;
                rustix::fs::fcntl_setfl(&pipe, OFlags::empty())?;
                link.report(None);
                return Ok(pipe.into());
            }
        }
    }
}
