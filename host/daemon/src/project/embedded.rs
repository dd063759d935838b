//! The files of the repository that the binary carries, by their paths there. `build.rs` lists them.

use anyhow::{Context, Result};

const FILES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/embedded.rs"));

/// The text of one file.
pub fn file(path: &str) -> Result<&'static str> {
    let found = FILES.iter().find(|(known, _)| *known == path);
    found.map(|(_, text)| *text).with_context(|| format!("this build of Mullion lacks {path}"))
}

/// The files in a folder and below it, by their paths from there.
pub fn folder(path: &str) -> impl Iterator<Item = (&'static str, &'static str)> + use<> {
    let prefix = format!("{path}/");
    FILES.iter().filter_map(move |(known, text)| Some((known.strip_prefix(&prefix)?, *text)))
}
