//! One source, with its fields and its watermark.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Result;
use super::known::{self, Setting};
use super::node::{Key, Node, Table, Value};
use crate::pipeline::{
    DecimalMark, Format, Input, KafkaEnd, KafkaStart, KafkaTopic, Login, Placed, RegistrySpec, Secret,
    SourceField, SourceSpec, TimeUnit, WatermarkSpec,
};
use crate::time::{Pattern, parse_iso};
use crate::zone::Zone;
use crate::{DataType, Diagnostic, Place};

/// The tables that say what records hold, wherever they come from.
const PARTS: [&str; 2] = ["fields", "watermark"];
pub(super) const FORMATS: [(&str, Format); 3] =
    [("json", Format::Json), ("csv", Format::Csv), ("avro", Format::Avro)];
pub(super) const DECIMAL_MARKS: [(&str, DecimalMark); 2] =
    [(".", DecimalMark::Point), (",", DecimalMark::Comma)];
pub(super) const UNITS: [(&str, TimeUnit); 5] = [
    ("d", TimeUnit::Days),
    ("s", TimeUnit::Seconds),
    ("ms", TimeUnit::Millis),
    ("us", TimeUnit::Micros),
    ("ns", TimeUnit::Nanos),
];
const TOPIC_EXAMPLE: &str = "topic = \"events\"";
const KAFKA_IDLE: Duration = Duration::from_secs(60);
const KAFKA_MAX_AHEAD: Duration = Duration::from_secs(3600);

/// Lays a source over the one that it extends. What it reads, its fields and its watermark are each replaced
/// whole, or else inherited.
pub(super) fn overlay<'a>(base: &Table<'a>, mut source: Table<'a>) -> Table<'a> {
    let is_part = |key: &Key| PARTS.contains(&key.value.as_str());
    let has_input = source.entries().any(|(key, _)| !is_part(key));
    for (key, node) in base.entries() {
        if source.get(&key.value).is_none() && (is_part(key) || !has_input) {
            source.set(key, node);
        }
    }
    source
}

pub(super) fn parse(node: &Node<'_>, replacement: Option<&Input>) -> Result<SourceSpec> {
    let table = &node.table()?;
    allow(table, &[known::FILE_SOURCE, known::KAFKA_SOURCE].concat())?;
    let (input, format) = match replacement {
        Some(input) => (Placed { value: input.clone(), place: Place::default() }, None),
        None => input(table)?,
    };
    let header = SourceSpec::table_of(&node.key);
    let example = format!("[{header}.fields], with a line such as time = \"timestamp\"");
    let fields = table.require("fields", &example)?.table()?;
    let fields = fields.entries().map(|(key, node)| field(key, node)).collect::<Result<Vec<_>>>()?;
    let watermark = table.optional("watermark", |node| {
        let time = node.table()?;
        let mut watermark = watermark(&time, &fields, &input.value)?;
        if let Some(advance) = time.get("advance_when_idle")
            && watermark.advance_when_idle
            && watermark.idle.is_none()
        {
            if replacement.is_none() {
                return Err(advance
                    .error("without `idle`, no partition is ever idle")
                    .help("add idle = \"1m\""));
            }
            watermark.advance_when_idle = false;
        }
        Ok(watermark)
    })?;
    Ok(SourceSpec {
        name: node.key.clone(),
        place: node.place.clone(),
        explode: table.optional("explode", |node| explode(node, format, &fields))?,
        decimal: table.optional("decimal", |node| node.choice("decimal mark", &DECIMAL_MARKS))?,
        encoding: table.optional("encoding", |node| Ok(node.placed(node.text()?)))?,
        registry: if matches!(input.value, Input::Kafka { .. }) { registry(table, format)? } else { None },
        input,
        format,
        fields,
        watermark,
    })
}

fn explode(node: &Node<'_>, format: Option<Format>, fields: &[SourceField]) -> Result<String> {
    let list = node.text()?;
    if format == Some(Format::Csv) {
        return Err(node.error("CSV has no lists to explode").help("remove `explode`, or read JSON or Avro"));
    }
    if fields.iter().all(|field| field.path_within(&list).is_none()) {
        let help = format!("give a field a path into it, such as from = \"{}.value\"", node.written());
        return Err(node.error("no field reads from the elements of this list").help(help));
    }
    Ok(list)
}

/// Avro on a topic needs one, and no other format has a use for it.
fn registry(source: &Table<'_>, format: Option<Format>) -> Result<Option<RegistrySpec>> {
    if format != Some(Format::Avro) {
        let unused =
            |node: &Node<'_>| Err(node.error("only Avro has a registry").help("add format = \"avro\""));
        return source.optional("registry", unused);
    }
    let node =
        source.require("registry", "registry = \"http://localhost:8081\", which has the topic's schemas")?;
    let url = |node: &Node<'_>| Ok(node.placed(Secret(node.text()?)));
    if let Value::String(_) = node.value {
        return Ok(Some(RegistrySpec { url: url(node)?, login: None, ca_certificates: None }));
    }
    let table = node.table().map_err(|_| node.must_be("an address", "\"http://localhost:8081\""))?;
    table.allow(known::REGISTRY)?;
    let login = match (table.get("token"), table.get("username").or(table.get("password"))) {
        (None, None) => None,
        (Some(token), None) => Some(Login::Token(Secret(token.text()?))),
        (None, Some(_)) => Some(Login::Password {
            username: table.require("username", "username = \"${REGISTRY_USER}\"")?.text()?,
            password: Secret(table.require("password", "password = \"${REGISTRY_PASSWORD}\"")?.any_text()?),
        }),
        (Some(token), Some(_)) => {
            return Err(token
                .error("there are two ways to log in")
                .help("keep `token`, or `username` and `password`"));
        }
    };
    Ok(Some(RegistrySpec {
        url: url(table.require("url", "url = \"https://registry.example.com\"")?)?,
        login,
        ca_certificates: table.optional("ca_file", |node| Ok(node.placed(node.file_text()?)))?,
    }))
}

fn allow(table: &Table<'_>, settings: &[Setting]) -> Result<()> {
    table.allow(&[known::ANY_SOURCE, settings].concat())
}

fn input(table: &Table<'_>) -> Result<(Placed<Input>, Option<Format>)> {
    let kind = table.require("type", "type = \"file\" or type = \"kafka\"")?;
    allow(table, kind.choice("source type", known::SOURCES)?)?;
    let format = table.optional("format", |node| node.choice("format", &FORMATS))?;
    if kind.text()? == "file" {
        let path = table.require("path", "path = \"events.jsonl\"")?;
        return Ok((path.placed(Input::File(path.path()?)), format));
    }
    let start = table.optional("start", start)?.unwrap_or(KafkaStart::Earliest);
    let end = table.optional("end", |node| end(node, start))?;
    Ok((kind.placed(Input::Kafka { topics: topics(table)?, start, end }), format))
}

/// A source's `topic`, which is one or a list. Each has its own place.
fn topics(table: &Table<'_>) -> Result<Vec<KafkaTopic>> {
    let items = table.require("topic", TOPIC_EXAMPLE)?.distinct_texts("[\"events-eu\", \"events-us\"]")?;
    items.iter().map(|item| topic_named(table, item)).collect()
}

/// A sink's `topic`.
pub(super) fn topic(table: &Table<'_>) -> Result<KafkaTopic> {
    topic_named(table, table.require("topic", TOPIC_EXAMPLE)?)
}

fn topic_named(table: &Table<'_>, name: &Node<'_>) -> Result<KafkaTopic> {
    let brokers = table.require("brokers", "brokers = \"localhost:9092\"")?.text()?;
    let mut properties = BTreeMap::new();
    flatten("", &table.table_or_empty("properties")?, &mut properties)?;
    let mut places = table.places();
    places.insert("topic".into(), name.place.clone());
    Ok(KafkaTopic { brokers, topic: name.text()?, properties, places })
}

/// TOML reads `sasl.username = …` as nested tables, which librdkafka knows by their dotted name.
pub(super) fn flatten(
    prefix: &str,
    table: &Table<'_>,
    properties: &mut BTreeMap<String, Secret>,
) -> Result<()> {
    for (key, node) in table.entries() {
        let name = format!("{prefix}{}", key.value);
        let value = match &node.value {
            Value::Table(_) => {
                flatten(&format!("{name}."), &node.table()?, properties)?;
                continue;
            }
            Value::Integer(number) => number.to_string(),
            Value::Float(number) => number.to_string(),
            Value::Boolean(flag) => flag.to_string(),
            Value::String(_) | Value::List(_) => node.any_text()?,
        };
        if properties.insert(name.clone(), Secret(value)).is_some() {
            return Err(node
                .error(format!("the property `{name}` is set twice"))
                .help("remove one of the two"));
        }
    }
    Ok(())
}

fn start(node: &Node<'_>) -> Result<KafkaStart> {
    match node.text()?.as_str() {
        "earliest" => Ok(KafkaStart::Earliest),
        "latest" => Ok(KafkaStart::Latest),
        time => parse_iso(time)
            .map(KafkaStart::At)
            .ok_or_else(|| node.must_be("\"earliest\", \"latest\" or a time", "\"2024-01-01T00:00:00Z\"")),
    }
}

fn end(node: &Node<'_>, start: KafkaStart) -> Result<KafkaEnd> {
    let text = node.text()?;
    if text == "latest" {
        return Ok(KafkaEnd::Latest);
    }
    let time =
        parse_iso(&text).ok_or_else(|| node.must_be("\"latest\" or a time", "\"2024-02-01T00:00:00Z\""))?;
    if matches!(start, KafkaStart::At(start) if time <= start) {
        return Err(node
            .error("`end` is not after `start`, so there is nothing to read")
            .help("give a later time"));
    }
    Ok(KafkaEnd::At(time))
}

fn field(key: &Key, node: &Node<'_>) -> Result<SourceField> {
    let name = key.value.clone();
    if ["", "_op", "_partial"].contains(&name.as_str()) || name.contains(char::is_control) {
        let error = Diagnostic::new(format!("a column cannot be named {name:?}")).at(&key.place);
        return Err(error.help("choose another name, and give the input's name in `from`"));
    }
    let types = DataType::ALL.map(|data_type| (data_type.name(), data_type));
    let plain = |data_type| SourceField {
        name: name.clone(),
        data_type,
        from: name.clone(),
        optional: false,
        format: None,
        zone: None,
        unit: TimeUnit::default(),
    };
    if let Value::String(_) = node.value {
        return node.choice("type", &types).map(plain);
    }
    let table = node.table().map_err(|_| node.must_be("a type", "\"string\" or { type = \"string\" }"))?;
    table.allow(known::FIELD)?;
    let data_type = table.require("type", "type = \"string\"")?.choice("type", &types)?;
    let of_no_use: &[&str] = match data_type {
        DataType::Timestamp => &[],
        DataType::Date => &["zone"],
        _ => &["format", "zone", "unit"],
    };
    if let Some(node) = of_no_use.iter().find_map(|setting| table.get(setting)) {
        let message = format!("a field of type {data_type} takes no `{}`", node.key);
        return Err(node.error(message).help("remove it, or make the field a timestamp"));
    }
    let unit = table.optional("unit", |node| match node.choice("unit", &UNITS)? {
        unit if unit == TimeUnit::Days || data_type == DataType::Timestamp => Ok(unit),
        _ => Err(node.error("a date counts only days").help("write \"d\", or make the field a timestamp")),
    })?;
    Ok(SourceField {
        from: table.optional("from", Node::text)?.unwrap_or_else(|| name.clone()),
        optional: table.optional("optional", Node::flag)?.unwrap_or(false),
        format: table.optional("format", pattern)?,
        zone: table.optional("zone", zone)?,
        unit: unit.unwrap_or_default(),
        ..plain(data_type)
    })
}

fn pattern(node: &Node<'_>) -> Result<String> {
    let pattern = node.text()?;
    Pattern::new(&pattern).map_err(|error| error.at(&node.place))?;
    Ok(pattern)
}

fn zone(node: &Node<'_>) -> Result<String> {
    let name = node.text()?;
    Zone::named(&name).map_err(|error| error.at(&node.place))?;
    Ok(name)
}

fn watermark(table: &Table<'_>, fields: &[SourceField], input: &Input) -> Result<WatermarkSpec> {
    table.allow(known::WATERMARK)?;
    let node = table.require("field", "field = \"time\"")?;
    let choices: Vec<_> = fields.iter().map(|field| (field.name.as_str(), field)).collect();
    if choices.is_empty() {
        return Err(node.error("the source has no fields").help("declare this one among its `fields`"));
    }
    let field = node.choice("column", &choices)?;
    if field.data_type != DataType::Timestamp || field.optional {
        let error = node.error("event time must be a timestamp that every record has");
        return Err(error.help(format!("declare {} = \"timestamp\", without `optional`", field.name)));
    }
    let on_kafka = matches!(input, Input::Kafka { .. });
    let unless_off = |name: &str, default: Duration| match table.get(name) {
        None => Ok(on_kafka.then_some(default)),
        Some(node) if node.text().is_ok_and(|text| text == "off") => Ok(None),
        Some(node) => node.duration().map(Some),
    };
    Ok(WatermarkSpec {
        field: field.name.clone(),
        delay: table.optional("delay", Node::duration)?.unwrap_or_default(),
        idle: unless_off("idle", KAFKA_IDLE)?,
        advance_when_idle: table.optional("advance_when_idle", Node::flag)?.unwrap_or(false),
        max_ahead: unless_off("max_ahead", KAFKA_MAX_AHEAD)?,
    })
}
