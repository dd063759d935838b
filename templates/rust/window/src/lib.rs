//! One window for each day's opening hours.

use mullion_sdk::prelude::*;

/// What the pipeline file may set.
#[derive(Settings)]
struct Options {
    /// How long after midnight UTC the window starts.
    opens: Duration,
    /// How long after midnight UTC it ends.
    closes: Duration,
}

struct OpeningHours(Options);

#[operator]
impl WindowOperator for OpeningHours {
    type Settings = Options;
    type Input = ();

    fn configure(options: Options, _: &mut Setup) -> Result<Self> {
        if options.closes <= options.opens {
            return Err(Error::in_setting("closes", "it must be later than `opens`"));
        }
        Ok(Self(options))
    }

    // A row may be in any number of windows. One that is in none is not late.
    fn assign(&mut self, (): (), record: &Record, windows: &mut Windows) -> Result<()> {
        let midnight = record.time().floor(Duration::days(1), Duration::ZERO);
        let window = Window::new(midnight + self.0.opens, midnight + self.0.closes);
        if window.contains(record.time()) {
            windows.push(window);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
