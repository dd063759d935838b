//! Swaps and applies, the admin API that they come through, and operators that misbehave.
#![allow(clippy::unwrap_used, reason = "all of this is test code")]

mod api;
mod apply;
mod containment;
mod crashes;
mod dropping;
mod examples;
mod guards;
mod inspect;
mod leftovers;
mod load;
mod partial;
mod pauses;
mod refusals;
mod reloads;
mod rig;
mod settings;
mod shadows;
mod sinks;
mod state;
mod window_changes;
mod windows;
