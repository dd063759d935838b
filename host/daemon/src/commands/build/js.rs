//! Builds a JavaScript project with componentize-js, which runs `app.js` once and keeps the engine's memory.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};
use mullion_model::operator::Kind;
use serde_json::json;

use super::tools::{self, Tool};
use crate::project::{self, Manifest, Project, embedded, sdk};
use crate::terminal;

pub fn build(project: &Project, manifest: &Manifest, Tool(program): &Tool) -> Result<Vec<u8>> {
    let (name, kind) = (&manifest.name, manifest.kind()?);
    // The tool wants its entry among the sources, and cannot take a path with a space. So it gets a copy.
    let scratch = tempfile::tempdir()?;
    for file in project.sources() {
        let text = fs::read(&file).with_context(|| format!("cannot read {}", file.display()))?;
        project::write(&scratch.path().join(file.strip_prefix(&project.folder)?), text)?;
    }
    project::write(&scratch.path().join("mullion.entry.js"), entry(manifest, kind))?;
    project::write(
        &scratch.path().join("mullion.build.mjs"),
        embedded::file("guest-sdk/js/componentize.js")?,
    )?;

    terminal::say(&format!("building {name} with componentize-js\n"));
    let mut command = Command::new("node");
    command
        .arg("mullion.build.mjs")
        .arg(program.canonicalize()?)
        .arg(sdk::wit(project))
        .arg(kind.to_string());
    tools::run(command.current_dir(scratch.path()), &format!("cannot compile {name}"))?;
    Ok(fs::read(scratch.path().join("component.wasm"))?)
}

fn entry(Manifest { name, version, summary, .. }: &Manifest, kind: Kind) -> String {
    let manifest = json!({ "kind": kind, "name": name, "version": version, "summary": summary });
    let maps = match kind {
        Kind::Process => "import * as maps from 'mullion:operator/state-map@1.0.0';",
        _ => "const maps = undefined;",
    };
    format!(
        "import * as host from 'mullion:operator/host@1.0.0';\n\
         import {{ exportsOf }} from './mullion/component.js';\n\
         import * as app from './app.js';\n\
         {maps}\n\
         export const {{ operator, calls: {kind}Calls }} = exportsOf(app, {manifest}, host, maps);\n"
    )
}
