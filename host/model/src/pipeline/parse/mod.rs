//! From a pipeline file's text to a [`Pipeline`].
//!
//! Variables are replaced when a value is read, so one that stands in a part which `extends`, `--input` or
//! `--output` replaces need not be set.

mod cluster;
mod document;
mod iceberg;
mod known;
mod node;
mod operator;
mod redact;
mod schema;
mod sinks;
mod source;
mod sources;
mod steps;
#[cfg(test)]
mod tests;
mod variables;

use std::io;
use std::path::{Path, PathBuf};

use node::{Node, Table};
pub use schema::{BuiltInOperator, json_schema};

use super::Pipeline;
use crate::Diagnostic;

type Result<T> = std::result::Result<T, Diagnostic>;

/// The files and variables that a pipeline file can refer to.
pub trait Environment {
    /// A file's text.
    fn read(&self, path: &Path) -> io::Result<String>;

    /// A variable's value, where it is set.
    fn variable(&self, name: &str) -> Option<String>;

    /// The same path for every way to name one file, which need not exist.
    fn canonical(&self, path: &Path) -> PathBuf;
}

/// What the command line puts in place of parts of the file.
#[derive(Clone, Debug, Default)]
pub struct Overrides {
    /// Each replaces what one source reads. It is `NAME=PATH` or only a path, and the path `-` is standard input.
    pub inputs: Vec<PathBuf>,
    /// A folder whose files replace all sinks.
    pub output: Option<PathBuf>,
}

impl Pipeline {
    /// Reads a pipeline file and those that it extends.
    pub fn load(path: &Path, overrides: &Overrides, environment: &dyn Environment) -> Result<Self> {
        let text = environment.read(path).map_err(|error| {
            Diagnostic::new(format!("cannot read the pipeline file {}: {error}", path.display()))
                .help("give the path of a pipeline's TOML file")
        })?;
        let Merged { root, sources } = extended(path, &text, environment, &mut Vec::new())?;
        let name = root.require("name", "name = \"my-pipeline\"")?;
        let name = name.safe_name(name.text()?)?;
        let sources = sources::parse(&sources, &overrides.inputs)?;
        let steps = steps::parse(&root.table_or_empty("steps")?, &sources)?;
        // With --input or --output, a run is a trial on one machine.
        let cluster = root.optional("cluster", |node| cluster::parse(&node.table()?))?;
        let cluster = cluster.filter(|_| overrides.inputs.is_empty() && overrides.output.is_none());
        let mut pipeline = Self { name, sources, steps, sinks: Vec::new(), cluster };
        let sinks = root.table_or_empty("sinks")?;
        pipeline.sinks = match &overrides.output {
            Some(folder) => sinks::replace(&sinks, &pipeline, folder)?,
            None => sinks::parse(&sinks, &pipeline, environment)?,
        };
        Ok(pipeline)
    }
}

/// A file, with what it inherits.
struct Merged<'a> {
    root: Table<'a>,
    /// `[source]` and `[sources.NAME]`, by name.
    sources: Table<'a>,
}

/// A file, laid over the file which it extends. `chain` holds the files that led here.
fn extended<'a>(
    path: &Path,
    text: &str,
    environment: &'a dyn Environment,
    chain: &mut Vec<PathBuf>,
) -> Result<Merged<'a>> {
    let file = document::parse(path, text, environment)?;
    file.allow(known::FILE)?;
    let sources = sources::gather(&file)?;
    let Some(extends) = file.get("extends") else { return Ok(Merged { root: file, sources }) };
    let base_path = extends.path()?;
    chain.push(environment.canonical(path));
    if chain.contains(&environment.canonical(&base_path)) {
        let message = format!("`extends` leads in a circle back to {}", base_path.display());
        return Err(extends.error(message).help("remove `extends` from one of the files"));
    }
    let Merged { root: mut base, sources: inherited } =
        extended(&base_path, &extends.file_text()?, environment, chain)?;
    for (key, node) in file.entries() {
        let merged = match (key.value.as_str(), base.get(&key.value)) {
            ("steps" | "sinks", Some(old)) => {
                let mut merged = old.table()?;
                node.table()?.entries().for_each(|(key, node)| merged.set(key, node));
                Node::from(merged)
            }
            _ => node.clone(),
        };
        base.set(key, &merged);
    }
    Ok(Merged { root: base, sources: sources::overlay(inherited, &sources)? })
}
