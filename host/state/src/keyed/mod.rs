//! State that is one record for each key.

mod cache;
mod overflow;
mod timers;

pub use cache::{Keyed, Record, Slot, sample_records};
pub use overflow::Overflow;
