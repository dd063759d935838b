//! Operators that misbehave on request, for tests. `README.md` lists their settings.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use anyhow::Result;
use mullion_components::{Builder, target_folder, workspace, write_atomically};

const KINDS: [&str; 3] = ["transform", "window", "aggregate"];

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

fn built(kind: &str) -> PathBuf {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let folder = target_folder().join("test-guests");
        build(&folder).unwrap_or_else(|error| panic!("cannot build the test guests: {error:#}"));
        folder
    });
    FOLDER.join(format!("{kind}.wasm"))
}

/// Runs once in each test process. Cargo compiles only what has changed.
fn build(folder: &Path) -> Result<()> {
    fs::create_dir_all(folder)?;
    let lock = File::create(folder.join("lock"))?;
    lock.lock()?;
    let packages = KINDS.map(|kind| format!("mullion-test-{kind}"));
    let components = Builder::new(workspace(), &target_folder())?.build(&packages)?;
    let write =
        |(kind, bytes): (&&str, Vec<u8>)| write_atomically(&folder.join(format!("{kind}.wasm")), &bytes);
    KINDS.iter().zip(components).try_for_each(write)
}
