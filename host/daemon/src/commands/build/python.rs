//! Builds a Python project with componentize-py, which runs `app.py` once and keeps the interpreter's memory.

use std::fs;
use std::process::Command;

use anyhow::Result;
use serde_json::json;

use super::tools::{self, Tool};
use crate::project::{self, Manifest, Project, sdk};
use crate::terminal;

pub fn build(project: &Project, manifest: &Manifest, Tool(program): &Tool) -> Result<Vec<u8>> {
    let (Manifest { name, version, summary, .. }, kind) = (manifest, manifest.kind()?.to_string());
    let scratch = tempfile::tempdir()?;
    // A JSON list of strings is a Python list too.
    let arguments = json!([kind, name, version, summary]);
    let entry = format!("from mullion.component import exports\nglobals().update(exports(*{arguments}))\n");
    project::write(&scratch.path().join("mullion_entry.py"), entry)?;

    terminal::say(&format!("building {name} with componentize-py\n"));
    let (mut command, output) = (Command::new(program), scratch.path().join("component.wasm"));
    command.args(["--quiet", "--world", &kind, "--wit-path"]).arg(sdk::wit(project));
    command
        .args(["componentize", "mullion_entry", "--python-path", ".", "--python-path"])
        .arg(scratch.path());
    command.arg("--output").arg(&output).current_dir(&project.folder);
    // The tool's own stack would bury the traceback.
    command.env_remove("RUST_BACKTRACE");
    let packages = project.folder.join(".venv");
    if packages.is_dir() {
        command.env("VIRTUAL_ENV", packages);
    }
    tools::run(&mut command, &format!("cannot compile {name}"))?;
    Ok(fs::read(output)?)
}
