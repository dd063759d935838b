//! Whole pipelines, against results that are written out from the rules or worked out by a plain loop.
#![allow(clippy::unwrap_used, reason = "all of this is test code")]

mod no_event_time;
mod property;
mod shop;
mod sources;
mod steps;
mod toolbox;
mod unions;
