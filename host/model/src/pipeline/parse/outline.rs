//! The parts of a pipeline file that no swap can change.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use super::Result;
use super::node::{Node, Table, Value};

/// A digest of each setting that is fixed for a run, by its dotted name. It holds no value, and so no password.
#[derive(Clone, Debug, Default)]
pub struct Outline(BTreeMap<String, u64>);

impl Outline {
    pub(super) fn of(root: &Table<'_>) -> Result<Self> {
        let mut digests = BTreeMap::from_iter(root.get("name").map(|name| ("name".to_owned(), digest(name))));
        for (key, node) in root.table_or_empty("source")?.entries() {
            digests.insert(format!("source.{}", key.value), digest(node));
        }
        for (key, node) in root.table_or_empty("sinks")?.entries() {
            digests.insert(format!("sinks.{}", key.value), digest(node));
        }
        for (step, node) in root.table_or_empty("steps")?.entries() {
            digests.insert(format!("steps.{}", step.value), 0);
            for (key, node) in node.table()?.entries() {
                let is_operator =
                    ["transform", "window", "aggregate", "process"].contains(&key.value.as_str());
                let digest = if is_operator { digest_of_prefixes(node)? } else { digest(node) };
                digests.insert(format!("steps.{}.{}", step.value, key.value), digest);
            }
        }
        Ok(Self(digests))
    }

    /// The settings that are other in `other`, or only in one of the two. A step stands for all that is in it.
    pub fn differences<'a>(&'a self, other: &'a Self) -> Vec<&'a str> {
        let names = self.0.keys().chain(other.0.keys()).filter(|&name| self.0.get(name) != other.0.get(name));
        let names: BTreeSet<&str> = names.map(String::as_str).collect();
        let is_outermost =
            |name: &&str| name.rsplit_once('.').is_none_or(|(outer, _)| !names.contains(outer));
        names.iter().copied().filter(is_outermost).collect()
    }
}

/// Of a step's operators, only how many there are and their prefixes are fixed.
fn digest_of_prefixes(entries: &Node<'_>) -> Result<u64> {
    let mut hasher = DefaultHasher::new();
    for entry in entries.one_or_many() {
        entry.table()?.get("prefix").map(digest).hash(&mut hasher);
    }
    Ok(hasher.finish())
}

fn digest(node: &Node<'_>) -> u64 {
    let mut hasher = DefaultHasher::new();
    match &node.value {
        Value::String(text) => text.hash(&mut hasher),
        Value::Integer(number) => number.hash(&mut hasher),
        Value::Float(number) => number.to_bits().hash(&mut hasher),
        Value::Boolean(flag) => flag.hash(&mut hasher),
        Value::List(items) => items.iter().for_each(|item| digest(item).hash(&mut hasher)),
        Value::Table(entries) => {
            entries.iter().for_each(|(key, node)| (&key.value, digest(node)).hash(&mut hasher))
        }
    }
    hasher.finish()
}
