//! Takes the Rust SDK out of Mullion's workspace.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use toml::{Table, Value};

use super::embedded;

/// One of the SDK's manifests, with all that it inherits written out.
pub(super) fn standalone(path: &str) -> Result<String> {
    let root: Table = embedded::file("Cargo.toml")?.parse()?;
    let mut manifest: Table = embedded::file(path)?.parse()?;
    manifest.remove("lints");
    manifest.remove("dev-dependencies");
    // The SDK's examples are in the manual, which is not copied.
    let library = manifest.entry("lib").or_insert_with(|| Table::new().into());
    library.as_table_mut().context("[lib] is a table")?.insert("doctest".into(), false.into());
    inherit(&mut manifest, "", root.get("workspace").context("there is a workspace")?)?;
    Ok(manifest.to_string())
}

fn inherit(table: &mut Table, section: &str, workspace: &Value) -> Result<()> {
    for (key, value) in table.iter_mut() {
        let Value::Table(own) = value else { continue };
        if own.remove("workspace").is_none() {
            inherit(own, key, workspace)?;
            continue;
        }
        match workspace.get(section).and_then(|shared| shared.get(key)) {
            Some(Value::Table(shared)) => own.extend(shared.clone()),
            Some(version) if !own.is_empty() => own.extend([("version".into(), version.clone())]),
            other => *value = other.with_context(|| format!("the workspace has no {section}.{key}"))?.clone(),
        }
        if let Some(Value::String(path)) = value.get_mut("path") {
            *path = path.trim_start_matches("guest-sdk/").to_owned();
        }
    }
    Ok(())
}

/// The part of Mullion's own lock file that the SDK needs, so that a project starts from tested versions.
/// Cargo completes it in the first build.
pub fn lock_file() -> Result<String> {
    let mut lock: Table = embedded::file("Cargo.lock")?.parse()?;
    let packages = lock.get_mut("package").and_then(Value::as_array_mut).context("there are packages")?;
    let (mut needed, mut waiting) = (BTreeSet::new(), vec!["mullion-sdk".to_owned()]);
    while let Some(wanted) = waiting.pop() {
        // A dependency is its name, and then its version where the name is not enough.
        let is_wanted = |package: &Value| {
            wanted.split(' ').zip(["name", "version"]).all(|(word, key)| package[key].as_str() == Some(word))
        };
        let index = packages.iter().position(is_wanted).with_context(|| format!("{wanted} is not locked"))?;
        if needed.insert(index) {
            let dependencies = packages[index].get("dependencies").and_then(Value::as_array);
            waiting.extend(dependencies.into_iter().flatten().filter_map(Value::as_str).map(String::from));
        }
    }
    *packages = needed.into_iter().map(|index| packages[index].clone()).collect();
    Ok(lock.to_string())
}
