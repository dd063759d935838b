//! Finds each language's compiler, or says how to get it.

use std::env;
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use mullion_components::Builder;

use crate::project::{Language, Project};
use crate::{terminal, user_folders};

const COMPONENTIZE_PY: &str = "componentize-py==0.25.1";
const COMPONENTIZE_JS: &str = "@bytecodealliance/componentize-js@0.23.0";
const JS_PROGRAM: &str = "node_modules/.bin/componentize-js";

/// The program that makes a language's components.
pub struct Tool(pub PathBuf);

/// What a build lacks, and the shell command that installs it.
struct Missing {
    what: &'static str,
    command: String,
}

/// With `install`, it runs the command that it would otherwise show.
pub fn find(project: &Project, install: bool) -> Result<Tool> {
    check_runtime(project.language)?;
    let Missing { what, command } = match look(project) {
        Ok(tool) => return Ok(tool),
        Err(missing) => missing,
    };
    ensure!(
        install,
        "{what} is not installed\n  help: run `mullion build --install-tools`, or:\n    {command}"
    );
    terminal::say(&format!("installing {what}: {command}\n"));
    run(Command::new("sh").args(["-c", &command]), &format!("cannot install {what}"))?;
    look(project).ok().with_context(|| format!("{what} is still not to be found"))
}

/// Runs a tool whose messages reach the user as it writes them.
pub fn run(command: &mut Command, failure: &str) -> Result<()> {
    let status = command.stdin(Stdio::null()).stdout(io::stderr()).status();
    let status = status.with_context(|| format!("cannot run {}", command.get_program().display()))?;
    ensure!(status.success(), "{failure}");
    Ok(())
}

/// A language itself is the system's business, and is never installed from here.
fn check_runtime(language: Language) -> Result<()> {
    let (program, help) = match language {
        Language::Rust => ("rustc", "curl --proto '=https' --tlsv1.2 -sSf https://sh.rustup.rs | sh"),
        Language::Python => ("python3", "sudo apt-get install python3-venv    # or: brew install python"),
        Language::Js => ("node", "sudo apt-get install nodejs npm    # or: brew install node; 20 or later"),
    };
    if on_path(program).is_none() {
        bail!("{program} is not installed\n  help: run\n    {help}");
    }
    Ok(())
}

fn look(project: &Project) -> Result<Tool, Missing> {
    let home = home(project);
    let (found, what, command) = match project.language {
        Language::Rust => (
            Builder::new(&project.folder, &project.folder).is_ok().then(|| "cargo".into()),
            "Rust's WebAssembly target",
            "rustup target add wasm32-unknown-unknown".to_owned(),
        ),
        Language::Python => (
            first_of(project, ".venv/bin/componentize-py", &home.join("python/bin/componentize-py")),
            "componentize-py",
            format!(
                "python3 -m venv {0} && {0}/bin/pip install {COMPONENTIZE_PY}",
                quoted(&home.join("python"))
            ),
        ),
        Language::Js => (
            first_of(project, JS_PROGRAM, &home.join("js").join(JS_PROGRAM)),
            "componentize-js",
            format!("npm install --prefix {} {COMPONENTIZE_JS}", quoted(&home.join("js"))),
        ),
    };
    found.map(Tool).ok_or(Missing { what, command })
}

/// The project's own, the one that the command above installs, or any on `PATH`.
fn first_of(project: &Project, in_project: &str, installed: &Path) -> Option<PathBuf> {
    let own = project.folder.ancestors().map(|folder| folder.join(in_project));
    own.chain([installed.to_owned()])
        .find(|file| file.is_file())
        .or_else(|| on_path(in_project.rsplit('/').next()?))
}

fn on_path(program: &str) -> Option<PathBuf> {
    let found =
        env::split_paths(&env::var_os("PATH")?).map(|folder| folder.join(program)).find(|it| it.is_file());
    std::path::absolute(found?).ok()
}

/// Where the user's tools go, for all projects.
fn home(project: &Project) -> PathBuf {
    user_folders::data()
        .map_or_else(|| project.folder.join(".mullion/tools"), |data| data.join("mullion/tools"))
}

/// A path as one word of a shell command.
fn quoted(path: &Path) -> String {
    let text = path.to_string_lossy();
    let is_plain = text.chars().all(|it| it.is_ascii_alphanumeric() || "/._-".contains(it));
    if is_plain { text.into_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
