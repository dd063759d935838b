//! Embeds the built-in operators: the prebuilt ones while they match their sources, or else fresh ones.

use std::path::PathBuf;
use std::process::ExitCode;
use std::{env, fs};

use anyhow::{Context, Result};
use mullion_components::{Builder, Prebuilt, SOURCE_FOLDERS, workspace};

/// Set to 1, it takes the prebuilt operators even when they are stale.
const USE_PREBUILT: &str = "MULLION_USE_PREBUILT";

fn main() -> ExitCode {
    embed()
        .inspect_err(|error| eprintln!("error: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn embed() -> Result<()> {
    let out = PathBuf::from(env::var_os("OUT_DIR").context("OUT_DIR is not set")?);
    let as_it_is = env::var_os(USE_PREBUILT).is_some_and(|value| value == "1");
    println!("cargo::rerun-if-env-changed={USE_PREBUILT}");
    for folder in if as_it_is { &["operators/prebuilt"][..] } else { &SOURCE_FOLDERS } {
        println!("cargo::rerun-if-changed={}", workspace().join(folder).display());
    }

    let mut cache = Prebuilt::of(workspace());
    if !as_it_is && !cache.is_fresh()? {
        cache = Prebuilt::at(workspace(), &out.join("operators"));
        // The build that runs this script has locked its own target folder.
        cache.refresh(&Builder::new(workspace(), &out.join("target"))?)?;
    }

    let entry = |(name, file): &(String, PathBuf)| format!("({name:?}, include_bytes!({file:?})),\n");
    let entries: String = cache.components().iter().map(entry).collect();
    Ok(fs::write(out.join("built_ins.rs"), format!("&[\n{entries}]"))?)
}
