//! `[sinks.NAME]`, and the files that `--output` puts in their place.

use std::path::Path;

use super::node::{Node, Table, Value};
use super::{Environment, Result, iceberg, known, source};
use crate::Diagnostic;
use crate::pipeline::{Output, Pipeline, Placed, Secret, SinkSpec, SourceSpec, Step, Stream};

#[derive(Clone, Copy)]
enum Type {
    File,
    Stdout,
    Kafka,
    Redis,
    Iceberg,
}

const TYPES: [(&str, Type); 5] = [
    ("file", Type::File),
    ("stdout", Type::Stdout),
    ("kafka", Type::Kafka),
    ("redis", Type::Redis),
    ("iceberg", Type::Iceberg),
];

pub(super) fn parse(
    table: &Table<'_>,
    pipeline: &Pipeline,
    environment: &dyn Environment,
) -> Result<Vec<SinkSpec>> {
    let mut streams = Vec::from_iter(pipeline.sources.iter().map(SourceSpec::stream));
    streams.push(Stream::DeadLetters);
    streams.extend(pipeline.steps.iter().flat_map(Step::streams));
    let names: Vec<String> = streams.iter().map(Stream::to_string).collect();
    let inputs: Vec<_> = names.iter().map(String::as_str).zip(streams).collect();
    let sinks = table.entries().map(|(_, node)| sink(node, &inputs)).collect::<Result<Vec<_>>>()?;

    let mut files = std::collections::HashMap::new();
    for sink in &sinks {
        if let Output::File(path) = &sink.output.value
            && let Some(other) = files.insert(environment.canonical(path), &sink.name)
        {
            let message = format!("the sinks `{other}` and `{}` both write {}", sink.name, path.display());
            return Err(Diagnostic::new(message).at(&sink.output.place).help("give each sink its own file"));
        }
    }
    Ok(sinks)
}

/// A file in `folder` for each stream. Of the sinks that these replace, only the keys are checked.
pub(super) fn replace(table: &Table<'_>, pipeline: &Pipeline, folder: &Path) -> Result<Vec<SinkSpec>> {
    table.entries().try_for_each(|(_, node)| allow(&node.table()?, None))?;
    let unread = pipeline.last_streams().filter(|stream| matches!(stream, Stream::Source(_)));
    let streams = unread.chain(pipeline.steps.iter().flat_map(Step::streams)).chain([Stream::DeadLetters]);
    Ok(streams.map(|stream| SinkSpec::file_in(folder, "output", stream)).collect())
}

/// `own` are the settings of its type. Where that is not known, those of all types pass.
fn allow(table: &Table<'_>, own: Option<&[known::Setting]>) -> Result<()> {
    let all = Vec::from_iter(known::SINKS.iter().flat_map(|(_, settings)| *settings).copied());
    table.allow(&[known::ANY_SINK, own.unwrap_or(&all)].concat())
}

fn sink(node: &Node<'_>, inputs: &[(&str, Stream)]) -> Result<SinkSpec> {
    let name = node.safe_name(node.key.clone())?;
    let table = node.table()?;
    // A wrong type explains unknown settings, and a misspelt `type` explains a missing one.
    allow(&table, table.optional("type", |node| node.choice("sink type", known::SINKS))?)?;
    let input = table.require("input", "input = \"STEP\", with the step whose rows it takes")?;
    if let Value::List(_) = input.value {
        return Err(input
            .error("a sink has one input")
            .help("give the list to a step as its `input`, and read that step"));
    }
    Ok(SinkSpec { name, input: input.placed(input.choice("input", inputs)?), output: output(&table)? })
}

fn output(table: &Table<'_>) -> Result<Placed<Output>> {
    let kind = table.require("type", "type = \"file\", \"stdout\", \"kafka\", \"redis\" or \"iceberg\"")?;
    Ok(match kind.choice("sink type", &TYPES)? {
        Type::File => {
            let path = table.require("path", "path = \"rows.jsonl\"")?;
            path.placed(Output::File(path.path()?))
        }
        Type::Stdout => kind.placed(Output::Stdout),
        Type::Kafka => kind.placed(Output::Kafka(source::topic(table)?)),
        Type::Redis => {
            let url = table.require("url", "url = \"redis://localhost\"")?;
            let key = table.require("key", "key = \"features:{user_id}\"")?;
            let ttl = table.optional("ttl", Node::positive_duration)?;
            url.placed(Output::Redis { url: Secret(url.text()?), key: key.placed(key.text()?), ttl })
        }
        Type::Iceberg => {
            let Placed { value, place } = iceberg::parse(table)?;
            Placed { value: Output::Iceberg(Box::new(value)), place }
        }
    })
}
