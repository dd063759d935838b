//! What a manifest may say of a data file's columns: the table's `write.metadata.metrics` properties.

use std::str::FromStr;

use anyhow::{Result, bail};
use hashbrown::HashMap;
use iceberg::spec::{DataFile, DataFileBuilder, Datum, PrimitiveLiteral, PrimitiveType, Schema};

use crate::properties::TableProperties;

/// Iceberg's default, for the first [`INFERRED_COLUMNS`] of a table.
const DEFAULT: Mode = Mode::Bounds(16);
const INFERRED_COLUMNS: usize = 100;

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    None,
    Counts,
    /// Counts, and bounds of at most this many characters or bytes.
    Bounds(usize),
}

impl FromStr for Mode {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let length = text.strip_prefix("truncate(").and_then(|rest| rest.strip_suffix(')')?.parse().ok());
        Ok(match (text, length) {
            ("none", _) => Self::None,
            ("counts", _) => Self::Counts,
            ("full", _) => Self::Bounds(usize::MAX),
            (_, Some(length @ 1..)) => Self::Bounds(length),
            _ => bail!("no such mode"),
        })
    }
}

/// The mode of each column, by field id.
pub(super) struct Metrics(HashMap<i32, Mode>);

impl Metrics {
    pub(super) fn new(properties: TableProperties<'_>, schema: &Schema) -> Self {
        let property = |name: &str| format!("write.metadata.metrics.{name}");
        let default = properties.get::<Mode>(&property("default"));
        let inferred = properties.get(&property("max-inferred-column-defaults")).unwrap_or(INFERRED_COLUMNS);
        // Top-level columns come first.
        let top = schema.as_struct().fields();
        let mut columns: Vec<_> =
            schema.field_id_to_fields().values().filter(|field| field.field_type.is_primitive()).collect();
        columns.sort_by_cached_key(|field| {
            (top.iter().position(|column| column.id == field.id).unwrap_or(usize::MAX), field.id)
        });
        let modes = columns.iter().enumerate().map(|(position, field)| {
            let name = schema.name_by_field_id(field.id).unwrap_or(&field.name);
            let mode = properties.get(&property(&format!("column.{name}"))).or(default);
            (field.id, mode.unwrap_or(if position < inferred { DEFAULT } else { Mode::None }))
        });
        Self(modes.collect())
    }

    /// Gives a builder those of the file's metrics that the table wants.
    pub(super) fn apply(&self, file: &DataFile, builder: &mut DataFileBuilder) {
        let counts = |counts: &std::collections::HashMap<i32, u64>| {
            let is_wanted = |id: &i32| self.0.get(id).is_some_and(|mode| *mode != Mode::None);
            counts.iter().filter(|(id, _)| is_wanted(id)).map(|(id, count)| (*id, *count)).collect()
        };
        let bounds = |bounds: &std::collections::HashMap<i32, Datum>,
                      cut: fn(&Datum, usize) -> Option<Datum>| {
            let bound = |(id, bound): (&i32, &Datum)| match self.0.get(id)? {
                Mode::Bounds(length) => Some((*id, cut(bound, *length)?)),
                Mode::None | Mode::Counts => None,
            };
            bounds.iter().filter_map(bound).collect()
        };
        builder
            .column_sizes(counts(file.column_sizes()))
            .value_counts(counts(file.value_counts()))
            .null_value_counts(counts(file.null_value_counts()))
            .nan_value_counts(counts(file.nan_value_counts()))
            .lower_bounds(bounds(file.lower_bounds(), |bound, length| Some(round_down(bound, length))))
            .upper_bounds(bounds(file.upper_bounds(), round_up));
    }
}

fn round_down(bound: &Datum, length: usize) -> Datum {
    match (bound.data_type(), bound.literal()) {
        (_, PrimitiveLiteral::String(text)) => Datum::string(text.chars().take(length).collect::<String>()),
        (PrimitiveType::Binary, PrimitiveLiteral::Binary(bytes)) => {
            Datum::binary(bytes.iter().copied().take(length))
        }
        _ => bound.clone(),
    }
}

/// A value of at most this length that is no less than the bound, if there is one.
fn round_up(bound: &Datum, length: usize) -> Option<Datum> {
    fn increment<T: Copy>(mut prefix: Vec<T>, next: impl Fn(T) -> Option<T>) -> Option<Vec<T>> {
        let last = std::iter::from_fn(|| prefix.pop()).find_map(next)?;
        prefix.push(last);
        Some(prefix)
    }
    Some(match (bound.data_type(), bound.literal()) {
        (_, PrimitiveLiteral::String(text)) if text.chars().count() > length => {
            let prefix = text.chars().take(length).collect();
            Datum::string(String::from_iter(increment(prefix, |last| (last..=char::MAX).nth(1))?))
        }
        (PrimitiveType::Binary, PrimitiveLiteral::Binary(bytes)) if bytes.len() > length => {
            Datum::binary(increment(bytes[..length].to_vec(), |last| last.checked_add(1))?)
        }
        _ => bound.clone(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cut_upper_bound_is_still_above_every_value() {
        let text = |text: &str| round_up(&Datum::string(text), 2);
        assert_eq!(text("한글"), Some(Datum::string("한글")));
        assert_eq!(text("abc"), Some(Datum::string("ac")));
        assert_eq!(text("a\u{d7ff}c"), Some(Datum::string("a\u{e000}")));
        assert_eq!(text("a\u{10ffff}c"), Some(Datum::string("b")));
        assert_eq!(round_up(&Datum::binary([1, 255, 0]), 2), Some(Datum::binary([2])));
        assert_eq!(round_up(&Datum::binary([255, 255, 0]), 2), None);
    }
}
