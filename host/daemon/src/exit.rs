//! How a command's end reaches the user: 0 for success, 2 for a wrong call or pipeline file, and otherwise 1.

use std::io::{self, Write};

use mullion_model::Diagnostic;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::{logging, terminal};

/// Ends the process without the exit handlers of C libraries. OpenSSL's frees what a Kafka client's thread still uses.
#[allow(unsafe_code, reason = "the standard library always runs the handlers")]
pub fn at_once(code: i32) -> ! {
    // SAFETY: it takes any number, and touches no memory.
    unsafe { libc::_exit(code) }
}

/// Shows an error, and gives the exit code.
pub fn report(result: anyhow::Result<()>) -> i32 {
    let Err(error) = result.and_then(|()| Ok(io::stdout().flush()?)) else { return 0 };
    let mut failures = error.chain().filter_map(|cause| cause.downcast_ref::<io::Error>());
    if failures.any(|failure| failure.kind() == io::ErrorKind::BrokenPipe) && stdout_has_no_reader() {
        // It has seen enough, as in `mullion run … | head`. Any other broken pipe is a failure to deliver.
        return 0;
    }
    match logging::format() {
        logging::Format::Text => terminal::say(&format!("error: {error:#}\n")),
        logging::Format::Json => tracing::error!("{error:#}"),
    }
    let is_wrong_call = error.is::<Diagnostic>() || error.chain().any(|cause| cause.is::<Diagnostic>());
    if is_wrong_call { 2 } else { 1 }
}

fn stdout_has_no_reader() -> bool {
    let stdout = io::stdout();
    let mut watched = [PollFd::new(&stdout, PollFlags::OUT)];
    let at_once = Timespec { tv_sec: 0, tv_nsec: 0 };
    poll(&mut watched, Some(&at_once)).is_ok()
        && watched[0].revents().intersects(PollFlags::ERR | PollFlags::HUP)
}
