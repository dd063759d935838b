//! Windows of so many records of a key.

use mullion_sdk::prelude::*;

#[derive(Settings)]
struct Options {
    /// The number of records in a window.
    size: u32,
    /// A window of the last `size` records, or of all while there are fewer, fires after every so many. Without it,
    /// that is `size`.
    slide: Option<u32>,
}

struct Count {
    size: i64,
    slide: i64,
}

#[operator(name = "count")]
impl WindowOperator for Count {
    type Settings = Options;
    type Input = ();

    fn configure(Options { size, slide }: Options, _: &mut Setup) -> Result<Self> {
        let positive =
            |records: u32| if records > 0 { Ok(i64::from(records)) } else { Err("it must be at least 1") };
        Ok(Self {
            size: positive(size).blame("size")?,
            slide: positive(slide.unwrap_or(size)).blame("slide")?,
        })
    }

    fn kind(&self) -> WindowKind {
        WindowKind::Counted
    }

    fn assign(&mut self, (): (), record: &Record, windows: &mut Windows) -> Result<()> {
        let ordinal = record.time().0;
        let mut end = (ordinal / self.slide + 1) * self.slide;
        while end - self.size <= ordinal {
            windows.push(Window::new(Timestamp((end - self.size).max(0)), Timestamp(end)));
            end += self.slide;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
