//! Builds guest crates into components, and keeps the built-in operators prebuilt.
//!
//! The sandbox's build script, `scripts/components` and the test guests all build through this crate, so
//! they all get the same bytes.

mod build;
mod prebuilt;

use std::path::{Path, PathBuf};

pub use build::{Builder, write_atomically};
pub use prebuilt::{Prebuilt, SOURCE_FOLDERS};

/// The root of the workspace that this crate was built in.
pub fn workspace() -> &'static Path {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"));
    folder.ancestors().nth(2).unwrap_or(folder)
}

/// Cargo's target folder for that workspace.
pub fn target_folder() -> PathBuf {
    workspace().join(std::env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()))
}
