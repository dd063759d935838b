//! The Iceberg sink.
