//! Windows of one size that start at a fixed interval.
//!
//! Time is cut into slices wherever a window starts or ends. That makes one slice for each slide where the
//! size is a multiple of it, and otherwise two. Where the size is less than the slide, the second is in no
//! window.

use mullion_sdk::prelude::*;

#[derive(Settings)]
struct Options {
    /// The length of each window.
    size: Duration,
    /// The time from the start of one window to the start of the next.
    slide: Duration,
    /// Moves every window by this much from a multiple of `slide` since the epoch. It may be negative.
    #[setting(default = "0s")]
    offset: Duration,
}

struct Sliding {
    size: Duration,
    slide: Duration,
    offset: Duration,
}

impl Sliding {
    fn slice_at(&self, time: Timestamp) -> Option<Window<'static>> {
        let start = time.floor(self.slide, self.offset);
        let cut = start + Duration(self.size.0 % self.slide.0);
        if time < cut {
            Some(Window::new(start, cut))
        } else {
            (self.size >= self.slide).then(|| Window::new(cut, start + self.slide))
        }
    }
}

#[operator(name = "sliding")]
impl WindowOperator for Sliding {
    type Settings = Options;
    type Input = ();

    fn configure(Options { size, slide, offset }: Options, _: &mut Setup) -> Result<Self> {
        Ok(Self { size: size.positive().blame("size")?, slide: slide.positive().blame("slide")?, offset })
    }

    fn kind(&self) -> WindowKind {
        WindowKind::Sliced
    }

    fn assign(&mut self, (): (), record: &Record, slices: &mut Windows) -> Result<()> {
        if let Some(slice) = self.slice_at(record.time()) {
            slices.push_covering(slice);
        }
        Ok(())
    }

    fn windows_of_slice(&self, slice: &Window, windows: &mut Windows) {
        let last_to_have_ended = (slice.start - self.size).floor(self.slide, self.offset);
        let mut start = last_to_have_ended + self.slide;
        while start <= slice.start {
            windows.push(Window::new(start, start + self.size));
            start = start + self.slide;
        }
    }
}

#[cfg(test)]
mod tests;
