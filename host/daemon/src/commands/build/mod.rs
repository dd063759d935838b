//! `mullion build`.

mod js;
mod python;
mod rust;
mod tools;
mod watch;

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, anyhow};
use indicatif::HumanBytes;
use mullion_components::write_atomically;
use mullion_engine::request::SwapMode;
use mullion_model::Diagnostic;
use mullion_model::pipeline::Code;

use super::swap::{self, Set};
use crate::admin::Daemon;
use crate::project::{Language, Project, sdk};
use crate::{sandbox, terminal};

/// A smaller component compiles in no time worth a word.
const LARGE_BYTES: usize = 4 << 20;

#[derive(clap::Args)]
pub struct Build {
    /// The operator's folder
    #[arg(default_value = ".")]
    dir: PathBuf,

    /// Build again whenever a source file is saved
    #[arg(long)]
    watch: bool,

    /// Swap each build into this step of a running pipeline
    #[arg(long, value_name = "STEP[.NAME]")]
    swap: Option<String>,

    #[command(flatten)]
    set: Set,

    #[command(flatten)]
    daemon: Daemon,

    /// Where a tool is missing, run the command that installs it
    #[arg(long)]
    install_tools: bool,

    /// Replace the project's copy of the SDK with this binary's
    #[arg(long)]
    update_sdk: bool,
}

impl Build {
    pub fn execute(self) -> Result<()> {
        let project = Project::at(&self.dir)?;
        if self.swap.is_none() && !self.set.read()?.is_empty() {
            return Err(Diagnostic::new("--set is for a swap").help("add --swap STEP").into());
        }
        // A wrong manifest is worth knowing of before any tool is installed.
        let manifest = project.manifest()?;
        if project.language != Language::Rust {
            manifest.kind()?;
        }
        let tool = tools::find(&project, self.install_tools)?;
        if self.update_sdk || sdk::is_missing(&project) {
            sdk::install(&project)?;
        }
        let round = || {
            let file = self.build(&project, &tool)?;
            self.swap.as_deref().map_or(Ok(()), |target| self.swap_in(target, file))
        };
        if self.watch { watch::forever(&project, round) } else { round() }
    }

    /// Leaves the last component in place unless the sandbox takes the new one.
    fn build(&self, project: &Project, tool: &tools::Tool) -> Result<PathBuf> {
        let (start, manifest) = (Instant::now(), project.manifest()?);
        let bytes = match project.language {
            Language::Rust => rust::build(project, &manifest, tool)?,
            Language::Python => python::build(project, &manifest, tool)?,
            Language::Js => js::build(project, &manifest, tool)?,
        };
        if bytes.len() > LARGE_BYTES {
            terminal::say("compiling the component, which `test` and `run` will then find in the cache\n");
        }
        let component = sandbox::open()?.load(bytes.into()).map_err(|error| anyhow!("{error}"))?;
        let file = self.dir.join(format!("{}.wasm", manifest.name));
        write_atomically(&file, component.bytes())?;
        let (shown, size) = (file.strip_prefix(".").unwrap_or(&file).display(), component.bytes().len());
        let (kind, seconds) = (component.kind(), start.elapsed().as_secs_f64());
        writeln!(io::stdout(), "built {shown} ({kind}, {}) in {seconds:.1} s", HumanBytes(size as u64))?;
        Ok(file)
    }

    fn swap_in(&self, target: &str, file: PathBuf) -> Result<()> {
        let request = swap::request(Some(Code::File(file)), self.set.read()?, SwapMode::Live)?;
        swap::show(&self.daemon.client()?.swap(target, &request)?, false)
    }
}
