//! Embeds what `mullion new` and `mullion build` need: the interface, the SDKs and the templates.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

const EMBEDDED: [&str; 11] = [
    "Cargo.lock",
    "Cargo.toml",
    "guest-sdk/Cargo.toml",
    "guest-sdk/js/componentize.js",
    "guest-sdk/js/mullion",
    "guest-sdk/macros/Cargo.toml",
    "guest-sdk/macros/src",
    "guest-sdk/python/mullion",
    "guest-sdk/src",
    "templates",
    "wit",
];

fn main() -> io::Result<()> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let mut entries = Vec::new();
    for name in EMBEDDED {
        println!("cargo::rerun-if-changed={}", root.join(name).display());
        list(&root, name, &mut entries)?;
    }
    entries.sort();
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or(io::ErrorKind::NotFound)?);
    fs::write(out.join("embedded.rs"), format!("&[\n{}]", entries.concat()))
}

fn list(root: &Path, name: &str, entries: &mut Vec<String>) -> io::Result<()> {
    let path = root.join(name);
    if !path.is_dir() {
        entries.push(format!("({name:?}, include_str!({path:?})),\n"));
        return Ok(());
    }
    for entry in fs::read_dir(path)? {
        let child = entry?.file_name().to_string_lossy().into_owned();
        if !child.starts_with('.') && child != "__pycache__" {
            list(root, &format!("{name}/{child}"), entries)?;
        }
    }
    Ok(())
}
