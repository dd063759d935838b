//! Records that arrive one by one, as a topic's messages do.

use std::ops::Range;
use std::sync::Arc;

use mullion_model::Diagnostic;
use mullion_model::dead_letter::Location;
use mullion_model::pipeline::{Format, SourceSpec};
use mullion_model::source::{Decoded, MAX_RECORD_BYTES};

use super::{Batch, EXCERPT_BYTES, Fields, avro, csv, json, oversize_reason};

/// Copies of messages, in one buffer, waiting to be decoded. Keep it to a few MiB.
#[derive(Default)]
pub struct Messages {
    /// Each value, followed by a zero.
    values: Vec<u8>,
    envelopes: Vec<Envelope>,
    tombstones: usize,
    /// For Avro, the schemas that they name.
    pub(crate) writers: avro::Writers,
}

struct Envelope {
    offset: u64,
    sent_at: i64,
    value: Range<usize>,
    oversize: bool,
}

impl Messages {
    /// Has room for `count` messages whose values have `bytes` in all.
    pub fn with_capacity(count: usize, bytes: usize) -> Self {
        let (values, envelopes) = (Vec::with_capacity(bytes + count), Vec::with_capacity(count));
        Self { values, envelopes, ..Self::default() }
    }

    /// Adds a message. One with no value is a tombstone, which is only counted.
    #[inline]
    pub fn push(&mut self, offset: u64, sent_at: Option<i64>, value: Option<&[u8]>) {
        let Some(value) = value else {
            self.tombstones += 1;
            return;
        };
        let (start, oversize) = (self.values.len(), value.len() > MAX_RECORD_BYTES);
        self.values.extend_from_slice(if oversize { &value[..EXCERPT_BYTES] } else { value });
        let (sent_at, value) = (sent_at.unwrap_or(i64::MAX), start..self.values.len());
        self.values.push(0);
        self.envelopes.push(Envelope { offset, sent_at, value, oversize });
    }

    /// The number of messages, with tombstones.
    pub fn len(&self) -> usize {
        self.envelopes.len() + self.tombstones
    }

    /// Whether no message was added.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The size of their values.
    pub fn bytes(&self) -> usize {
        self.values.len()
    }

    /// The ids of the schemas that they name, if they are Avro.
    #[cfg(feature = "kafka")]
    pub(crate) fn schema_ids(&self) -> Vec<u32> {
        let framed =
            self.envelopes.iter().filter_map(|envelope| avro::unframe(&self.values[envelope.value.clone()]));
        let mut ids: Vec<u32> = framed.map(|(id, _)| id).collect();
        ids.sort_unstable();
        ids.dedup();
        ids
    }
}

/// Decodes messages into a source's fields. Cheap to clone.
#[derive(Clone)]
pub struct MessageDecoder(Arc<(Fields, Layout)>);

enum Layout {
    Json(json::Paths),
    Csv(csv::Columns),
    Avro,
}

impl MessageDecoder {
    /// Fails on a field's setting that cannot work.
    pub fn new(spec: &SourceSpec) -> Result<Self, Diagnostic> {
        let fields = Fields::new(spec)?;
        let layout = match spec.format.unwrap_or(Format::Json) {
            Format::Json => Layout::Json(json::Paths::new(&fields)),
            Format::Csv => Layout::Csv(csv::Columns::in_declared_order(&fields)),
            Format::Avro => Layout::Avro,
        };
        Ok(Self(Arc::new((fields, layout))))
    }

    /// How to read Avro that was written with the last of these schemas, which may refer to the others.
    #[cfg(feature = "kafka")]
    pub(crate) fn writer(&self, schemas: &[String]) -> avro::Writer {
        avro::Plan::new(schemas, &self.0.0).map(Arc::new).map_err(|why| format!("that schema {why}"))
    }

    /// The rows and dead letters of the messages that have a value.
    pub fn decode(&self, partition: &Arc<str>, messages: &Messages) -> Decoded {
        let ((fields, layout), values) = (&*self.0, &messages.values[..]);
        let batch = Batch::new(fields, partition, messages.envelopes.len());
        match layout {
            Layout::Json(paths) => {
                let mut reader = json::RecordReader::new(values, paths, &batch);
                decode_each(messages, batch, |value, location, batch| reader.decode(value, location, batch))
            }
            Layout::Csv(columns) => decode_each(messages, batch, |value, location, batch| {
                csv::decode_message(&values[value], location, columns, batch);
            }),
            Layout::Avro => decode_each(messages, batch, |value, location, batch| {
                avro::decode_message(&values[value], location, &messages.writers, batch);
            }),
        }
    }
}

fn decode_each(
    messages: &Messages,
    mut batch: Batch,
    mut decode: impl FnMut(Range<usize>, Location, &mut Batch),
) -> Decoded {
    let mut sent_at = Vec::with_capacity(messages.envelopes.len());
    for envelope in &messages.envelopes {
        let (value, location) = (envelope.value.clone(), Location::Offset(envelope.offset));
        if envelope.oversize {
            batch.reject(location, &messages.values[value], oversize_reason());
        } else {
            decode(value, location, &mut batch);
        }
        sent_at.resize(batch.rows(), envelope.sent_at);
    }
    Decoded { sent_at, tombstones: messages.tombstones as u64, ..batch.finish() }
}
