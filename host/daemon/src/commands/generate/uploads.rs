//! Health samples as Avro in Confluent's framing, with one message for each run of one user's samples.

use anyhow::Result;
use apache_avro::Schema;
use apache_avro::types::Value;
use mullion_connectors::kafka::{Feed, Registry};

use super::health::Sample;

const SCHEMA: &str = include_str!("../../../../../examples/health/upload.avsc");
const MAGIC_BYTE: u8 = 0;

pub struct Uploads<'a> {
    feed: &'a mut Feed,
    schema: Schema,
    schema_id: u32,
    /// Of one user, and not yet sent.
    samples: Vec<Sample>,
}

impl<'a> Uploads<'a> {
    pub fn register(registry: &str, topic: &str, feed: &'a mut Feed) -> Result<Self> {
        let schema_id = Registry::register(registry, topic, SCHEMA)?;
        Ok(Self { feed, schema: Schema::parse_str(SCHEMA)?, schema_id, samples: Vec::new() })
    }

    pub fn add(&mut self, sample: Sample, pause_follows: bool) -> Result<()> {
        if self.samples.last().is_some_and(|last| last.user != sample.user) {
            self.flush()?;
        }
        self.samples.push(sample);
        if pause_follows { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Result<()> {
        let Some(user) = self.samples.first().map(|sample| sample.user.clone()) else { return Ok(()) };
        let samples = self.samples.drain(..).map(|sample| {
            record([
                ("type", sample.data_type.into()),
                ("value", sample.value.into()),
                ("unit", sample.unit.into()),
                ("startDate", sample.start.to_string().into()),
                ("timezone", sample.zone.into()),
            ])
        });
        let upload = record([("userId", user.as_str().into()), ("samples", Value::Array(samples.collect()))]);
        let body = apache_avro::to_avro_datum(&self.schema, upload)?;
        self.feed
            .send(Some(user.as_bytes()), &[&[MAGIC_BYTE][..], &self.schema_id.to_be_bytes(), &body].concat())
    }
}

fn record<const N: usize>(fields: [(&str, Value); N]) -> Value {
    Value::Record(fields.map(|(name, value)| (name.into(), value)).into())
}
