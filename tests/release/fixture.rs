//! The files of one stored format, and the runs that make and resume its state.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::Command;

use mullion_harness::{Daemon, Mullion, Scratch, in_repository};

/// The events that the stored state has seen.
pub const EVENTS_SEEN: usize = 150;
/// The built-ins that `pipeline.toml` names.
pub const BUILT_INS: [&str; 8] =
    ["burst", "calendar", "count", "filter", "percentiles", "session", "sliding", "stats"];

/// A folder beside this file.
#[derive(Clone, Copy)]
pub struct Fixture(pub &'static str);

impl Fixture {
    pub fn path(self, name: &str) -> PathBuf {
        in_repository("tests/release").join(self.0).join(name)
    }

    /// A scratch folder with some of its files. Archives are unpacked.
    pub fn scratch(self, names: &[&str]) -> Scratch {
        let scratch = Scratch::new();
        for name in names {
            if name.ends_with(".tar.xz") {
                tar(&scratch, "-xf", &self.path(name), &["--no-same-owner"]);
            } else {
                scratch.write(name, fs::read(self.path(name)).expect("the fixture has this file"));
            }
        }
        scratch
    }

    /// Claims the file that `copy.toml` writes, which is then not there.
    pub fn claim_copy(self) -> FixedFile {
        let lock = File::open("/tmp").expect("the folder exists");
        lock.lock().expect("a folder can be locked");
        let path = PathBuf::from(format!("/tmp/mullion-{}.jsonl", self.0));
        let removed = fs::remove_file(&path).map_err(|error| error.kind());
        assert!(matches!(removed, Ok(()) | Err(ErrorKind::NotFound)), "{}: {removed:?}", path.display());
        FixedFile { path, _lock: lock }
    }
}

/// A file whose path is the same for every checkout, so that their tests must take turns.
pub struct FixedFile {
    pub path: PathBuf,
    _lock: File,
}

impl Drop for FixedFile {
    fn drop(&mut self) {
        drop(fs::remove_file(&self.path));
    }
}

pub fn tar(scratch: &Scratch, mode: &str, archive: &Path, more: &[&str]) {
    let mut tar = Command::new("tar");
    tar.current_dir(scratch.path("")).env("XZ_OPT", "-9e").arg(mode).arg(archive).args(more);
    assert!(tar.status().expect("tar is installed").success(), "{tar:?}");
}

/// A run of `pipeline.toml` on standard input, with its state in `state` and its rows in `out`.
pub fn run(scratch: &Scratch) -> Mullion {
    scratch.mullion(["run", "pipeline.toml", "--input", "-", "--state", "state", "--output", "out"])
}

/// A run of `copy.toml`.
pub fn run_copy(scratch: &Scratch) -> Mullion {
    scratch.mullion(["run", "copy.toml", "--state", "copy-state"])
}

/// Sends some lines of `events.jsonl`, and waits until they are done with.
pub fn send(daemon: &mut Daemon, scratch: &Scratch, lines: std::ops::Range<usize>) {
    let before = daemon.status()["records_processed"].as_u64().expect("it is a count");
    let events = scratch.read("events.jsonl");
    let events = Vec::from_iter(events.split_inclusive('\n').take(lines.end).skip(lines.start));
    daemon.feed(events.concat());
    daemon.wait_for_records(before + events.len() as u64);
}

/// The same operator as another file, by way of a custom section.
pub fn rebuilt(component: &[u8]) -> Vec<u8> {
    [component, b"\x00\x06\x05again"].concat()
}
