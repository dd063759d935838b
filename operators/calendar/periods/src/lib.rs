//! Local days, weeks and months. `calendar` and `daily-average` share them, so that they agree on every day.

mod period;
mod row_zones;
mod zoned;

pub use period::{Period, Unit};
pub use row_zones::RowZones;
pub use zoned::Span;
