//! The Iceberg sink. PyIceberg and DuckDB both read what it writes.

mod crashes;
mod health;
mod health_tables;
mod rig;
mod schemas;
mod services;
mod upkeep;
mod upserts;
