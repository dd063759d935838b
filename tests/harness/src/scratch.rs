//! A folder for one test's files.

use std::ffi::OsStr;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use serde_json::Value;
use tempfile::TempDir;

use crate::{Mullion, json_lines};

/// A temporary folder, which is kept when its test fails.
pub struct Scratch(TempDir);

impl Scratch {
    /// An empty one.
    #[expect(clippy::new_without_default, reason = "making a folder is no default value")]
    pub fn new() -> Self {
        Self(TempDir::with_prefix("mullion-test-").expect("a temporary folder can be made"))
    }

    /// A path in it.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    /// Writes a file, and makes the folders above it.
    pub fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        path.parent().map(fs::create_dir_all).transpose().expect("the folder can be made");
        fs::write(&path, content).expect("the file can be written");
        path
    }

    /// Copies a folder with all that is in it, in place of any earlier copy.
    #[track_caller]
    pub fn copy_folder(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) {
        let (from, to) = (self.path(from), self.path(to));
        if to.exists() {
            fs::remove_dir_all(&to).expect("the earlier copy can be removed");
        }
        copy_tree(&from, &to).unwrap_or_else(|error| panic!("{}: {error}", from.display()));
    }

    /// The text of a file that exists.
    #[track_caller]
    pub fn read(&self, name: impl AsRef<Path>) -> String {
        let path = self.path(name);
        fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
    }

    /// The rows of a JSON Lines file that exists and is complete.
    #[track_caller]
    pub fn rows(&self, name: impl AsRef<Path>) -> Vec<Value> {
        json_lines(&self.read(name))
    }

    /// The whole lines of a JSON Lines file that is still being written, or not yet there.
    pub fn rows_so_far(&self, name: impl AsRef<Path>) -> Vec<Value> {
        match fs::read(self.path(name)) {
            Ok(bytes) => {
                json_lines(String::from_utf8_lossy(&bytes).rsplit_once('\n').map_or("", |(whole, _)| whole))
            }
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            Err(error) => panic!("{error}"),
        }
    }

    /// A call of the binary with this as its working folder.
    pub fn mullion(&self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Mullion {
        Mullion::new(self.0.path()).args(args)
    }
}

fn copy_tree(from: &Path, to: &Path) -> std::io::Result<()> {
    fs::create_dir(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let copy = to.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            copy_tree(&entry.path(), &copy)?;
        } else {
            fs::copy(entry.path(), copy)?;
        }
    }
    Ok(())
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.disable_cleanup(true);
            eprintln!("the test's files are kept in {}", self.0.path().display());
        }
    }
}
