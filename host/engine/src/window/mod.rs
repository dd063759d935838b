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
mod unaligned;

pub(crate) use aggregates::{Aggregate, Aggregates, Migration};
pub(crate) use assigner::{Assigners, WindowAssigner};
pub(crate) use clock::Timing;
pub(crate) use logic::WindowLogic;
pub(crate) use step::{Switch, WindowProgress, WindowStep};
pub(crate) use unaligned::KeyWindows;
