//! Runs operators in wasmtime, under limits.
