//! Every setting of a pipeline file. The parser accepts no key that is not here, and the JSON Schema is made of these.

use super::{iceberg, source, steps};
use crate::DataType;
use crate::key::KeyGroup;
use crate::operator::Kind;
use Form::*;

#[derive(Clone, Copy)]
pub(super) struct Setting {
    pub name: &'static str,
    pub form: Form,
    pub summary: &'static str,
    pub required: bool,
}

/// What a value looks like.
#[derive(Clone, Copy)]
pub(super) enum Form {
    Text,
    Flag,
    Duration,
    Size,
    /// From the least to the most.
    Count(i64, i64),
    Word(&'static str),
    Choice(fn() -> Vec<&'static str>),
    Either(&'static Form, &'static Form),
    OneOrMany(&'static Form),
    /// The same, where a list is not empty and has no item twice.
    OneOrMore(&'static Form),
    /// A table whose keys the user chooses.
    Named(&'static Form),
    /// A table that is passed on as it is.
    Properties,
    Table(&'static [&'static [Setting]]),
    /// A table with these settings, and those of its `type`.
    Typed(&'static [Setting], &'static [(&'static str, &'static [Setting])]),
    Operator(Kind),
}

const fn may(name: &'static str, form: Form, summary: &'static str) -> Setting {
    Setting { name, form, summary, required: false }
}

const fn must(name: &'static str, form: Form, summary: &'static str) -> Setting {
    Setting { name, form, summary, required: true }
}

fn names<T>(choices: &[(&'static str, T)]) -> Vec<&'static str> {
    choices.iter().map(|(name, _)| *name).collect()
}

/// A file that extends another may leave out any of these, and any part of a source.
pub(super) const FILE: &[Setting] = &[
    may("name", Text, "Names the state folder and the consumer group."),
    may("extends", Text, "A pipeline file whose sources, steps and sinks this one replaces or adds to."),
    may("source", Typed(ANY_SOURCE, SOURCES), "Where records come from: the source named `source`."),
    may(
        "sources",
        Named(&Typed(ANY_SOURCE, SOURCES)),
        "Several sources. They share one set of names with the steps.",
    ),
    may(
        "steps",
        Named(&Table(&[ANY_STEP, KEYED_STEP, WINDOW_STEP])),
        "The steps. State belongs to a step's name.",
    ),
    may("sinks", Named(&Typed(ANY_SINK, SINKS)), "Where rows go."),
    may("cluster", Table(&[CLUSTER]), "Daemons with the same pipeline share its work."),
];

pub(super) const CLUSTER: &[Setting] = &[
    must(
        "partitions",
        Count(1, KeyGroup::COUNT as i64),
        "Into how many parts keyed state is split. It cannot change.",
    ),
    may(
        "replication",
        Count(1, i16::MAX as i64),
        "The copies of each internal topic. By default the brokers'.",
    ),
    may(
        "session_timeout",
        Duration,
        "How long a member may be silent before its work moves. By default 30s.",
    ),
];

pub(super) const SOURCES: &[(&str, &[Setting])] = &[("file", FILE_SOURCE), ("kafka", KAFKA_SOURCE)];

pub(super) const ANY_SOURCE: &[Setting] = &[
    may("type", Choice(|| names(SOURCES)), "What to read."),
    may(
        "format",
        Choice(|| names(&source::FORMATS)),
        "By default a file's extension says, or else it is JSON.",
    ),
    may("explode", Text, "A list, each of whose elements becomes one record."),
    may("decimal", Choice(|| names(&source::DECIMAL_MARKS)), "The decimal mark of numbers that are text."),
    may("fields", Named(&Either(&DATA_TYPE, &Table(&[FIELD]))), "The columns to decode. Others are skipped."),
    may("watermark", Table(&[WATERMARK]), "How event time advances. Without it, records have none."),
];

pub(super) const FILE_SOURCE: &[Setting] = &[
    must("path", Text, "A file, or a folder with one partition for each file."),
    may("encoding", Text, "The text's encoding, where it is not UTF-8."),
];

const BROKERS: Setting = must("brokers", Text, "HOST:PORT, with commas between several.");
const KAFKA_PROPERTIES: Setting = may("properties", Properties, "Passed to librdkafka.");

pub(super) const KAFKA_SOURCE: &[Setting] = &[
    BROKERS,
    must("topic", OneOrMore(&Text), "A topic's name, or a list of them."),
    may("start", Text, "Where to begin with no state: earliest, latest or a time."),
    may("end", Text, "Where to stop: latest or a time. The source is then a finite input."),
    KAFKA_PROPERTIES,
    may("registry", Either(&Text, &Table(&[REGISTRY])), "The schema registry of an Avro topic."),
];

pub(super) const REGISTRY: &[Setting] = &[
    must("url", Text, "Its address."),
    may("username", Text, "For basic authentication."),
    may("password", Text, "For basic authentication."),
    may("token", Text, "A bearer token."),
    may("ca_file", Text, "The certificates to trust, as PEM."),
];

const DATA_TYPE: Form = Choice(|| DataType::ALL.map(DataType::name).into());

pub(super) const FIELD: &[Setting] = &[
    must("type", DATA_TYPE, "The column's type."),
    may("from", Text, "Its name in the input. `a.b` leads into an object, and `a[0]` into a list."),
    may("optional", Flag, "A record without it has a null, instead of being a dead letter."),
    may("format", Text, "A strftime pattern for a timestamp or a date."),
    may("zone", Text, "The zone of a timestamp that names none. By default UTC."),
    may(
        "unit",
        Choice(|| names(&source::UNITS)),
        "What a number counts since 1970. By default ms; a date takes only d.",
    ),
];

const DURATION_OR_OFF: Form = Either(&Duration, &Word("off"));

pub(super) const WATERMARK: &[Setting] = &[
    must("field", Text, "The timestamp that holds event time."),
    may("delay", Duration, "How far out of order records may come."),
    may(
        "idle",
        DURATION_OR_OFF,
        "How long a partition that is read to its end may be silent and hold time back.",
    ),
    may("advance_when_idle", Flag, "Whether time goes on while all partitions are idle."),
    may("max_ahead", DURATION_OR_OFF, "A record that is further past now is a dead letter."),
];

pub(super) const ANY_STEP: &[Setting] = &[
    may(
        "input",
        OneOrMore(&Text),
        "A source or a step, or a list of them for their union. By default the only source.",
    ),
    may("transform", Operator(Kind::Transform), "Turns each row into none, one or many."),
    may("limits", Table(&[LIMITS]), "What each of its operators may use."),
    may("on_error", Choice(|| names(&steps::ON_ERROR)), "What an operator's fault leads to."),
    may("parallelism", Count(1, KeyGroup::COUNT as i64), "The most workers that it uses."),
];

pub(super) const KEYED_STEP: &[Setting] = &[
    may("key", OneOrMany(&Text), "The key columns. With none there is one group."),
    may("time", Choice(|| names(&steps::TIME)), "Whether it goes by event time, or by the clock at arrival."),
    may("ttl", Duration, "How long a key's state outlives its latest record. It clears no open time window."),
    may("process", Operator(Kind::Process), "Handles each key's rows and timers, with state of its own."),
];

pub(super) const WINDOW_STEP: &[Setting] = &[
    may("window", Operator(Kind::Window), "Decides which windows a row belongs to."),
    may("aggregate", OneOrMany(&Operator(Kind::Aggregate)), "Folds a window's rows into one."),
    may("allowed_lateness", Duration, "How long a window that has fired still takes records."),
    may("emit", Choice(|| names(&steps::emit_modes(Default::default()))), "When a window's row comes out."),
    may("emit_every", Duration, "The time between rows, where `emit` is updates or complete."),
];

pub(super) const LIMITS: &[Setting] = &[
    may("memory", Size, "An instance's memory."),
    may("call", Duration, "The time for one call."),
    may("configure", Duration, "The time for starting and configuring an instance."),
    may("accumulator", Size, "The size of one accumulator."),
    may("windows", Count(1, u32::MAX as i64), "The windows that one record may be in."),
];

/// All its other keys are the operator's settings.
pub(super) const OPERATOR: &[Setting] = &[
    must("use", Text, "A built-in's name, or the path of a .wasm file."),
    may("name", Text, "Names the entry, as in `mullion swap STEP.NAME`."),
    may("prefix", Text, "Goes before the name of each column that it writes."),
];

pub(super) const SINKS: &[(&str, &[Setting])] = &[
    ("file", FILE_SINK),
    ("stdout", &[]),
    ("kafka", KAFKA_SINK),
    ("redis", REDIS_SINK),
    ("iceberg", ICEBERG_SINK),
];

pub(super) const ANY_SINK: &[Setting] = &[
    must("input", Text, "What it takes: SOURCE, STEP, STEP.late or dead-letters."),
    must("type", Choice(|| names(SINKS)), "Where the rows go."),
];

const FILE_SINK: &[Setting] = &[must("path", Text, "A JSON Lines file.")];

const KAFKA_SINK: &[Setting] = &[BROKERS, must("topic", Text, "The topic's name."), KAFKA_PROPERTIES];

const REDIS_SINK: &[Setting] = &[
    must("url", Text, "The server."),
    must("key", Text, "The hash's key, with {column} for a column's value."),
    may("ttl", Duration, "How long a hash lives after its last write."),
];

const ICEBERG_SINK: &[Setting] = &[
    must("table", Text, "NAMESPACE.TABLE."),
    may("warehouse", Text, "Where new tables go: a folder or an s3:// address."),
    may("catalog", Text, "A SQLite file, or the address of a PostgreSQL database or a REST catalog."),
    may("catalog_name", Text, "Tells the catalogs in one SQL database apart."),
    may("properties", Properties, "For the catalog's client and the storage's."),
    may("table_properties", Properties, "Set on the table when it is created."),
    may("primary_key", OneOrMany(&Text), "The columns that identify a row."),
    may(
        "partition_by",
        OneOrMany(&Text),
        "Columns, or transforms such as day(COLUMN) and bucket(16, COLUMN).",
    ),
    may("columns", OneOrMany(&Text), "Write only these columns of the input."),
    may("omit", OneOrMany(&Text), "Write all columns of the input but these."),
    may("copy", Named(&Text), "Further columns, each with the column that it repeats."),
    may(
        "types",
        Named(&Choice(|| names(&iceberg::COLUMN_TYPES))),
        "Columns of another type than the usual one.",
    ),
    may("written_at", Text, "A further column, with the time of writing."),
    may(
        "window_end",
        Choice(|| names(&iceberg::ENDS)),
        "With inclusive, it is the window's last millisecond.",
    ),
    may("commit_every", Duration, "The time between commits."),
    may("file_size", Size, "The size at which a data file is full."),
    may(
        "upkeep",
        Either(&Flag, &Table(&[UPKEEP])),
        "Compaction and expiry; false leaves them to another system.",
    ),
];

pub(super) const UPKEEP: &[Setting] = &[
    may("keep_snapshots", Count(1, i64::MAX), "The newest snapshots, which never expire."),
    may("keep_for", Duration, "No snapshot expires before it is this old."),
    may("compact_at", Count(2, i64::MAX), "How many small files of like size in a partition are merged."),
];
