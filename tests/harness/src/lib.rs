//! Drives the built `mullion` binary from outside, for the tests beside this crate.
//!
//! Everything here panics where it cannot do its job, as a failed assertion does.

mod daemon;
mod events;
mod process;
mod rows;
mod scratch;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use daemon::{Answer, Daemon};
pub use events::{SOURCE, SUMS, events};
pub use process::{Ended, Mullion, Running, Signal};
pub use rows::{Table, assert_same_table, assert_windows, final_table, json_lines, millis, same};
pub use scratch::Scratch;

/// How long a wait may last. It only ends a test that hangs, and says nothing about speed.
const PATIENCE: Duration = Duration::from_secs(180);

/// A path in the repository.
pub fn in_repository(path: impl AsRef<Path>) -> PathBuf {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2);
    root.expect("the harness is two folders below the root").join(path)
}

/// Returns once `condition` holds. `what` names it, should it never do so.
#[track_caller]
pub fn wait_until(what: &str, condition: impl FnMut() -> bool) {
    assert!(holds_in_time(condition), "gave up waiting for {what}");
}

fn holds_in_time(mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() > PATIENCE {
            return false;
        }
        std::thread::sleep((start.elapsed() / 10).clamp(Duration::from_millis(1), Duration::from_millis(50)));
    }
    true
}
