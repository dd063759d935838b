//! Process steps, the built-ins on them, and the window functions of the SDK.
#![allow(clippy::unwrap_used, reason = "all of this is test code")]

mod built_ins;
mod clock;
mod clocked;
mod crashes;
mod faults;
mod functions;
mod large_maps;
mod model;
mod order;
mod refusals;
mod rig;
mod swaps;
mod windows_by_clock;
