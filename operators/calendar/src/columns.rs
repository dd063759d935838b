//! The columns that describe a period.

use mullion_periods::{Period, Unit};
use mullion_sdk::prelude::*;

#[derive(Debug, PartialEq, Row)]
pub struct Day {
    pub aggregation_date: Date,
}

#[derive(Debug, PartialEq, Row)]
pub struct Week {
    pub week_start_date: Date,
    pub week_end_date: Date,
    pub year: i64,
    pub week_of_year: i64,
}

#[derive(Debug, PartialEq, Row)]
pub struct Month {
    pub year: i64,
    pub month: i64,
    pub month_start_date: Date,
    pub month_end_date: Date,
    pub days_in_month: i64,
}

#[derive(Clone, Copy)]
pub enum Columns {
    Day(OutputRow<Day>),
    Week(OutputRow<Week>),
    Month(OutputRow<Month>),
}

impl Columns {
    pub fn add(unit: Unit, setup: &mut Setup) -> Self {
        match unit {
            Unit::Day => Self::Day(setup.write_row()),
            Unit::Week => Self::Week(setup.write_row()),
            Unit::Month => Self::Month(setup.write_row()),
        }
    }

    pub fn set(self, period: Period, cells: &mut Cells) {
        match self {
            Self::Day(columns) => cells.set_row(columns, Day { aggregation_date: period.first }),
            Self::Week(columns) => cells.set_row(columns, Week::of(period)),
            Self::Month(columns) => cells.set_row(columns, Month::of(period)),
        }
    }
}

impl Week {
    fn of(period: Period) -> Self {
        let (year, week) = period.first.iso_week();
        Self {
            week_start_date: period.first,
            week_end_date: period.last(),
            year: year.into(),
            week_of_year: week.into(),
        }
    }
}

impl Month {
    fn of(period: Period) -> Self {
        let (year, month, _) = period.first.ymd();
        Self {
            year: year.into(),
            month: month.into(),
            month_start_date: period.first,
            month_end_date: period.last(),
            days_in_month: period.days().into(),
        }
    }
}
