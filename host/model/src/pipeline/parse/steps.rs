//! `[steps.NAME]`, and the order of the steps.

use std::time::Duration;

use super::known::{ANY_STEP, KEYED_STEP, LIMITS, Setting, WINDOW_STEP};
use super::node::{Node, Table, Value};
use super::{Result, operator};
use crate::Diagnostic;
use crate::key::KeyGroup;
use crate::operator::Limits;
use crate::pipeline::{
    DEFAULT_SOURCE, Emit, OnError, Placed, ProcessStep, SourceSpec, Step, StepKind, Stream, TimeBase,
    WindowStep,
};

pub(super) const TIME: [(&str, TimeBase); 2] =
    [("event", TimeBase::Event), ("processing", TimeBase::Processing)];
const DEFAULT_EMIT_EVERY: Duration = Duration::from_secs(1);
pub(super) const ON_ERROR: [(&str, OnError); 2] =
    [("dead-letter", OnError::DeadLetter), ("pause", OnError::Pause)];

pub(super) fn parse(steps: &Table<'_>, sources: &[SourceSpec]) -> Result<Vec<Step>> {
    let mut streams = Vec::from_iter(sources.iter().map(|source| (source.name.as_str(), source.stream())));
    for (key, node) in steps.entries() {
        check_name(node, sources)?;
        streams.push((key.value.as_str(), Stream::Step(key.value.clone())));
    }
    in_order(steps.entries().map(|(_, node)| step(node, sources, &streams)).collect::<Result<_>>()?)
}

fn check_name(node: &Node<'_>, sources: &[SourceSpec]) -> Result<()> {
    let name = node.safe_name(node.key.clone())?;
    let is_taken_by = |other: &str| other.eq_ignore_ascii_case(&name);
    if is_taken_by(DEFAULT_SOURCE) || is_taken_by(&Stream::DeadLetters.to_string()) {
        return Err(node.error(format!("the name `{name}` is reserved")).help("give the step another"));
    }
    match sources.iter().find(|source| is_taken_by(&source.name)) {
        Some(source) => Err(node
            .error(format!("step `{name}` has the name of the source `{}`", source.name))
            .help("sources and steps share one set of names; give one of the two another")),
        None => Ok(()),
    }
}

fn step(node: &Node<'_>, sources: &[SourceSpec], streams: &[(&str, Stream)]) -> Result<Step> {
    let table = node.table()?;
    table.allow(&[ANY_STEP, KEYED_STEP, WINDOW_STEP].concat())?;
    let inputs = match table.get("input") {
        Some(list) => {
            let items = list.distinct_texts("[\"orders\", \"refunds\"]")?;
            items.iter().map(|item| input(item, streams)).collect::<Result<_>>()?
        }
        None => vec![only_source(node, sources)?],
    };
    let is_union = table.get("input").is_some_and(|input| matches!(input.value, Value::List(_)));
    Ok(Step {
        name: node.key.clone(),
        place: node.place.clone(),
        inputs,
        is_union,
        kind: kind(&table, is_union)?,
        limits: limits(&table.table_or_empty("limits")?)?,
        on_error: table.optional("on_error", |node| node.choice("on_error", &ON_ERROR))?.unwrap_or_default(),
        time: table.optional("time", |node| node.choice("time", &TIME))?.unwrap_or_default(),
        ttl: table.optional("ttl", Node::positive_duration)?,
        parallelism: table.optional("parallelism", parallelism)?,
    })
}

fn parallelism(node: &Node<'_>) -> Result<usize> {
    match node.value {
        Value::Integer(count) if (1..=KeyGroup::COUNT as i64).contains(&count) => Ok(count as usize),
        _ => Err(node.must_be(&format!("a count from 1 to {}", KeyGroup::COUNT), "2")),
    }
}

/// What a step reads that has no `input`.
fn only_source(step: &Node<'_>, sources: &[SourceSpec]) -> Result<Placed<Stream>> {
    if let [only] = sources {
        return Ok(step.placed(only.stream()));
    }
    let names = Vec::from_iter(sources.iter().map(|source| source.name.as_str()));
    Err(step
        .error(format!("step `{}` has no `input`, and there are several sources", step.key))
        .help(format!("add input = \"NAME\", with a step or one of `{}`", names.join("`, `"))))
}

fn input(node: &Node<'_>, inputs: &[(&str, Stream)]) -> Result<Placed<Stream>> {
    let name = node.text()?;
    if name == Stream::DeadLetters.to_string() || name.ends_with(".late") {
        let error = node.error("only a sink can read late records and dead letters");
        return Err(error.help("name a source or another step"));
    }
    Ok(node.placed(node.choice("input", inputs)?))
}

fn kind(table: &Table<'_>, is_union: bool) -> Result<StepKind> {
    let is_set = |setting: &Setting| table.get(setting.name).is_some();
    if is_union && table.get("transform").is_none() && !KEYED_STEP.iter().chain(WINDOW_STEP).any(is_set) {
        return match table.entries().find(|(key, _)| key.value != "input") {
            Some((_, other)) => Err(other
                .error(format!("a union with no operator takes no `{}`", other.key))
                .help("remove it, or give it to the steps that read this one")),
            None => Ok(StepKind::Union),
        };
    }
    if let Some(transform) = table.get("transform") {
        if let Some(other) = KEYED_STEP.iter().chain(WINDOW_STEP).find_map(|setting| table.get(setting.name))
        {
            let error = other.error(format!("a step with a `transform` takes no `{}`", other.key));
            let what = if table.get("process").is_some() { "process operator" } else { "window" };
            return Err(
                error.help(format!("put the {what} in a step of its own, whose `input` is this step"))
            );
        }
        return operator::parse(transform).map(StepKind::Transform);
    }
    if let Some(process) = table.get("process") {
        if let Some(other) = WINDOW_STEP.iter().find_map(|setting| table.get(setting.name)) {
            let error = other.error(format!("a step with a `process` takes no `{}`", other.key));
            return Err(error.help("put the window in a step of its own, whose `input` is this step"));
        }
        let key = table.optional("key", key)?.unwrap_or_default();
        return Ok(StepKind::Process(ProcessStep { key, process: operator::parse(process)? }));
    }
    let window = table.require(
        "window",
        "window = { use = \"tumbling\", size = \"1m\" }, or else a `transform` or a `process`",
    )?;
    let window = operator::parse(window)?;
    Ok(StepKind::Window(WindowStep {
        key: table.optional("key", key)?.unwrap_or_default(),
        aggregates: operator::aggregates(
            table.require("aggregate", "aggregate = { use = \"stats\" }")?,
            &window,
        )?,
        window,
        allowed_lateness: table.optional("allowed_lateness", Node::duration)?.unwrap_or_default(),
        emit: emit(table)?,
    }))
}

pub(super) fn emit_modes(every: Duration) -> [(&'static str, Emit); 4] {
    [
        ("on-close", Emit::OnClose),
        ("final", Emit::Final),
        ("updates", Emit::Updates(every)),
        ("complete", Emit::Complete(every)),
    ]
}

fn emit(table: &Table<'_>) -> Result<Emit> {
    let every = table.optional("emit_every", Node::positive_duration)?.unwrap_or(DEFAULT_EMIT_EVERY);
    let emit = table.optional("emit", |node| node.choice("emit", &emit_modes(every)))?.unwrap_or_default();
    match table.get("emit_every").filter(|_| emit.every().is_none()) {
        Some(node) => Err(node
            .error("this step's rows come when its windows close, so `emit_every` would have no effect")
            .help("add emit = \"updates\" or emit = \"complete\"")),
        None => Ok(emit),
    }
}

fn key(node: &Node<'_>) -> Result<Vec<Placed<String>>> {
    let mut columns: Vec<Placed<String>> = Vec::new();
    for item in node.one_or_many() {
        let column = item.text()?;
        if columns.iter().any(|earlier| earlier.value == column) {
            return Err(item.error(format!("`{}` is in the key twice", item.written())).help("name it once"));
        }
        columns.push(item.placed(column));
    }
    Ok(columns)
}

fn limits(table: &Table<'_>) -> Result<Limits> {
    table.allow(LIMITS)?;
    let count = |node: &Node<'_>| match node.value {
        Value::Integer(count @ 1..=0xffff_ffff) => Ok(count as u32),
        _ => Err(node.must_be("a count from 1 to 4,294,967,295", "10000")),
    };
    let default = Limits::default();
    Ok(Limits {
        memory: table.optional("memory", Node::positive_size)?.unwrap_or(default.memory),
        call: table.optional("call", Node::positive_duration)?.unwrap_or(default.call),
        configure: table.optional("configure", Node::positive_duration)?.unwrap_or(default.configure),
        accumulator: table.optional("accumulator", Node::positive_size)?.unwrap_or(default.accumulator),
        windows: table.optional("windows", count)?.unwrap_or(default.windows),
    })
}

/// Puts each step after its inputs, and otherwise keeps the file's order.
fn in_order(mut waiting: Vec<Step>) -> Result<Vec<Step>> {
    let mut ordered = Vec::new();
    while !waiting.is_empty() {
        let ready = waiting.iter().position(|step| input_among(step, &waiting).is_none());
        ordered.push(waiting.remove(ready.ok_or_else(|| circle(&waiting))?));
    }
    Ok(ordered)
}

/// The first of a step's inputs that one of `steps` gives, with that step.
fn input_among<'a>(step: &'a Step, steps: &'a [Step]) -> Option<(&'a Placed<Stream>, &'a Step)> {
    step.inputs.iter().find_map(|input| {
        let Stream::Step(name) = &input.value else { return None };
        Some((input, steps.iter().find(|other| other.name == *name)?))
    })
}

fn upstream<'a>(from: &'a Step, steps: &'a [Step]) -> impl Iterator<Item = &'a Step> {
    std::iter::successors(Some(from), |step| input_among(step, steps).map(|(_, maker)| maker))
}

/// Describes a circle among steps that each read one of the others.
fn circle(steps: &[Step]) -> Diagnostic {
    // After as many hops as there are steps, the walk has left any tail that leads into the circle.
    let first = upstream(&steps[0], steps).nth(steps.len()).unwrap_or(&steps[0]);
    let others = upstream(first, steps).skip(1).take_while(|step| step.name != first.name);
    let names: Vec<&str> =
        [first].into_iter().chain(others).chain([first]).map(|step| step.name.as_str()).collect();
    let place = input_among(first, steps).map_or(&first.place, |(input, _)| &input.place);
    Diagnostic::new(format!("steps read each other in a circle: {}", names.join(" reads ")))
        .at(place)
        .help("rows flow one way: let one of them read a source or an earlier step instead")
}
