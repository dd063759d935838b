//! Write Mullion operators in Rust.
