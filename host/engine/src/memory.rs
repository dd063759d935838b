//! How `--memory` is shared out.

/// The bytes for all state.
///
/// What has changed and what is being written take a sixth each. The store holds on to a checkpoint's pages, rewritten
/// ones too, until it is complete, which takes most of the rest.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MemoryBudget(pub(crate) u64);

impl MemoryBudget {
    pub(crate) fn unwritten(self) -> u64 {
        // A table counts its keys' bytes in 32 bits.
        (self.0 / 6).min(2 << 30)
    }

    /// It includes the changed sessions.
    pub(crate) fn key_caches(self) -> usize {
        (self.0 / 2) as usize
    }

    pub(crate) fn store_cache(self) -> u64 {
        self.0 / 8
    }

    pub(crate) fn shadow(self) -> usize {
        (self.0 / 4).max(16 << 20) as usize
    }
}
