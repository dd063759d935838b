//! The sandbox, with its compile cache in the user's cache folder.

use std::path::PathBuf;

use anyhow::Result;
use mullion_sandbox::Sandbox;

/// A sandbox. The cache only saves time, so a user who cannot have one goes without.
pub fn open() -> Result<Sandbox> {
    Sandbox::new(cache_folder().as_deref()).or_else(|error| {
        tracing::debug!("going without a compile cache: {error:#}");
        Sandbox::new(None)
    })
}

fn cache_folder() -> Option<PathBuf> {
    let absolute = |variable| std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    let caches = absolute("XDG_CACHE_HOME").or_else(|| Some(absolute("HOME")?.join(".cache")))?;
    Some(caches.join("mullion/compiled"))
}
