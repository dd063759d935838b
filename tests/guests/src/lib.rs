//! Operators that misbehave on request, for tests. `README.md` lists their settings.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use anyhow::Result;
use mullion_components::{Builder, target_folder, workspace, write_atomically};

/// The guests on raw bindings, and those on the SDK. A test that needs one group does not wait for the other.
const RAW: [&str; 4] =
    ["mullion-test-transform", "mullion-test-window", "mullion-test-aggregate", "mullion-test-process"];
const ON_SDK: [&str; 3] = ["mullion-test-reduce", "mullion-test-whole-window", "factory-shifts"];

/// The component of a transform that passes rows through.
pub fn transform() -> PathBuf {
    built("transform")
}

/// The component of a tumbling or sliding window.
pub fn window() -> PathBuf {
    built("window")
}

/// The component of an aggregate that counts and sums.
pub fn aggregate() -> PathBuf {
    built("aggregate")
}

/// The component of a process operator that reports each row and timer.
pub fn process() -> PathBuf {
    built("process")
}

/// The component of `reduce`, `whole-window` or the example `factory-shifts`, all of which behave.
pub fn on_sdk(name: &str) -> PathBuf {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| folder_of(&ON_SDK));
    FOLDER.join(format!("{name}.wasm"))
}

fn built(kind: &str) -> PathBuf {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| folder_of(&RAW));
    FOLDER.join(format!("{kind}.wasm"))
}

fn folder_of(packages: &[&str]) -> PathBuf {
    let folder = target_folder().join("test-guests");
    build(&folder, packages).unwrap_or_else(|error| panic!("cannot build the test guests: {error:#}"));
    folder
}

/// Runs once in each test process. Cargo compiles only what has changed.
fn build(folder: &Path, packages: &[&str]) -> Result<()> {
    fs::create_dir_all(folder)?;
    let lock = File::create(folder.join("lock"))?;
    lock.lock()?;
    let packages = Vec::from_iter(packages.iter().map(ToString::to_string));
    let components = Builder::new(workspace(), &target_folder())?.build(&packages)?;
    let write = |(package, bytes): (&String, Vec<u8>)| {
        write_atomically(
            &folder.join(format!("{}.wasm", package.trim_start_matches("mullion-test-"))),
            &bytes,
        )
    };
    packages.iter().zip(components).try_for_each(write)
}
