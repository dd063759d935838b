//! Several daemons that share one pipeline, on a real Kafka broker. They need `eval "$(scripts/services up)"`.
#![allow(clippy::unwrap_used, reason = "all of this is test code")]

#[path = "../iceberg"]
pub mod iceberg {
    pub mod health_tables;
    pub mod rig;
}
#[path = "../services/rig/mod.rs"]
pub mod services;

mod health;
mod hops;
mod ordeal;
mod owners;
mod refusals;
mod restarts;
mod shop;
mod swaps;
mod team;
mod time;
mod topics;
mod windows;
