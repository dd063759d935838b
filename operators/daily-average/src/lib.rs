//! The mean of the local days' means, in which a day of few samples weighs as much as a day of many.

use mullion_periods::{RowZones, Unit};
use mullion_sdk::prelude::*;

#[derive(Settings)]
struct Options {
    /// The int or float column to average. Its nulls are skipped.
    field: String,
    /// The IANA time zone of a row that names none.
    #[setting(default = "UTC")]
    zone: Zone,
    /// A string column with each row's own time zone.
    zone_field: Option<String>,
}

#[derive(Debug, PartialEq, Row)]
struct Average {
    daily_avg_of_avg: Option<f64>,
}

/// The days that have values, in order.
#[derive(Default, State)]
struct Days(Vec<Day>);

#[derive(State)]
struct Day {
    date: Date,
    sum: f64,
    count: i64,
}

impl Days {
    fn take_in(&mut self, more: Day) {
        match self.0.binary_search_by_key(&more.date, |day| day.date) {
            Ok(place) => {
                self.0[place].sum += more.sum;
                self.0[place].count += more.count;
            }
            Err(place) => self.0.insert(place, more),
        }
    }
}

struct DailyAverage {
    field: String,
    values: InputColumn<f64>,
    zones: RowZones,
}

#[operator(name = "daily-average")]
impl AggregateOperator for DailyAverage {
    type Settings = Options;
    type State = Days;
    type Input = ();
    type Output = Average;

    fn configure(Options { field, zone, zone_field }: Options, setup: &mut Setup) -> Result<Self> {
        let values = setup.read(&field).blame("field")?;
        Ok(Self { field, values, zones: RowZones::new(Unit::Day, zone, zone_field, setup)? })
    }

    fn state(&self) -> StateIdentity<Days> {
        StateIdentity::version(1).named(format!("daily-average({})", self.field))
    }

    fn add(&mut self, days: &mut Days, (): (), record: &Record) -> Result<()> {
        if let Some(sum) = record.get(self.values) {
            days.take_in(Day { date: self.zones.span_of(record)?.period.first, sum, count: 1 });
        }
        Ok(())
    }

    fn merge(&self, days: &mut Days, other: Days) -> Result<()> {
        other.0.into_iter().for_each(|day| days.take_in(day));
        Ok(())
    }

    fn finish(&self, Days(days): &Days, _: &Group, _: &mut Cells) -> Result<Average> {
        let sum_of_means: f64 = days.iter().map(|day| day.sum / day.count as f64).sum();
        Ok(Average { daily_avg_of_avg: (!days.is_empty()).then(|| sum_of_means / days.len() as f64) })
    }
}

#[cfg(test)]
mod tests;
