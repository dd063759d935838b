//! The sandbox, with its compile cache in the user's cache folder.

use anyhow::Result;
use mullion_model::Diagnostic;
use mullion_model::pipeline::Code;
use mullion_sandbox::{Component, Sandbox, built_in, built_in_names, read_component};

use crate::user_folders;

/// A sandbox. The cache only saves time, so a user who cannot have one goes without.
pub fn open() -> Result<Sandbox> {
    let cache = user_folders::cache().map(|caches| caches.join("mullion/compiled"));
    Sandbox::new(cache.as_deref()).or_else(|error| {
        tracing::debug!("going without a compile cache: {error:#}");
        Sandbox::new(None)
    })
}

/// Compiles the operator that a command names.
pub fn load(sandbox: &Sandbox, code: &Code) -> Result<Component, Diagnostic> {
    let unknown = |name: &str| {
        Diagnostic::new(format!("there is no built-in `{name}`")).suggest(name, built_in_names())
    };
    sandbox.load(match code {
        Code::File(path) => read_component(path)?,
        Code::BuiltIn(name) => built_in(name).ok_or_else(|| unknown(name))?.into(),
    })
}
