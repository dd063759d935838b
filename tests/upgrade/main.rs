//! A release's binary leaves state behind, and this build goes on from it. `scripts/upgrade` builds that binary and
//! runs these. They cover what is too large, or too much a part of other systems, to be kept in `tests/release`.
#![allow(clippy::unwrap_used, reason = "all of this is test code")]
#![allow(
    missing_docs,
    clippy::new_without_default,
    reason = "the borrowed rigs are public only so that parts of them may go unused"
)]

#[path = "../iceberg"]
pub mod lake {
    pub mod rig;
}
#[path = "../kits/project.rs"]
pub mod project;
#[path = "../services/rig/mod.rs"]
pub mod services;
#[path = "../cluster/team.rs"]
pub mod team;
#[path = "../cluster/windows.rs"]
pub mod windows;

mod cluster;
mod iceberg;
mod kafka;
mod operators;
mod store;

use std::path::PathBuf;

/// The binary to upgrade from.
fn released() -> PathBuf {
    std::env::var_os("MULLION_RELEASED").expect("MULLION_RELEASED is not set: run scripts/upgrade").into()
}
