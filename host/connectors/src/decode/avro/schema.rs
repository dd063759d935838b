//! A writer's schema, as far as it decides what the bytes mean.
//!
//! Defaults, docs and the spelling of names do not, and are not checked: registries hold many schemas that a
//! strict parser refuses, and their records can be read all the same.

use std::collections::HashMap;
use std::sync::Arc;

use mullion_model::pipeline::TimeUnit;
use serde_json::Value as Json;

use crate::decode::quoted;

/// No decimal that can be read has more digits than this.
const MAX_SCALE: u64 = 76;

/// A type's place in its [`Schema`].
pub type TypeId = usize;

pub enum Type {
    Scalar(Scalar),
    Array(TypeId),
    Map(TypeId),
    Union(Vec<TypeId>),
    Record(Record),
}

#[derive(Default)]
pub struct Record {
    pub members: Vec<Member>,
    /// The members' types, without those that take no bytes, which would cost time for nothing.
    pub encoded: Vec<TypeId>,
}

pub struct Member {
    pub name: String,
    pub aliases: Vec<String>,
    pub data_type: TypeId,
}

#[derive(Clone)]
pub enum Scalar {
    Null,
    Boolean,
    /// An `int` or a `long`, which are written alike.
    Long(Count),
    /// A whole number that is a time in a timestamp or date field, and stays a number in any other.
    Clock(Count),
    Float,
    Double,
    String,
    /// With its size, if that is fixed.
    Bytes(Option<usize>, Blob),
    Enum(Arc<[String]>),
}

/// The logical type of a whole number.
#[derive(Clone, Copy)]
pub enum Count {
    Plain,
    Date,
    Timestamp(TimeUnit),
    LocalTimestamp(TimeUnit),
}

/// The logical type of bytes.
#[derive(Clone, Copy)]
pub enum Blob {
    Plain,
    Decimal { scale: usize },
    Uuid,
}

#[derive(Default)]
pub struct Schema {
    /// Each with the bytes that it takes, where that is always the same.
    types: Vec<(Type, Option<usize>)>,
    named: HashMap<String, TypeId>,
}

impl Schema {
    /// Reads a schema's text, which may use the names of those that were added before.
    pub fn add(&mut self, text: &str) -> Result<TypeId, String> {
        let json = serde_json::from_str(text).map_err(|error| format!("it is not JSON: {error}"))?;
        self.parse(&json, "")
    }

    pub fn get(&self, id: TypeId) -> &Type {
        &self.types[id].0
    }

    pub fn fixed_size(&self, id: TypeId) -> Option<usize> {
        self.types[id].1
    }

    fn parse(&mut self, json: &Json, namespace: &str) -> Result<TypeId, String> {
        let kind = match json {
            Json::Array(branches) => {
                let branches = branches.iter().map(|branch| self.parse(branch, namespace));
                let union = Type::Union(branches.collect::<Result<_, _>>()?);
                return Ok(self.push(union, None));
            }
            Json::String(name) => name,
            _ => match &json["type"] {
                Json::String(name) => name,
                Json::Null => return Err(format!("{} is not a type", quoted(&json.to_string()))),
                inner => return self.parse(inner, namespace),
            },
        };
        let (scalar, size) = match kind.as_str() {
            "null" => (Scalar::Null, Some(0)),
            "boolean" => (Scalar::Boolean, Some(1)),
            "int" | "long" => (whole_number(json), None),
            "float" => (Scalar::Float, Some(4)),
            "double" => (Scalar::Double, Some(8)),
            "string" => (Scalar::String, None),
            "bytes" => (Scalar::Bytes(None, blob(json, None)), None),
            "array" if json.is_object() => {
                return self.parse(&json["items"], namespace).map(|item| self.push(Type::Array(item), None));
            }
            "map" if json.is_object() => {
                return self.parse(&json["values"], namespace).map(|value| self.push(Type::Map(value), None));
            }
            "record" | "error" | "enum" | "fixed" if json.is_object() => {
                return self.define(kind, json, namespace);
            }
            name => {
                let known = self.named.get(&full_name(name, namespace)).or(self.named.get(name));
                return known.copied().ok_or_else(|| format!("it uses the unknown type {}", quoted(name)));
            }
        };
        Ok(self.push(Type::Scalar(scalar), size))
    }

    fn define(&mut self, kind: &str, json: &Json, namespace: &str) -> Result<TypeId, String> {
        let lacks = |what: &str| format!("a type `{kind}` has no valid `{what}`");
        let name = json["name"].as_str().ok_or_else(|| lacks("name"))?;
        let name = full_name(name, json["namespace"].as_str().unwrap_or(namespace));
        // A record may contain itself, so its name comes first.
        let id = self.push(Type::Record(Record::default()), None);
        self.named.insert(name.clone(), id);
        self.types[id] = match kind {
            "enum" => {
                let symbols = strings(&json["symbols"]).ok_or_else(|| lacks("symbols"))?;
                (Type::Scalar(Scalar::Enum(symbols.into())), None)
            }
            "fixed" => {
                let size = Some(json["size"].as_u64().ok_or_else(|| lacks("size"))? as usize);
                (Type::Scalar(Scalar::Bytes(size, blob(json, size))), size)
            }
            _ => {
                let fields = json["fields"].as_array().ok_or_else(|| lacks("fields"))?;
                let record =
                    self.record(fields, name.rsplit_once('.').map_or("", |(namespace, _)| namespace))?;
                let add = |sum: usize, &member| Some(sum.saturating_add(self.fixed_size(member)?));
                let size = record.encoded.iter().try_fold(0, add);
                (Type::Record(record), size)
            }
        };
        Ok(id)
    }

    fn record(&mut self, fields: &[Json], namespace: &str) -> Result<Record, String> {
        let mut record = Record::default();
        for field in fields {
            let name = field["name"].as_str().ok_or("a field has no name")?.into();
            let data_type = self.parse(&field["type"], namespace)?;
            record.members.push(Member {
                name,
                aliases: strings(&field["aliases"]).unwrap_or_default(),
                data_type,
            });
            record.encoded.extend(Some(data_type).filter(|&id| self.fixed_size(id) != Some(0)));
        }
        Ok(record)
    }

    fn push(&mut self, data_type: Type, size: Option<usize>) -> TypeId {
        self.types.push((data_type, size));
        self.types.len() - 1
    }
}

fn full_name(name: &str, namespace: &str) -> String {
    if name.contains('.') || namespace.is_empty() { name.into() } else { format!("{namespace}.{name}") }
}

fn strings(list: &Json) -> Option<Vec<String>> {
    list.as_array()?.iter().map(|item| item.as_str().map(String::from)).collect()
}

fn whole_number(json: &Json) -> Scalar {
    let name = json["connect.name"].as_str().or(json["logicalType"].as_str()).unwrap_or_default();
    match (count(json), clock(name)) {
        (Count::Plain, Some(count)) => Scalar::Clock(count),
        (count, _) => Scalar::Long(count),
    }
}

/// The types of Debezium and Kafka Connect. As in Connect, a time of day is on 1970-01-01.
fn clock(name: &str) -> Option<Count> {
    Some(match name {
        "io.debezium.time.Date" | "org.apache.kafka.connect.data.Date" => Count::Date,
        // Debezium has these for columns with no zone, and writes the others as text.
        "io.debezium.time.Timestamp" => Count::LocalTimestamp(TimeUnit::Millis),
        "io.debezium.time.MicroTimestamp" => Count::LocalTimestamp(TimeUnit::Micros),
        "io.debezium.time.NanoTimestamp" => Count::LocalTimestamp(TimeUnit::Nanos),
        "org.apache.kafka.connect.data.Timestamp"
        | "org.apache.kafka.connect.data.Time"
        | "io.debezium.time.Time"
        | "time-millis" => Count::Timestamp(TimeUnit::Millis),
        "io.debezium.time.MicroTime" | "time-micros" => Count::Timestamp(TimeUnit::Micros),
        "io.debezium.time.NanoTime" => Count::Timestamp(TimeUnit::Nanos),
        _ => return None,
    })
}

/// As the specification asks, a logical type that is unknown or invalid is ignored.
fn count(json: &Json) -> Count {
    let (kind, unit) = match json["logicalType"].as_str().unwrap_or_default() {
        "date" => return Count::Date,
        name => name.rsplit_once('-').unwrap_or_default(),
    };
    let unit = match unit {
        "millis" => TimeUnit::Millis,
        "micros" => TimeUnit::Micros,
        "nanos" => TimeUnit::Nanos,
        _ => return Count::Plain,
    };
    match kind {
        "timestamp" => Count::Timestamp(unit),
        "local-timestamp" => Count::LocalTimestamp(unit),
        _ => Count::Plain,
    }
}

fn blob(json: &Json, size: Option<usize>) -> Blob {
    match (json["logicalType"].as_str(), json["scale"].as_u64().unwrap_or(0)) {
        (Some("decimal"), scale @ ..=MAX_SCALE) => Blob::Decimal { scale: scale as usize },
        (Some("uuid"), _) if size == Some(16) => Blob::Uuid,
        _ => Blob::Plain,
    }
}
