//! Days, weeks and months as runs of dates, with no zone.

use mullion_sdk::prelude::*;

/// The length of a period.
#[derive(Clone, Copy, Settings)]
pub enum Unit {
    /// One date.
    Day,
    /// From Monday to Sunday.
    Week,
    /// From the first of a month to its last.
    Month,
}

/// One day, week or month.
#[derive(Clone, Copy)]
pub struct Period {
    unit: Unit,
    /// Its first day.
    pub first: Date,
}

impl Period {
    pub(crate) fn containing(unit: Unit, date: Date) -> Self {
        let days_in = match unit {
            Unit::Day => 0,
            Unit::Week => date.days_since_monday(),
            Unit::Month => date.ymd().2 as i32 - 1,
        };
        Self { unit, first: date.plus_days(-days_in) }
    }

    /// Its number of days.
    pub fn days(self) -> i32 {
        match self.unit {
            Unit::Day => 1,
            Unit::Week => 7,
            Unit::Month => self.first.days_in_month(),
        }
    }

    /// Its last day.
    pub fn last(self) -> Date {
        self.first.plus_days(self.days() - 1)
    }

    pub(crate) fn next(self) -> Self {
        Self { first: self.first.plus_days(self.days()), ..self }
    }

    /// Its name in ISO 8601: `2024-02-29`, `2024-W09` or `2024-02`. Labels are stored, so this must not
    /// change.
    pub fn label(self) -> String {
        let (year, month, day) = self.first.ymd();
        match self.unit {
            Unit::Day => format!("{year:04}-{month:02}-{day:02}"),
            Unit::Month => format!("{year:04}-{month:02}"),
            Unit::Week => {
                let (year, week) = self.first.iso_week();
                format!("{year:04}-W{week:02}")
            }
        }
    }

    /// The period with this [label](Self::label).
    pub fn labelled(unit: Unit, label: &str) -> Result<Self> {
        let year_and_number = |separator| {
            let (year, number) = label.split_once(separator)?;
            Some((year.parse().ok()?, number.parse().ok()?))
        };
        let first = match unit {
            Unit::Day => label.parse().ok(),
            Unit::Week => year_and_number("-W").and_then(|(year, week)| Date::from_iso_week(year, week)),
            Unit::Month => year_and_number("-").and_then(|(year, month)| Date::from_ymd(year, month, 1)),
        };
        let first = first.ok_or_else(|| format!("\"{label}\" is not a period of this calendar"))?;
        Ok(Self { unit, first })
    }
}
