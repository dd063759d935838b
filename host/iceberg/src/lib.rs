//! The Iceberg sink.
//!
//! Rows are given the table's columns ([`layout`]) and put in a file at each checkpoint ([`staging`]). Every
//! `commit_every`, the staged files become one snapshot of the [`table`], whose receipt says that they have.
//!
//! The iceberg crate reads and writes the table's files. Its transactions and catalogs can only append, so
//! snapshots are put together here, and committed through a [`catalog`] client of our own.

mod catalog;
mod changes;
mod delivery;
mod fault;
mod keys;
mod layout;
mod partition;
mod receipt;
mod schema;
mod sink;
mod staging;
mod storage;
mod table;

pub use sink::IcebergSink;
