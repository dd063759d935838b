//! The built-in operators' components, kept in the repository so that building the host needs no
//! WebAssembly target. They are a cache, which counts only while its digest is that of the sources.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

use crate::build::{Builder, TARGET_FEATURES, entries, write_atomically};

/// The folders of the workspace that the built-ins are made from.
pub const SOURCE_FOLDERS: [&str; 3] = ["wit", "guest-sdk", "operators"];

const SOURCE_EXTENSIONS: [&str; 3] = ["rs", "toml", "wit"];
const DIGEST_FILE: &str = "sources.sha256";

/// A folder that holds `NAME.wasm` for each crate `operators/NAME`, and the digest of their sources.
pub struct Prebuilt {
    workspace: PathBuf,
    folder: PathBuf,
}

impl Prebuilt {
    /// The cache that is kept in a workspace.
    pub fn of(workspace: &Path) -> Self {
        Self::at(workspace, &workspace.join("operators/prebuilt"))
    }

    /// A cache of a workspace's operators in some other folder.
    pub fn at(workspace: &Path, folder: &Path) -> Self {
        Self { workspace: workspace.to_owned(), folder: folder.to_owned() }
    }

    /// The names and files of the components that it holds, in order.
    pub fn components(&self) -> Vec<(String, PathBuf)> {
        let files =
            entries(&self.folder).into_iter().filter(|file| file.extension().is_some_and(|it| it == "wasm"));
        let mut components: Vec<_> = files.filter_map(|file| Some((stem(&file)?, file))).collect();
        components.sort();
        components
    }

    /// Whether it holds exactly the workspace's operators, built from the sources as they are now.
    pub fn is_fresh(&self) -> Result<bool> {
        let stored = fs::read_to_string(self.folder.join(DIGEST_FILE)).unwrap_or_default();
        let names = self.components().into_iter().map(|(name, _)| name);
        Ok(names.eq(self.operators()) && stored.trim() == self.digest()?)
    }

    /// Builds every operator, and replaces what it holds.
    pub fn refresh(&self, builder: &Builder) -> Result<()> {
        // Taken first, so that an edit during the build leaves the cache stale.
        let digest = self.digest()?;
        let names = self.operators();
        let packages: Vec<_> = names.iter().map(|name| format!("mullion-operator-{name}")).collect();
        for (name, component) in names.iter().zip(builder.build(&packages)?) {
            write_atomically(&self.folder.join(format!("{name}.wasm")), &component)?;
        }
        for (_, file) in self.components().iter().filter(|(name, _)| !names.contains(name)) {
            fs::remove_file(file).with_context(|| format!("cannot remove {}", file.display()))?;
        }
        write_atomically(&self.folder.join(DIGEST_FILE), format!("{digest}\n").as_bytes())
    }

    fn operators(&self) -> Vec<String> {
        let folders = entries(&self.workspace.join("operators"));
        let mut names: Vec<_> =
            folders.iter().filter(|it| it.join("Cargo.toml").exists()).filter_map(|it| stem(it)).collect();
        names.sort();
        names
    }

    /// The same on every machine: paths are relative, and Git's choice of line endings does not count.
    fn digest(&self) -> Result<String> {
        let mut digest = Sha256::new_with_prefix(TARGET_FEATURES);
        for file in SOURCE_FOLDERS.iter().flat_map(|folder| sources(&self.workspace.join(folder))) {
            let name = file.strip_prefix(&self.workspace)?.to_string_lossy().replace('\\', "/");
            let mut text = fs::read(&file).with_context(|| format!("cannot read {}", file.display()))?;
            text.retain(|&byte| byte != b'\r');
            digest.update(format!("{name}\0{}\0", text.len()));
            digest.update(text);
        }
        Ok(format!("{:x}", digest.finalize()))
    }
}

fn stem(path: &Path) -> Option<String> {
    Some(path.file_stem()?.to_str()?.to_owned())
}

/// The source files in a folder and below it, leaving out tests and whatever tools leave behind.
fn sources(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for path in entries(folder) {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        if name.starts_with('.') || ["node_modules", "target", "tests", "tests.rs"].contains(&&*name) {
            continue;
        }
        if path.is_dir() {
            files.extend(sources(&path));
        } else if path
            .extension()
            .is_some_and(|found| SOURCE_EXTENSIONS.iter().any(|wanted| found == *wanted))
        {
            files.push(path);
        }
    }
    files
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a fresh cache of one operator is still fresh after a change to its workspace.
    fn survives(change: impl FnOnce(&Path)) -> bool {
        let root = tempfile::tempdir().unwrap();
        for file in
            ["wit/a.wit", "guest-sdk/src/lib.rs", "operators/one/Cargo.toml", "operators/prebuilt/one.wasm"]
        {
            put(root.path(), file, "first\n");
        }
        let cache = Prebuilt::of(root.path());
        fs::write(cache.folder.join(DIGEST_FILE), cache.digest().unwrap()).unwrap();
        assert!(cache.is_fresh().unwrap());
        change(root.path());
        cache.is_fresh().unwrap()
    }

    fn put(root: &Path, file: &str, text: &str) {
        write_atomically(&root.join(file), text.as_bytes()).unwrap();
    }

    #[test]
    fn a_changed_source_or_set_of_components_makes_the_cache_stale() {
        for file in
            ["wit/a.wit", "guest-sdk/src/lib.rs", "operators/one/src/new.rs", "operators/prebuilt/two.wasm"]
        {
            assert!(!survives(|root| put(root, file, "second\n")), "{file}");
        }
        assert!(!survives(|root| fs::remove_file(root.join("operators/prebuilt/one.wasm")).unwrap()));
    }

    #[test]
    fn docs_tests_and_line_endings_do_not() {
        for file in ["guest-sdk/README.md", "guest-sdk/tests/a.rs", "guest-sdk/src/lib.rs", "host/lib.rs"] {
            assert!(survives(|root| put(root, file, "first\r\n")), "{file}");
        }
    }
}
