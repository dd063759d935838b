//! The pipeline file, parsed. Paths are resolved and `${VAR}` and `extends` are applied.

mod differences;
pub mod iceberg;
mod parse;
mod quantity;
mod step;

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use parse::{BuiltInOperator, Environment, Overrides, json_schema};
pub use quantity::{parse_duration, parse_size};
pub use step::{Code, Emit, OnError, OperatorSpec, ProcessStep, Step, StepKind, TimeBase, WindowStep};

use crate::{DataType, Field, Place, Places, Schema, Shape, Timestamp};

/// The name of the source that `[source]` declares.
pub const DEFAULT_SOURCE: &str = "source";

/// A value, and where the file says it. Two are equal where their values are.
#[derive(Clone, Debug, Default)]
pub struct Placed<T> {
    /// The value.
    pub value: T,
    /// Where it stands.
    pub place: Place,
}

impl<T: PartialEq> PartialEq for Placed<T> {
    fn eq(&self, other: &Self) -> bool {
        self.value == other.value
    }
}

/// A whole pipeline.
#[derive(Clone, Debug)]
pub struct Pipeline {
    /// Names its state folder and its consumer group.
    pub name: String,
    /// Where records come from, in the file's order. A file declares at least one.
    pub sources: Vec<SourceSpec>,
    /// In an order in which each step follows all its inputs.
    pub steps: Vec<Step>,
    /// Where rows go.
    pub sinks: Vec<SinkSpec>,
    /// Present where several machines share the work.
    pub cluster: Option<ClusterSpec>,
}

impl Pipeline {
    /// The source with this name.
    pub fn source(&self, name: &str) -> Option<&SourceSpec> {
        self.sources.iter().find(|source| source.name == name)
    }

    /// The streams of the sources and steps that no step reads.
    pub fn last_streams(&self) -> impl Iterator<Item = Stream> {
        let of_steps = self.steps.iter().map(|step| Stream::Step(step.name.clone()));
        let streams = self.sources.iter().map(SourceSpec::stream).chain(of_steps);
        streams.filter(|stream| !self.steps.iter().any(|step| step.reads(stream)))
    }

    /// Whether any source reads Kafka.
    pub fn reads_kafka(&self) -> bool {
        self.sources.iter().any(|source| matches!(source.input.value, Input::Kafka { .. }))
    }
}

/// `[cluster]`.
#[derive(Clone, Debug, PartialEq)]
pub struct ClusterSpec {
    /// Into how many parts each keyed step's state is split.
    pub partitions: usize,
    /// The copies of each internal topic, where that is not the brokers' default.
    pub replication: Option<i32>,
    /// How long a member may be silent before its work moves.
    pub session_timeout: Duration,
}

/// Rows that a step or a sink can read.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Stream {
    /// A source's decoded records.
    Source(String),
    /// A step's rows.
    Step(String),
    /// The rows that came too late for a step. Only a sink reads them.
    Late(String),
    /// What any source or step gave up. Only a sink reads them.
    DeadLetters,
}

impl fmt::Display for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Source(name) | Self::Step(name) => f.write_str(name),
            Self::Late(step) => write!(f, "{step}.late"),
            Self::DeadLetters => f.write_str("dead-letters"),
        }
    }
}

/// `[sources.NAME]`, or `[source]`.
#[derive(Clone, Debug)]
pub struct SourceSpec {
    /// Its positions are stored under this name, which no step has.
    pub name: String,
    /// Where its table starts.
    pub place: Place,
    /// What to read.
    pub input: Placed<Input>,
    /// Absent where it follows from a file's extension, or is JSON.
    pub format: Option<Format>,
    /// The path of a list, each of whose elements is a record.
    pub explode: Option<String>,
    /// What stands before the decimals of a number that is given as text.
    pub decimal: Option<DecimalMark>,
    /// The name of a text file's encoding.
    pub encoding: Option<Placed<String>>,
    /// Where the schemas of a topic's Avro are.
    pub registry: Option<RegistrySpec>,
    /// The fields to decode, in order.
    pub fields: Vec<SourceField>,
    /// How event time advances. Absent where the records have none.
    pub watermark: Option<WatermarkSpec>,
}

impl SourceSpec {
    /// Its decoded records.
    pub fn stream(&self) -> Stream {
        Stream::Source(self.name.clone())
    }

    /// Its table in the file, for messages: `source` or `sources.NAME`.
    pub fn table(&self) -> String {
        Self::table_of(&self.name)
    }

    fn table_of(name: &str) -> String {
        if name == DEFAULT_SOURCE { name.into() } else { format!("sources.{name}") }
    }

    /// Whether a stored position of this name, such as `events/3` or `0.jsonl`, is in what it reads. For a folder,
    /// it looks whether the file is there.
    pub fn reads_partition(&self, name: &str) -> bool {
        match &self.input.value {
            Input::File(folder) if folder.is_dir() => folder.join(name).is_file(),
            Input::File(path) => {
                path.file_name().is_some_and(|file| partition_of_file(file.as_ref()) == name)
            }
            Input::Stdin => name == STDIN_PARTITION,
            Input::Kafka { topics, .. } => name.rsplit_once('/').is_some_and(|(topic, number)| {
                number.parse::<u32>().is_ok() && topics.iter().any(|own| own.topic == topic)
            }),
        }
    }

    /// Whether it reads topics with no `end`.
    pub fn is_endless(&self) -> bool {
        matches!(self.input.value, Input::Kafka { end: None, .. })
    }

    /// The columns of the decoded records.
    pub fn schema(&self) -> Schema {
        self.shape().schema
    }

    /// What its rows are like.
    pub fn shape(&self) -> Shape {
        let schema = self.fields.iter().map(|field| Field::new(&field.name, field.data_type)).collect();
        Shape { schema, ..Shape::default() }
    }
}

/// The name of standard input's one partition.
pub const STDIN_PARTITION: &str = "stdin";

/// The name of the partition of a file, by its path within the input. One that is not UTF-8 is escaped.
pub fn partition_of_file(path: &Path) -> String {
    path.to_str()
        .map_or_else(|| path.as_os_str().as_encoded_bytes().escape_ascii().to_string(), str::to_owned)
}

/// What a source reads.
#[derive(Clone, Debug)]
pub enum Input {
    /// A file, or a folder with one partition for each file.
    File(PathBuf),
    /// Standard input.
    Stdin,
    /// Kafka topics.
    Kafka {
        /// At least one. All have the same brokers and properties.
        topics: Vec<KafkaTopic>,
        /// Where to begin when there is no state.
        start: KafkaStart,
        /// Where to stop. With it, the input is finite.
        end: Option<KafkaEnd>,
    },
}

/// A Kafka topic, and how to reach it.
#[derive(Clone, Debug, Default)]
pub struct KafkaTopic {
    /// `host:port`, with commas between several.
    pub brokers: String,
    /// The topic's name.
    pub topic: String,
    /// Passed to librdkafka.
    pub properties: BTreeMap<String, Secret>,
    /// Where the file says all this.
    pub places: Places,
}

/// Where to begin in a topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KafkaStart {
    /// At the oldest message.
    Earliest,
    /// After the newest message.
    Latest,
    /// At the first message with this timestamp or a later one.
    At(Timestamp),
}

/// Where to stop in a topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KafkaEnd {
    /// After the message that is the newest when the source opens.
    Latest,
    /// Before the first message with this timestamp or a later one.
    At(Timestamp),
}

/// Text that may hold a password, and so does not print.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("***")
    }
}

/// How records are encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// One JSON object for each line or message.
    Json,
    /// Comma-separated values under a header.
    Csv,
    /// A container file, or messages in Confluent's framing.
    Avro,
}

/// What stands before the decimals of a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecimalMark {
    /// `1,234.5`
    Point,
    /// `1.234,5`
    Comma,
}

/// A schema registry, and how to reach it.
#[derive(Clone, Debug, PartialEq)]
pub struct RegistrySpec {
    /// With commas between several. Each may hold a user and a password.
    pub url: Placed<Secret>,
    /// Takes the place of any in the URL.
    pub login: Option<Login>,
    /// PEM, to trust in place of the system's certificates.
    pub ca_certificates: Option<Placed<String>>,
}

/// How a client proves who it is.
#[derive(Clone, Debug, PartialEq)]
pub enum Login {
    /// HTTP's basic authentication.
    Password {
        /// The user, or an API key.
        username: String,
        /// Its secret.
        password: Secret,
    },
    /// A bearer token.
    Token(Secret),
}

/// An entry of a source's `fields`.
#[derive(Clone, Debug, PartialEq)]
pub struct SourceField {
    /// The column's name.
    pub name: String,
    /// The column's type.
    pub data_type: DataType,
    /// Its name in the input. `a.b` leads into an object, and `a[0]` into a list.
    pub from: String,
    /// A record without it has a null, instead of being a dead letter.
    pub optional: bool,
    /// A strftime pattern for a timestamp or a date.
    pub format: Option<String>,
    /// The zone of a timestamp that names none.
    pub zone: Option<String>,
    /// The unit of a timestamp or a date that is a number.
    pub unit: TimeUnit,
}

impl SourceField {
    /// Its path within an element of a list, where it lies in one. That is empty for the element itself.
    pub fn path_within(&self, list: &str) -> Option<&str> {
        path_within(&self.from, list)
    }
}

/// What is left of a path after `start`, which must be whole steps of it: `b[0]` of `a.b[0]`, and then `[0]`.
pub fn path_within<'a>(path: &'a str, start: &str) -> Option<&'a str> {
    let rest = path.strip_prefix(start)?;
    match rest.as_bytes() {
        [] | [b'[', b'0'..=b'9', ..] => Some(rest),
        _ => rest.strip_prefix('.'),
    }
}

/// The unit of a timestamp or a date that is a number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TimeUnit {
    /// `d`
    Days,
    /// `s`
    Seconds,
    /// `ms`
    #[default]
    Millis,
    /// `us`
    Micros,
    /// `ns`
    Nanos,
}

/// A source's `watermark`, with the defaults of the source's type filled in.
#[derive(Clone, Debug, PartialEq)]
pub struct WatermarkSpec {
    /// The source field that holds event time: a timestamp that is not optional.
    pub field: String,
    /// How far out of order records may come.
    pub delay: Duration,
    /// How long a partition that is read to its end may be silent and still hold the watermark.
    pub idle: Option<Duration>,
    /// Whether time goes on while all partitions are idle.
    pub advance_when_idle: bool,
    /// How far past now a record may be.
    pub max_ahead: Option<Duration>,
}

/// `[sinks.NAME]`.
#[derive(Clone, Debug)]
pub struct SinkSpec {
    /// Identifies it in checkpoints.
    pub name: String,
    /// What it takes, which exists.
    pub input: Placed<Stream>,
    /// Where the rows go.
    pub output: Placed<Output>,
}

impl SinkSpec {
    /// A sink that no file declares. Its name, `OWNER.STREAM`, cannot be that of a declared one.
    pub fn implied(owner: &str, input: Stream, output: Output) -> Self {
        Self {
            name: format!("{owner}.{input}"),
            input: Placed { value: input, place: Place::default() },
            output: Placed { value: output, place: Place::default() },
        }
    }

    /// An [implied](Self::implied) sink that writes `STREAM.jsonl` in a folder.
    pub fn file_in(folder: &Path, owner: &str, input: Stream) -> Self {
        let path = folder.join(format!("{input}.jsonl"));
        Self::implied(owner, input, Output::File(path))
    }

    /// Whether no file declares it.
    pub fn is_implied(&self) -> bool {
        self.name.contains('.')
    }

    /// Whether this is the name of a sink that `--output` implies.
    pub fn is_output(name: &str) -> bool {
        name.starts_with("output.")
    }
}

/// Where a sink's rows go.
#[derive(Clone, Debug)]
pub enum Output {
    /// A JSON Lines file.
    File(PathBuf),
    /// Standard output: a table on a terminal, and otherwise JSON Lines.
    Stdout,
    /// A Kafka topic.
    Kafka(KafkaTopic),
    /// Redis hashes.
    Redis {
        /// The server.
        url: Secret,
        /// The hash's key, with `{column}` for a column's value.
        key: Placed<String>,
        /// How long a hash lives after its last write.
        ttl: Option<Duration>,
    },
    /// An Iceberg table.
    Iceberg(Box<iceberg::IcebergTable>),
}

impl Output {
    /// Its `type`.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::File(_) => "file",
            Self::Stdout => "stdout",
            Self::Kafka(_) => "kafka",
            Self::Redis { .. } => "redis",
            Self::Iceberg(_) => "iceberg",
        }
    }
}
