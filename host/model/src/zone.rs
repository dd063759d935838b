//! Time-zone rules.
