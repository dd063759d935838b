//! An entry that names an operator: `{ use = "…", … }`.

use serde_json::{Number, Value as Json};

use super::node::{Node, Value};
use super::{Result, known};
use crate::pipeline::{Code, OperatorSpec};

pub(super) fn parse(node: &Node<'_>) -> Result<OperatorSpec> {
    let table = node.table().map_err(|_| node.must_be("a table", "{ use = \"NAME\" }"))?;
    let used = table.require("use", "use = \"NAME\", with a built-in's name or the path of a .wasm file")?;
    let code = Code::named(&used.text()?, &used.folder);
    let name = match (table.get("name"), &code) {
        (Some(name), _) => name.safe_name(name.text()?)?,
        (None, Code::BuiltIn(name)) => name.clone(),
        (None, Code::File(path)) => path.file_stem().unwrap_or_default().to_string_lossy().into(),
    };
    let settings =
        || table.entries().filter(|(key, _)| known::OPERATOR.iter().all(|own| own.name != key.value));
    Ok(OperatorSpec {
        name,
        code: used.placed(code),
        prefix: table.optional("prefix", Node::any_text)?.unwrap_or_default(),
        settings: settings()
            .map(|(key, node)| Ok((key.value.clone(), setting(node)?)))
            .collect::<Result<_>>()?,
        setting_places: settings().map(|(key, _)| (key.value.clone(), key.place.clone())).collect(),
        secret_settings: settings()
            .filter(|(_, node)| is_kept_elsewhere(node))
            .map(|(key, _)| key.value.clone())
            .collect(),
    })
}

/// A step's aggregates, under names that differ from each other and from its window's.
pub(super) fn aggregates(node: &Node<'_>, window: &OperatorSpec) -> Result<Vec<OperatorSpec>> {
    let nodes = node.one_or_many();
    if nodes.is_empty() {
        return Err(node
            .error("the list of aggregates is empty")
            .help("add one, such as { use = \"stats\" }"));
    }
    let mut aggregates = nodes.iter().map(parse).collect::<Result<Vec<_>>>()?;
    let mut taken = vec![window.name.clone()];
    let written: Vec<String> = aggregates.iter().map(|aggregate| aggregate.name.clone()).collect();
    for (aggregate, node) in aggregates.iter_mut().zip(nodes) {
        // Two uses of one operator need prefixes anyway, and unlike positions these survive reordering.
        if written.iter().filter(|name| **name == aggregate.name).count() > 1
            && node.table()?.get("name").is_none()
        {
            aggregate.name.insert_str(0, &aggregate.prefix);
        }
        if taken.contains(&aggregate.name) {
            let error = node.error(format!("two operators of this step are named `{}`", aggregate.name));
            return Err(error.help("give each its own `name`, and a `prefix` where their columns are alike"));
        }
        taken.push(aggregate.name.clone());
    }
    Ok(aggregates)
}

/// Whether any of a value comes from a variable or a file.
fn is_kept_elsewhere(node: &Node<'_>) -> bool {
    match &node.value {
        Value::String(text) => text.contains("${"),
        Value::List(items) => items.iter().any(is_kept_elsewhere),
        Value::Table(entries) => match entries.as_slice() {
            [(key, _)] if key.value == "file" => true,
            _ => entries.iter().any(|(_, node)| is_kept_elsewhere(node)),
        },
        _ => false,
    }
}

fn setting(node: &Node<'_>) -> Result<Json> {
    Ok(match &node.value {
        Value::String(_) => node.any_text()?.into(),
        Value::Integer(number) => (*number).into(),
        Value::Float(number) => {
            Number::from_f64(*number).ok_or_else(|| node.must_be("a finite number", "1.5"))?.into()
        }
        Value::Boolean(flag) => (*flag).into(),
        Value::List(items) => items.iter().map(setting).collect::<Result<_>>()?,
        Value::Table(entries) => match entries.as_slice() {
            [(key, file)] if key.value == "file" => file.file_text()?.into(),
            _ => entries
                .iter()
                .map(|(key, node)| Ok((key.value.clone(), setting(node)?)))
                .collect::<Result<_>>()?,
        },
    })
}
