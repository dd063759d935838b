//! The thread that reads the sources. It picks the partition that is furthest behind, has the workers decode its
//! chunks, and hands them on in the order in which they were read, stamped with watermarks.

mod delivery;
mod open_source;
mod partition_watermarks;
mod progress;
mod reader;
mod thread;

pub(crate) use open_source::{OpenSource, Opening, SourceId};
pub(crate) use progress::SourceProgress;
pub use reader::NamedSource;
pub(crate) use thread::{Event, Feed, FeedControl, Order, SourcePlan};
