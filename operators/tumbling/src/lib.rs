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
    /// The last row's window, which spares most rows a division.
    current: Window<'static>,
}

#[operator(name = "tumbling")]
impl WindowOperator for Tumbling {
    type Settings = Options;
    type Input = ();

    fn configure(Options { size, offset }: Options, _: &mut Setup) -> Result<Self> {
        let size = size.positive().blame("size")?;
        Ok(Self { size, offset, current: Window::new(Timestamp::MIN, Timestamp::MIN) })
    }

    fn assign(&mut self, (): (), record: &Record, windows: &mut Windows) -> Result<()> {
        if !self.current.contains(record.time()) {
            let start = record.time().floor(self.size, self.offset);
            self.current = Window::new(start, start + self.size);
        }
        windows.push(self.current);
        Ok(())
    }
}

#[cfg(test)]
mod tests;
