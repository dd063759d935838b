//! The Iceberg sink. PyIceberg and DuckDB both read what it writes.

#![allow(clippy::unwrap_used, reason = "all of this is test code")]

mod adopted;
mod catalogs;
mod changes;
mod crashes;
mod evolution;
mod health;
mod health_tables;
mod partitions;
mod rig;
mod schemas;
mod services;
mod upkeep;
mod upserts;
