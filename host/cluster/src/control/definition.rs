//! What all members must have alike in their pipelines.
//!
//! It is taken from the parsed pipeline, so the spelling of a value does not count and a variable's value does. How a
//! machine reaches a service is left out, and with it every secret.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::time::Duration;

use mullion_engine::ClusterDeployment;
use mullion_model::Diagnostic;
use mullion_model::operator::Limits;
use mullion_model::pipeline::iceberg::{Columns, IcebergTable};
use mullion_model::pipeline::{
    Code, Input, KafkaStart, OperatorSpec, Output, Pipeline, Placed, SinkSpec, SourceField, SourceSpec, Step,
    StepKind, WatermarkSpec,
};
use mullion_sandbox::read_component;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::outputs::is_leftover;
use crate::topology::Topology;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Definition {
    pub(super) partitions: usize,
    /// A digest of each setting that no swap can change, by its dotted name.
    settings: BTreeMap<String, String>,
    /// A digest of each of a step's entries. A built-in counts by its name, so that releases can run side by side.
    operators: BTreeMap<String, Vec<String>>,
    /// The stage of each step.
    pub(super) stages: BTreeMap<String, String>,
}

impl Definition {
    pub(super) fn of(pipeline: &Pipeline, topology: &Topology) -> Result<Self, Diagnostic> {
        let mut definition = Self { partitions: topology.settings.partitions, ..Self::default() };
        definition.add_source(&pipeline.sources[0]);
        for step in &pipeline.steps {
            definition.add_step(step);
            let operators = step.operators().into_iter().map(|(_, spec)| digest_of_entry(spec));
            definition.operators.insert(step.name.clone(), operators.collect::<Result<_, _>>()?);
            let stage = topology.stage_of(&step.name).map(|stage| topology.stages[stage].name.clone());
            definition.stages.extend(stage.map(|stage| (step.name.clone(), stage)));
        }
        pipeline.sinks.iter().filter(|sink| !is_leftover(sink)).for_each(|sink| definition.add_sink(sink));
        Ok(definition)
    }

    /// The fixed settings that differ in `other`, or that only one of the two has. A table stands for its settings.
    pub(super) fn differing_settings(&self, other: &Self) -> Vec<String> {
        let names = self.settings.keys().chain(other.settings.keys());
        let names =
            BTreeSet::from_iter(names.filter(|&name| self.settings.get(name) != other.settings.get(name)));
        let is_within =
            |name: &str, outer: &str| name.strip_prefix(outer).is_some_and(|it| it.starts_with('.'));
        let outermost = names.iter().filter(|name| !names.iter().any(|outer| is_within(name, outer)));
        outermost.map(|&name| name.clone()).collect()
    }

    /// The operator entries of `pipeline` that are neither as `agreed` nor what has been swapped in since. `self` is
    /// the definition of `pipeline`.
    pub(super) fn differing_entries(
        &self,
        pipeline: &Pipeline,
        agreed: &Self,
        deployment: &ClusterDeployment,
    ) -> Vec<String> {
        let mut names = Vec::new();
        for step in &pipeline.steps {
            let Some((own, agreed)) = self.operators.get(&step.name).zip(agreed.operators.get(&step.name))
            else {
                continue;
            };
            for (slot, (_, spec)) in step.operators().into_iter().enumerate() {
                if own.get(slot) != agreed.get(slot) && !deployment.runs(&step.name, slot, spec) {
                    names.push(format!("steps.{}.{}", step.name, spec.name));
                }
            }
        }
        names
    }

    /// A setting that is null is left out, so that one which a later release adds makes no difference until it is set.
    fn add(&mut self, table: &str, settings: Value) {
        self.settings.insert(table.into(), String::new());
        let settings = settings.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
        self.settings
            .extend(settings.map(|(name, value)| (format!("{table}.{name}"), digest(value.clone()))));
    }

    fn add_source(&mut self, source: &SourceSpec) {
        let SourceSpec {
            input,
            format,
            explode,
            decimal,
            fields,
            watermark,
            encoding: _,
            registry: _,
            name: _,
            place: _,
        } = source;
        let Input::Kafka { topics, start, end: _ } = &input.value else { return };
        let table = source.table();
        let start = match start {
            KafkaStart::At(time) => json!(time.0),
            other => word(other),
        };
        let (format, decimal) = (format.map(word), decimal.map(word));
        let order = Vec::from_iter(fields.iter().map(|field| &field.name));
        self.add(
            &table,
            json!({ "topic": topics[0].topic, "start": start, "format": format, "explode": explode }),
        );
        self.add(&table, json!({ "decimal": decimal, "fields": order }));
        for SourceField { name, data_type, from, optional, format, zone, unit } in fields {
            let field = json!([data_type.to_string(), from, optional, format, zone, word(unit)]);
            self.settings.insert(format!("{table}.fields.{name}"), digest(field));
        }
        let Some(WatermarkSpec { field, delay, idle, advance_when_idle, max_ahead }) = watermark else {
            return;
        };
        let time = json!({
            "field": field, "delay": millis(*delay), "idle": idle.map(millis),
            "advance_when_idle": advance_when_idle, "max_ahead": max_ahead.map(millis),
        });
        self.add(&format!("{table}.watermark"), time);
    }

    fn add_step(&mut self, step: &Step) {
        let Step { name, inputs, is_union: _, kind, limits, on_error, time, ttl, place: _, parallelism: _ } =
            step;
        let (table, Limits { memory, call, configure, accumulator, windows }) =
            (format!("steps.{name}"), *limits);
        let settings = json!({
            "input": inputs[0].value.to_string(), "key": step.key().map(values), "time": time, "ttl": ttl.map(millis),
            "on_error": word(on_error), "limits": [memory, millis(call), millis(configure), accumulator, windows],
        });
        self.add(&table, settings);
        // Of its operators, only how many there are and their prefixes are fixed.
        let mut prefixes = BTreeMap::<String, Vec<&str>>::new();
        for (kind, spec) in step.operators() {
            prefixes.entry(kind.to_string()).or_default().push(&spec.prefix);
        }
        self.add(&table, json!(prefixes));
        if let StepKind::Window(window) = kind {
            let (lateness, every) = (millis(window.allowed_lateness), window.emit.every().map(millis));
            self.add(
                &table,
                json!({ "allowed_lateness": lateness, "emit": word(window.emit), "emit_every": every }),
            );
        }
    }

    fn add_sink(&mut self, sink: &SinkSpec) {
        let table = format!("sinks.{}", sink.name);
        self.add(&table, json!({ "input": sink.input.value.to_string(), "type": sink.output.value.kind() }));
        let settings = match &sink.output.value {
            Output::File(_) | Output::Stdout => Value::Null,
            Output::Kafka(topic) => json!({ "topic": topic.topic }),
            Output::Redis { key, ttl, url: _ } => json!({ "key": key.value, "ttl": ttl.map(millis) }),
            Output::Iceberg(table) => what_is_written(table),
        };
        self.add(&table, settings);
    }
}

/// One member at a time writes a table, so members may differ in how they maintain it.
fn what_is_written(table: &IcebergTable) -> Value {
    let Columns { only, omit, copies, types, written_at, inclusive_end } = &table.columns;
    let copies = BTreeMap::from_iter(copies.iter().map(|(name, column)| (name, &column.value)));
    let types = BTreeMap::from_iter(types.iter().map(|(name, data_type)| (name, word(data_type.value))));
    let written_at = written_at.as_ref().map(|column| &column.value);
    json!({
        "table": [table.namespace, table.name], "primary_key": table.primary_key.as_deref().map(values),
        "columns": [only.as_deref().map(values), values(omit), copies, types, written_at, inclusive_end.is_some()],
        "partition_by": Vec::from_iter(table.partition_by.iter().map(|field| field.value.to_string())),
    })
}

fn digest_of_entry(spec: &OperatorSpec) -> Result<String, Diagnostic> {
    let code = match &spec.code.value {
        Code::BuiltIn(name) => name.clone(),
        Code::File(path) => sha256_of(&read_component(path).map_err(|error| error.at(&spec.code.place))?),
    };
    Ok(digest(json!([code, spec.settings])))
}

pub(super) fn sha256_of(bytes: &[u8]) -> String {
    format!("{:x}", Sha256::digest(bytes))
}

fn digest(mut value: Value) -> String {
    value.sort_all_objects();
    sha256_of(value.to_string().as_bytes())[..32].into()
}

/// The name of an enum's case.
fn word(case: impl Debug) -> Value {
    String::from_iter(format!("{case:?}").to_lowercase().chars().take_while(char::is_ascii_alphabetic)).into()
}

fn millis(span: Duration) -> u64 {
    span.as_millis() as u64
}

fn values(names: &[Placed<String>]) -> Vec<&str> {
    names.iter().map(|name| &*name.value).collect()
}

#[cfg(test)]
mod tests;
