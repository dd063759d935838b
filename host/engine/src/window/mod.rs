//! The window step: it aggregates rows by key and window.
//!
//! Windows are [`aligned`] if all keys share their bounds, and [`unaligned`] if each key has its own.

mod aggregates;
mod aligned;
mod assigner;
mod blocks;
mod clock;
mod emit;
mod firing;
mod logic;
mod notes;
mod piece;
mod refresh;
mod schedule;
mod set_aside;
mod shard;
mod step;
mod step_type;
mod unaligned;

pub(crate) use step::WindowProgress;
pub(crate) use step_type::Window;
pub(crate) use unaligned::KeyWindows;
