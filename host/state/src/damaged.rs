//! The error for stored state that cannot be read.

/// Stored state that cannot be what was written.
#[derive(Debug, thiserror::Error)]
#[error(
    "the state is damaged: {0}\n  help: restore a backup into an empty folder with `mullion state import`"
)]
pub struct Damaged(String);

impl Damaged {
    /// Says what is wrong.
    pub fn new(what: impl Into<String>) -> Self {
        Self(what.into())
    }
}
