//! Random streams of records, and their columns.

use std::time::Duration;

use fastrand::Rng;
use mullion_model::{Column, DataType, Field, Mark, Rows, Schema, Timestamp};

use super::seeds::{once_in, one_of};
use crate::batch::Batch;

/// What operators make of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Quality {
    Good,
    /// They name it as a bad row.
    Rejected,
    /// They fail on every call that has it.
    Poison,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Record {
    pub(super) key: i64,
    /// Random, so that a sum tells which records are in it.
    pub(super) value: i64,
    pub(super) time: i64,
    /// The watermark just before it.
    pub(super) watermark: i64,
    pub(super) partial: bool,
    pub(super) quality: Quality,
}

/// A stream whose times mostly rise. Some records lie behind the watermark.
#[derive(Clone, Debug)]
pub(super) struct Generator {
    keys: i64,
    delay: i64,
    disorder: i64,
    has_partial: bool,
    /// Two in so many records are bad.
    rarity_of_bad: u32,
    time: i64,
    pub(super) highest_time: Option<i64>,
    pub(super) watermark: i64,
}

impl Generator {
    pub(super) fn random(rng: &mut Rng) -> Self {
        Self {
            keys: one_of(rng, &[1, 3, 12]),
            delay: one_of(rng, &[0, 5, 30]),
            disorder: one_of(rng, &[0, 10, 60]),
            has_partial: once_in(rng, 3),
            rarity_of_bad: one_of(rng, &[10, 60]),
            time: one_of(rng, &[-200, 100_000]),
            highest_time: None,
            watermark: i64::MIN,
        }
    }

    pub(super) fn starting_at(self, time: i64) -> Self {
        Self { time, ..self }
    }

    pub(super) fn some_key(&self, rng: &mut Rng) -> i64 {
        rng.i64(0..self.keys)
    }

    pub(super) fn record(&mut self, rng: &mut Rng) -> Record {
        self.time += if once_in(rng, 30) { rng.i64(0..80) } else { rng.i64(0..3) };
        let time = self.time - if once_in(rng, 3) { rng.i64(0..=self.disorder) } else { 0 };
        let quality = match rng.u32(..self.rarity_of_bad) {
            0 => Quality::Rejected,
            1 => Quality::Poison,
            _ => Quality::Good,
        };
        let record = Record {
            key: self.some_key(rng),
            value: rng.i64(1..1 << 40),
            time,
            watermark: self.watermark,
            partial: self.has_partial && once_in(rng, 25),
            quality,
        };
        self.highest_time = self.highest_time.max(Some(time));
        self.watermark = self.watermark.max(time - self.delay - 1);
        record
    }

    /// Time passes with no record, as when all partitions are idle.
    pub(super) fn idle(&mut self, rng: &mut Rng) {
        self.time += rng.i64(0..60);
        self.watermark = self.watermark.max(self.time - self.delay - 1);
    }
}

pub(super) fn span(millis: i64) -> Duration {
    Duration::from_millis(millis as u64)
}

pub(super) fn int_fields<'a>(names: impl IntoIterator<Item = &'a str>) -> Vec<Field> {
    names.into_iter().map(|name| Field::new(name, DataType::Int)).collect()
}

pub(super) fn key_schema() -> Schema {
    int_fields(["key"]).into_iter().collect()
}

/// The columns of records. `extra` is one that a change adds or removes.
pub(super) fn schema(has_extra: bool) -> Schema {
    int_fields(["key", "value", "quality"].into_iter().chain(has_extra.then_some("extra")))
        .into_iter()
        .collect()
}

pub(super) fn int_column(values: impl IntoIterator<Item = i64>) -> Column {
    Column::Int(Vec::from_iter(values).into())
}

/// The value of an integer or timestamp column, unless it is missing or null.
pub(super) fn cell(rows: &Rows, name: &str, row: usize) -> Option<i64> {
    match rows.column(name).filter(|column| column.array().is_valid(row))? {
        Column::Int(values) => Some(values.value(row)),
        Column::Timestamp(values) => Some(values.value(row)),
        other => panic!("`{name}` holds {other:?}"),
    }
}

pub(super) fn batch(records: &[Record], has_extra: bool) -> Batch {
    let column = |value: fn(&Record) -> i64| int_column(records.iter().map(value));
    let mut columns = vec![column(|it| it.key), column(|it| it.value), column(|it| it.quality as i64)];
    columns.extend(has_extra.then(|| column(|_| 0)));
    let mut rows = Rows::new(schema(has_extra), columns, records.len());
    if records.iter().any(|record| record.partial) {
        rows.marks =
            records.iter().map(|record| Mark { partial: record.partial, ..Mark::default() }).collect();
    }
    let mut batch =
        Batch::new(rows, records.iter().map(|record| record.time).collect(), Timestamp::MIN, None);
    batch.watermarks = records.iter().map(|record| record.watermark).collect();
    batch
}
