//! Makes up rows. Values repeat often, as many mistakes show only in ties.

use fastrand::Rng;
use mullion_model::time::DAY_MILLIS;
use mullion_model::{DataType, Field, Schema};

use super::Trial;
use super::rows::{Cell, Layout, Row};

/// 2024-01-01T00:00:00Z.
pub const ORIGIN: i64 = 1_704_067_200_000;
const TIME_STEPS: [i64; 7] = [1, 1000, 60_000, 900_000, 3_600_000, DAY_MILLIS, 10 * DAY_MILLIS];
const WORDS: [&str; 6] = ["a", "b", "c", "", "Ünï 日本", "a b,\"c\""];

pub struct Generator<'a> {
    trial: &'a Trial,
    columns: Schema,
    random: Rng,
}

impl<'a> Generator<'a> {
    pub fn new(trial: &'a Trial) -> Self {
        let is_read =
            |field: &&Field| trial.operator.description().reads.iter().any(|it| it.name == field.name);
        let fields = trial.input.fields().iter().filter(is_read);
        let columns = fields.filter(|field| trial.key.field(&field.name).is_none()).cloned().collect();
        Self { trial, columns, random: Rng::with_seed(trial.seed) }
    }

    pub fn layout(&mut self) -> Layout {
        let key = self.trial.key.clone();
        let cell = |field| self.sampled(field, 0).unwrap_or_else(|| self.value(field, ORIGIN));
        let key_cells = key.fields().iter().map(cell).collect();
        Layout { columns: self.columns.clone(), key, key_cells }
    }

    /// The early cases are small, and a few later ones long.
    pub fn case(&mut self, number: u32) -> Vec<Row> {
        let len = if number % 25 == 24 { 150 } else { self.random.usize(1..=(2 + number as usize).min(12)) };
        let step = TIME_STEPS[self.random.usize(..TIME_STEPS.len())];
        let origin = if number % 10 == 9 { -20 * step } else { ORIGIN };
        let mut time = || origin + self.random.i64(0..40) * step - i64::from(self.one_in(8));
        let mut times: Vec<_> = (0..len).map(|_| time()).collect();
        if self.random.bool() {
            times.sort_unstable();
        }
        times.into_iter().map(|time| self.row(time, true)).collect()
    }

    /// Ordinary rows in order of time, to measure speed on.
    pub fn stream(&mut self, len: usize) -> Vec<Row> {
        (0..len as i64).map(|index| self.row(ORIGIN + DAY_MILLIS / 2 + index * 10, false)).collect()
    }

    fn row(&mut self, time: i64, with_oddities: bool) -> Row {
        let (columns, model) = (self.columns.clone(), self.random.usize(..));
        let cell = |field| match self.sampled(field, model) {
            _ if with_oddities && self.one_in(20) => Cell::Null,
            Some(real) if !(with_oddities && self.one_in(3)) => real,
            _ => self.value(field, time),
        };
        Row { time, cells: columns.fields().iter().map(cell).collect() }
    }

    fn sampled(&self, field: &Field, row: usize) -> Option<Cell> {
        let sample = self.trial.sample.as_ref()?;
        Some(Cell::of(sample.column(&field.name)?, row.checked_rem(sample.len)?))
    }

    fn value(&mut self, field: &Field, time: i64) -> Cell {
        let whole = if self.random.bool() { self.random.i64(-2..8) } else { self.random.i64(-1000..10_000) };
        match field.data_type {
            DataType::Int => Cell::Whole(whole),
            // Sums of quarters are exact in any order.
            DataType::Float => Cell::Float(whole as f64 / 4.0),
            DataType::Bool => Cell::Whole(whole & 1),
            DataType::Timestamp => Cell::Whole(time + whole * 1000),
            DataType::Date => Cell::Whole(time / DAY_MILLIS + whole % 400),
            DataType::String | DataType::Bytes => {
                let words: Vec<_> = self.trial.words.iter().map(String::as_str).chain(WORDS).collect();
                Cell::Text(words[self.random.usize(..words.len())].to_owned())
            }
        }
    }

    fn one_in(&mut self, chances: u32) -> bool {
        self.random.u32(..chances) == 0
    }
}
