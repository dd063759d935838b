//! `[sources.NAME]` and `[source]` as one set, and what `--input` puts in their place.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::node::{Node, Table};
use super::{Environment, Result, source};
use crate::Diagnostic;
use crate::pipeline::{DEFAULT_SOURCE, Input, SourceSpec, Stream};

/// All the sources of one file in one table, where `[source]` is an entry like any other.
pub(super) fn gather<'a>(file: &Table<'a>) -> Result<Table<'a>> {
    let mut sources = file.node.table()?;
    for (key, node) in file.entries() {
        let declared = match key.value.as_str() {
            DEFAULT_SOURCE => vec![(key.clone(), node.clone())],
            "sources" => node.table()?.entries().map(|(key, node)| (key.clone(), node.clone())).collect(),
            _ => continue,
        };
        for (key, node) in declared {
            if sources.get(&key.value).is_some() {
                return Err(node
                    .error("[source] and [sources.source] are one source")
                    .help("keep one of the two"));
            }
            sources.set(&key, &node);
        }
    }
    Ok(sources)
}

/// Lays a file's sources over those of the file that it extends, by name.
pub(super) fn overlay<'a>(mut base: Table<'a>, own: &Table<'a>) -> Result<Table<'a>> {
    for (key, node) in own.entries() {
        let merged = match base.get(&key.value) {
            Some(old) => Node::from(source::overlay(&old.table()?, node.table()?)),
            None => node.clone(),
        };
        base.set(key, &merged);
    }
    Ok(base)
}

/// `arguments` are those of `--input`.
pub(super) fn parse(sources: &Table<'_>, arguments: &[PathBuf]) -> Result<Vec<SourceSpec>> {
    let mut names = Vec::new();
    for (_, node) in sources.entries() {
        check_name(node, &names)?;
        names.push(node.key.as_str());
    }
    if names.is_empty() {
        return Err(sources
            .node
            .error("`source` is missing")
            .help("add [source], or [sources.NAME] for each of several"));
    }
    let replacements = replacements(arguments, &names, sources.node.environment)?;
    sources.entries().map(|(key, node)| source::parse(node, replacements.get(key.value.as_str()))).collect()
}

/// Names become those of files, and some file systems ignore case.
fn check_name(node: &Node<'_>, earlier: &[&str]) -> Result<()> {
    let name = node.safe_name(node.key.clone())?;
    if node.table().is_err() && name != DEFAULT_SOURCE {
        return Err(node
            .error(format!("`sources.{name}` must be a table with a source's settings"))
            .help("write [sources.NAME] above each source's settings"));
    }
    if Stream::DeadLetters.to_string().eq_ignore_ascii_case(&name) {
        return Err(node.error(format!("the name `{name}` is reserved")).help("give the source another"));
    }
    match earlier.iter().find(|other| other.eq_ignore_ascii_case(&name)) {
        Some(other) => Err(node
            .error(format!("the names of the sources `{other}` and `{name}` differ only in case"))
            .help("give one of them another")),
        None => Ok(()),
    }
}

/// What each source reads in place of what the file says.
fn replacements<'n>(
    arguments: &[PathBuf],
    names: &[&'n str],
    environment: &dyn Environment,
) -> Result<BTreeMap<&'n str, Input>> {
    let mut inputs = BTreeMap::new();
    for argument in arguments {
        let (name, path) = match named(argument, names) {
            Some((name, path)) => (name, from_home(path, environment)),
            None => (unnamed(argument, names)?, argument.clone()),
        };
        if path.as_os_str().is_empty() {
            let error = Diagnostic::new(format!("--input gives the source `{name}` no path"));
            return Err(error.help(format!("write --input {name}=PATH, with no space around `=`")));
        }
        let is_stdin = path.as_os_str() == "-";
        let on_stdin = inputs.iter().find(|(other, input)| **other != name && matches!(input, Input::Stdin));
        if is_stdin && let Some((other, _)) = on_stdin {
            let message = format!("the sources `{other}` and `{name}` cannot both read standard input");
            return Err(Diagnostic::new(message).help("give one of them a file"));
        }
        if inputs.insert(name, if is_stdin { Input::Stdin } else { Input::File(path) }).is_some() {
            let error = Diagnostic::new(format!("--input replaces the source `{name}` twice"));
            return Err(error.help("to read several files, put them in a folder and give that"));
        }
    }
    Ok(inputs)
}

/// Splits `NAME=PATH`, where a source has that name.
fn named<'n, 'a>(argument: &'a Path, names: &[&'n str]) -> Option<(&'n str, &'a Path)> {
    names.iter().find_map(|&name| {
        let path = argument.as_os_str().as_bytes().strip_prefix(name.as_bytes())?.strip_prefix(b"=")?;
        Some((name, Path::new(OsStr::from_bytes(path))))
    })
}

/// Most shells leave a `~` alone that follows `NAME=`.
fn from_home(path: &Path, environment: &dyn Environment) -> PathBuf {
    match (path.strip_prefix("~"), environment.variable("HOME")) {
        (Ok(rest), Some(home)) => Path::new(&home).join(rest),
        _ => path.into(),
    }
}

/// The source that a bare path replaces.
fn unnamed<'n>(argument: &Path, names: &[&'n str]) -> Result<&'n str> {
    if let [only] = names {
        return Ok(only);
    }
    if names.contains(&DEFAULT_SOURCE) {
        return Ok(DEFAULT_SOURCE);
    }
    let error =
        Diagnostic::new(format!("--input {} names none of the pipeline's sources", argument.display()));
    Err(match argument.to_string_lossy().split_once('=') {
        Some((name, _)) => error.suggest(name.trim(), names.iter().copied()),
        None => error.help(format!("write --input NAME=PATH, with one of `{}`", names.join("`, `"))),
    })
}
