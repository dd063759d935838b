//! The days, weeks or months of a time zone.

mod columns;
mod period;
mod zoned;

use mullion_sdk::prelude::*;

use crate::columns::Columns;
use crate::period::{Period, Unit};
use crate::zoned::ZonedPeriods;

#[derive(Settings)]
struct Options {
    /// The length of each window. Weeks start on Monday.
    unit: Unit,
    /// The IANA time zone whose calendar it is.
    #[setting(default = "UTC")]
    zone: Zone,
}

struct Calendar {
    unit: Unit,
    periods: ZonedPeriods,
    columns: Columns,
    /// The label that was last read, and its period. Windows fire in runs of one label.
    last_read: Option<(String, Period)>,
}

#[operator(name = "calendar")]
impl WindowOperator for Calendar {
    type Settings = Options;
    type Input = ();

    fn configure(Options { unit, zone }: Options, setup: &mut Setup) -> Result<Self> {
        let (periods, columns) = (ZonedPeriods::new(unit, zone), Columns::add(unit, setup));
        Ok(Self { unit, periods, columns, last_read: None })
    }

    fn assign(&mut self, (): (), record: &Record, windows: &mut Windows) -> Result<()> {
        windows.push_covering(self.periods.window_at(record.time())?);
        Ok(())
    }

    fn columns(&mut self, window: &Window, cells: &mut Cells) -> Result<()> {
        let period = match &self.last_read {
            Some((label, period)) if label == window.label => *period,
            _ => {
                let period = Period::labelled(self.unit, window.label)?;
                self.last_read = Some((window.label.to_owned(), period));
                period
            }
        };
        self.columns.set(period, cells);
        Ok(())
    }
}

#[cfg(test)]
mod tests;
