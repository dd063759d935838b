//! The settings of an operator that is swapped in.

use mullion_model::Diagnostic;
use mullion_model::operator::Settings;
use mullion_sandbox::{Component, Manifest};
use serde_json::Value;

use crate::program::Program;

/// The most parts in a dotted name.
const MAX_DEPTH: usize = 32;

/// The settings that carry over, with `set` laid over them. Also returns warnings.
pub(super) fn settings_for(
    running: &Program,
    step: usize,
    slot: usize,
    incoming: &Component,
    set: Settings,
) -> Result<(Settings, Vec<String>), Diagnostic> {
    let (outgoing, manifest) = (&running.steps[step].operators[slot], incoming.manifest());
    let (mut settings, mut warnings) = (Settings::new(), Vec::new());
    if outgoing.operator.component().manifest().name == manifest.name {
        for (name, value) in running.assets.settings(&outgoing.setup.entry)? {
            if manifest.settings.iter().any(|setting| setting.name == name) {
                settings.insert(name, value);
            } else {
                warnings.push(format!("it has no setting `{name}`, so that is left out"));
            }
        }
    }
    for (path, value) in set {
        let is_whole = setting_named(manifest, &path) == Some(&path);
        let parts = if is_whole { vec![path.as_str()] } else { path.split('.').collect() };
        lay(&mut settings, &parts, value)
            .map_err(|problem| Diagnostic::new(format!("cannot change the setting `{path}`: {problem}")))?;
    }
    Ok((settings, warnings))
}

/// The setting that a name, which may be dotted, lies in.
pub(super) fn setting_named<'a>(manifest: &Manifest, path: &'a str) -> Option<&'a str> {
    let is_known = |name: &&str| manifest.settings.iter().any(|setting| setting.name == *name);
    [path].into_iter().chain(path.split('.').next()).find(is_known)
}

/// Puts `value` at `path`, in which a number picks an item of a list. A null removes what is there.
fn lay(settings: &mut Settings, path: &[&str], value: Value) -> Result<(), String> {
    let (last, parents) =
        path.split_last().filter(|_| path.len() <= MAX_DEPTH).ok_or("it is nested too deep")?;
    let index = |part: &str, items: &[Value]| {
        let missing = || format!("`{part}` is no place in a list of {}, counted from 0", items.len());
        part.parse().ok().filter(|&index| index < items.len()).ok_or_else(missing)
    };
    let no_table = |part: &str| format!("what comes before `{part}` is neither a table nor a list");
    let mut root = Value::from(std::mem::take(settings));
    let parent = parents.iter().try_fold(&mut root, |node, &part| match node {
        Value::Object(table) => Ok(table.entry(part).or_insert(Settings::new().into())),
        Value::Array(items) => index(part, items).map(|index: usize| &mut items[index]),
        _ => Err(no_table(part)),
    })?;
    match (parent, value) {
        (Value::Object(table), Value::Null) => drop(table.shift_remove(*last).ok_or("it is not set")?),
        (Value::Object(table), value) => drop(table.insert((*last).into(), value)),
        (Value::Array(items), value) => match (index(last, items)?, value) {
            (index, Value::Null) => drop(items.remove(index)),
            (index, value) => items[index] = value,
        },
        _ => return Err(no_table(last)),
    }
    settings.extend(root.as_object_mut().map(std::mem::take).unwrap_or_default());
    Ok(())
}
