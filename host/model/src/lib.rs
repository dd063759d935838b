//! The vocabulary that Mullion's other crates share: rows, schemas, time, the pipeline file, and the traits
//! behind which the engine sees operators, sources and sinks.

pub mod blobs;
pub mod dead_letter;
pub mod diagnostic;
pub mod json;
pub mod key;
pub mod operator;
pub mod pipeline;
pub mod process;
pub mod retry;
pub mod rows;
pub mod schema;
pub mod service;
pub mod sink;
pub mod source;
pub mod time;
pub mod window;
pub mod zone;

pub use blobs::Blobs;
pub use dead_letter::DeadLetter;
pub use diagnostic::{Diagnostic, Place, Places};
pub use rows::{Change, Column, Mark, Rows};
pub use schema::{DataType, Field, Schema, Shape};
pub use time::Timestamp;
pub use window::{Bounds, Windows};
