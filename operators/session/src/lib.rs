//! Windows that last until a key has been silent for a gap.
//!
//! Each row opens a window as long as its gap, and the host merges those that touch.

use mullion_sdk::prelude::*;

#[derive(Settings)]
struct Options {
    /// How long a session stays open after a record. Set this or `gap_field`.
    gap: Option<Duration>,
    /// An int column that holds each record's own gap, in milliseconds.
    gap_field: Option<String>,
}

enum Session {
    FixedGap(Duration),
    GapField { name: String, column: InputColumn<i64> },
}

impl Session {
    fn gap(&self, record: &Record) -> Result<Duration> {
        match self {
            Self::FixedGap(gap) => Ok(*gap),
            Self::GapField { name, column } => match record.get(*column).map(Duration) {
                Some(gap) if Duration::ZERO < gap && gap <= Duration::LONGEST => Ok(gap),
                gap => Err(bad_gap(name, gap)),
            },
        }
    }
}

#[cold]
fn bad_gap(column: &str, gap: Option<Duration>) -> Error {
    let found = gap.map_or("null".to_owned(), |gap| gap.0.to_string());
    Error::new(format!("the gap in column \"{column}\" is {found}; it must be from 1 ms to 10,000 years"))
}

#[operator(name = "session")]
impl WindowOperator for Session {
    type Settings = Options;
    type Input = ();

    fn configure(options: Options, setup: &mut Setup) -> Result<Self> {
        match (options.gap, options.gap_field) {
            (Some(gap), None) => gap.positive().blame("gap").map(Self::FixedGap),
            (None, Some(name)) => Ok(Self::GapField { column: setup.read(&name).blame("gap_field")?, name }),
            (Some(_), Some(_)) => Err(Error::in_setting("gap_field", "set `gap` or `gap_field`, not both")),
            (None, None) => Err(Error::new("set `gap`, such as \"10m\", or `gap_field`")),
        }
    }

    fn kind(&self) -> WindowKind {
        WindowKind::Merging
    }

    fn assign(&mut self, (): (), record: &Record, windows: &mut Windows) -> Result<()> {
        windows.push(Window::new(record.time(), record.time() + self.gap(record)?));
        Ok(())
    }
}

#[cfg(test)]
mod tests;
