//! Keyed state and its checkpoints.
