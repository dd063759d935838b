//! How other threads steer a running pipeline. All that is slow happens on the caller's thread.

mod apply;
mod carry_out;
mod follow;
mod shared;
mod swaps;

pub use shared::Handle;
pub(crate) use shared::Shared;
