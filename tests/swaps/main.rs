//! Swaps and applies, the admin API that they come through, and operators that misbehave.
#![allow(clippy::unwrap_used, reason = "all of this is test code")]
#![allow(
    missing_docs,
    clippy::new_without_default,
    reason = "the borrowed rig is public only so that parts of it may go unused"
)]

#[cfg(all(feature = "kafka", feature = "redis"))]
#[path = "../services/rig/mod.rs"]
pub mod services;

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
#[cfg(all(feature = "kafka", feature = "redis"))]
mod random_changes;
mod refusals;
mod reloads;
mod rig;
mod settings;
mod shadows;
mod sinks;
mod state;
mod window_changes;
mod windows;
