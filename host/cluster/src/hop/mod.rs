//! A hop takes rows and time from one stage to the next, through a repartition topic.
//!
//! Each upstream task's [`sink`] splits its rows by key, and after them sends its watermark to every partition. Each
//! downstream task's [`source`] merges those [`watermarks`], so a sender that is slow or has no owner makes nothing
//! late. Each message also says what is needed to mark windows as partial after [`gaps`].

mod columns;
pub(crate) mod fuzzing;
mod gaps;
mod message;
mod sink;
mod source;
mod trimmer;
mod watermarks;

pub(crate) use sink::HopSink;
pub(crate) use source::HopSource;
pub(crate) use watermarks::{SenderId, Upstream};
