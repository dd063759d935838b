//! The Iceberg sink.
//!
//! Rows are given the table's columns ([`layout`]) and put in a file at each checkpoint ([`staging`]). Every
//! `commit_every`, the staged files become one snapshot of the [`table`], whose receipt says that they have.
//!
//! The iceberg crate writes the table's files. Its readers do not always go by field id, and its transactions and
//! catalogs can only append. So files are read and snapshots put together here, and committed through a [`catalog`]
//! client of our own.

#![allow(unexpected_cfgs, reason = "typetag's macro names a system that this Rust does not know")]

mod binding;
mod catalog;
mod changes;
mod delivery;
mod fault;
mod keys;
mod layout;
mod partition;
mod properties;
mod receipt;
mod schema;
mod sink;
mod staging;
mod storage;
mod table;

pub use sink::IcebergSink;
