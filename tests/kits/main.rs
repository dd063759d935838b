//! `mullion new`, `build` and `test`, in folders outside the checkout.
//!
//! Python and JavaScript components are slow to make, so only their aggregates are built here.
//! `scripts/templates` builds all twelve templates.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod bad_input;
mod laws;
mod manual;
mod native;
mod project;
mod state;
mod twins;
mod watch;
