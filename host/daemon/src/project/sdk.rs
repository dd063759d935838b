//! A project's copy of the SDK and the interface. It is committed with the project, which so builds and tests
//! the same everywhere, with no package to fetch.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use mullion_model::Diagnostic;

use super::{Language, Project, cargo, embedded, write};

const FOLDER: &str = "mullion";
/// It marks the folder as one that may be replaced.
const NOTE: &str = "SDK.md";

/// The project's copy of the interface.
pub fn wit(project: &Project) -> PathBuf {
    project.folder.join(FOLDER).join("wit/operator.wit")
}

/// Whether the project needs a copy and has none. A crate may get the SDK from elsewhere.
pub fn is_missing(project: &Project) -> bool {
    let wants_copy = || {
        let manifest = fs::read_to_string(project.folder.join(project.language.manifest()));
        project.language != Language::Rust || manifest.is_ok_and(|text| text.contains("\"mullion/rust\""))
    };
    !project.folder.join(FOLDER).exists() && wants_copy()
}

/// Gives the project this binary's SDK, in place of any that it has.
pub fn install(project: &Project) -> Result<()> {
    let folder = project.folder.join(FOLDER);
    let files = files(project.language)?;
    if folder.exists() {
        if !folder.join(NOTE).exists() {
            let message = format!("{} is not a copy of the SDK, so it was left alone", folder.display());
            return Err(Diagnostic::new(message).help("move it out of the way").into());
        }
        fs::remove_dir_all(&folder).with_context(|| format!("cannot remove {}", folder.display()))?;
    }
    files.iter().try_for_each(|(path, text)| write(&folder.join(path), text))
}

fn files(language: Language) -> Result<Vec<(String, String)>> {
    let copy = |from: &str, to: &'static str| {
        embedded::folder(from).map(move |(path, text)| (format!("{to}{path}"), text.to_owned()))
    };
    let note = format!(
        "The operator SDK of Mullion {}, under the Apache-2.0 licence. Commit this folder, and do not edit it:\n\
         `mullion build --update-sdk` replaces it.\n",
        env!("CARGO_PKG_VERSION"),
    );
    let mut files = vec![(NOTE.to_owned(), note)];
    files.extend(copy("wit", "wit/"));
    if language == Language::Rust {
        files.extend(
            copy("guest-sdk/src", "rust/src/").chain(copy("guest-sdk/macros/src", "rust/macros/src/")),
        );
        for path in ["Cargo.toml", "macros/Cargo.toml"] {
            files.push((format!("rust/{path}"), cargo::standalone(&format!("guest-sdk/{path}"))?));
        }
    } else {
        files.extend(copy(&format!("guest-sdk/{}/mullion", language.name()), ""));
    }
    Ok(files)
}
