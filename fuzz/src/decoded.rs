//! Sources to decode into, and what must hold of all that they give.

use std::time::Duration;

use mullion_connectors::decode::{MessageDecoder, Messages};
use mullion_model::pipeline::{Format, Input, Placed, SourceField, SourceSpec, TimeUnit, WatermarkSpec};
use mullion_model::source::Decoded;
use mullion_model::{Column, DataType, DeadLetter, Timestamp, json};
use serde_json::Value;

/// The paths within `l` lead into the list, where that is exploded.
const FIELDS: [(&str, DataType); 14] = [
    ("s", DataType::String),
    ("i", DataType::Int),
    ("f", DataType::Float),
    ("t", DataType::Timestamp),
    ("b", DataType::Bool),
    ("d", DataType::Date),
    ("x", DataType::Bytes),
    ("a_name_longer_than_sixteen_bytes", DataType::Float),
    ("o.s", DataType::String),
    ("o.o.i", DataType::Int),
    ("twice", DataType::String),
    ("twice", DataType::Float),
    ("l.s", DataType::String),
    ("l.f", DataType::Float),
];

/// A source with these fields, all optional, so that few inputs end at a missing one.
pub fn source_of(format: Format, fields: &[(&str, DataType)]) -> SourceSpec {
    let field = |(index, &(from, data_type)): (usize, &(&str, DataType))| SourceField {
        name: format!("{from}{index}"),
        data_type,
        from: from.into(),
        optional: true,
        format: None,
        zone: None,
        unit: TimeUnit::Millis,
    };
    let (field_of_time, delay) = (String::new(), Duration::ZERO);
    SourceSpec {
        name: "source".into(),
        place: Default::default(),
        input: Placed { value: Input::Stdin, place: Default::default() },
        format: Some(format),
        explode: None,
        decimal: None,
        encoding: None,
        registry: None,
        fields: fields.iter().enumerate().map(field).collect(),
        watermark: Some(WatermarkSpec {
            field: field_of_time,
            delay,
            idle: None,
            advance_when_idle: false,
            max_ahead: None,
        }),
    }
}

/// A source with fields of every type, and the same with a list to explode.
pub fn sources(format: Format) -> [SourceSpec; 2] {
    let plain = source_of(format, &FIELDS);
    [plain.clone(), SourceSpec { explode: Some("l".into()), ..plain }]
}

pub fn decoder(source: &SourceSpec) -> MessageDecoder {
    MessageDecoder::new(source).expect("the source is valid")
}

/// Their offsets start at 1, as lines do.
pub fn messages(values: &[impl AsRef<[u8]>]) -> Messages {
    let mut messages = Messages::default();
    (1..).zip(values).for_each(|(offset, value)| messages.push(offset, None, Some(value.as_ref())));
    messages
}

/// What some chunks hold, in a form that does not show where they were cut.
#[derive(Debug, Default, PartialEq)]
pub struct Outcome {
    /// Each with its line or offset.
    pub rows: Vec<(u64, Value)>,
    pub dead: Vec<DeadLetter>,
}

impl Outcome {
    /// Checks what [`Decoded`] promises.
    pub fn of(chunks: impl IntoIterator<Item = Decoded>) -> Self {
        let mut outcome = Self::default();
        for Decoded { rows, locations, dead, .. } in chunks {
            assert_eq!(locations.len(), rows.len);
            for column in &rows.columns {
                assert_eq!(column.array().len(), rows.len);
                match column {
                    Column::Timestamp(times) => {
                        assert!(times.iter().flatten().all(|time| Timestamp(time).is_valid()))
                    }
                    Column::Float(numbers) => assert!(numbers.iter().flatten().all(f64::is_finite)),
                    _ => {}
                }
            }
            outcome
                .rows
                .extend(locations.into_iter().zip((0..rows.len).map(|row| json::to_value(&rows, row))));
            outcome.dead.extend(dead);
        }
        assert!(outcome.rows.iter().all(|(_, row)| row.is_object()), "a row is written as bad JSON");
        outcome
    }

    pub fn of_messages(decoder: &MessageDecoder, values: &[impl AsRef<[u8]>]) -> Self {
        Self::of([decoder.decode(&"input".into(), &messages(values))])
    }
}
