//! Builds a Rust project, as the built-in operators are built.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use mullion_components::Builder;

use super::tools::Tool;
use crate::project::{Manifest, Project};

#[derive(serde::Deserialize)]
struct Metadata {
    target_directory: PathBuf,
}

pub fn build(project: &Project, manifest: &Manifest, Tool(cargo): &Tool) -> Result<Vec<u8>> {
    let mut command = Command::new(cargo);
    command.args(["metadata", "--no-deps", "--format-version=1"]).current_dir(&project.folder);
    let output = command.stderr(Stdio::inherit()).output().context("cannot run cargo")?;
    ensure!(output.status.success(), "cannot compile {}", manifest.name);
    let Metadata { target_directory } = serde_json::from_slice(&output.stdout)?;
    let builder = Builder::new(&project.folder, &target_directory)?.for_project();
    Ok(builder.build(std::slice::from_ref(&manifest.name))?.concat())
}
