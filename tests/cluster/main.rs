//! Several daemons that share one pipeline, on a real Kafka broker. They need `eval "$(scripts/services up)"`.
#![allow(clippy::unwrap_used, reason = "all of this is test code")]
#![allow(
    missing_docs,
    clippy::new_without_default,
    reason = "the borrowed rigs are public only so that parts of them may go unused"
)]

#[path = "../iceberg"]
pub mod iceberg {
    pub mod health_tables;
    pub mod rig;
}
#[path = "../services/rig/mod.rs"]
pub mod services;

mod faults;
mod health;
mod hops;
mod losses;
mod owners;
mod refusals;
mod restarts;
mod restrictions;
mod revisions;
mod shop;
mod swaps;
mod team;
mod time;
mod topics;
mod windows;
