//! The window step: it aggregates rows by key and window.
//!
//! Windows are [`aligned`] if all keys share their bounds, and [`unaligned`] if each key has its own.
//!
//! - A *pane* holds all keys' accumulators for one aligned window, or for one *slice*: a span that several overlapping
//!   windows share.
//! - A window *fires* when its rows come out, and *expires* when it takes no more records. The *horizon* is the
//!   watermark less `allowed_lateness`: windows up to it have expired.
//! - An assigner that was swapped out is *retired*. A window's *twin* is the same window under another assigner.
//! - A *sweep* visits every stored key in the background, to migrate it or to move its timer.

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
#[cfg(test)]
pub(crate) use {
    aggregates::{Aggregate, Aggregates, Migration},
    assigner::{Assigners, WindowAssigner},
    clock::Timing,
    logic::WindowLogic,
    step::{FrozenWindows, WindowInstances},
};
