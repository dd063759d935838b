//! Windows of one size, end to end.

use mullion_sdk::prelude::*;

#[derive(Settings)]
struct Options {
    /// The length of each window.
    size: Duration,
    /// Moves every window by this much from a multiple of `size` since the epoch. It may be negative.
    #[setting(default = "0s")]
    offset: Duration,
}

struct Tumbling {
    size: Duration,
    offset: Duration,
}

#[operator(name = "tumbling")]
impl WindowOperator for Tumbling {
    type Settings = Options;
    type Input = ();

    fn configure(Options { size, offset }: Options, _: &mut Setup) -> Result<Self> {
        Ok(Self { size: size.positive().blame("size")?, offset })
    }

    fn assign(&mut self, (): (), record: &Record, windows: &mut Windows) -> Result<()> {
        let start = record.time().floor(self.size, self.offset);
        windows.push_covering(Window::new(start, start + self.size));
        Ok(())
    }
}

#[cfg(test)]
mod tests;
