//! Compares two versions of a pipeline, and names the settings that differ.
//!
//! It compares parsed values, so neither a value's place nor its spelling counts, and a variable's value does. Each
//! struct is taken apart in full, so that a new setting does not compile until it is compared.

use std::collections::BTreeSet;
use std::path::{Component, Path};

use super::iceberg::{Columns, IcebergTable};
use super::{
    Format, Input, KafkaTopic, Output, Pipeline, SinkSpec, SourceField, SourceSpec, Step, StepKind,
    WatermarkSpec, WindowStep,
};
use crate::operator::Kind;

/// The settings of a source that say what to make of a record, and not which records to fetch.
const DECODING: [&str; 4] = ["fields", "watermark", "explode", "decimal"];

/// The names of the settings that differ so far.
#[derive(Default)]
struct Differences(Vec<String>);

impl Differences {
    fn compare<T: PartialEq>(&mut self, name: &str, old: T, new: T) {
        if old != new {
            self.add(name);
        }
    }

    fn add(&mut self, name: &str) {
        self.0.push(name.into());
    }

    fn paths(&mut self, old: &Path, new: &Path) {
        let matters = |part: &Component<'_>| *part != Component::CurDir;
        if old.components().filter(matters).ne(new.components().filter(matters)) {
            self.add("path");
        }
    }

    /// The order of a source's topics means nothing, and all have the brokers and properties of the first.
    fn topics(&mut self, old: &[KafkaTopic], new: &[KafkaTopic]) {
        let names = |topics: &[KafkaTopic]| BTreeSet::from_iter(topics.iter().map(|it| it.topic.clone()));
        self.compare("topic", names(old), names(new));
        if let Some((KafkaTopic { brokers, properties, topic: _, places: _ }, new)) =
            old.first().zip(new.first())
        {
            self.compare("brokers", brokers, &new.brokers);
            self.compare("properties", properties, &new.properties);
        }
    }

    fn inputs(&mut self, old: &Input, new: &Input) {
        match (old, new) {
            (Input::File(old), Input::File(new)) => self.paths(old, new),
            (Input::Stdin, Input::Stdin) => {}
            (
                Input::Kafka { topics, start, end },
                Input::Kafka { topics: new_topics, start: new_start, end: new_end },
            ) => {
                self.topics(topics, new_topics);
                self.compare("start", start, new_start);
                self.compare("end", end, new_end);
            }
            (Input::File(_) | Input::Stdin | Input::Kafka { .. }, _) => self.add("type"),
        }
    }

    fn fields(&mut self, old: &[SourceField], new: &[SourceField]) {
        for name in BTreeSet::from_iter(old.iter().chain(new).map(|field| &field.name)) {
            let is_it = |field: &&SourceField| field.name == *name;
            self.compare(&format!("fields.{name}"), old.iter().find(is_it), new.iter().find(is_it));
        }
        // The order of those that both have is the order of the columns.
        let shared = |own: &[SourceField], others: &[SourceField]| {
            let names = own.iter().map(|field| field.name.clone());
            Vec::from_iter(names.filter(|name| others.iter().any(|other| other.name == *name)))
        };
        self.compare("fields", shared(old, new), shared(new, old));
    }

    fn watermarks(&mut self, old: &WatermarkSpec, new: &WatermarkSpec) {
        let WatermarkSpec { field, delay, idle, advance_when_idle, max_ahead } = old;
        self.compare("watermark.field", field, &new.field);
        self.compare("watermark.delay", delay, &new.delay);
        self.compare("watermark.idle", idle, &new.idle);
        self.compare("watermark.advance_when_idle", advance_when_idle, &new.advance_when_idle);
        self.compare("watermark.max_ahead", max_ahead, &new.max_ahead);
    }

    fn windows(&mut self, old: &WindowStep, new: &WindowStep) {
        let WindowStep { allowed_lateness, emit, key: _, window: _, aggregates: _ } = old;
        self.compare("allowed_lateness", allowed_lateness, &new.allowed_lateness);
        self.compare("emit", std::mem::discriminant(emit), std::mem::discriminant(&new.emit));
        if let Some((old, new)) = emit.every().zip(new.emit.every()) {
            self.compare("emit_every", old, new);
        }
    }

    fn tables(&mut self, old: &IcebergTable, new: &IcebergTable) {
        let IcebergTable {
            catalog,
            catalog_name,
            warehouse,
            namespace,
            name,
            properties,
            table_properties,
            columns: Columns { only, omit, copies, types, written_at, inclusive_end },
            primary_key,
            partition_by,
            commit_every,
            upkeep,
            file_size,
            places: _,
        } = old;
        self.compare("table", (namespace, name), (&new.namespace, &new.name));
        self.compare("warehouse", warehouse, &new.warehouse);
        self.compare("catalog", catalog, &new.catalog);
        self.compare("catalog_name", catalog_name, &new.catalog_name);
        self.compare("properties", properties, &new.properties);
        self.compare("table_properties", table_properties, &new.table_properties);
        self.compare("primary_key", primary_key, &new.primary_key);
        self.compare("partition_by", partition_by, &new.partition_by);
        self.compare("columns", only, &new.columns.only);
        self.compare("omit", omit, &new.columns.omit);
        self.compare("copy", copies, &new.columns.copies);
        self.compare("types", types, &new.columns.types);
        self.compare("written_at", written_at, &new.columns.written_at);
        self.compare("window_end", inclusive_end, &new.columns.inclusive_end);
        self.compare("commit_every", commit_every, &new.commit_every);
        self.compare("file_size", file_size, &new.file_size);
        self.compare("upkeep", upkeep, &new.upkeep);
    }
}

impl SourceSpec {
    /// The settings that differ, such as `topic`, `fields.price` and `watermark.delay`. The name is not a setting.
    pub fn differences(&self, other: &Self) -> Vec<String> {
        let Self {
            input,
            explode,
            decimal,
            encoding,
            registry,
            fields,
            watermark,
            format: _,
            name: _,
            place: _,
        } = self;
        let mut found = Differences::default();
        found.inputs(&input.value, &other.input.value);
        found.compare("format", self.known_format(), other.known_format());
        found.compare("explode", explode, &other.explode);
        found.compare("decimal", decimal, &other.decimal);
        found.compare("encoding", encoding, &other.encoding);
        found.compare("registry", registry, &other.registry);
        found.fields(fields, &other.fields);
        match (watermark, &other.watermark) {
            (Some(old), Some(new)) => found.watermarks(old, new),
            (old, new) => found.compare("watermark", old.is_some(), new.is_some()),
        }
        found.0
    }

    /// Whether both fetch the same records, and differ at most in how they decode and time them.
    pub fn reads_the_same(&self, other: &Self) -> bool {
        self.differences(other).iter().all(|setting| DECODING.contains(&outermost(setting)))
    }

    /// Absent where each file's extension decides.
    fn known_format(&self) -> Option<Format> {
        match self.input.value {
            Input::File(_) => self.format,
            Input::Stdin | Input::Kafka { .. } => self.format.or(Some(Format::Json)),
        }
    }
}

impl Step {
    /// The settings that differ, such as `input`, `key` and `emit`. The operators are not compared.
    pub fn differences(&self, other: &Self) -> Vec<String> {
        let Self { inputs, is_union, kind, limits, on_error, time, ttl, parallelism, name: _, place: _ } =
            self;
        let mut found = Differences::default();
        found.compare("input", (inputs, is_union), (&other.inputs, &other.is_union));
        found.compare("key", self.key().unwrap_or_default(), other.key().unwrap_or_default());
        if let (StepKind::Window(old), StepKind::Window(new)) = (kind, &other.kind) {
            found.windows(old, new);
        }
        found.compare("time", time, &other.time);
        found.compare("ttl", ttl, &other.ttl);
        found.compare("limits", limits, &other.limits);
        found.compare("on_error", on_error, &other.on_error);
        found.compare("parallelism", parallelism, &other.parallelism);
        found.0
    }

    /// The same, and the kinds of operator whose number or prefixes differ: all that a swap cannot change.
    fn differences_beyond_swaps(&self, other: &Self) -> Vec<String> {
        let mut found = Differences(self.differences(other));
        for kind in [Kind::Transform, Kind::Window, Kind::Aggregate, Kind::Process] {
            let prefixes = |step: &Self| {
                let of_kind = step.operators().into_iter().filter(|(own, _)| *own == kind);
                Vec::from_iter(of_kind.map(|(_, operator)| operator.prefix.clone()))
            };
            found.compare(&kind.to_string(), prefixes(self), prefixes(other));
        }
        found.0
    }
}

impl SinkSpec {
    /// The settings that differ, such as `input`, `type` and `url`.
    pub fn differences(&self, other: &Self) -> Vec<String> {
        let Self { input, output, name: _ } = self;
        let mut found = Differences::default();
        found.compare("input", input, &other.input);
        match (&output.value, &other.output.value) {
            (Output::File(old), Output::File(new)) => found.paths(old, new),
            (Output::Stdout, Output::Stdout) => {}
            (Output::Kafka(old), Output::Kafka(new)) => {
                found.topics(std::slice::from_ref(old), std::slice::from_ref(new));
            }
            (Output::Redis { url, key, ttl }, Output::Redis { url: new_url, key: new_key, ttl: new_ttl }) => {
                found.compare("url", url, new_url);
                found.compare("key", key, new_key);
                found.compare("ttl", ttl, new_ttl);
            }
            (Output::Iceberg(old), Output::Iceberg(new)) => found.tables(old, new),
            (
                Output::File(_)
                | Output::Stdout
                | Output::Kafka(_)
                | Output::Redis { .. }
                | Output::Iceberg(_),
                _,
            ) => {
                found.add("type");
            }
        }
        found.0
    }
}

impl Pipeline {
    /// All that differs and that no swap can change, by dotted name and in order: `sinks.out`, `source.watermark`,
    /// `steps.daily.key`. Implied sinks are left out, since they follow from the rest.
    pub fn differences(&self, other: &Self) -> Vec<String> {
        let Self { name, sources, steps, sinks, cluster } = self;
        let mut found = Differences::default();
        found.compare("name", name, &other.name);
        found.compare("cluster", cluster, &other.cluster);
        for (table, both) in paired(sources, &other.sources, SourceSpec::table) {
            let settings = both.map(|(old, new)| old.differences(new));
            found.0.extend(within(&table, settings));
        }
        for (table, both) in paired(steps, &other.steps, |step| format!("steps.{}", step.name)) {
            let settings = both.map(|(old, new)| old.differences_beyond_swaps(new));
            found.0.extend(within(&table, settings));
        }
        let declared =
            |sinks: &[SinkSpec]| Vec::from_iter(sinks.iter().filter(|it| !it.is_implied()).cloned());
        let (old, new) = (declared(sinks), declared(&other.sinks));
        for (table, both) in paired(&old, &new, |sink| format!("sinks.{}", sink.name)) {
            if both.is_none_or(|(old, new)| !old.differences(new).is_empty()) {
                found.add(&table);
            }
        }
        found.0.sort();
        found.0.dedup();
        found.0
    }
}

/// Each table that either side has, with its two versions where both have it.
fn paired<'a, T>(
    old: &'a [T],
    new: &'a [T],
    table: fn(&T) -> String,
) -> Vec<(String, Option<(&'a T, &'a T)>)> {
    let pair = |name: String| {
        let find = |parts: &'a [T]| parts.iter().find(|part| table(part) == name);
        let both = find(old).zip(find(new));
        (name, both)
    };
    BTreeSet::from_iter(old.iter().chain(new).map(table)).into_iter().map(pair).collect()
}

/// The dotted names of a table's settings, or the table's own where only one side has it.
fn within(table: &str, settings: Option<Vec<String>>) -> Vec<String> {
    match settings {
        Some(settings) => settings.iter().map(|setting| format!("{table}.{}", outermost(setting))).collect(),
        None => vec![table.into()],
    }
}

/// `fields` of `fields.price`.
fn outermost(setting: &str) -> &str {
    setting.split_once('.').map_or(setting, |(outer, _)| outer)
}
