//! The days, weeks or months of a time zone.

mod columns;

use mullion_periods::{Period, RowZones, Span, Unit};
use mullion_sdk::prelude::*;

use crate::columns::Columns;

#[derive(Settings)]
struct Options {
    /// The length of each window. Weeks start on Monday.
    unit: Unit,
    /// The IANA time zone whose calendar it is, for a row that names none.
    #[setting(default = "UTC")]
    zone: Zone,
    /// A string column with each row's own time zone.
    zone_field: Option<String>,
}

struct Calendar {
    unit: Unit,
    zones: RowZones,
    columns: Columns,
    /// The label that was last read, and its period. Windows fire in runs of one label.
    last_read: Option<(String, Period)>,
}

#[operator(name = "calendar")]
impl WindowOperator for Calendar {
    type Settings = Options;
    type Input = ();

    fn configure(Options { unit, zone, zone_field }: Options, setup: &mut Setup) -> Result<Self> {
        let zones = RowZones::new(unit, zone, zone_field, setup)?;
        Ok(Self { unit, zones, columns: Columns::add(unit, setup), last_read: None })
    }

    fn kind(&self) -> WindowKind {
        if self.zones.is_fixed() { WindowKind::Plain } else { WindowKind::KeptFor(Span::LONGEST_WAIT) }
    }

    fn assign(&mut self, (): (), record: &Record, windows: &mut Windows) -> Result<()> {
        if self.zones.is_fixed() {
            windows.push_covering(self.zones.span_of(record)?.window());
        } else {
            windows.push(self.zones.span_of(record)?.kept_window());
        }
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
