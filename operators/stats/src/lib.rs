//! The count, sum, extremes, mean, deviation, first and last of a column.

mod summary;

use mullion_sdk::prelude::*;

use crate::summary::{Statistics, Summary};

#[derive(Settings)]
struct Options {
    /// The int or float column to describe. Its nulls are skipped. Without it, rows are only counted.
    field: Option<String>,
}

#[derive(Row)]
struct Count {
    count: i64,
}

struct Stats(Option<Field>);

struct Field {
    name: String,
    values: InputColumn<f64>,
    statistics: OutputRow<Statistics>,
}

#[operator(name = "stats")]
impl AggregateOperator for Stats {
    type Settings = Options;
    type State = Summary;
    type Input = ();
    type Output = Count;

    fn configure(options: Options, setup: &mut Setup) -> Result<Self> {
        let Some(name) = options.field else { return Ok(Self(None)) };
        let values = setup.read(&name).blame("field")?;
        Ok(Self(Some(Field { name, values, statistics: setup.write_row() })))
    }

    fn state(&self) -> StateIdentity<Summary> {
        let field = self.0.as_ref().map_or("", |field| &field.name);
        StateIdentity::version(1).named(format!("stats({field})"))
    }

    fn add(&mut self, summary: &mut Summary, (): (), record: &Record) -> Result<()> {
        match &self.0 {
            Some(field) => {
                record.get(field.values).into_iter().for_each(|value| summary.add(record.time(), value))
            }
            None => summary.count += 1,
        }
        Ok(())
    }

    fn merge(&self, summary: &mut Summary, other: Summary) -> Result<()> {
        summary.merge(other);
        Ok(())
    }

    fn finish(&self, summary: &Summary, _: &Group, cells: &mut Cells) -> Result<Count> {
        if let Some(field) = &self.0
            && summary.count > 0
        {
            cells.set_row(field.statistics, summary.statistics());
        }
        Ok(Count { count: summary.count })
    }
}

#[cfg(test)]
mod tests;
