//! How a command's end reaches the user: 0 for success, 2 for a wrong call or pipeline file, and otherwise 1.

use std::io;
use std::process::ExitCode;

use mullion_model::Diagnostic;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::{logging, terminal};

/// Shows an error, and gives the exit code.
pub fn report(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    let mut failures = error.chain().filter_map(|cause| cause.downcast_ref::<io::Error>());
    if failures.any(|failure| failure.kind() == io::ErrorKind::BrokenPipe) && stdout_has_no_reader() {
        // It has seen enough, as in `mullion run … | head`. Any other broken pipe is a failure to deliver.
        return ExitCode::SUCCESS;
    }
    match logging::format() {
        logging::Format::Text => terminal::say(&format!("error: {error:#}\n")),
        logging::Format::Json => tracing::error!("{error:#}"),
    }
    let is_wrong_call = error.is::<Diagnostic>() || error.chain().any(|cause| cause.is::<Diagnostic>());
    ExitCode::from(if is_wrong_call { 2 } else { 1 })
}

fn stdout_has_no_reader() -> bool {
    let stdout = io::stdout();
    let mut watched = [PollFd::new(&stdout, PollFlags::OUT)];
    let at_once = Timespec { tv_sec: 0, tv_nsec: 0 };
    poll(&mut watched, Some(&at_once)).is_ok()
        && watched[0].revents().intersects(PollFlags::ERR | PollFlags::HUP)
}
