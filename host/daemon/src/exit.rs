//! How a command's end reaches the user: 0 for success, 2 for a wrong call or pipeline file, and otherwise 1.

use std::io;
use std::process::ExitCode;

use mullion_model::Diagnostic;

use crate::{logging, terminal};

/// Shows an error, and gives the exit code.
pub fn report(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    let mut failures = error.chain().filter_map(|cause| cause.downcast_ref::<io::Error>());
    if failures.any(|failure| failure.kind() == io::ErrorKind::BrokenPipe) {
        // The reader has seen enough, as in `mullion run … | head`.
        return ExitCode::SUCCESS;
    }
    match logging::format() {
        logging::Format::Text => terminal::say(&format!("error: {error:#}\n")),
        logging::Format::Json => tracing::error!("{error:#}"),
    }
    let is_wrong_call = error.is::<Diagnostic>() || error.chain().any(|cause| cause.is::<Diagnostic>());
    ExitCode::from(if is_wrong_call { 2 } else { 1 })
}
